package dispatcher

import (
	"errors"
	"time"

	"github.com/outrider-webhooks/outrider/internal/broker"
)

// ownQueue is what a sender knows of its endpoint's own queue. The sender reads it through a
// session, which exists only while something in it is due.
type ownQueue struct {
	s *sender

	// unread is set while the queue may hold deliveries that are not in the backlog and that go
	// before those from the lane.
	unread bool
	// tail is a position up to which a session must read to have seen everything, unless tailStale
	// says that the leader has to be asked again.
	tail      uint64
	tailStale bool
	// moving counts the items on their way here, and unconfirmed those of them that tail has yet to cover.
	moving, unconfirmed int
	moves               uint64 // ever begun

	// Without a session: dormant counts the deliveries that wait for a retry or behind one, nextDue
	// is the first of those retries, and oldest is no later than the head was queued.
	dormant         uint64
	nextDue, oldest time.Time

	session *session
	asking  bool // a session is being opened, or the tail asked for
	rest    rest
	// cancelling counts the calls whose discarded deliveries are not yet recorded. Nothing is read meanwhile.
	cancelling int
}

func (q *ownQueue) atRest() bool {
	return q.moving == 0 && !q.asking
}

// notice takes the news that the hub has written to the own queue.
func (q *ownQueue) notice(revision uint64) {
	s := q.s
	s.settings.wanted = max(s.settings.wanted, revision)
	s.settings.start = withState
	q.unread, q.tailStale = true, true
	s.active = time.Now()
}

// counted takes the queue's length, and has it read if that is more than the sender knows of.
func (q *ownQueue) counted(n uint64) {
	s := q.s
	known := q.dormant + uint64(len(s.backlog.items)+len(s.remover.removals)+q.moving)
	if n > known {
		q.notice(0)
	}
}

// forget leaves an item to be read again from the own queue. The backlog must have let go of it.
func (q *ownQueue) forget(it *item) {
	s := q.s
	if it.stage == stageWaiting && !s.backlog.ordered {
		if q.session == nil {
			q.dormant++
			q.nextDue = earlier(q.nextDue, it.due)
		}
	} else {
		q.unread = true
	}
	it.stage = stageForgotten
	if it.moving {
		q.unconfirmed++
	} else {
		q.tail = max(q.tail, it.place.position)
		s.memory.release(it)
	}
}

// forgetOne is forget for an item in the backlog. Deliveries from the lane then wait behind it again.
func (q *ownQueue) forgetOne(it *item) {
	s := q.s
	if s.backlog.ordered {
		s.backlog.rewind()
	}
	s.backlog.drop(func(other *item) bool { return other == it })
	q.forget(it)
}

func (q *ownQueue) caughtUp() bool {
	return q.session != nil && q.session.highest >= q.tail && !q.tailStale && !q.asking && q.unconfirmed == 0
}

// isReading reports whether more deliveries may be about to come from the queue.
func (q *ownQueue) isReading() bool {
	return q.unread || q.asking || q.session != nil && !q.caughtUp()
}

func (q *ownQueue) noteCaughtUp() {
	if q.caughtUp() {
		q.unread = false
	}
}

// reread has the own queue sorted out again, under the endpoint's new settings.
func (q *ownQueue) reread() {
	if q.session != nil {
		q.closeSession()
	}
	q.unread = q.unread || q.dormant > 0
}

// read opens, drives or closes the session, and returns when it next has to.
func (q *ownQueue) read(now time.Time) time.Time {
	s := q.s
	switch {
	case q.cancelling > 0:
		return never
	case now.Before(q.rest.until):
		return q.rest.until
	case q.session != nil:
		return q.session.drive(now)
	case q.asking || !q.unread && q.dormant == 0 || q.tail == 0 && q.unconfirmed > 0:
		return never
	}
	due, ready := q.nextDue, q.nextDue
	if q.unread {
		due, ready = now, time.Time{}
	}
	// Only a delivery that is ready can expire.
	need := earlier(later(due, s.health.opensAt(s.settings.ep, now)), s.expiresAt(later(q.oldest, ready)))
	if now.Before(need) {
		return need
	}
	if s.hasTurn(now) {
		q.openSession()
	}
	return never
}

