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

// inFlight bounds the bytes of rows that have been read and not yet deleted: a batch for each stage,
// and one to spare.
const inFlight = 4 * store.BatchBytes

// pipeline is the store.Sink of an active relay. Reading, publishing and deleting each run on their
// own goroutine and take rows strictly in order. The first failure ends all that follows it, and the
// next attempt starts from what is still in the table, so a later row never passes a failed one.
type pipeline struct {
	relay *Relay
	table *store.Table
	room  *semaphore.Weighted

	toPublish, toDelete chan parcel
	broken              context.Context // ends, with the cause, when a stage fails
}

// parcel is consecutive rows on their way.
type parcel struct {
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
		relay: r, table: table, room: semaphore.NewWeighted(inFlight), broken: broken,
		toPublish: make(chan parcel, store.BatchRows), toDelete: make(chan parcel, store.BatchRows),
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
	c := parcel{rows: rows, events: make([]broker.Incoming, 0, len(rows)), size: 64}
	if done != nil {
		c.done = []func(){done}
	}
	for i := range rows {
		c.size += int64(rows[i].Size())
	}
	c.size = min(c.size, inFlight)
	if err := p.room.Acquire(ctx, c.size); err != nil {
		return err
	}
	for i := range rows {
		event, reason, err := p.relay.judge(&rows[i])
		if err != nil {
			p.room.Release(c.size)
			return err
		}
		if reason == "" {
			c.events = append(c.events, event)
		} else {
			c.rejected = append(c.rejected, store.Rejection{Row: rows[i], Reason: reason})
		}
	}
	select {
	case p.toPublish <- c:
		return nil
	case <-ctx.Done():
		p.room.Release(c.size)
		return ctx.Err()
	}
}

// Wait implements store.Sink.
func (p *pipeline) Wait(ctx context.Context) error {
	ctx, stop := p.unlessBroken(ctx)
	defer stop()
	if err := p.room.Acquire(ctx, inFlight); err != nil {
		return err
	}
	p.room.Release(inFlight)
	return nil
}

// each handles parcels until in is closed. Those that queued up meanwhile are handled as one, so
// batches grow with the load and nothing waits for a batch to fill.
func each(ctx context.Context, in <-chan parcel, handle func(context.Context, parcel) error) error {
	for c := range in {
		for len(in) > 0 && len(c.rows) < store.BatchRows && c.size < store.BatchBytes {
			next := <-in
			c = parcel{
				rows: append(c.rows, next.rows...), events: append(c.events, next.events...),
				rejected: append(c.rejected, next.rejected...), done: append(c.done, next.done...), size: c.size + next.size,
			}
		}
		if err := handle(ctx, c); err != nil {
			return err
		}
	}
	return nil
}

func (p *pipeline) publish(ctx context.Context, c parcel) error {
	if err := p.relay.accept(ctx, c.events...); err != nil {
		return err
	}
	c.events = nil
	select {
	case p.toDelete <- c:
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
func (p *pipeline) delete(ctx context.Context, c parcel) error {
	if len(c.rejected) > 0 {
		if err := p.table.SetAside(ctx, c.rejected); err != nil {
			return err
		}
		if err := p.relay.announce(ctx, 0, c.rejected...); err != nil {
			return err
		}
	}
	if err := p.table.Remove(ctx, c.rows); err != nil {
		return err
	}
	for _, done := range c.done {
		done()
	}
	p.room.Release(c.size)
	return nil
}
