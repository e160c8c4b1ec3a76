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
	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/registry"
	"github.com/outrider-webhooks/outrider/internal/stream"
)

const (
	// callTime is what a dispatcher is given beyond the endpoint's own timeout.
	callTime = 15 * time.Second
	pingTime = model.MaxTimeout + 2*callTime
)

// call asks an endpoint's dispatcher for something. Only an admin is told its fault, which may
// name a proxy.
func (t Tenant) call(ctx context.Context, ep *model.Endpoint, c model.Call, timeout time.Duration) (model.Response, error) {
	c.Queue, c.Revision = ep.Queue(), ep.Revision
	answer, err := t.s.deps.Broker.Control.Call(ctx, c, timeout)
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
	data, err := json.Marshal(model.AlertData{Tenant: t.name, Endpoint: ep.ID})
	if err != nil {
		return wire.Attempt{}, err
	}
	now := time.Now().UTC()
	event, err := envelope.Limits{}.Build([]envelope.Attribute{
		{Name: "id", Value: model.NewID("ping_")}, {Name: "source", Value: "/outrider"}, {Name: "type", Value: model.PingType},
		{Name: "time", Value: now.Format(time.RFC3339Nano)}, {Name: "datacontenttype", Value: "application/json"},
	}, data)
	if err != nil {
		return wire.Attempt{}, err
	}
	answer, err := t.call(ctx, ep, model.Call{Ping: &model.Event{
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
	if d.Status == model.StatusPending || d.Status == model.StatusRetrying {
		_, err := t.call(ctx, ep, model.Call{RetryNow: d.Seq}, callTime)
		return deliveryView(d), err
	}
	if _, err := t.payload(ctx, d.Seq, []string{ep.ID}); errors.Is(err, stream.ErrNotFound) {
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
	discarded := d.Status == model.StatusCancelled && d.Reason == model.ReasonDiscarded
	if d.Status != model.StatusDead && !discarded {
		return wire.Delivery{}, conflict("the delivery is %s; only a dead one can be discarded", d.Status)
	}
	q := model.Queue{Region: model.DefaultRegion, Endpoint: d.Endpoint}
	if ep, ok := t.s.deps.Registry.Endpoint(d.Endpoint); ok {
		q = ep.Queue()
	}
	letter, err := t.s.deps.Broker.Dead.Get(ctx, q, d.Seq)
	switch {
	case errors.Is(err, stream.ErrNotFound) && discarded:
		return deliveryView(d), nil
	case errors.Is(err, stream.ErrNotFound):
		return wire.Delivery{}, conflict("the dead letter has just been replayed, or went with its endpoint; there is nothing to discard")
	case err != nil:
		return wire.Delivery{}, err
	}
	// The record comes first: after a failure in between, discarding again finishes the job.
	outcome := letter.Outcome(model.StatusCancelled, model.ReasonDiscarded, time.Now().UTC())
	if err := t.s.deps.Broker.Log.RecordOutcomes(ctx, q.Region, []model.Outcome{outcome}); err != nil {
		return wire.Delivery{}, err
	}
	d.Status, d.Reason, d.UpdatedAt = outcome.Status, outcome.Reason, outcome.At
	return deliveryView(d), t.s.deps.Broker.Dead.Remove(ctx, letter.Position)
}
