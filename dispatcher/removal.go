package dispatcher

import (
	"context"
	"maps"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/retry"
)

const (
	// removeAfter is how long finished deliveries gather before they are taken out of their queue.
	removeAfter = 25 * time.Millisecond
	// purgeWorthwhile is the number from which one purge costs less than a delete for each. A
	// purge visits every consumer of the stream.
	purgeWorthwhile = 8
	// rememberFinished is longer than a replica should ever be behind while it serves a consumer.
	rememberFinished = 30 * time.Second
)

// removal is a finished delivery that is still in its own queue.
type removal struct {
	item *item
	// waited is set once it has been passed over, in the hope that a purge will reach it.
	waited bool
}

// discard has a finished delivery, or a second copy of one, taken out of the own queue.
func (s *sender) discard(it *item) {
	// The session that gave the receipt may have closed while the delivery's move was unconfirmed.
	if it.place.receipt != "" && s.own.session != nil {
		s.own.session.puller.Ack(it.place.receipt)
	}
	if it.place.position == 0 {
		s.removed(it, time.Now())
		return
	}
	s.own.removals = append(s.own.removals, removal{item: it})
}

// removeFinished starts the next removal, unless one is under way.
func (s *sender) removeFinished() {
	if len(s.own.removals) > 0 && !s.own.removing {
		s.own.removing = true
		go s.remove()
	}
}

func (s *sender) remove() {
	ctx := s.d.storing
	retry.Sleep(s.lane.ctx, removeAfter) // a lane that is being handed over does not wait
	var plan removalPlan
	s.update(func() { plan = s.planRemoval() })
	if retry.Do(ctx, s.d.meter.quiet, "remove finished deliveries", func() error { return s.carryOut(ctx, &plan) }) != nil {
		return
	}
	s.update(func() {
		q, now := &s.own, time.Now()
		q.removing = false
		for _, it := range plan.purged {
			delete(q.finished, it.identity) // every later session starts beyond it
			s.removed(it, now)
		}
		for _, it := range plan.deleted {
			s.removed(it, now)
		}
		if len(q.finished) > 2*q.pruned+64 {
			maps.DeleteFunc(q.finished, func(_ identity, at time.Time) bool { return now.Sub(at) > rememberFinished })
			q.pruned = len(q.finished)
		}
	})
}

// removalPlan is a purge of everything below a position, and some single deletes.
type removalPlan struct {
	below           uint64
	purged, deleted []*item
}

// planRemoval purges only what the session has seen: the hub may have written deliveries, at any
// position, that the sender has yet to hear of.
func (s *sender) planRemoval() removalPlan {
	q := &s.own
	var plan removalPlan
	if q.session != nil {
		plan.below = q.session.removableBelow(len(s.backlog.items))
	}
	reached := 0
	for _, r := range q.removals {
		if r.item.place.position < plan.below {
			reached++
		}
	}
	if reached < purgeWorthwhile {
		plan.below = 0
	}
	var left []removal
	for _, r := range q.removals {
		switch {
		case r.item.place.position < plan.below:
			plan.purged = append(plan.purged, r.item)
		case plan.below != 0 && !r.waited:
			left = append(left, removal{r.item, true})
		default:
			plan.deleted = append(plan.deleted, r.item)
		}
	}
	q.removals = left
	return plan
}

// carryOut removes by position only on the connection that gave the position. After a restart
// of NATS a position may hold another delivery, so each is checked first.
func (s *sender) carryOut(ctx context.Context, plan *removalPlan) error {
	queues := s.d.b.Queues
	if slices.ContainsFunc(plan.purged, func(it *item) bool { return isClosed(it.place.connection) }) {
		plan.deleted = append(plan.deleted, plan.purged...)
		plan.purged = nil
	}
	var g errgroup.Group
	g.SetLimit(2 * s.d.recordWindow())
	if len(plan.purged) > 0 {
		g.Go(func() error { return queues.RemoveBelow(ctx, s.queue, plan.below) })
	}
	for _, it := range plan.deleted {
		g.Go(func() error {
			if isClosed(it.place.connection) {
				return queues.RemoveFinished(ctx, s.queue.Region, it.finishedIn(s.queue))
			}
			return queues.Remove(ctx, s.queue, it.place.position)
		})
	}
	return g.Wait()
}

func isClosed(ch <-chan struct{}) bool {
	select {
	case <-ch:
		return true
	default:
		return false
	}
}

func (it *item) finishedIn(q model.Queue) model.Finished {
	return model.Finished{Queue: q, Seq: it.seq, Round: it.round.round, EventAt: time.UnixMicro(it.eventAt), Position: it.place.position}
}

// removed takes the news that a finished delivery is stored nowhere.
func (s *sender) removed(it *item, now time.Time) {
	q := &s.own
	s.d.ledger.unlist(it)
	if s.backlog.items[it.identity] == it { // its result was not listed, so it has counted as unrecorded
		s.recording--
		s.backlog.recorded(it, now)
	}
	if q.session != nil && q.session.highest < q.tail && it.place.position >= q.tail {
		q.tailStale = true
	}
}
