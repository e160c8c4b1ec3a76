package router

import (
	"cmp"
	"context"
	"crypto/sha256"
	"slices"
	"time"

	"github.com/outrider-webhooks/outrider/internal/expr"
	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/registry"
	"github.com/outrider-webhooks/outrider/internal/stream"
)

// What routing is expected to cost. Only the ratios to each other and to roundTime matter.
const (
	eventCost     = 5 * time.Microsecond
	hashedByte    = time.Nanosecond
	candidateCost = 200 * time.Nanosecond
	// entryCost is for a delivery in a page, and messageCost for one that is a message of its own.
	entryCost   = 10 * time.Microsecond
	messageCost = 60 * time.Microsecond
	writtenByte = 4 * time.Nanosecond
)

const (
	// farBehind is the backlog from which an endpoint's deliveries skip its lane.
	farBehind = 10_000
	// lightWeight is the recent weight in the lanes below which a tenant does not wait for a full window.
	lightWeight = 200
	// largeEvent is the size from which it pays to write an event's deliveries lane by lane.
	largeEvent = 8 << 10
)

// fanOut is the routing of one event. With many endpoints or costly filters it takes several rounds.
type fanOut struct {
	event *model.Event
	// candidates are the endpoints that are subscribed to its type and have yet to be looked at.
	// They were looked up in the round began.
	candidates []*model.Endpoint
	began      uint64
	input      *expr.Input
	route      model.Route
	// lastLane is one more than the lane of its last entry.
	lastLane int
	// pins has, for each outlet, the writer's last message before any page with this event.
	pins map[*outlet]uint64
}

func (p *pipeline) beginFanOut(r *round, t *tenant) {
	ev := t.events[0]
	candidates := p.candidates(ev)
	if len(ev.Bytes) >= largeEvent {
		slices.SortStableFunc(candidates, func(a, b *model.Endpoint) int { return cmp.Compare(a.Queue().Lane(), b.Queue().Lane()) })
	}
	t.fanOut = fanOut{event: ev, candidates: candidates, began: r.number, route: model.Route{
		Seq: ev.Seq, At: ev.At, Tenant: ev.Tenant, WebhookID: ev.WebhookID, ID: ev.ID, Source: ev.Source, Type: ev.Type,
		Subject: ev.Subject, Size: len(ev.Bytes), SHA256: sha256.Sum256(ev.Bytes), Endpoints: make([]string, 0, len(candidates)),
	}}
	r.cost += eventCost + time.Duration(len(ev.Bytes))*hashedByte + time.Duration(len(candidates))*candidateCost
}

// pin keeps the pages of an unfinished fan-out, so that the next router can see which deliveries
// are stored. It is called before each round is written.
func (f *fanOut) pin(outlets map[string]*outlet) {
	if len(f.route.Endpoints) == 0 {
		return
	}
	if f.pins == nil {
		f.pins = map[*outlet]uint64{}
	}
	for _, o := range outlets {
		if _, pinned := f.pins[o]; !pinned && o.open {
			f.pins[o] = o.writer.Last()
		}
	}
}

// advanceFanOut makes the deliveries of a tenant's first event, until the round's cost reaches
// until. It reports whether the tenant has to wait for something.
func (p *pipeline) advanceFanOut(ctx context.Context, r *round, t *tenant, until time.Duration) (blocked bool, err error) {
	f := &t.fanOut
	for ; len(f.candidates) > 0 && r.cost < until; f.candidates = f.candidates[1:] {
		ep, exists := f.candidates[0], true
		if f.began != r.number { // it may have been moved or deleted since
			ep, exists = p.reg.Endpoint(ep.ID)
		}
		if !exists || registry.FindMismatchBeyondType(ep, f.event, r.now) != registry.NoMismatch {
			continue
		}
		o := p.outlet(ep.Region)
		if !p.knows(o, ep.Revision) {
			t.cause = model.LagRegion
			return true, nil
		}
		direct, wait := p.chooseWay(t, o, ep, r.now)
		if wait {
			t.cause = model.LagDispatchers
			return true, nil
		}
		if !hasRoom(r.space, direct || isHeld(ep) || o.spooling) {
			t.cause = model.LagStorage
			return true, nil
		}
		passes, compiled := p.applyFilter(r, t, ep)
		if !compiled {
			t.cause = model.LagFilters
			return true, nil
		}
		if !passes {
			continue
		}
		f.route.Endpoints = append(f.route.Endpoints, ep.ID)
		d := model.Delivery{Queue: ep.Queue(), Event: f.event, Revision: ep.Revision, QueuedAt: r.now}
		if err := p.place(ctx, r, t, o, d, direct); err != nil {
			return false, err
		}
	}
	return false, nil
}

func isHeld(ep *model.Endpoint) bool {
	return !ep.PausedAt.IsZero() || ep.MoveTo != "" || ep.Verify && ep.Consent == nil
}

// hasRoom reports whether a delivery may be stored. Those that will stay stop short of the reserve, so
// that other tenants' events are still accepted. Those that pass through a lane may use half of it.
func hasRoom(space stream.Space, stays bool) bool {
	if stays {
		return !space.Below(110)
	}
	return !space.Below(50)
}

// chooseWay says whether a delivery goes straight to its endpoint's own queue, or has to wait.
// One to an endpoint that is held or far behind would only be moved out of the lane. One to an
// ordered endpoint never skips the lane, since it could pass a delivery that is still there.
func (p *pipeline) chooseWay(t *tenant, o *outlet, ep *model.Endpoint, now time.Time) (direct, wait bool) {
	switch {
	case o.spooling:
		return false, false
	case !ep.Ordered && (isHeld(ep) || p.censuses.backlog(ep.Region, ep.ID) >= farBehind):
		return true, false
	case t.usage.weight < lightWeight || !o.window.full(now):
		return false, false
	case len(p.outlets) > 1 && p.reg.SpansRegions(t.name): // waiting would hold up its other regions
		return !ep.Ordered, false
	}
	return false, true
}

// place adds a delivery to a round.
func (p *pipeline) place(ctx context.Context, r *round, t *tenant, o *outlet, d model.Delivery, direct bool) error {
	if o.open && o.writer.Has(&d) || len(p.finishedEarly) > 0 && p.finishedEarly[d.ID()] {
		return nil
	}
	full, err := p.overflows(ctx, r, o, d.Queue)
	if err != nil {
		return err
	}
	writing := time.Duration(len(d.Event.Bytes)) * writtenByte
	if full {
		r.overflow = append(r.overflow, d)
		r.cost += 2*messageCost + writing // a dead letter and its alert
		return nil
	}
	t.limits.quota.add(len(d.Event.Bytes))
	if direct {
		o.direct = append(o.direct, d)
		r.cost += messageCost + writing
		return nil
	}
	entry := model.LaneEntry{Delivery: d}
	o.entries = append(o.entries, entry)
	if o.open {
		o.window.add(d.Queue.Lane(), entry.Weight())
	}
	t.usage.weight += entry.Weight()
	// A page holds the event's bytes once, and at least 16 entries for it.
	if t.fanOut.lastLane == d.Queue.Lane()+1 {
		writing /= 16
	}
	t.fanOut.lastLane = d.Queue.Lane() + 1
	r.cost += entryCost + writing
	return nil
}
