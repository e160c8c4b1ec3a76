package dispatcher

import (
	"cmp"
	"slices"
	"time"

	"github.com/outrider-webhooks/outrider/internal/broker"
	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/stream"
)

// delayGap spaces bursts of delays apart. Each delay puts the consumer's timer back by 10 ms, so
// a steady trickle of them would keep every retry from coming due.
const delayGap = 25 * time.Millisecond

type stage uint8

const (
	stageGated   stage = iota // behind an earlier delivery of its key
	stageWaiting              // delayed until its retry is due
	stageReady
	stageTaken // being sent or recorded
)

// item is a delivery that the session has pulled and that is still in the queue.
type item struct {
	round
	position uint64
	receipt  stream.Receipt
	key      string
	queued   time.Time
	due      time.Time
	size     int
	stage    stage
	// delivery is nil when it is not worth its memory. It is then read again when its turn comes.
	delivery *model.Delivery
}

// session is one life of an endpoint's consumer. Since it sees the whole queue in order, it can
// keep each key's order by itself. Its lane's lock guards it.
type session struct {
	l       *lane
	puller  *broker.Puller
	ordered bool
	// spent is set when the session is to be replaced as soon as nothing is in flight.
	spent   bool
	pulling bool
	highest uint64

	items map[uint64]*item // by position
	ready []*item
	keys  map[string][]*item // each key's deliveries in order; only the first is ever sent
	bytes int64              // of the deliveries kept in memory
	kept  int

	delays  []*item // not yet sent to the server
	delayed time.Time
}

// Pulled implements broker.PullHandler.
func (s *session) Pulled(p broker.Pulled, last bool) {
	l := s.l
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.session != s {
		return
	}
	s.pulling = !last
	l.revision = max(l.revision, p.Revision)
	it, now := s.items[p.Position], time.Now()
	switch {
	case it != nil && it.stage == stageWaiting:
		s.admit(it, now)
	case it != nil: // the server has tired of waiting for an acknowledgement
	case p.Again && p.Position <= s.highest:
		// It is done with. Should this fail too, it comes again.
		go func() { _ = s.puller.Ack(l.d.storing, p.Receipt) }()
	default:
		it = s.add(p, now)
	}
	if it != nil && it.delivery == nil && (it.stage == stageReady || it.stage == stageGated && s.kept < readAhead) {
		s.keep(it, &p.Delivery)
	}
	if l.step(); l.session != s {
		return
	}
	// What was not sent at once stays in memory only within this endpoint's share of the limit.
	if limit := l.d.cfg.MaxPrefetch; it != nil && it.stage != stageTaken && (s.bytes > limit/16 || l.d.prefetched.Load() > limit) {
		s.keep(it, nil)
	}
}

// PullEnded implements broker.PullHandler.
func (s *session) PullEnded() { s.l.update(func() { s.pulling = false }) }

// PullBroken implements broker.PullHandler.
func (s *session) PullBroken(err error) {
	s.l.update(func() {
		if s.spent = true; s.l.session == s {
			s.l.fault("pull deliveries", err)
		}
	})
}

func (s *session) add(p broker.Pulled, now time.Time) *item {
	l := s.l
	it := &item{
		round: round{p.Event.Seq, p.Round}, position: p.Position, receipt: p.Receipt,
		key: p.Event.Key, queued: p.QueuedAt, size: len(p.Event.Bytes),
	}
	if retry, ok := l.retries[it.round]; ok && !slices.Contains(l.hurried, it.seq) {
		it.due = dueUnder(l.ep.RetrySchedule, l.ep.UpdatedAt, retry)
	}
	s.items[p.Position], s.highest, l.active = it, p.Position, now
	if s.ordered {
		if s.keys == nil {
			s.keys = map[string][]*item{}
		}
		if s.keys[it.key] = append(s.keys[it.key], it); len(s.keys[it.key]) > 1 {
			return it
		}
	}
	s.admit(it, now)
	return it
}

