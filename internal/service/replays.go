package service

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

// Replays sends one tenant's deliveries again, singly or in bulk, and discards its dead letters.
type Replays struct {
	s         *Service
	endpoints Endpoints
	history   History
	tenant    string
}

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
func (r Replays) jobs(ctx context.Context) ([]*registry.Job, error) {
	if err := r.s.deps.Registry.Sync(ctx); err != nil {
		return nil, err
	}
	all, err := r.s.jobs.List()
	return slices.DeleteFunc(all, func(j *registry.Job) bool { return j.Tenant != r.tenant }), err
}

// Start stores a job that queues dead letters, or a span of past events, for an endpoint.
func (r Replays) Start(ctx context.Context, id string, in wire.ReplayInput) (wire.Replay, error) {
	ep, err := r.endpoints.find(ctx, id)
	if err != nil {
		return wire.Replay{}, err
	}
	job := registry.NewJob(ep)
	job.Dead = keyword(in.Status) == string(model.StatusDead)
	job.Pending = in.Pending
	job.At = in.At.UTC()
	job.Since, job.Until, err = checkSpan(wire.Span{Since: in.Since, Until: in.Until})
	switch {
	case err != nil:
		return wire.Replay{}, err
	case in.Status != "" && !job.Dead:
		return wire.Replay{}, invalid("status", `only "dead" can be replayed by status`).WithHint("for other events give since and until")
	case job.Dead && job.Pending:
		return wire.Replay{}, invalid("pending", "does not go with dead letters").WithHint("give since, and no status")
	case !job.Dead && job.Since.IsZero():
		return wire.Replay{}, invalid("since", "is required without status").
			WithHint(`send {"status": "dead"} or {"since": "2026-01-31T09:30:00Z"}`)
	case job.At.After(time.Now().AddDate(1, 0, 0)):
		return wire.Replay{}, invalid("at", "is over a year away").WithHint("give an earlier time")
	}
	jobs, err := r.jobs(ctx)
	if err != nil {
		return wire.Replay{}, err
	}
	if len(slices.DeleteFunc(jobs, func(j *registry.Job) bool { return !unfinished(j) })) >= maxReplays {
		return wire.Replay{}, conflict("the tenant has %d unfinished replays, which is the limit", maxReplays).
			WithHint("wait for some, or cancel them")
	}
	if deleted := r.s.deletedAt(r.tenant); !job.Dead && job.Since.Before(deleted) { // earlier events may not be erased yet
		job.Since = deleted
	}
	return replayView(job), r.endpoints.audit(ctx, "replay.started", ep.ID, job.ID, r.s.jobs.Put(ctx, job.ID, job))
}

// List lists the replays of the last week. endpoint may be empty, for all.
func (r Replays) List(ctx context.Context, endpoint string, page wire.Page) (list wire.List[wire.Replay], err error) {
	jobs, err := r.jobs(ctx)
	if err := firstError(checkEndpointID(endpoint), err); err != nil {
		return list, err
	}
	jobs = slices.DeleteFunc(jobs, func(j *registry.Job) bool { return j.Seq != 0 || endpoint != "" && j.Endpoint != endpoint })
	jobs, list.NextCursor, err = paginate(jobs, page, func(j *registry.Job) string { return j.ID })
	list.Items = each(jobs, replayView)
	return list, err
}

// Get reads a replay's progress.
func (r Replays) Get(ctx context.Context, id string) (wire.Replay, error) {
	if err := r.s.deps.Registry.Sync(ctx); err != nil {
		return wire.Replay{}, err
	}
	job, err := r.s.jobs.Get(id)
	if errors.Is(err, registry.ErrNotFound) || err == nil && job.Tenant != r.tenant {
		err = notFound("replay", id).see(ReplayResource, r.tenant)
	}
	if err != nil {
		return wire.Replay{}, err
	}
	return replayView(job), nil
}

// Cancel stops a replay. What it has queued stays queued.
func (r Replays) Cancel(ctx context.Context, id string) (wire.Replay, error) {
	if _, err := r.Get(ctx, id); err != nil {
		return wire.Replay{}, err
	}
	job, err := r.s.jobs.Change(ctx, id, func(j *registry.Job) (*registry.Job, error) {
		switch {
		case j == nil:
			return nil, registry.ErrNotFound
		case j.State == registry.JobDone:
			return nil, conflict("the replay is done").WithHint("pause the endpoint to hold what it has queued")
		case unfinished(j):
			j.State = registry.JobCancelled
			j.FinishedAt = time.Now().UTC()
		}
		return j, nil
	})
	if err != nil {
		return wire.Replay{}, err
	}
	return replayView(job), r.endpoints.audit(ctx, "replay.cancelled", job.Endpoint, id, nil)
}
