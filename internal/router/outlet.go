package router

import (
	"context"
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/outrider-webhooks/outrider/internal/broker"
	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/retry"
)

// outlet is a pipeline's way into one region. But for its window, it belongs to the loop.
type outlet struct {
	region string
	window window
	// open is set once the earlier writers are fenced. Until then the loop leaves writer and load alone.
	open   bool
	writer *broker.LaneWriter
	load   load
	// copied is a revision of the registry that the region is known to have, and copying is set
	// while a later one is awaited.
	copied  uint64
	copying bool

	// These are for the round under way: what goes to the lanes, what goes straight to own queues,
	// and the channels to close when that is stored.
	entries []model.LaneEntry
	direct  []model.Delivery
	flushed []chan struct{}
}

// outlet returns a region's outlet, and has it opened the first time.
func (p *pipeline) outlet(region string) *outlet {
	o := p.outlets[region]
	if o == nil {
		o = &outlet{region: region, writer: p.b.Lanes.NewWriter(region, p.id, p.held)}
		p.outlets[region] = o
		p.spawn(func(ctx context.Context) error { return p.serveOutlet(ctx, o) })
	}
	return o
}

// serveOutlet opens an outlet, and then keeps its window and the region's census current.
func (p *pipeline) serveOutlet(ctx context.Context, o *outlet) error {
	// The lanes are trimmed by what the record says, so a writer is there before it writes.
	err := p.changeRecord(ctx, func(r *model.Routing) {
		if !slices.ContainsFunc(r.Writers, func(w model.Writer) bool { return w.Router == p.id && w.Region == o.region }) {
			r.Writers = append(r.Writers, model.Writer{Router: p.id, Region: o.region, Shares: p.shares})
		}
	})
	if err != nil {
		return err
	}
	var stop func()
	err = p.retry(ctx, "open the lanes of region "+o.region, func() (err error) {
		if err := p.openOutlet(ctx, o); err != nil {
			return err
		}
		stop, err = p.b.Lanes.OnRead(o.region, func(read model.LaneRead) {
			if o.window.read(read, time.Now()) {
				nudge(p.wake)
			}
		})
		return err
	})
	if err != nil {
		return err
	}
	defer stop()
	if err := p.do(ctx, func() { o.open = true }); err != nil {
		return err
	}
	for retry.Sleep(ctx, p.cfg.Watch) {
		if p.censuses.age(o.region) > p.cfg.Watch*3/2 { // another hub leads
			_, _ = p.takeCensus(ctx, o.region) // the leading hub logs such a failure
		}
	}
	return ctx.Err()
}

func (p *pipeline) openOutlet(ctx context.Context, o *outlet) (err error) {
	if err := p.reg.SetUpRegion(ctx, o.region); err != nil {
		return err
	}
	routed := p.claimed.Routed()
	again := func(ev *model.Event) bool { return p.shares.HasTenant(ev.Tenant) && !routed(ev.Tenant, ev.Seq) }
	for _, earlier := range p.claimed.Writers {
		if earlier.Region != o.region || earlier.Shares&p.shares == 0 {
			continue
		}
		if err := o.writer.Inherit(ctx, earlier, again); err != nil {
			return err
		}
	}
	if err := o.writer.Open(ctx); err != nil {
		return err
	}
	o.load, err = p.measureLoad(ctx, o.region)
	return err
}

// knows reports whether an outlet is open and its region has a revision of the registry. A
// dispatcher must be able to find the version of the endpoint that a delivery names.
func (p *pipeline) knows(o *outlet, revision uint64) bool {
	if revision > o.copied && !o.copying {
		o.copying = true
		p.spawn(func(ctx context.Context) error {
			copied, err := p.awaitCopy(ctx, o.region, revision)
			if err != nil {
				return err
			}
			return p.do(ctx, func() {
				o.copied = copied
				o.copying = false
			})
		})
	}
	return o.open && revision <= o.copied
}

// awaitCopy returns the revision of a region's copy of its endpoints, once that has reached revision.
func (p *pipeline) awaitCopy(ctx context.Context, region string, revision uint64) (copied uint64, err error) {
	err = p.retry(ctx, "wait for the endpoints of region "+region, func() (err error) {
		waiting, cancel := context.WithTimeout(ctx, time.Second)
		defer cancel()
		// The leading hub copies to a new region only once it has been asked to.
		greeting := p.b.Control.Hello(region)
		copied, err = p.b.Lanes.AwaitEndpoints(waiting, region, revision)
		return errors.Join(greeting, err)
	})
	return copied, err
}

// flush stores what the round has for a region. The lanes get a notice for each own queue that was written.
func (p *pipeline) flush(ctx context.Context, o *outlet) error {
	if !o.open || len(o.entries)+len(o.direct) == 0 {
		return nil
	}
	if err := p.enqueue(ctx, o.direct); err != nil {
		return err
	}
	queued := len(o.direct)
	for i := range o.entries {
		if !o.entries[i].Notice {
			queued++
		}
	}
	notices := map[model.Queue]model.LaneEntry{}
	for _, d := range o.direct {
		notices[d.Queue] = notice(d)
	}
	entries := slices.AppendSeq(o.entries, maps.Values(notices))
	err := p.retry(ctx, "write to the lanes", func() error {
		pages, err := o.writer.Write(ctx, entries)
		o.window.written(pages, time.Now())
		return err
	})
	if err != nil {
		return err
	}
	for _, done := range o.flushed {
		close(done)
	}
	o.entries = nil
	o.direct = nil
	o.flushed = nil
	p.metrics.queued.Add(float64(queued))
	return nil
}

// enqueue stores deliveries in their endpoints' own queues.
func (p *pipeline) enqueue(ctx context.Context, deliveries []model.Delivery) error {
	if len(deliveries) == 0 {
		return nil
	}
	return p.retry(ctx, "queue deliveries", func() (err error) {
		deliveries, err = p.b.Queues.Enqueue(ctx, deliveries)
		return err
	})
}

// announce tells a queue's dispatcher that the queue has grown by other means than routing, and
// returns once that notice is in the lane. The loop must not call it.
func (p *pipeline) announce(ctx context.Context, q model.Queue, revision uint64) error {
	flushed := make(chan struct{})
	err := p.do(ctx, func() {
		o := p.outlet(q.Region)
		o.entries = append(o.entries, notice(model.Delivery{Queue: q, Event: new(model.Event), Revision: revision}))
		o.flushed = append(o.flushed, flushed)
		if o.open {
			o.load.recount(q.Endpoint)
		}
	})
	if err != nil {
		return err
	}
	select {
	case <-flushed:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// notice returns the lane entry which tells a dispatcher that d is in its own queue.
func notice(d model.Delivery) model.LaneEntry {
	return model.LaneEntry{Notice: true, Delivery: model.Delivery{Queue: d.Queue, Event: &model.Event{Seq: d.Event.Seq}, Revision: d.Revision}}
}