// dueUnder brings a retry forward if the endpoint has since been given a shorter schedule.
func dueUnder(schedule []time.Duration, edited time.Time, r model.Retry) time.Time {
	if r.Failures == 0 || !edited.After(r.Last) {
		return r.Due
	}
	longest, _ := backoff(schedule, r.Failures, 0, 1)
	return earlier(r.Due, r.Last.Add(longest))
}

// admit makes a delivery whose turn it is ready, or has it wait until it is due.
func (s *session) admit(it *item, now time.Time) {
	if now.Before(it.due) {
		it.stage, s.delays = stageWaiting, append(s.delays, it)
		s.keep(it, nil)
	} else {
		it.stage, s.ready = stageReady, append(s.ready, it)
	}
}

// flushDelays sends the delays that have gathered, or returns when it will.
func (s *session) flushDelays(now time.Time) time.Time {
	if len(s.delays) == 0 {
		return never
	}
	if next := s.delayed.Add(delayGap); now.Before(next) {
		return next
	}
	for _, it := range s.delays {
		if it.stage == stageWaiting {
			s.puller.Delay(it.receipt, it.due.Sub(now))
		}
	}
	s.delays, s.delayed = nil, now
	return never
}

// keep sets or drops an item's copy of its delivery, and accounts for the memory.
func (s *session) keep(it *item, d *model.Delivery) {
	if (it.delivery == nil) != (d == nil) {
		sign := 1
		if d == nil {
			sign = -1
		}
		s.kept += sign
		s.bytes += int64(sign * it.size)
		s.l.d.prefetched.Add(int64(sign * it.size))
	}
	it.delivery = d
}

// take removes the ith ready item.
func (s *session) take(i int) *item {
	it := s.ready[i]
	if i == 0 {
		s.ready[0], s.ready = nil, s.ready[1:]
	} else {
		s.ready = slices.Delete(s.ready, i, i+1)
	}
	it.stage = stageTaken
	return it
}

// remove forgets a delivery that has left the queue, and gives its key's turn to the next.
func (s *session) remove(it *item, now time.Time) {
	delete(s.items, it.position)
	if !s.ordered {
		return
	}
	if line := s.keys[it.key]; len(line) == 1 {
		delete(s.keys, it.key)
	} else {
		line[0], s.keys[it.key] = nil, line[1:]
		s.admit(line[1], now)
	}
}

// hurry ends the wait of an event's retry.
func (s *session) hurry(seq uint64) {
	for _, it := range s.items {
		if it.seq != seq || it.stage == stageTaken {
			continue
		}
		if it.due = (time.Time{}); it.stage != stageGated {
			s.ready = slices.Insert(slices.DeleteFunc(s.ready, func(other *item) bool { return other == it }), 0, it)
			it.stage = stageReady
		}
	}
}

func (s *session) sortReady() {
	slices.SortFunc(s.ready, func(a, b *item) int { return cmp.Compare(a.position, b.position) })
}

// waiting sums up the session for the time without one: how many deliveries it holds, when the
// first retry is due, and when the oldest ready delivery was queued.
func (s *session) waiting() (n uint64, due, oldest time.Time) {
	due, oldest = never, time.Now()
	for _, it := range s.items {
		switch it.stage {
		case stageWaiting:
			due = earlier(due, it.due)
			oldest = earlier(oldest, later(it.queued, it.due))
		case stageReady:
			oldest = earlier(oldest, it.queued)
		}
	}
	if !s.pulling && len(s.ready) == 0 || s.spent {
		oldest = time.Time{} // it has not seen the head
	}
	return uint64(len(s.items)), due, oldest
}

// discard gives back what the session holds.
func (s *session) discard() {
	s.l.d.prefetched.Add(-s.bytes)
	s.l.d.meter.consumers.Dec()
	s.items, s.ready, s.keys, s.bytes = nil, nil, nil, 0
}
