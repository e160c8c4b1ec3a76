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
	// open is set once the earlier writers are fenced. While it is not, the loop leaves writer and
	// load alone, and the region's deliveries go to the spool if spooling is set, or else wait.
	open, spooling bool
	// closed gets the cause when the loop closes the outlet.
	closed chan closure
	writer *broker.LaneWriter
	load   load
	// copied is a revision of the registry that the region is known to have, and copying is set
	// while a later one is awaited.
	copied  uint64
	copying bool

	// These are for the round under way: what goes to the lanes, what goes straight to own queues,
	// and the channels to tell when that is stored.
	entries []model.LaneEntry
	direct  []model.Delivery
	flushed []chan error
}

// outlet returns a region's outlet, and has it opened the first time.
func (p *pipeline) outlet(region string) *outlet {
	o := p.outlets[region]
	if o == nil {
		o = &outlet{region: region, writer: p.b.Lanes.NewWriter(region, p.id, p.held), closed: make(chan closure, 1)}
		p.outlets[region] = o
		p.spawn(func(ctx context.Context) error { return p.serveOutlet(ctx, o) })
	}
	return o
}

// serveOutlet opens an outlet, and opens it again whenever it has been closed.
func (p *pipeline) serveOutlet(ctx context.Context, o *outlet) error {
	// The lanes are trimmed by what the record says, so a writer is there before it writes.
	err := p.changeRecord(ctx, func(r *model.Routing) {
		if !slices.ContainsFunc(r.Writers, func(w model.Writer) bool { return w.Router == p.id && w.Region == o.region }) {
			r.Writers = append(r.Writers, model.Writer{Router: p.id, Region: o.region, Shares: p.shares})
		}
	})
	defer p.b.Lanes.OnRead(o.region, func(read model.LaneRead) {
		if o.window.read(read, time.Now()) {
			nudge(p.wake)
		}
	})()
	inherited := false
	for err == nil {
		err = p.retry(ctx, "open the lanes of region "+o.region, func() error {
			err := p.openOutlet(ctx, o, &inherited)
			if err != nil && p.b.Accounts.Apart(o.region) {
				return errors.Join(err, p.do(ctx, func() { o.spooling = true }))
			}
			return err
		})
		if err == nil {
			err = p.tendOutlet(ctx, o)
		}
	}
	return err
}

func (p *pipeline) openOutlet(ctx context.Context, o *outlet, inherited *bool) error {
	spooled, err := p.b.Spool.Pages(ctx, o.region, p.shares)
	if err == nil && spooled > 0 {
		err = p.do(ctx, func() { o.spooling = true })
	}
	if err != nil {
		return err
	}
	if err := p.b.Accounts.CheckRoom(ctx, o.region); err != nil {
		return err
	}
	if err := p.reg.SetUpRegion(ctx, o.region); err != nil {
		return err
	}
	if !*inherited {
		if err := p.inherit(ctx, o, spooled > 0); err != nil {
			return err
		}
		*inherited = true
	}
	if err := o.writer.Open(ctx); err != nil {
		return err
	}
	if err := p.emptySpool(ctx, o); err != nil {
		return err
	}
	if o.load, err = p.measureLoad(ctx, o.region); err != nil {
		return err
	}
	return p.do(ctx, func() { o.open = true })
}

// inherit fences the shares' earlier writers, and notes which deliveries they have stored of the events
// that will be routed again. With a spool, any of their last deliveries may come again from there.
func (p *pipeline) inherit(ctx context.Context, o *outlet, spooled bool) error {
	routed := p.claimed.Routed()
	again := func(ev *model.Event) bool {
		return p.shares.HasTenant(ev.Tenant) && (spooled || !routed(ev.Tenant, ev.Seq))
	}
	for _, earlier := range p.claimed.Writers {
		if earlier.Region != o.region || earlier.Shares&p.shares == 0 {
			continue
		}
		if err := o.writer.Inherit(ctx, earlier, again); err != nil {
			return err
		}
	}
	return nil
}

