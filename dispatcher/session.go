package dispatcher

import (
	"container/heap"
	"errors"
	"slices"
	"time"

	"github.com/outrider-webhooks/outrider/internal/broker"
)

const (
	// delayGap spaces bursts of delays apart. Each delay puts the consumer's timer back by 10 ms, so
	// a steady trickle of them would keep every retry from coming due.
	delayGap = 25 * time.Millisecond
	// pullAhead is how long before a retry is due a pull waits for it, and maxOverdue how late it
	// may be before the consumer is taken to have lost it.
	pullAhead  = time.Second
	maxOverdue = 5 * time.Second
	// A session with at most fewItems is cheap to open again. It is closed after shortIdle
	// unless something is due within shortHorizon.
	fewItems     = 32
	shortIdle    = time.Second
	shortHorizon = 10 * time.Second
)

// session is one life of the consumer of an endpoint's own queue. It hands the whole queue out in
// order, and hands a delayed delivery out again when its retry is due. Its sender's lock guards it.
type session struct {
	s          *sender
	puller     *broker.Puller
	connection <-chan struct{}
	broken     error
	pulling    bool
	highest    uint64  // position
	seen       []*item // by position, from the first that is not finished
	active     time.Time

	delayed   dueHeap
	lastDelay time.Time
}

// Pulled implements broker.PullHandler.
func (ss *session) Pulled(p broker.Pulled, last bool) {
	s := ss.s
	s.update(func() {
		// Without the lease, a copy in the queue may be the only one that the new owner knows of.
		if s.own.session == ss && !s.lane.lease.Lost() {
			ss.pulling = !last
			ss.pulled(p, time.Now())
		}
	})
}

// PullEnded implements broker.PullHandler.
func (ss *session) PullEnded() {
	s := ss.s
	s.update(func() {
		if s.own.session != ss {
			return
		}
		ss.pulling = false
		s.own.tailStale = s.own.tailStale || ss.highest < s.own.tail // the tail may have been removed
		if time.Since(ss.delayed.first()) > maxOverdue && len(s.backlog.ready) == 0 {
			s.own.sessionBroke(errors.New("a delayed delivery did not come back"))
		}
	})
}

// PullBroken implements broker.PullHandler.
func (ss *session) PullBroken(err error) {
	ss.s.update(func() {
		ss.broken = err
		if ss.s.own.session == ss {
			ss.s.own.sessionBroke(err)
		}
	})
}

func (ss *session) pulled(p broker.Pulled, now time.Time) {
	s := ss.s
	at := place{position: p.Position, connection: ss.connection, receipt: p.Receipt}
	first := p.Position > ss.highest
	ss.highest = max(ss.highest, p.Position)
	ss.active, s.active = now, now
	s.own.rest.faults = 0
	s.settings.wanted = max(s.settings.wanted, p.Revision)

	it := s.backlog.items[identify(&p.Delivery)]
	_, finished := s.remover.finished[identify(&p.Delivery)]
	switch {
	case it != nil && it.stage != stageFinished && (it.place.position == p.Position || it.moving && it.place.position == 0):
		it.place = at // it moved here while it was being sent, or its delay is over
		if it.stage == stageWaiting && !first {
			it.arrived = now
			s.backlog.admit(it, now)
		}
	case !first: // it is finished, and the server has tired of waiting for an acknowledgement
		ss.puller.Ack(p.Receipt)
		return
	case it != nil || finished || s.lane.inherited.hasFinished(&p.Delivery):
		copied := newItem(&p.Delivery)
		copied.place = at
		s.remover.discard(copied)
		return
	default:
		it = newItem(&p.Delivery)
		it.place = at
		it.arrived = now
		it.due = s.schedule.due(it.round, s.settings.ep)
		s.backlog.add(it, now)
	}
	if first {
		ss.seen = append(ss.seen, it)
	}
	// The one that is next to be sent is kept in any case, since its request is about to hold it.
	next := it.stage == stageReady && len(s.backlog.ready) == 1 && s.sending < s.window()
	if it.delivery == nil && (it.stage == stageReady || it.stage == stageGated) && (next || s.memory.mayKeep(it)) {
		it.delivery = &p.Delivery
		s.memory.count(it, countedQueued)
	}
}

