package router

import (
	"context"
	"time"

	"github.com/outrider-webhooks/outrider/internal/model"
)

// load is an upper bound on the backlogs in one shard: what was counted, plus what has been
// queued since. NATS is asked again only when a bound reaches the limit.
type load struct {
	backlogs map[string]uint64
	round    uint64 // the event with which it was counted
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
		shard := model.Queue{Region: d.Queue.Region, Shard: d.Queue.Shard}
		l := t.loads[shard]
		if l == nil || l.backlogs[d.Queue.Endpoint] >= t.cfg.MaxBacklog && l.round != round {
			l = &load{round: round}
			err := t.persist(ctx, "count a backlog", func() (err error) {
				l.backlogs, err = t.b.Queues.ShardBacklogs(ctx, shard.Region, shard.Shard)
				return err
			})
			if err != nil {
				return nil, err
			}
			for _, earlier := range kept { // not stored yet, so not counted
				if earlier.Queue.Region == shard.Region && earlier.Queue.Shard == shard.Shard {
					l.backlogs[earlier.Queue.Endpoint]++
				}
			}
			t.loads[shard] = l
		}
		if l.backlogs[d.Queue.Endpoint] >= t.cfg.MaxBacklog {
			over = append(over, d)
		} else {
			l.backlogs[d.Queue.Endpoint]++
			kept = append(kept, d)
		}
	}
	return kept, t.bury(ctx, over)
}

// recount drops the bound of a queue that has grown by other means than routing.
func (t *term) recount(q model.Queue) {
	delete(t.loads, model.Queue{Region: q.Region, Shard: q.Shard})
}

func (t *term) bury(ctx context.Context, over []model.Delivery) error {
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
	return t.persist(ctx, "store overflowing deliveries", func() error {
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
