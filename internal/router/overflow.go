package router

import (
	"context"
	"errors"
	"math"
	"time"

	"github.com/outrider-webhooks/outrider/internal/model"
)

// load holds upper bounds on the backlogs in one region: what was counted, plus what has been
// queued since. An endpoint is counted exactly only when its bound reaches the limit.
type load struct {
	// inLanes bounds what any one endpoint had in the lanes when the own queues were counted.
	inLanes  uint64
	backlogs map[string]*bound
}

type bound struct {
	count uint64
	round uint64 // the round in which it was last counted exactly
}

// laneEntryBytes is less than any entry takes in a page.
const laneEntryBytes = 30

func (p *pipeline) measureLoad(ctx context.Context, region string) (load, error) {
	span, err := p.b.Lanes.Span(ctx, region)
	l := load{inLanes: span.Bytes / laneEntryBytes, backlogs: map[string]*bound{}}
	for lane := 0; lane < model.Lanes && err == nil; lane++ {
		var counts map[string]uint64
		counts, err = p.b.Queues.Counts(ctx, region, lane)
		for endpoint, n := range counts {
			l.of(endpoint).count += n
		}
	}
	return l, err
}

func (l *load) of(endpoint string) *bound {
	b := l.backlogs[endpoint]
	if b == nil {
		b = &bound{count: l.inLanes}
		l.backlogs[endpoint] = b
	}
	return b
}

// recount has a queue counted exactly before its next delivery.
func (l *load) recount(endpoint string) { *l.of(endpoint) = bound{count: math.MaxUint64} }

// overflows reports whether a queue is at the backlog limit. If not, it counts one more delivery.
func (p *pipeline) overflows(ctx context.Context, r *round, o *outlet, q model.Queue) (bool, error) {
	if !o.open {
		return false, nil
	}
	b := o.load.of(q.Endpoint)
	if b.count >= p.cfg.MaxBacklog && b.round != r.number {
		began := time.Now()
		count, err := p.countBacklog(ctx, o, q)
		if errors.Is(err, errRegion) {
			o.close(err, time.Since(began))
			return false, nil
		}
		if err != nil {
			return false, err
		}
		*b = bound{count: count, round: r.number}
		r.cost += time.Since(began)
	}
	if b.count >= p.cfg.MaxBacklog {
		return true, nil
	}
	b.count++
	return false, nil
}

// countBacklog counts what an endpoint has stored, and what it has in the round under way.
func (p *pipeline) countBacklog(ctx context.Context, o *outlet, q model.Queue) (uint64, error) {
	var backlog model.Backlog
	err := p.inRegion(ctx, q.Region, "count a backlog", func(ctx context.Context) (err error) {
		backlog, err = p.b.Backlogs.OfEndpoint(ctx, q)
		return err
	})
	for i := range o.entries {
		if o.entries[i].Queue == q && !o.entries[i].Notice {
			backlog.Count++
		}
	}
	for i := range o.direct {
		if o.direct[i].Queue == q {
			backlog.Count++
		}
	}
	return backlog.Count, err
}

// deadLetter turns the deliveries that found their endpoints' backlogs full into dead letters.
func (p *pipeline) deadLetter(ctx context.Context, over []model.Delivery) error {
	if len(over) == 0 {
		return nil
	}
	alerts := map[string][]model.Alert{}
	now, outcomes := time.Now(), map[string][]model.Outcome{}
	for _, d := range over {
		outcomes[d.Queue.Region] = append(outcomes[d.Queue.Region], d.Outcome(model.StatusDead, model.ReasonOverflow, now))
		if !d.Event.Alert {
			alerts[d.Queue.Region] = append(alerts[d.Queue.Region], d.DeadAlert(model.ReasonOverflow, now))
		}
	}
	p.metrics.overflow.Add(float64(len(over)))
	return p.retry(ctx, "store overflowing deliveries", func() error {
		if err := p.b.Dead.Add(ctx, over); err != nil {
			return err
		}
		for region, list := range outcomes {
			if err := p.b.Log.RecordOutcomes(ctx, region, list); err != nil {
				return err
			}
			if err := p.b.Inbox.RaiseFrom(ctx, region, alerts[region]...); err != nil {
				return err
			}
		}
		return nil
	})
}
