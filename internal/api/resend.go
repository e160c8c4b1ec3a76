package api

import (
	"context"
	"encoding/json"
	"errors"
	"net/http"
	"slices"
	"time"

	"github.com/outrider-webhooks/outrider/envelope"
	"github.com/outrider-webhooks/outrider/internal/api/wire"
	"github.com/outrider-webhooks/outrider/internal/broker"
	"github.com/outrider-webhooks/outrider/internal/registry"
)

const (
	// callTime is what a dispatcher is given beyond the endpoint's own timeout.
	callTime = 15 * time.Second
	pingTime = registry.MaxTimeout + 2*callTime
	// maxReplays is how many replays of one tenant may be scheduled or running.
	maxReplays = 1000
)

// call asks an endpoint's dispatcher for something. Only an admin is told its fault, which may
// name a proxy.
func (t Tenant) call(ctx context.Context, ep *registry.Endpoint, c broker.Call, timeout time.Duration) (broker.Answer, error) {
	c.Queue, c.Revision = ep.Queue(), ep.Revision
	answer, err := t.s.deps.Broker.Call(ctx, c, timeout)
	if answer.Fault != "" {
		t.s.cfg.Log.Warn("a dispatcher could not serve a call", "endpoint", ep.ID, "error", err)
		if t.by.Role == wire.RoleAdmin {
			return answer, refuse(http.StatusServiceUnavailable, "", "%v", err)
		}
		err = refuse(http.StatusServiceUnavailable, "", "Outrider cannot send just now, or another ping is under way; try again shortly")
	}
	return answer, err
}

// Ping sends one signed test event at once, outside the queue and the history. A subscriber's
// failure is in the attempt, and is no error.
func (t Tenant) Ping(ctx context.Context, id string) (wire.Attempt, error) {
	ep, err := t.findEditable(ctx, id)
	if err != nil {
		return wire.Attempt{}, err
	}
	if ep.Verify && ep.Consent == nil {
		return wire.Attempt{}, conflict("nothing is sent before the subscriber consents to the handshake; have it answer the OPTIONS request, or set verify to false")
	}
	data, err := json.Marshal(broker.AlertData{Tenant: t.name, Endpoint: ep.ID})
	if err != nil {
		return wire.Attempt{}, err
	}
	now := time.Now().UTC()
	event, err := envelope.Limits{}.Build([]envelope.Attribute{
		{Name: "id", Value: broker.NewID("ping_")}, {Name: "source", Value: "/outrider"}, {Name: "type", Value: broker.PingType},
		{Name: "time", Value: now.Format(time.RFC3339Nano)}, {Name: "datacontenttype", Value: "application/json"},
	}, data)
	if err != nil {
		return wire.Attempt{}, err
	}
	answer, err := t.call(ctx, ep, broker.Call{Ping: &broker.Event{
		At: now, Tenant: t.name, WebhookID: envelope.WebhookID(t.name, event.Source(), event.ID()),
		ID: event.ID(), Source: event.Source(), Type: event.Type(), Bytes: event.Bytes(),
	}}, ep.Timeout+callTime)
	return attemptView("", answer.Attempt), err
}

// Retry sends a delivery now: one that is queued skips its wait, and any other is queued again.
// It returns the delivery as it was.
func (t Tenant) Retry(ctx context.Context, id string) (wire.Delivery, error) {
	d, err := t.findDelivery(ctx, id)
	if err != nil {
		return wire.Delivery{}, err
	}
	if err := t.s.deps.Registry.Sync(ctx); err != nil {
		return wire.Delivery{}, err
	}
	ep, ok := t.s.deps.Registry.Endpoint(d.Endpoint)
	if !ok || ep.Tenant != t.name {
		return wire.Delivery{}, conflict("the delivery's endpoint has been deleted; create another, and replay that span of time to it")
	}
	if d.Status == broker.StatusPending || d.Status == broker.StatusRetrying {
		_, err := t.call(ctx, ep, broker.Call{Hurry: d.Seq}, callTime)
		return deliveryView(d), err
	}
	if _, err := t.payload(ctx, d.Seq, []string{ep.ID}); errors.Is(err, broker.ErrNotFound) {
		return wire.Delivery{}, payloadGone()
	} else if err != nil {
		return wire.Delivery{}, err
	}
	jobs, err := t.jobs(ctx)
	again := slices.ContainsFunc(jobs, func(j *registry.Job) bool {
		return j.Endpoint == ep.ID && j.Seq == d.Seq && j.State == registry.JobScheduled
	})
	if err != nil || again {
		return deliveryView(d), err // a second click
	}
	job := registry.NewJob(ep)
	job.Seq = d.Seq
	return deliveryView(d), t.s.jobs.Put(ctx, job.ID, job)
}

