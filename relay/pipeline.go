package relay

import (
	"context"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/outrider-webhooks/outrider/internal/broker"
	"github.com/outrider-webhooks/outrider/relay/internal/store"
)

// inFlight bounds the bytes of rows that have been read and not yet deleted. It allows a full batch in
// each of the three stages, and one more.
const inFlight = 4 * store.BatchBytes

// pipeline is the store.Sink of an active relay. Reading, publishing and deleting each run on their
// own goroutine and take rows strictly in order. The first failure ends all that follows it, and the
// next attempt starts from what is still in the table, so a later row never passes a failed one.
type pipeline struct {
	relay    *Relay
	table    *store.Table
	capacity *semaphore.Weighted

	toPublish, toDelete chan batch
	broken              context.Context // ends, with the cause, when a stage fails
}

// batch is consecutive rows that pass through the pipeline together.
type batch struct {
	rows     []store.Row // each is in events or in rejected too
	events   []broker.Incoming
	rejected []store.Rejection
	done     []func()
	size     int64
}

// pipe relays until ctx ends or something fails.
func (r *Relay) pipe(ctx context.Context, table *store.Table, started func()) error {
	work, abandon := context.WithCancel(context.WithoutCancel(ctx))
	defer abandon()
	broken, fail := context.WithCancelCause(context.Background())
	defer fail(nil)
	p := &pipeline{
		relay: r, table: table, capacity: semaphore.NewWeighted(inFlight), broken: broken,
		toPublish: make(chan batch, store.BatchRows), toDelete: make(chan batch, store.BatchRows),
	}
	var stages sync.WaitGroup
	stages.Go(func() {
		defer close(p.toDelete) // what was stored before a failure is still deleted
		if err := each(work, p.toPublish, p.publish); err != nil {
			fail(err)
		}
	})
	stages.Go(func() {
		if err := each(work, p.toDelete, p.delete); err != nil {
			fail(err)
			abandon()
		}
	})

	reading, stop := p.unlessBroken(ctx)
	defer stop()
	err := r.read(reading, table, p, started)
	if broken.Err() != nil {
		err = context.Cause(broken)
	}
	close(p.toPublish)
	defer time.AfterFunc(drainTime, abandon).Stop()
	stages.Wait()
	return err
}

func (p *pipeline) unlessBroken(ctx context.Context) (context.Context, func()) {
	ctx, cancel := context.WithCancel(ctx)
	stop := context.AfterFunc(p.broken, cancel)
	return ctx, func() { stop(); cancel() }
}

// Send implements store.Sink.
func (p *pipeline) Send(ctx context.Context, rows []store.Row, done func()) error {
	b := batch{rows: rows, events: make([]broker.Incoming, 0, len(rows)), size: 64}
	if done != nil {
		b.done = []func(){done}
	}
	for i := range rows {
		b.size += int64(rows[i].Size())
	}
	b.size = min(b.size, inFlight)
	if err := p.capacity.Acquire(ctx, b.size); err != nil {
		return err
	}
	for i := range rows {
		event, reason, err := p.relay.checkRow(&rows[i])
		if err != nil {
			p.capacity.Release(b.size)
			return err
		}
		if reason == "" {
			b.events = append(b.events, event)
		} else {
			b.rejected = append(b.rejected, store.Rejection{Row: rows[i], Reason: reason})
		}
	}
	select {
	case p.toPublish <- b:
		return nil
	case <-ctx.Done():
		p.capacity.Release(b.size)
		return ctx.Err()
	}
}

// Wait implements store.Sink.
func (p *pipeline) Wait(ctx context.Context) error {
	ctx, stop := p.unlessBroken(ctx)
	defer stop()
	if err := p.capacity.Acquire(ctx, inFlight); err != nil {
		return err
	}
	p.capacity.Release(inFlight)
	return nil
}

// each calls handle with the batches from in until in is closed. Batches that queued up meanwhile are
// merged, so their size grows with the load and nothing waits for a batch to fill.
func each(ctx context.Context, in <-chan batch, handle func(context.Context, batch) error) error {
	for b := range in {
		for len(in) > 0 && len(b.rows) < store.BatchRows && b.size < store.BatchBytes {
			next := <-in
			b = batch{
				rows: append(b.rows, next.rows...), events: append(b.events, next.events...),
				rejected: append(b.rejected, next.rejected...), done: append(b.done, next.done...), size: b.size + next.size,
			}
		}
		if err := handle(ctx, b); err != nil {
			return err
		}
	}
	return nil
}

func (p *pipeline) publish(ctx context.Context, b batch) error {
	if err := p.relay.accept(ctx, b.events...); err != nil {
		return err
	}
	b.events = nil
	select {
	case p.toDelete <- b:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// accept stores events in order.
func (r *Relay) accept(ctx context.Context, events ...broker.Incoming) error {
	if len(events) == 0 {
		return nil
	}
	accepted, err := r.broker.Events.Accept(ctx, events)
	if err != nil {
		return notStored(err)
	}
	fresh := len(slices.DeleteFunc(accepted, func(a broker.Accepted) bool { return a.Duplicate }))
	r.metrics.relayed.Add(float64(fresh))
	r.metrics.duplicates.Add(float64(len(events) - fresh))
	return nil
}

// delete takes rows out of the table. The rejected ones are copied and announced first, so that a
// crash at any point repeats the work and loses none of it.
func (p *pipeline) delete(ctx context.Context, b batch) error {
	if len(b.rejected) > 0 {
		if err := p.table.SetAside(ctx, b.rejected); err != nil {
			return err
		}
		if err := p.relay.announce(ctx, 0, b.rejected...); err != nil {
			return err
		}
	}
	if err := p.table.Remove(ctx, b.rows); err != nil {
		return err
	}
	for _, done := range b.done {
		done()
	}
	p.capacity.Release(b.size)
	return nil
}
