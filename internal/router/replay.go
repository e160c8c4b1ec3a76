package router

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/registry"
	"github.com/outrider-webhooks/outrider/internal/stream"
)

const (
	// A job takes a step of this many dead letters, or events, and then lets the others have a turn.
	deadStep  = 200
	rangeStep = 1000
	jobMemory = 7 * 24 * time.Hour
)

// runJobs takes one step of each job that is due.
func (t *term) runJobs(ctx context.Context) (more bool, err error) {
	jobs, err := t.jobs.List()
	if err != nil {
		return false, err
	}
	now := time.Now()
	for _, stored := range jobs {
		job := *stored
		switch {
		case job.State == registry.JobDone || job.State == registry.JobCancelled:
			if job.Seq != 0 || !job.FinishedAt.IsZero() && now.Sub(job.FinishedAt) > jobMemory {
				err = errors.Join(err, t.jobs.Delete(ctx, job.ID))
			}
		case !now.Before(job.At):
			stepErr := t.step(ctx, &job)
			if stepErr == nil {
				stepErr = t.saveJob(ctx, &job)
			}
			more, err = more || job.Next != stored.Next, errors.Join(err, stepErr)
		}
	}
	return more, err
}

// saveJob stores a job's progress, unless it has been cancelled meanwhile.
func (t *term) saveJob(ctx context.Context, job *registry.Job) error {
	if job.State != registry.JobRunning {
		job.FinishedAt = time.Now().UTC()
	}
	if stored, err := t.jobs.Get(job.ID); err == nil && *stored == *job {
		return nil
	}
	_, err := t.jobs.Change(ctx, job.ID, func(stored *registry.Job) (*registry.Job, error) {
		if stored == nil || stored.State == registry.JobCancelled {
			return stored, nil
		}
		return job, nil
	})
	return err
}

// step may be repeated after a crash. The round is stored before anything is queued, so the
// queue knows the repeats.
func (t *term) step(ctx context.Context, job *registry.Job) error {
	ep, ok := t.reg.Endpoint(job.Endpoint)
	var err error
	switch {
	case !ok:
		job.State = registry.JobCancelled
		return nil
	case job.State == registry.JobScheduled:
		return t.begin(ctx, job)
	case job.Seq != 0:
		err = t.replayOne(ctx, job, ep)
	case job.Dead:
		err = t.replayDead(ctx, job, ep)
	default:
		err = t.replayRange(ctx, job, ep)
	}
	if err == nil && job.Next > job.Last {
		job.State, job.Scanned = registry.JobDone, job.Total
	}
	return err
}

// begin fixes what a job covers, so that it ends even if what it replays fails again.
func (t *term) begin(ctx context.Context, job *registry.Job) error {
	job.State, job.Round, job.Next = registry.JobRunning, uint64(time.Now().UnixMicro()), 1
	if job.Seq != 0 {
		job.Total = 1
		return nil
	}
	if job.Dead {
		span, err := t.b.Dead.Span(ctx)
		if err != nil {
			return err
		}
		counts, err := t.b.Dead.Count(ctx, job.Endpoint)
		job.Last, job.Total = span.Last, counts[job.Endpoint]
		return err
	}
	// An event that is not routed yet will reach the endpoint anyway.
	job.Last = t.routes.queued.Load()
	first, err := t.b.Events.FirstSince(ctx, job.Since)
	if err == nil && !job.Until.IsZero() {
		var end uint64
		end, err = t.b.Events.FirstSince(ctx, job.Until)
		job.Last = min(job.Last, end-1)
	}
	job.Next, job.Total = first, job.Last+1-min(first, job.Last+1)
	return err
}

func (t *term) replayOne(ctx context.Context, job *registry.Job, ep *model.Endpoint) error {
	letter, err := t.b.Dead.Get(ctx, ep.Queue(), job.Seq)
	if errors.Is(err, stream.ErrNotFound) {
		letter.Event, err = t.b.Events.Get(ctx, job.Seq)
	}
	if errors.Is(err, stream.ErrNotFound) || err == nil && letter.Event.Tenant != ep.Tenant {
		return nil
	}
	if err != nil {
		return err
	}
	return t.replayEvents(ctx, job, ep, []*model.Event{letter.Event})
}

func (t *term) replayDead(ctx context.Context, job *registry.Job, ep *model.Endpoint) error {
	letters, err := t.b.Dead.List(ctx, ep.Queue(), job.Next, deadStep)
	if err != nil {
		return err
	}
	letters = slices.DeleteFunc(letters, func(l model.DeadLetter) bool { return l.Position > job.Last })
	if len(letters) == 0 {
		job.Next = job.Last + 1
		return nil
	}
	next, scanned := letters[len(letters)-1].Position+1, uint64(len(letters))
	letters = slices.DeleteFunc(letters, func(l model.DeadLetter) bool {
		return l.Event.At.Before(job.Since) || !job.Until.IsZero() && !l.Event.At.Before(job.Until)
	})
	if err := t.requeue(ctx, job, letters); err != nil {
		return err
	}
	if job.Since.IsZero() && job.Until.IsZero() {
		err = t.b.Dead.RemoveAll(ctx, ep.ID, next)
	} else {
		err = t.removeLetters(ctx, letters)
	}
	job.Next, job.Scanned = next, min(job.Scanned+scanned, job.Total)
	return err
}

