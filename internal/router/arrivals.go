package router

import (
	"context"
	"fmt"
	"sync"
	"time"

	"github.com/outrider-webhooks/outrider/internal/broker"
	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/retry"
	"github.com/outrider-webhooks/outrider/internal/stream"
)

const (
	// linger is the least time between two hand-overs of events under load, which makes the pages
	// larger. A hand-over of fullBatch events is large enough.
	linger    = 50 * time.Millisecond
	fullBatch = 500
	// maxArrivalBytes is how far the follower reads ahead of the loop.
	maxArrivalBytes = 16 << 20
)

// arrivals holds the events that have been read from the stream and are not yet in their tenants' queues.
type arrivals struct {
	taken chan struct{}

	mu     sync.Mutex // guards the rest
	events []*model.Event
	bytes  int
}

// add appends events, and reports whether there is space for more.
func (a *arrivals) add(events []*model.Event) bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.events = append(a.events, events...)
	for _, ev := range events {
		a.bytes += memoryOf(ev)
	}
	return a.bytes < maxArrivalBytes
}

// take hands the events to accept in order, up to the first that it refuses. It reports whether any is left.
func (a *arrivals) take(accept func(*model.Event) bool) (left bool) {
	a.mu.Lock()
	defer a.mu.Unlock()
	defer nudge(a.taken)
	for i, ev := range a.events {
		if !accept(ev) {
			clear(a.events[:i])
			a.events = a.events[i:]
			return true
		}
		a.bytes -= memoryOf(ev)
	}
	a.events = nil
	return false
}

// follow reads every accepted event, of any share, for the loop.
func (p *pipeline) follow(ctx context.Context) error {
	var rate stream.Busy
	next := p.claimed.Through(p.shares) + 1
	return p.b.Events.Follow(ctx, next, func(events []*model.Event, junk []broker.Rejection) error {
		junk = append(junk, missing(next, events)...)
		next = events[len(events)-1].Seq + 1
		if p.shares.Has(0) { // every hub reads them, and one reports them
			if err := p.setAside(ctx, junk); err != nil {
				return err
			}
		}
		space := p.arrivals.add(events)
		nudge(p.wake)
		for !space {
			select {
			case <-p.arrivals.taken:
				space = p.arrivals.add(nil)
			case <-ctx.Done():
				return ctx.Err()
			}
		}
		if rate.Add(len(events)) && len(events) < fullBatch {
			retry.Sleep(ctx, linger)
		}
		return ctx.Err()
	})
}

// missing finds the gaps among events that should start at a sequence. The server passes over one whose checksum is wrong.
func missing(next uint64, events []*model.Event) (gaps []broker.Rejection) {
	for _, ev := range events {
		if ev.Seq > next && next > 1 { // an installation need not begin with the first sequence
			gaps = append(gaps, broker.Rejection{
				Arrival: broker.Arrival{Position: next, At: time.Now().UTC(), Subject: string(broker.EventsStream)},
				Reason:  fmt.Sprintf("NATS has lost or cannot read the events %d to %d; their producers must send them again", next, ev.Seq-1),
			})
		}
		next = ev.Seq + 1
	}
	return gaps
}

// setAside keeps a sample of the messages among the events that cannot be read, and raises an alert.
func (p *pipeline) setAside(ctx context.Context, junk []broker.Rejection) error {
	if len(junk) == 0 {
		return nil
	}
	p.metrics.rejected.Add(float64(len(junk)))
	first := junk[0]
	reason := fmt.Sprintf("the stored event %d cannot be read, and is not delivered (%d such places): %s", first.Position, len(junk), first.Reason)
	p.cfg.Log.Error("set aside what is no event", "reason", reason)
	return p.retry(ctx, "set aside what is no event", func() error {
		for _, r := range junk[:min(len(junk), junkSamples)] {
			if err := p.b.Inbox.Reject(ctx, r); err != nil {
				return err
			}
		}
		return p.b.Inbox.Raise(ctx, model.Alert{ID: fmt.Sprint("events/unreadable/", first.Position), Type: model.AlertDamaged, Data: model.AlertData{Reason: reason}})
	})
}

// takeArrivals puts the new events into their tenants' queues. It reports whether some found no space there.
func (p *pipeline) takeArrivals(ctx context.Context) (left bool, err error) {
	before := p.tenants.queued
	left = p.arrivals.take(p.tenants.add)
	if p.tenants.queued == before {
		return left, nil
	}
	// Every change that was confirmed before these events were accepted now applies to them.
	return left, p.retry(ctx, "read the registry", func() error { return p.reg.Sync(ctx) })
}