var errLeaseLapsed = errors.New("the lane's lease has lapsed")

// openSession asks the leader where the queue begins and ends, and creates a consumer unless it is
// empty. The consumer may read a replica that is behind, so it cannot tell that by itself.
func (q *ownQueue) openSession() {
	s := q.s
	q.asking, q.tailStale, q.tail = true, false, 0
	q.unread = q.unread || s.backlog.ordered
	ctx, queues := s.lane.ctx, s.d.b.Queues
	opened := &session{s: s, connection: s.d.b.Dropped()}
	go func() {
		var head, tail uint64
		err := s.d.createRate.Wait(ctx)
		if err == nil {
			err = s.d.creating.do(ctx, func() (err error) {
				if tail, err = queues.Tail(ctx, s.queue); err != nil || tail == 0 {
					return err
				}
				if head, err = queues.Head(ctx, s.queue); err != nil || head == 0 {
					return err
				}
				opened.puller, err = queues.NewPuller(ctx, s.queue, head, opened)
				return err
			})
		}
		s.update(func() { q.sessionOpened(opened, tail, err) })
	}()
}

func (q *ownQueue) sessionOpened(opened *session, tail uint64, err error) {
	s := q.s
	q.asking = false
	switch {
	case err != nil:
		s.fault(&q.rest, "create a consumer", err)
	case opened.puller != nil:
		opened.active = time.Now()
		q.session = opened
		q.tail = max(q.tail, tail)
		q.dormant, q.nextDue = 0, never
		s.d.meter.consumers.Inc()
		if opened.broken != nil {
			q.sessionBroke(opened.broken)
		}
	case q.tail == 0 && q.unconfirmed == 0 && !q.tailStale: // it is empty, and nothing has come since
		q.unread = false
		q.dormant, q.nextDue = 0, never
	}
}

// askTail asks the leader how far the session has to read.
func (q *ownQueue) askTail() {
	s := q.s
	q.asking, q.tailStale, q.tail = true, false, 0
	go func() {
		tail, err := s.d.b.Queues.Tail(s.lane.ctx, s.queue)
		s.update(func() {
			q.asking = false
			q.tail = max(q.tail, tail)
			if err != nil {
				q.tailStale = true
				s.fault(&q.rest, "find the end of a queue", err)
			}
		})
	}()
}

// closeSession forgets what the session has read, but for the deliveries being sent, and keeps a summary.
func (q *ownQueue) closeSession() {
	s := q.s
	now := time.Now()
	closed := q.session
	q.unread = q.unread || !q.caughtUp()
	q.session = nil
	q.dormant, q.nextDue, q.oldest = 0, never, now
	if s.backlog.ordered {
		s.backlog.rewind()
	}
	for _, it := range s.backlog.drop(func(it *item) bool { return it.place.receipt != "" && !it.taken() }) {
		q.dormant++
		switch it.stage {
		case stageWaiting:
			q.nextDue = earlier(q.nextDue, it.due)
			q.oldest = earlier(q.oldest, later(it.queued, it.due))
		case stageReady:
			q.unread = true
			q.oldest = earlier(q.oldest, it.queued)
		case stageGated:
			q.unread = q.unread || !s.quiet() // its key's turn may be about to come
		}
		it.stage = stageForgotten
		s.memory.release(it)
		if it.moving {
			q.unconfirmed++
		}
	}
	if closed.highest == 0 {
		q.oldest = time.Time{} // it has not seen the head
	}
	for _, it := range s.backlog.items {
		it.place.receipt = ""
	}
	s.d.meter.consumers.Dec()
	s.d.closeConsumer(closed.puller)
}

// closeConsumer deletes a consumer in the background. If that fails, the server removes it in time.
func (d *Dispatcher) closeConsumer(p *broker.Puller) {
	p.Abandon()
	go func() { _ = d.creating.do(d.storing, func() error { return p.Close(d.storing) }) }()
}

func (q *ownQueue) sessionBroke(err error) {
	s := q.s
	q.closeSession()
	s.fault(&q.rest, "pull deliveries", err)
}
