package api

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/outrider-webhooks/outrider/internal/api/wire"
	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/registry"
)

// maxReplays is how many replays of one tenant may be scheduled or running.
const maxReplays = 1000

func replayView(j *registry.Job) wire.Replay {
	v := wire.Replay{ID: j.ID, EndpointID: j.Endpoint, Since: j.Since, Until: j.Until, At: j.At, State: string(j.State),
		Total: j.Total, Scanned: j.Scanned, Replayed: j.Replayed, CreatedAt: j.CreatedAt, FinishedAt: j.FinishedAt}
	if j.Dead {
		v.Status = string(model.StatusDead)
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
	job.Dead, job.At = keyword(in.Status) == string(model.StatusDead), in.At.UTC()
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
