package dispatcher

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/outrider-webhooks/outrider/internal/broker"
	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/retry"
	"github.com/outrider-webhooks/outrider/internal/stream"
)

// result is what one turn of a delivery leaves to be stored. Its exported fields are the
// journal's format.
type result struct {
	Queue    model.Queue         `json:"queue"`
	Position uint64              `json:"position,omitempty"`
	Outcome  *model.Outcome      `json:"outcome,omitempty"`
	Dead     *model.Delivery     `json:"dead,omitempty"`
	Changes  []model.StateChange `json:"changes,omitempty"`
	Alerts   []model.Alert       `json:"alerts,omitempty"`

	lane      *lane
	session   *session
	item      *item
	class     class
	exhausted bool
	timedOut  bool
	journaled uint64 // its key in the journal, or 0
}

// final reports whether the delivery is to leave its queue.
func (r *result) final() bool { return r.Outcome != nil && r.Outcome.Status != model.StatusRetrying }

// recorder stores results in batches, and only then acknowledges their deliveries. When the hub
// cannot be reached it retries the write, never the request, and keeps the results in the journal.
type recorder struct {
	d       *Dispatcher
	journal *journal
	wake    chan struct{}
	urge    chan struct{} // cuts a linger short

	mu      sync.Mutex // guards pending
	pending []*result
}

const (
	// linger is how long results gather under load, unless a lane is waiting for one.
	linger = 10 * time.Millisecond
	// timeoutLinger is how long a timeout waits for other results to share its writes. Endpoints
	// that hang make a steady trickle of timeouts, which would each cost two.
	timeoutLinger = 100 * time.Millisecond
)

// add queues a result. urgent says that its lane cannot go on until it is stored.
func (rec *recorder) add(r *result, urgent bool) {
	rec.mu.Lock()
	rec.pending = append(rec.pending, r)
	first := len(rec.pending) == 1
	rec.mu.Unlock()
	switch {
	case urgent:
		signal(rec.wake)
		signal(rec.urge)
	case !r.timedOut:
		signal(rec.wake)
	case first:
		time.AfterFunc(timeoutLinger, func() { signal(rec.wake) })
	}
}

func signal(ch chan<- struct{}) {
	select {
	case ch <- struct{}{}:
	default:
	}
}

func (rec *recorder) run(ctx context.Context) {
	var settling sync.WaitGroup
	defer settling.Wait()
	defer rec.savePending()
	var (
		load stream.Busy
		busy bool
	)
	for {
		select {
		case <-rec.wake:
		case <-ctx.Done():
			return
		}
		if busy {
			select {
			case <-rec.urge:
			case <-time.After(linger):
			}
		}
		rec.mu.Lock()
		batch := rec.pending
		rec.pending = make([]*result, 0, len(batch))
		rec.mu.Unlock()
		busy = load.Add(len(batch))
		if err := rec.store(ctx, batch); err != nil {
			return
		}
		lanes := make(map[*lane][]*result)
		for _, r := range batch {
			lanes[r.lane] = append(lanes[r.lane], r)
		}
		for l, results := range lanes {
			settling.Go(func() {
				if rec.settle(ctx, results) == nil {
					l.recorded(results)
				}
			})
		}
	}
}

// store writes a batch, and fails only when ctx ends. The attempts go last, so that whatever
// they show, such as a dead letter or a suspension, is there to be acted on.
func (rec *recorder) store(ctx context.Context, batch []*result) error {
	var (
		dead     []model.Delivery
		changes  []model.StateChange
		alerts   []model.Alert
		outcomes = make([]model.Outcome, 0, len(batch))
	)
	for _, r := range batch {
		if r.Dead != nil {
			dead = append(dead, *r.Dead)
		}
		if r.Outcome != nil {
			outcomes = append(outcomes, *r.Outcome)
		}
		changes, alerts = append(changes, r.Changes...), append(alerts, r.Alerts...)
	}
	b, region := rec.d.b, rec.d.cfg.Region
	writes := []func() error{
		func() error { return b.Dead.Add(ctx, dead) },
		func() error { return b.State.Change(ctx, region, changes) },
		func() error { return b.Inbox.RaiseFrom(ctx, region, alerts...) },
		func() error { return b.Log.RecordOutcomes(ctx, region, outcomes) },
	}
	return retry.Do(ctx, rec.d.cfg.Log, "record attempts", func() error {
		for ; len(writes) > 0; writes = writes[1:] {
			if err := writes[0](); err != nil {
				rec.save(batch)
				rec.savePending()
				return err
			}
		}
		return nil
	})
}

// settle takes one lane's final results out of the queue, and fails only when ctx ends.
func (rec *recorder) settle(ctx context.Context, results []*result) error {
	var (
		receipts []stream.Receipt
		puller   *broker.Puller // a session outlasts its results, so they all have the same
	)
	for _, r := range results {
		if r.final() {
			receipts, puller = append(receipts, r.item.receipt), r.session.puller
		}
	}
	if len(receipts) > 0 {
		if err := puller.Ack(ctx, receipts...); err != nil {
			rec.d.cfg.Log.Debug("removing deliveries without their consumer", "error", err)
			rec.save(results)
			return rec.dequeue(ctx, results)
		}
	}
	rec.forget(results)
	return nil
}

func (rec *recorder) dequeue(ctx context.Context, results []*result) error {
	for _, r := range results {
		if !r.final() {
			continue
		}
		err := retry.Do(ctx, rec.d.meter.quiet, "remove a finished delivery", func() error {
			return rec.d.b.Queues.Dequeue(ctx, r.Queue, r.Position, r.Outcome.Seq, r.Outcome.Round)
		})
		if err != nil {
			return err
		}
	}
	rec.forget(results)
	return nil
}

// handIn stores what an earlier run left in the journal.
func (rec *recorder) handIn(ctx context.Context) error {
	results, err := rec.journal.read()
	if err != nil {
		return err
	}
	results = slices.DeleteFunc(results, func(r *result) bool { return r.Queue.Region != rec.d.cfg.Region })
	if len(results) == 0 {
		return nil
	}
	rec.d.cfg.Log.Info("handing in results from the journal", "results", len(results))
	rec.d.meter.journal.Add(float64(len(results)))
	if err := rec.store(ctx, results); err != nil {
		return err
	}
	return rec.dequeue(ctx, results)
}

// savePending journals the results that wait behind a batch which cannot be stored. Only the
// goroutine in run takes from pending, so they cannot be settled meanwhile.
func (rec *recorder) savePending() {
	rec.mu.Lock()
	pending := slices.Clone(rec.pending)
	rec.mu.Unlock()
	rec.save(pending)
}

func (rec *recorder) save(results []*result) {
	n, err := rec.journal.write(results)
	if rec.d.meter.journal.Add(float64(n)); err != nil {
		rec.d.meter.fault("write the journal", "", err)
	}
}

func (rec *recorder) forget(results []*result) {
	n, err := rec.journal.remove(results)
	if rec.d.meter.journal.Sub(float64(n)); err != nil { // handing them in twice does no harm
		rec.d.meter.fault("clear the journal", "", err)
	}
}