// delay hands the deliveries that have begun to wait over to the own queue and its consumer,
// and returns when it will if that has to wait.
func (s *sender) delay(now time.Time) time.Time {
	b, ss := &s.backlog, s.own.session
	if len(b.delays) == 0 {
		return never
	}
	if ss != nil && now.Before(ss.lastDelay.Add(delayGap)) {
		return ss.lastDelay.Add(delayGap)
	}
	delays := b.delays
	b.delays = nil
	for _, it := range delays {
		switch {
		case it.stage != stageWaiting:
		case it.place.receipt != "":
			ss.puller.Delay(it.place.receipt, it.due.Sub(now))
			heap.Push(&ss.delayed, dueItem{it, it.due})
			ss.lastDelay = now
			s.memory.release(it)
		case b.ordered: // it is in the lane, and what follows it there must move with it
			b.spilling = true
		default: // it is still in the lane, and moves to the own queue to wait there
			delete(b.items, it.identity)
			s.move(it)
		}
	}
	return never
}

// drive pulls what will soon be sent, closes a session that is of no use, and returns when
// it next has something to do.
func (ss *session) drive(now time.Time) time.Time {
	s := ss.s
	q := &s.own
	if q.tailStale && !q.asking {
		s.own.askTail()
	}
	due := ss.delayed.first()
	next := due.Add(-pullAhead)
	if ss.highest < q.tail {
		due, next = now, now
	}
	if !now.Before(next) {
		next = never
		if want := s.wanted(); !ss.pulling && len(s.backlog.ready) <= want/2 {
			ss.pulling = true
			ss.puller.Pull(want - len(s.backlog.ready))
		}
	}
	if len(s.backlog.ready) > 0 {
		due = now
	}
	at := ss.endsAt(due, now)
	if now.Before(at) {
		return earlier(next, at)
	}
	s.own.closeSession()
	return now
}

// endsAt is when to close a session whose next delivery is due at a given time.
func (ss *session) endsAt(due, now time.Time) time.Time {
	s := ss.s
	items := len(s.backlog.items)
	if s.own.asking || s.own.unconfirmed > 0 || s.backlog.ordered && !s.quiet() {
		return never
	}
	idle, horizon := s.d.cfg.ConsumerIdle, s.d.cfg.ConsumerIdle
	if items == 0 || items <= fewItems && !s.backlog.ordered {
		idle, horizon = min(idle, shortIdle), min(horizon, shortHorizon)
	}
	if at := ss.active.Add(idle); now.Before(at) {
		return at
	}
	opens := s.health.opensAt(s.settings.ep, now)
	needed := later(due, opens)
	if items > 1000 { // a new session would have to pull them all again
		needed = opens
	}
	if needed.Before(now.Add(horizon)) || ss.highest == 0 && ss.pulling {
		return now.Add(idle)
	}
	return now
}

// removableBelow returns a position below which the session has seen nothing that is not finished.
func (ss *session) removableBelow(open int) uint64 {
	finished := func(it *item) bool { return it.stage == stageFinished }
	if len(ss.seen) > 2*open+64 {
		ss.seen = slices.DeleteFunc(ss.seen, finished)
	}
	for len(ss.seen) > 0 && finished(ss.seen[0]) {
		ss.seen[0] = nil
		ss.seen = ss.seen[1:]
	}
	if len(ss.seen) == 0 {
		return ss.highest + 1
	}
	return min(ss.seen[0].place.position, ss.highest+1)
}

// dueHeap has the delayed deliveries, the first due on top.
type dueHeap []dueItem

type dueItem struct {
	item *item
	due  time.Time
}

// first returns when the first delivery that still waits is due, or never.
func (h *dueHeap) first() time.Time {
	for len(*h) > 0 {
		if top := (*h)[0]; top.item.stage == stageWaiting && top.item.due.Equal(top.due) {
			return top.due
		}
		heap.Pop(h)
	}
	return never
}

func (h dueHeap) Len() int           { return len(h) }
func (h dueHeap) Less(i, j int) bool { return h[i].due.Before(h[j].due) }
func (h dueHeap) Swap(i, j int)      { h[i], h[j] = h[j], h[i] }
func (h *dueHeap) Push(x any)        { *h = append(*h, x.(dueItem)) }

func (h *dueHeap) Pop() any {
	last := len(*h) - 1
	top := (*h)[last]
	(*h)[last] = dueItem{}
	*h = (*h)[:last]
	return top
}
