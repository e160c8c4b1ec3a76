package dispatcher

import (
	"slices"
	"time"

	"github.com/outrider-webhooks/outrider/internal/model"
)

// This file has a delivery's time in its lane: it arrives, is admitted to the backlog, and moves
// to the endpoint's own queue if it cannot be finished soon.

const (
	// laneWait is how long deliveries stay in the lane while their endpoint answers nothing, or
	// has older ones in its own queue. maxLaneWait is how long they stay in any case.
	laneWait    = time.Second
	maxLaneWait = 10 * time.Second
)

// arrive takes a delivery from the lane.
func (s *sender) arrive(d *model.Delivery, at entry) {
	it := newItem(d)
	it.delivery, it.entry, it.arrived = d, at, time.Now()
	s.memory.count(it, countedInLane)
	s.backlog.inLane = append(s.backlog.inLane, it)
	s.settings.wanted = max(s.settings.wanted, d.Revision)
	s.active = it.arrived
	if s.settings.restored {
		s.health.arrived(s.settings.ep, it.eventType)
	}
}

// admitArrivals adds what has come from the lane to the backlog, once nothing in the own queue can
// be meant to go before it.
func (s *sender) admitArrivals(now time.Time) {
	b := &s.backlog
	if b.ordered && s.own.dormant > 0 && b.arrivals < len(b.inLane) {
		s.own.unread = true // only the queue tells which keys are blocked
	}
	s.own.noteCaughtUp()
	if s.own.unread {
		return
	}
	for ; b.arrivals < len(b.inLane); b.arrivals++ {
		it := b.inLane[b.arrivals]
		switch _, finished := s.remover.finished[it.identity]; {
		case it.stage != stageArrived:
		case finished || b.items[it.identity] != nil: // a restore can leave a delivery in both places
			s.dropEntry(it)
		default:
			it.due = s.schedule.due(it.round, s.settings.ep)
			b.add(it, now)
		}
	}
}

// tendLane moves the sender's deliveries out of the lane when that is due, and returns when it next will be.
func (s *sender) tendLane(now time.Time) time.Time {
	at := s.spillsAt(now)
	if now.Before(at) {
		return at
	}
	s.backlog.spilling = !s.spill()
	return never // whatever is left waits for a result to be stored, and that wakes the sender
}

// spillsAt returns when to move the deliveries out of the lane: the zero time for now, or never.
func (s *sender) spillsAt(now time.Time) time.Time {
	first := s.backlog.firstInLane()
	switch {
	case first == nil || s.lane.lease.Lost():
		s.backlog.spilling = false
		return never
	case s.backlog.spilling:
	case s.phase == phaseStopping || !s.lane.lease.Held() || s.sending == 0 && s.recording > 0:
		return never // it is NATS that they wait for, or the next owner
	case s.turn == turnAsked && s.sending == 0:
		return never // it is a processor that they wait for, and a move would only add work
	case s.phase == phaseActive && s.health.opensAt(s.settings.ep, now).After(now.Add(laneWait)):
	case first.stage == stageArrived:
		return first.arrived.Add(laneWait)
	default:
		wait := laneWait
		if ep := s.settings.ep; ep != nil {
			wait += min(ep.Batch.MaxWait, maxLaneLinger)
		}
		return earlier(later(first.arrived, s.pace.answered).Add(wait), first.arrived.Add(maxLaneWait))
	}
	return time.Time{}
}

// spill moves all the sender's deliveries from the lane to its own queue, in order, and reports
// whether it could. Those whose results are being recorded stay: they are about to be done. On
// an ordered endpoint the others wait for that, or a next owner would send a newer one first.
func (s *sender) spill() bool {
	b := &s.backlog
	if b.ordered && slices.ContainsFunc(b.inLane, func(it *item) bool { return it.inLane() && it.stage == stageRecording }) {
		return false
	}
	b.drop(func(it *item) bool { return it.inLane() && !it.taken() })
	var moves []*item
	for _, it := range b.inLane {
		if it.inLane() && it.stage != stageRecording {
			moves = append(moves, it)
		}
	}
	s.move(moves...)
	return true
}

// move starts to move items that the backlog has let go of, or that are being sent.
func (s *sender) move(items ...*item) {
	requests := make([]moveRequest, len(items))
	for i, it := range items {
		requests[i] = moveRequest{s, it, it.delivery, it.entry}
		it.moving = true
		s.own.moving++
		s.own.moves++
		if it.stage != stageSending {
			s.memory.count(it, countedMoving)
			s.own.forget(it)
		}
	}
	s.d.mover(s.queue).add(requests)
}

// moved takes the news that an item is in the own queue, or with position 0 that it never will be.
func (s *sender) moved(it *item, at place) {
	s.own.moving--
	it.moving = false
	if at.position != 0 {
		it.entry = entry{}
		at.receipt = it.place.receipt // the session may have read it already
		it.place = at
	}
	switch it.stage {
	case stageForgotten:
		s.own.unconfirmed--
		s.own.tail = max(s.own.tail, at.position)
		s.memory.release(it)
	case stageFinished:
		s.remover.discard(it)
	}
}

// dropFromLane closes the entries of an endpoint that is gone.
func (s *sender) dropFromLane() {
	s.backlog.rewind()
	for _, it := range s.backlog.inLane {
		if it.inLane() && !it.taken() {
			s.dropEntry(it)
		}
	}
}

func (s *sender) dropEntry(it *item) {
	s.d.skip(it.entry)
	it.entry = entry{}
	it.stage = stageFinished
	s.memory.release(it)
}

// skip closes entries that need no request, and has that stored with the next results.
func (d *Dispatcher) skip(entries ...entry) {
	d.ledger.done(entries...)
	d.recorder.flushSoon()
}
