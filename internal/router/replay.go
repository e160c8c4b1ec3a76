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
	// replayWrite is how many deliveries are stored at a time. NATS does nothing else for the hub meanwhile.
	replayWrite = 128
	// stepTime ends a step early if an endpoint's filter is slow.
	stepTime  = 100 * time.Millisecond
	jobMemory = 7 * 24 * time.Hour
)

func hasEnded(job *registry.Job) bool {
	return job.State == registry.JobDone || job.State == registry.JobCancelled
}

// isDue reports whether a job is to take a step, or to be removed.
func isDue(job *registry.Job, now time.Time) bool {
	if hasEnded(job) {
		return job.Seq != 0 || !job.FinishedAt.IsZero() && now.Sub(job.FinishedAt) > jobMemory
	}
	return !now.Before(job.At)
}

// advanceJob takes one step of a job that is due. Storing its progress changes the registry, which starts the next.
func (c *chores) advanceJob(ctx context.Context, job registry.Job) error {
	if hasEnded(&job) {
		return c.jobs.Delete(ctx, job.ID)
	}
	if err := c.step(ctx, &job); err != nil {
		return err
	}
	return c.saveJob(ctx, &job)
}

// saveJob stores a job's progress, unless it has been cancelled meanwhile.
func (c *chores) saveJob(ctx context.Context, job *registry.Job) error {
	if job.State != registry.JobRunning {
		job.FinishedAt = time.Now().UTC()
	}
	if stored, err := c.jobs.Get(job.ID); err == nil && *stored == *job {
		return nil
	}
	_, err := c.jobs.Change(ctx, job.ID, func(stored *registry.Job) (*registry.Job, error) {
		if stored == nil || stored.State == registry.JobCancelled {
			return stored, nil
		}
		return job, nil
	})
	return err
}

// step may be repeated after a crash. The round is stored before anything is queued, so the
// queue knows the repeats.
func (c *chores) step(ctx context.Context, job *registry.Job) error {
	ep, ok := c.reg.Endpoint(job.Endpoint)
	if !ok {
		job.State = registry.JobCancelled
		return nil
	}
	if job.State == registry.JobScheduled {
		return c.begin(ctx, job)
	}
	// A replay of dead letters frees as much as it takes.
	if err := c.b.Space().Check(50); err != nil && !job.Dead {
		return err
	}
	if err := c.b.Accounts.CheckRoom(ctx, ep.Region); err != nil {
		return err
	}
	if err := c.prepare(ctx, job, ep); err != nil {
		return err
	}
	if err := c.replaying.Acquire(ctx, 1); err != nil {
		return err
	}
	began := time.Now()
	var err error
	switch {
	case job.Seq != 0:
		err = c.replayOne(ctx, job, ep)
	case job.Dead:
		err = c.replayDead(ctx, job, ep)
	default:
		err = c.replayRange(ctx, job, ep)
	}
	c.replaying.Release(1)
	if err != nil {
		return err
	}
	if job.Next > job.Last {
		job.State = registry.JobDone
		job.Scanned = job.Total
	}
	return c.charge(ctx, job.Tenant, time.Since(began))
}

// prepare does the waiting of a step, before that takes its turn.
func (c *chores) prepare(ctx context.Context, job *registry.Job, ep *model.Endpoint) error {
	if _, err := c.awaitCopy(ctx, ep.Region, ep.Revision); err != nil {
		return err
	}
	if ep.Filter != "" {
		c.filters.compile(ep.Filter)
	}
	if c.cfg.CatchUp == nil || job.Dead && job.Seq == 0 { // a replay of dead letters asks for no status
		return nil
	}
	return c.catchUp(ctx, ep.Region)
}

// begin fixes what a job covers, so that it ends even if what it replays fails again.
func (c *chores) begin(ctx context.Context, job *registry.Job) error {
	job.State, job.Round, job.Next = registry.JobRunning, uint64(time.Now().UnixMicro()), 1
	if job.Seq != 0 {
		job.Total = 1
		return nil
	}
	if job.Dead {
		span, err := c.b.Dead.Span(ctx)
		if err != nil {
			return err
		}
		counts, err := c.b.Dead.Count(ctx, job.Endpoint)
		job.Last, job.Total = span.Last, counts[job.Endpoint]
		return err
	}
	// An event that is not routed yet will reach the endpoint anyway.
	if err := c.do(ctx, func() { job.Last = c.tenants.through(job.Tenant) }); err != nil {
		return err
	}
	first, err := c.b.Events.FirstSince(ctx, job.Since)
	if err == nil && !job.Until.IsZero() {
		var end uint64
		end, err = c.b.Events.FirstSince(ctx, job.Until)
		job.Last = min(job.Last, end-1)
	}
	job.Next, job.Total = first, job.Last+1-min(first, job.Last+1)
	return err
}

