package dispatcher

import (
	"context"
	"slices"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"github.com/outrider-webhooks/outrider/internal/broker"
	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/retry"
)

// result is what one job leaves to be stored. Its exported fields are the
// journal's format.
type result struct {
	Queue model.Queue `json:"queue"`
	// Position is in the own queue, or 0. Its key is not "position", which journals of format 1 use for another stream.
	Position uint64              `json:"own_position,omitempty"`
	EventAt  time.Time           `json:"event_at,omitzero"`
	Outcome  *model.Outcome      `json:"outcome,omitempty"`
	Dead     *model.Delivery     `json:"dead,omitempty"`
	Changes  []model.StateChange `json:"changes,omitempty"`
	Alerts   []model.Alert       `json:"alerts,omitempty"`

	item     *item
	delivery *model.Delivery
	entry    entry // if the delivery was open in its lane
	queued   bool  // it was in its own queue, or on its way there
	ordered  bool
	listed   bool // the stored progress names it as finished

	class     class
	exhausted bool
	timedOut  bool
	inBatch   bool   // an earlier result stands for the same request
	journaled uint64 // its key in the journal, or 0
	stored    chan struct{}
}

// final reports whether the delivery needs no further attempt.
func (r *result) final() bool { return r.Outcome != nil && r.Outcome.Status != model.StatusRetrying }

func (r *result) finished() model.Finished {
	return model.Finished{Queue: r.Queue, Seq: r.Outcome.Seq, Round: r.Outcome.Round, EventAt: r.EventAt, Position: r.Position}
}

// wait reports whether the result was stored before ctx ended.
func (r *result) wait(ctx context.Context) bool {
	select {
	case <-r.stored:
		return true
	case <-ctx.Done():
		return false
	}
}

// recorder stores results in batches, each with the progress that it makes. When NATS cannot be
// reached it retries the write, never the request, and keeps the results in the journal.
type recorder struct {
	d       *Dispatcher
	journal *journal
	wake    chan struct{}
	urge    chan struct{} // cuts a linger short
	// replayed has the endpoints for which the journal held a retry at the start.
	replayed map[string]bool

	mu       sync.Mutex // guards the rest
	pending  []*result
	stored   chan struct{} // closed once the results now in pending are stored
	flushing bool          // a timer will wake the recorder
}

func newRecorder(d *Dispatcher) *recorder {
	return &recorder{d: d, wake: make(chan struct{}, 1), urge: make(chan struct{}, 1), stored: make(chan struct{})}
}

const (
	// A steady flow of results is written every recordEvery, unless a sender is waiting for one.
	// The first recordBurst after a pause are written at once.
	recordEvery = 50 * time.Millisecond
	recordBurst = 10
	// flushLinger is how long a timeout, or progress without a result, waits for other results to
	// share its write. Endpoints that hang make a steady trickle of timeouts.
	flushLinger = 100 * time.Millisecond
)

// add queues a result. urgent says that its sender cannot go on until it is stored.
func (rec *recorder) add(r *result, urgent bool) {
	rec.mu.Lock()
	rec.pending = append(rec.pending, r)
	r.stored = rec.stored
	rec.mu.Unlock()
	switch {
	case urgent:
		signal(rec.wake)
		signal(rec.urge)
	case r.timedOut:
		rec.flushSoon()
	default:
		signal(rec.wake)
	}
}

// flushSoon sees to it that there is a write within flushLinger.
func (rec *recorder) flushSoon() {
	rec.mu.Lock()
	defer rec.mu.Unlock()
	if !rec.flushing {
		rec.flushing = true
		time.AfterFunc(flushLinger, func() { signal(rec.wake) })
	}
}

func signal(ch chan<- struct{}) {
	select {
	case ch <- struct{}{}:
	default:
	}
}

func (rec *recorder) run(ctx context.Context) {
	defer rec.savePending()
	pace := rate.NewLimiter(rate.Every(recordEvery), recordBurst)
	for {
		select {
		case <-rec.wake:
		case <-ctx.Done():
			return
		}
		if !pace.Allow() {
			select {
			case <-rec.urge:
			case <-time.After(recordEvery):
			}
			pace.Allow()
		}
		rec.mu.Lock()
		batch, stored, flush := rec.pending, rec.stored, rec.flushing
		rec.pending = make([]*result, 0, len(batch))
		rec.stored = make(chan struct{})
		rec.flushing = false
		rec.mu.Unlock()
		if len(batch) == 0 && !flush {
			continue
		}
		if err := rec.record(ctx, batch); err != nil {
			return
		}
		close(stored)
		rec.d.measureDistance()
	}
}

