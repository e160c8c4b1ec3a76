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

// remover takes a sender's finished deliveries out of its own queue. The sender's lock guards it.
type remover struct {
	s        *sender
	removals []removal
	removing bool
	// finished remembers for a while what has been removed, since a replica may still hand it out.
	finished map[identity]time.Time
	pruned   int // its size when old ones were last dropped
}

func (rm *remover) atRest() bool { return !rm.removing && len(rm.removals) == 0 }

// removal is a finished delivery that is still in its own queue.
type removal struct {
	item *item
	// waited is set once it has been passed over, in the hope that a purge will reach it.
	waited bool
}

// discard has a finished delivery, or a second copy of one, taken out of the own queue.
func (rm *remover) discard(it *item) {
	s := rm.s
	// The session that gave the receipt may have closed while the delivery's move was unconfirmed.
	if it.place.receipt != "" && s.own.session != nil {
		s.own.session.puller.Ack(it.place.receipt)
	}
	if it.place.position == 0 {
		rm.removed(it, time.Now())
		return
	}
	rm.removals = append(rm.removals, removal{item: it})
}

// start starts the next removal, unless one is under way.
func (rm *remover) start() {
	if len(rm.removals) > 0 && !rm.removing {
		rm.removing = true
		go rm.remove()
	}
}

func (rm *remover) remove() {
	s := rm.s
	ctx := s.d.storing
	retry.Sleep(s.lane.ctx, removeAfter) // a lane that is being handed over does not wait
	var plan removalPlan
	s.update(func() { plan = rm.plan() })
	if retry.Do(ctx, s.d.meter.quiet, "remove finished deliveries", func() error { return rm.carryOut(ctx, &plan) }) != nil {
		return
	}
	s.update(func() {
		now := time.Now()
		rm.removing = false
		for _, it := range plan.purged {
			delete(rm.finished, it.identity) // every later session starts beyond it
			rm.removed(it, now)
		}
		for _, it := range plan.deleted {
			rm.removed(it, now)
		}
		if len(rm.finished) > 2*rm.pruned+64 {
			maps.DeleteFunc(rm.finished, func(_ identity, at time.Time) bool { return now.Sub(at) > rememberFinished })
			rm.pruned = len(rm.finished)
		}
	})
}

// removalPlan is a purge of everything below a position, and some single deletes.
type removalPlan struct {
	below           uint64
	purged, deleted []*item
}

// plan purges only what the session has seen: the hub may have written deliveries, at any
// position, that the sender has yet to hear of.
func (rm *remover) plan() removalPlan {
	s := rm.s
	q := &s.own
	var plan removalPlan
	if q.session != nil {
		plan.below = q.session.removableBelow(len(s.backlog.items))
	}
	reached := 0
	for _, r := range rm.removals {
		if r.item.place.position < plan.below {
			reached++
		}
	}
	if reached < purgeWorthwhile {
		plan.below = 0
	}
	var left []removal
	for _, r := range rm.removals {
		switch {
		case r.item.place.position < plan.below:
			plan.purged = append(plan.purged, r.item)
		case plan.below != 0 && !r.waited:
			left = append(left, removal{r.item, true})
		default:
			plan.deleted = append(plan.deleted, r.item)
		}
	}
	rm.removals = left
	return plan
}

// carryOut removes by position only on the connection that gave the position. After a restart
// of NATS a position may hold another delivery, so each is checked first.
func (rm *remover) carryOut(ctx context.Context, plan *removalPlan) error {
	s := rm.s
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
func (rm *remover) removed(it *item, now time.Time) {
	s := rm.s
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