func (c *chores) replayOne(ctx context.Context, job *registry.Job, ep *model.Endpoint) error {
	letter, err := c.b.Dead.Get(ctx, ep.Queue(), job.Seq)
	if errors.Is(err, stream.ErrNotFound) {
		letter.Event, err = c.b.Events.Get(ctx, job.Seq)
	}
	if errors.Is(err, stream.ErrNotFound) || err == nil && letter.Event.Tenant != ep.Tenant {
		return nil
	}
	if err != nil {
		return err
	}
	return c.replayEvents(ctx, job, ep, []*model.Event{letter.Event})
}

func (c *chores) replayDead(ctx context.Context, job *registry.Job, ep *model.Endpoint) error {
	letters, err := c.b.Dead.List(ctx, ep.Queue(), job.Next, deadStep)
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
	if err := c.requeue(ctx, job, ep, letters); err != nil {
		return err
	}
	if job.Since.IsZero() && job.Until.IsZero() {
		err = c.b.Dead.RemoveAll(ctx, ep.ID, next)
	} else {
		err = c.removeLetters(ctx, letters)
	}
	job.Next, job.Scanned = next, min(job.Scanned+scanned, job.Total)
	return err
}

func (c *chores) replayRange(ctx context.Context, job *registry.Job, ep *model.Endpoint) error {
	if job.Next > job.Last {
		return nil
	}
	events, err := c.b.Events.From(ctx, job.Next, int(min(rangeStep, job.Last+1-job.Next)))
	if err != nil {
		return err
	}
	if len(events) == 0 { // the rest has been pruned, or a replica that is behind answered
		span, err := c.b.Events.Span(ctx)
		job.Next = max(job.Next, span.First)
		return err
	}
	var (
		matched []*model.Event
		next    uint64
		now     = time.Now()
	)
	for _, ev := range events {
		if ev.Seq <= job.Last && c.matches(ep, ev, now) {
			matched = append(matched, ev)
		}
		next = ev.Seq + 1
		if time.Since(now) > stepTime {
			break
		}
	}
	if err := c.replayEvents(ctx, job, ep, matched); err != nil {
		return err
	}
	job.Next, job.Scanned = next, min(job.Scanned+next-job.Next, job.Total)
	return nil
}

// replayEvents queues events that the endpoint does not have queued, and removes their dead letters.
func (c *chores) replayEvents(ctx context.Context, job *registry.Job, ep *model.Endpoint, events []*model.Event) error {
	var letters []model.DeadLetter
	for _, ev := range events {
		var (
			letter   = model.DeadLetter{Delivery: model.Delivery{Event: ev}}
			status   = model.StatusDead // so look for a letter, if nothing says otherwise
			attempts int
			err      error
		)
		if c.cfg.Status != nil {
			if status, attempts, err = c.cfg.Status(ctx, ev.Seq, ep.ID); err != nil {
				return err
			}
		}
		if !job.Pending && (status == model.StatusPending || status == model.StatusRetrying) {
			continue
		}
		if status == model.StatusDead {
			if found, err := c.b.Dead.Get(ctx, ep.Queue(), ev.Seq); err == nil {
				letter = found
			} else if !errors.Is(err, stream.ErrNotFound) {
				return err
			}
		}
		letter.Attempts = max(letter.Attempts, attempts)
		letters = append(letters, letter)
	}
	if err := c.requeue(ctx, job, ep, letters); err != nil {
		return err
	}
	return c.removeLetters(ctx, letters)
}

// requeue starts a new round of each delivery, and then records that it is pending.
func (c *chores) requeue(ctx context.Context, job *registry.Job, ep *model.Endpoint, letters []model.DeadLetter) error {
	if len(letters) == 0 {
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
	for part := range slices.Chunk(deliveries, replayWrite) {
		if _, err := c.enqueue(ctx, ep.Region, part); err != nil {
			return err
		}
	}
	// Without its notice the dispatcher finds them at its next sweep, so the step must not be repeated for that.
	if err := c.announce(ctx, ep.Queue(), ep.Revision); err != nil && !errors.Is(err, errSpooled) && !errors.Is(err, errRegion) {
		return err
	}
	c.metrics.queued.Add(float64(len(deliveries)))
	job.Replayed += uint64(len(deliveries))
	return c.retry(ctx, "record a replay", func() error { return c.b.Log.RecordOutcomes(ctx, ep.Region, outcomes) })
}

func (c *chores) removeLetters(ctx context.Context, letters []model.DeadLetter) error {
	for _, l := range letters {
		if l.Position == 0 {
			continue
		}
		if err := c.retry(ctx, "remove a dead letter", func() error { return c.b.Dead.Remove(ctx, l.Position) }); err != nil {
			return err
		}
	}
	return nil
}

// catchUp brings the history up to date with what an endpoint's dispatcher has recorded.
func (c *chores) catchUp(ctx context.Context, region string) error {
	span, err := c.b.Results.Span(ctx, region)
	if err != nil {
		return err
	}
	waiting, cancel := context.WithTimeout(ctx, collectWait)
	defer cancel()
	_ = c.b.Routing.AwaitCollected(waiting, region, span.Last) // a replay then skips what it takes to be pending
	if err := c.recorder.catchUp(ctx); err != nil {
		return err
	}
	return c.cfg.CatchUp(ctx)
}
