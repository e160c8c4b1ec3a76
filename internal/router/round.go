package router

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/stream"
)

const (
	// roundTime bounds the work of a round, and so how long a tenant with little to route waits for
	// the others. turnTime is the least that a tenant gets of it at a time.
	roundTime = 40 * time.Millisecond
	turnTime  = time.Millisecond
)

// round is what the loop writes at once.
type round struct {
	number uint64
	now    time.Time
	space  stream.Space
	// cost is the time that the round has taken so far, plus what writing it is expected to take.
	cost     time.Duration
	routes   []model.Route
	overflow []model.Delivery
}

// round routes some of the waiting events, and reports whether more can be routed at once.
// Routes are recorded afterwards, and a crash in between routes their events again: what is
// already stored is then left out, and no endpoint is missed.
func (p *pipeline) round(ctx context.Context) (more bool, err error) {
	left, err := p.takeArrivals(ctx)
	if err != nil {
		return false, err
	}
	p.rounds++
	r := &round{number: p.rounds, now: time.Now(), space: p.b.Space()}
	p.tenants.decay(r.now)
	more, err = p.takeTurns(ctx, r)
	if err != nil {
		return false, err
	}
	p.tenants.unlistDone()
	for _, t := range p.tenants.waiting {
		p.load(t)
		t.fanOut.pin(p.outlets)
	}
	if err := p.write(ctx, r); err != nil {
		return false, err
	}
	p.measureQuotas()
	p.pulse.rounds.Add(1)
	if left && r.cost > 0 { // the round has made space for the arrivals
		p.pulse.reads.Add(1)
		more = true
	}
	return more, p.checkpoint(ctx, r.routes)
}

// takeTurns fills a round. The tenant that has used the router least goes first, and each gets an
// equal part. What some leave unused goes to the others.
func (p *pipeline) takeTurns(ctx context.Context, r *round) (more bool, err error) {
	ready := slices.Clone(p.tenants.waiting)
	slices.SortStableFunc(ready, func(a, b *tenant) int { return cmp.Compare(a.usage.time, b.usage.time) })
	for len(ready) > 0 {
		turn := max((roundTime-r.cost)/time.Duration(len(ready)), turnTime)
		unfinished := ready[:0]
		for _, t := range ready {
			if r.cost >= roundTime {
				return true, nil
			}
			before := r.cost
			more, err := p.takeTurn(ctx, r, t, r.cost+turn)
			if err != nil {
				return false, err
			}
			t.usage.time += r.cost - before
			if more {
				unfinished = append(unfinished, t)
			}
		}
		ready = unfinished
	}
	return false, nil
}

// takeTurn routes a tenant's events until the round's cost reaches until. It reports whether the
// tenant could have gone on.
func (p *pipeline) takeTurn(ctx context.Context, r *round, t *tenant, until time.Duration) (more bool, err error) {
	if t.holds > 0 {
		t.cause = model.LagMove
		return false, nil
	}
	p.updateLimits(t)
	for len(t.events) > 0 {
		if r.cost >= until {
			t.cause = model.LagVolume
			if t.usage.filtering > t.usage.time/2 {
				t.cause = model.LagFilters
			}
			return true, nil
		}
		if t.fanOut.event == nil {
			if !p.withinLimits(t, r.now) {
				return false, nil
			}
			p.beginFanOut(r, t)
		}
		blocked, err := p.advanceFanOut(ctx, r, t, until)
		if blocked || err != nil {
			return false, err
		}
		if len(t.fanOut.candidates) == 0 {
			r.routes = append(r.routes, t.fanOut.route)
			t.fanOut = fanOut{}
			p.tenants.pop(t)
		}
	}
	return false, nil
}

// write stores what a round has made.
func (p *pipeline) write(ctx context.Context, r *round) error {
	if err := p.deadLetter(ctx, r.overflow); err != nil {
		return err
	}
	for _, o := range p.outlets {
		if err := p.flush(ctx, o); err != nil {
			return err
		}
	}
	return nil
}
