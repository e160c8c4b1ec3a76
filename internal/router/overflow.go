package router

import (
	"context"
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
	round uint64 // the event with which it was last counted exactly
}

// laneEntryBytes is less than any entry takes in a page.
const laneEntryBytes = 30

func (t *term) loadOf(ctx context.Context, region string) (*load, error) {
	r, err := t.region(ctx, region)
	if err != nil {
		return nil, err
	}
	if r.load != nil {
		return r.load, nil
	}
	err = t.retry(ctx, "count the backlogs", func() error {
		span, err := t.b.Lanes.Span(ctx, region)
		l := &load{inLanes: span.Bytes / laneEntryBytes, backlogs: map[string]*bound{}}
		for lane := 0; lane < model.Lanes && err == nil; lane++ {
			var counts map[string]uint64
			counts, err = t.b.Queues.Counts(ctx, region, lane)
			for endpoint, n := range counts {
				l.of(endpoint).count += n
			}
		}
		if err == nil {
			r.load = l
		}
		return err
	})
	return r.load, err
}

func (l *load) of(endpoint string) *bound {
	b := l.backlogs[endpoint]
	if b == nil {
		b = &bound{count: l.inLanes}
		l.backlogs[endpoint] = b
	}
	return b
}

// shedOverflow turns the deliveries that would take an endpoint past its backlog limit into dead
// letters, and returns the others. It is called with t.queues held.
func (t *term) shedOverflow(ctx context.Context, deliveries []model.Delivery) ([]model.Delivery, error) {
	if len(deliveries) == 0 {
		return nil, nil
	}
	var (
		round = deliveries[0].Event.Seq
		kept  = deliveries[:0]
		over  []model.Delivery
	)
	for _, d := range deliveries {
		l, err := t.loadOf(ctx, d.Queue.Region)
		if err != nil {
			return nil, err
		}
		b := l.of(d.Queue.Endpoint)
		if b.count >= t.cfg.MaxBacklog && b.round != round {
			if b.count, err = t.countBacklog(ctx, d.Queue, kept); err != nil {
				return nil, err
			}
			b.round = round
		}
		if b.count >= t.cfg.MaxBacklog {
			over = append(over, d)
		} else {
			b.count++
			kept = append(kept, d)
		}
	}
	return kept, t.deadLetter(ctx, over)
}

// countBacklog counts what an endpoint has stored, and what it has among deliveries that are about to be.
func (t *term) countBacklog(ctx context.Context, q model.Queue, unstored []model.Delivery) (uint64, error) {
	var backlog model.Backlog
	err := t.retry(ctx, "count a backlog", func() (err error) {
		backlog, err = t.b.Backlogs.OfEndpoint(ctx, q)
		return err
	})
	for _, d := range unstored {
		if d.Queue == q {
			backlog.Count++
		}
	}
	t.steps.Add(1)
	return backlog.Count, err
}

// recount has a queue counted again, since it has grown by other means than routing. It is
// called with t.queues held.
func (t *term) recount(q model.Queue) {
	if r := t.regions.get(q.Region); r != nil && r.load != nil {
		*r.load.of(q.Endpoint) = bound{count: t.cfg.MaxBacklog}
	}
}

// forget drops the bound of a queue that is gone. It is called with t.queues held.
func (t *term) forget(q model.Queue) {
	if r := t.regions.get(q.Region); r != nil && r.load != nil {
		delete(r.load.backlogs, q.Endpoint)
	}
}

func (t *term) deadLetter(ctx context.Context, over []model.Delivery) error {
	if len(over) == 0 {
		return nil
	}
	var alerts []model.Alert
	now, outcomes := time.Now(), map[string][]model.Outcome{}
	for _, d := range over {
		outcomes[d.Queue.Region] = append(outcomes[d.Queue.Region], d.Outcome(model.StatusDead, model.ReasonOverflow, now))
		if !d.Event.Alert {
			alerts = append(alerts, d.DeadAlert(model.ReasonOverflow, now))
		}
	}
	t.metrics.overflow.Add(float64(len(over)))
	return t.retry(ctx, "store overflowing deliveries", func() error {
		if err := t.b.Dead.Add(ctx, over); err != nil {
			return err
		}
		for region, list := range outcomes {
			if err := t.b.Log.RecordOutcomes(ctx, region, list); err != nil {
				return err
			}
		}
		return t.b.Inbox.Raise(ctx, alerts...)
	})
}