// Discard gives a dead letter up for good, and so cancels its delivery.
func (t Tenant) Discard(ctx context.Context, id string) (wire.Delivery, error) {
	d, err := t.findDelivery(ctx, id)
	if err != nil {
		return wire.Delivery{}, err
	}
	discarded := d.Status == broker.StatusCancelled && d.Reason == broker.ReasonDiscarded
	if d.Status != broker.StatusDead && !discarded {
		return wire.Delivery{}, conflict("the delivery is %s; only a dead one can be discarded", d.Status)
	}
	q := broker.Queue{Region: broker.DefaultRegion, Endpoint: d.Endpoint}
	if ep, ok := t.s.deps.Registry.Endpoint(d.Endpoint); ok {
		q = ep.Queue()
	}
	letter, err := t.s.deps.Broker.DeadLetter(ctx, q, d.Seq)
	switch {
	case errors.Is(err, broker.ErrNotFound) && discarded:
		return deliveryView(d), nil
	case errors.Is(err, broker.ErrNotFound):
		return wire.Delivery{}, conflict("the dead letter has just been replayed, or went with its endpoint; there is nothing to discard")
	case err != nil:
		return wire.Delivery{}, err
	}
	// The record comes first: after a failure in between, discarding again finishes the job.
	outcome := letter.Outcome(broker.StatusCancelled, broker.ReasonDiscarded, time.Now().UTC())
	if err := t.s.deps.Broker.RecordOutcomes(ctx, q.Region, []broker.Outcome{outcome}); err != nil {
		return wire.Delivery{}, err
	}
	d.Status, d.Reason, d.UpdatedAt = outcome.Status, outcome.Reason, outcome.At
	return deliveryView(d), t.s.deps.Broker.RemoveDeadLetter(ctx, letter.Position)
}

func replayView(j *registry.Job) wire.Replay {
	v := wire.Replay{ID: j.ID, EndpointID: j.Endpoint, Since: j.Since, Until: j.Until, At: j.At, State: string(j.State),
		Total: j.Total, Scanned: j.Scanned, Replayed: j.Replayed, CreatedAt: j.CreatedAt, FinishedAt: j.FinishedAt}
	if j.Dead {
		v.Status = string(broker.StatusDead)
	}
	return v
}

func unfinished(j *registry.Job) bool {
	return j.State == registry.JobScheduled || j.State == registry.JobRunning
}

// jobs returns the tenant's replays and single retries.
func (t Tenant) jobs(ctx context.Context) ([]*registry.Job, error) {
	if err := t.s.deps.Registry.Sync(ctx); err != nil {
		return nil, err
	}
	all, err := t.s.jobs.List()
	return slices.DeleteFunc(all, func(j *registry.Job) bool { return j.Tenant != t.name }), err
}

// StartReplay stores a job that queues dead letters, or a span of past events, for an endpoint.
func (t Tenant) StartReplay(ctx context.Context, id string, in wire.ReplayInput) (wire.Replay, error) {
	ep, err := t.find(ctx, id)
	if err != nil {
		return wire.Replay{}, err
	}
	job := registry.NewJob(ep)
	job.Dead, job.At = keyword(in.Status) == string(broker.StatusDead), in.At.UTC()
	switch job.Since, job.Until, err = checkSpan(wire.Span{Since: in.Since, Until: in.Until}); {
	case err != nil:
		return wire.Replay{}, err
	case in.Status != "" && !job.Dead:
		return wire.Replay{}, invalid("status", `only "dead" can be replayed by status; for other events give since and until`)
	case !job.Dead && job.Since.IsZero():
		return wire.Replay{}, invalid("since", `is required without status; send {"status": "dead"} or {"since": "2026-01-31T09:30:00Z"}`)
	case job.At.After(time.Now().AddDate(1, 0, 0)):
		return wire.Replay{}, invalid("at", "is over a year away; give an earlier time")
	}
	jobs, err := t.jobs(ctx)
	if err != nil {
		return wire.Replay{}, err
	}
	if len(slices.DeleteFunc(jobs, func(j *registry.Job) bool { return !unfinished(j) })) >= maxReplays {
		return wire.Replay{}, conflict("the tenant has %d unfinished replays, which is the limit; wait for some, or cancel them", maxReplays)
	}
	return replayView(job), t.s.jobs.Put(ctx, job.ID, job)
}

// Replays lists the replays of the last week. endpoint may be empty, for all.
func (t Tenant) Replays(ctx context.Context, endpoint string, page wire.Page) (list wire.List[wire.Replay], err error) {
	jobs, err := t.jobs(ctx)
	if err := firstError(checkEndpointID(endpoint), err); err != nil {
		return list, err
	}
	jobs = slices.DeleteFunc(jobs, func(j *registry.Job) bool { return j.Seq != 0 || endpoint != "" && j.Endpoint != endpoint })
	jobs, list.NextCursor, err = paginate(jobs, page, func(j *registry.Job) string { return j.ID })
	list.Items = each(jobs, replayView)
	return list, err
}

// Replay reads a replay's progress.
func (t Tenant) Replay(ctx context.Context, id string) (wire.Replay, error) {
	if err := t.s.deps.Registry.Sync(ctx); err != nil {
		return wire.Replay{}, err
	}
	job, err := t.s.jobs.Get(id)
	if errors.Is(err, registry.ErrNotFound) || err == nil && job.Tenant != t.name {
		err = notFound("replay", id, "/v1/tenants/"+t.name+"/replays")
	}
	if err != nil {
		return wire.Replay{}, err
	}
	return replayView(job), nil
}

// CancelReplay stops a replay. What it has queued stays queued.
func (t Tenant) CancelReplay(ctx context.Context, id string) (wire.Replay, error) {
	if _, err := t.Replay(ctx, id); err != nil {
		return wire.Replay{}, err
	}
	job, err := t.s.jobs.Change(ctx, id, func(j *registry.Job) (*registry.Job, error) {
		switch {
		case j == nil:
			return nil, registry.ErrNotFound
		case j.State == registry.JobDone:
			return nil, conflict("the replay is done; pause the endpoint to hold what it has queued")
		case unfinished(j):
			j.State, j.FinishedAt = registry.JobCancelled, time.Now().UTC()
		}
		return j, nil
	})
	if err != nil {
		return wire.Replay{}, err
	}
	return replayView(job), nil
}