func (t *term) replayRange(ctx context.Context, job *registry.Job, ep *model.Endpoint) error {
	if job.Next > job.Last {
		return nil
	}
	events, err := t.b.Events.From(ctx, job.Next, int(min(rangeStep, job.Last+1-job.Next)))
	if err != nil {
		return err
	}
	if len(events) == 0 { // the rest has been pruned, or a replica that is behind answered
		span, err := t.b.Events.Span(ctx)
		job.Next = max(job.Next, span.First)
		return err
	}
	next, now := events[len(events)-1].Seq+1, time.Now()
	events = slices.DeleteFunc(events, func(ev *model.Event) bool { return ev.Seq > job.Last || !t.matches(ep, ev, now) })
	if err := t.replayEvents(ctx, job, ep, events); err != nil {
		return err
	}
	job.Next, job.Scanned = next, min(job.Scanned+next-job.Next, job.Total)
	return nil
}

// replayEvents queues events that the endpoint does not have queued, and removes their dead letters.
func (t *term) replayEvents(ctx context.Context, job *registry.Job, ep *model.Endpoint, events []*model.Event) error {
	if len(events) > 0 && t.cfg.CatchUp != nil {
		if err := t.catchUp(ctx, ep.Region); err != nil {
			return err
		}
	}
	var letters []model.DeadLetter
	for _, ev := range events {
		var (
			letter   = model.DeadLetter{Delivery: model.Delivery{Event: ev}}
			status   = model.StatusDead // so look for a letter, if nothing says otherwise
			attempts int
			err      error
		)
		if t.cfg.Status != nil {
			if status, attempts, err = t.cfg.Status(ctx, ev.Seq, ep.ID); err != nil {
				return err
			}
		}
		if status == model.StatusPending || status == model.StatusRetrying {
			continue
		}
		if status == model.StatusDead {
			if found, err := t.b.Dead.Get(ctx, ep.Queue(), ev.Seq); err == nil {
				letter = found
			} else if !errors.Is(err, stream.ErrNotFound) {
				return err
			}
		}
		letter.Attempts = max(letter.Attempts, attempts)
		letters = append(letters, letter)
	}
	if err := t.requeue(ctx, job, letters); err != nil {
		return err
	}
	return t.removeLetters(ctx, letters)
}

// requeue starts a new round of each delivery, and then records that it is pending.
func (t *term) requeue(ctx context.Context, job *registry.Job, letters []model.DeadLetter) error {
	t.queues.Lock()
	defer t.queues.Unlock()
	ep, ok := t.reg.Endpoint(job.Endpoint)
	if !ok {
		return nil
	}
	var (
		deliveries []model.Delivery
		outcomes   []model.Outcome
		now        = time.Now()
	)
	for _, l := range letters {
		// A job that began earlier than the round which left this letter must still outrank it.
		d := model.Delivery{Queue: ep.Queue(), Event: l.Event, Revision: ep.Revision, Round: max(job.Round, l.Round+1), Attempts: l.Attempts, QueuedAt: now}
		deliveries, outcomes = append(deliveries, d), append(outcomes, d.Outcome(model.StatusPending, "", now))
	}
	t.recount(ep.Queue())
	if err := t.enqueue(ctx, deliveries); err != nil {
		return err
	}
	job.Replayed += uint64(len(deliveries))
	return t.retry(ctx, "record a replay", func() error { return t.b.Log.RecordOutcomes(ctx, ep.Region, outcomes) })
}

func (t *term) removeLetters(ctx context.Context, letters []model.DeadLetter) error {
	for _, l := range letters {
		if l.Position == 0 {
			continue
		}
		if err := t.retry(ctx, "remove a dead letter", func() error { return t.b.Dead.Remove(ctx, l.Position) }); err != nil {
			return err
		}
	}
	return nil
}

// catchUp brings the history up to date with what an endpoint's dispatcher has recorded.
func (t *term) catchUp(ctx context.Context, regionName string) error {
	r, err := t.region(ctx, regionName)
	if err != nil {
		return err
	}
	span, err := t.b.Results.Span(ctx, regionName)
	if err != nil {
		return err
	}
	waiting, cancel := context.WithTimeout(ctx, 2*time.Second)
	defer cancel()
	_ = r.collected.reach(waiting, span.Last) // a replay then skips what it takes to be pending
	if err := t.routes.recorded.reach(ctx, t.routes.queued.Load()); err != nil {
		return err
	}
	return t.cfg.CatchUp(ctx)
}