// record stores a batch with the dispatcher's progress, and fails only when ctx ends.
func (rec *recorder) record(ctx context.Context, batch []*result) error {
	entries := make([]entry, 0, len(batch))
	for _, r := range batch {
		switch {
		case r.entry.page == nil:
		case r.final():
			entries = append(entries, r.entry)
		default: // a next owner reads the stored schedules for the pages that have been reached
			entries = append(entries, r.entry.reached())
		}
	}
	ledger := &rec.d.ledger
	progress := model.Progress{Lanes: ledger.lanesWith(entries, func(int) bool { return true }), Finished: ledger.list(batch)}
	if err := rec.store(ctx, rec.d.group.Life(), batch, progress); err != nil {
		return err
	}
	ledger.done(entries...)
	return nil
}

// store writes the changes of state first, so that a suspension which an attempt shows is there to be acted on.
func (rec *recorder) store(ctx context.Context, writer string, results []*result, progress model.Progress) error {
	batch := broker.ResultBatch{Outcomes: make([]model.Outcome, 0, len(results))}
	var changes []model.StateChange
	for _, r := range results {
		if r.Dead != nil {
			batch.Dead = append(batch.Dead, *r.Dead)
		}
		if r.Outcome != nil {
			batch.Outcomes = append(batch.Outcomes, *r.Outcome)
		}
		batch.Alerts = append(batch.Alerts, r.Alerts...)
		changes = append(changes, r.Changes...)
	}
	b, region := rec.d.b, rec.d.cfg.Region
	err := retry.Do(ctx, rec.d.cfg.Log, "record attempts", func() error {
		err := b.State.Change(ctx, region, changes)
		if err == nil {
			changes = nil
			err = b.Results.Record(ctx, region, writer, batch, progress)
		}
		if err != nil {
			rec.save(results)
			rec.savePending()
		}
		return err
	})
	if err == nil {
		rec.forget(results)
	}
	return err
}

// replayJournal stores what an earlier run left in the journal. It names the deliveries that have
// finished, so that whoever finds them in a lane or a queue does not send them.
func (rec *recorder) replayJournal(ctx context.Context) error {
	results, err := rec.journal.read()
	if err != nil {
		return err
	}
	results = slices.DeleteFunc(results, func(r *result) bool { return r.Queue.Region != rec.d.cfg.Region })
	if len(results) == 0 {
		return nil
	}
	rec.d.cfg.Log.Info("storing the results in the journal", "results", len(results))
	rec.d.meter.journal.Add(float64(len(results)))
	rec.replayed = map[string]bool{}
	for batch := range slices.Chunk(results, maxListed) {
		var progress model.Progress
		for _, r := range batch {
			if r.final() {
				progress.Finished = append(progress.Finished, r.finished())
			} else {
				rec.replayed[r.Queue.Endpoint] = true
			}
		}
		// Only a writer's last progress counts, so each batch has a writer of its own.
		if err := rec.store(ctx, model.NewID(""), batch, progress); err != nil {
			return err
		}
	}
	return nil
}

// savePending journals the results that wait behind a batch which cannot be stored. Only the
// goroutine in run takes from pending, so they cannot be stored meanwhile.
func (rec *recorder) savePending() {
	rec.mu.Lock()
	pending := slices.Clone(rec.pending)
	rec.mu.Unlock()
	rec.save(pending)
}

func (rec *recorder) save(results []*result) {
	n, err := rec.journal.write(results)
	rec.d.meter.journal.Add(float64(n))
	if err != nil {
		rec.d.meter.fault("write the journal", "", err)
	}
}

func (rec *recorder) forget(results []*result) {
	n, err := rec.journal.remove(results)
	rec.d.meter.journal.Sub(float64(n))
	if err != nil { // storing them twice does no harm
		rec.d.meter.fault("clear the journal", "", err)
	}
}