// tendOutlet keeps the region's census current until the outlet is closed.
func (p *pipeline) tendOutlet(ctx context.Context, o *outlet) error {
	census, room := time.NewTicker(p.cfg.Watch), time.NewTicker(roomEvery)
	defer census.Stop()
	defer room.Stop()
	for {
		select {
		case <-census.C:
			if p.censuses.age(o.region) > p.cfg.Watch*3/2 { // another hub leads
				_, _ = p.takeCensus(ctx, o.region) // the leading hub logs such a failure
			}
		case <-room.C:
			p.closeIfFull(ctx, o)
		case c := <-o.closed:
			p.cfg.Log.Warn("a region takes no deliveries; keeping them in the spool", "region", o.region, "cause", c.cause)
			retry.Sleep(ctx, c.rest)
			return ctx.Err()
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// knows reports whether an outlet is open and its region has a revision of the registry. A
// dispatcher must be able to find the version of the endpoint that a delivery names.
func (p *pipeline) knows(o *outlet, revision uint64) bool {
	if o.spooling {
		return true
	}
	if revision > o.copied && !o.copying {
		o.copying = true
		p.spawn(func(ctx context.Context) error {
			copied, err := p.awaitCopy(ctx, o.region, revision)
			if err != nil && !errors.Is(err, errRegion) {
				return err
			}
			return p.do(ctx, func() {
				o.copied = max(o.copied, copied)
				o.copying = false
				if err != nil {
					o.close(err, 0)
				}
			})
		})
	}
	return o.open && revision <= o.copied
}

// awaitCopy returns the revision of a region's copy of its endpoints, once that has reached revision.
func (p *pipeline) awaitCopy(ctx context.Context, region string, revision uint64) (copied uint64, err error) {
	err = p.inRegion(ctx, region, "wait for the endpoints of region "+region, func(ctx context.Context) (err error) {
		waiting, cancel := context.WithTimeout(ctx, time.Second)
		defer cancel()
		// The leading hub copies to a new region only once it has been asked to.
		greeting := p.b.Control.Hello(region)
		copied, err = p.b.Lanes.AwaitEndpoints(waiting, region, revision)
		return errors.Join(greeting, err)
	})
	return copied, err
}

// flush stores what the round has for a region, there or in the spool.
func (p *pipeline) flush(ctx context.Context, o *outlet) error {
	if !o.open && !o.spooling || len(o.entries)+len(o.direct) == 0 {
		return nil
	}
	queued := len(o.direct)
	for i := range o.entries {
		if !o.entries[i].Notice {
			queued++
		}
	}
	outcome := errSpooled
	if o.open {
		began := time.Now()
		if outcome = p.writeRegion(ctx, o); errors.Is(outcome, errRegion) {
			o.close(outcome, time.Since(began))
		} else if outcome != nil {
			return outcome
		}
	}
	if o.spooling {
		if err := p.spool(ctx, o); err != nil {
			return err
		}
	}
	for _, done := range o.flushed {
		done <- outcome
	}
	o.entries = nil
	o.direct = nil
	o.flushed = nil
	p.metrics.queued.Add(float64(queued))
	return nil
}

// writeRegion gives the lanes a notice for each own queue that it writes. After a failure, the
// outlet has the deliveries that may not be stored.
func (p *pipeline) writeRegion(ctx context.Context, o *outlet) (err error) {
	notices := map[model.Queue]model.LaneEntry{}
	for _, d := range o.direct {
		notices[d.Queue] = notice(d)
	}
	if o.direct, err = p.enqueue(ctx, o.region, o.direct); err != nil {
		return err
	}
	entries := slices.AppendSeq(o.entries, maps.Values(notices))
	return p.inRegion(ctx, o.region, "write to the lanes", func(ctx context.Context) error {
		pages, err := o.writer.Write(ctx, entries)
		o.window.written(pages, time.Now())
		return err
	})
}

// enqueue stores deliveries in their endpoints' own queues, and returns those that may not be stored.
func (p *pipeline) enqueue(ctx context.Context, region string, deliveries []model.Delivery) ([]model.Delivery, error) {
	if len(deliveries) == 0 {
		return nil, nil
	}
	err := p.inRegion(ctx, region, "queue deliveries", func(ctx context.Context) (err error) {
		deliveries, err = p.b.Queues.Enqueue(ctx, deliveries)
		return err
	})
	return deliveries, err
}

// announce tells a queue's dispatcher that the queue has grown by other means than routing, and
// returns once that notice is in the lane. The loop must not call it.
func (p *pipeline) announce(ctx context.Context, q model.Queue, revision uint64) error {
	flushed := make(chan error, 1)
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
	case err := <-flushed:
		return err
	case <-ctx.Done():
		return ctx.Err()
	}
}

// notice returns the lane entry which tells a dispatcher that d is in its own queue.
func notice(d model.Delivery) model.LaneEntry {
	return model.LaneEntry{Notice: true, Delivery: model.Delivery{Queue: d.Queue, Event: &model.Event{Seq: d.Event.Seq}, Revision: d.Revision}}
}
