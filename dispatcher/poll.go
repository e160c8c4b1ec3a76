package dispatcher

import (
	"slices"
	"time"

	"github.com/outrider-webhooks/outrider/internal/model"
)

// This file serves an endpoint whose subscriber polls. A pull stands in for the connection: a
// delivery is handed to one where it would have been sent, and its acknowledgement is the response.

const (
	// maxPulls bounds the pulls that wait for one endpoint.
	maxPulls = 64
	// pullBytes is the size of the events at which a pull is full.
	pullBytes = 1 << 20
	// A pull that has a delivery waits pullLinger for more, or pullQueueLinger while the own queue is being read.
	pullLinger      = 5 * time.Millisecond
	pullQueueLinger = 500 * time.Millisecond
	// pullGrace is how long even a pull that does not wait is given for the own queue to be read.
	pullGrace = 3 * time.Second
	// pullGap is how long after a pull its subscriber is expected back.
	pullGap = 10 * time.Second
)

// poller has the pulls of a sender's endpoint. The sender's lock guards it.
type poller struct {
	s       *sender
	waiting []*pull
	limit   int // of the latest pull
	// handed has the deliveries that await an acknowledgement, by receipt.
	handed map[string]*handout
}

// polled serves a hub's pull or acknowledgement. Neither counts among the dispatcher's calls: a pull
// has no goroutine while it waits, and an acknowledgement only waits if its deliveries hold capacity.
func (l *lane) polled(call model.Call, reply func(model.Response)) {
	present := l.with(call.Queue.Endpoint, withState, func(s *sender) {
		s.settings.wanted = max(s.settings.wanted, call.Revision)
		if call.Pull != nil {
			s.poller.add(*call.Pull, reply, time.Now())
		} else {
			s.poller.acknowledge(call, reply)
		}
	})
	if !present {
		reply(model.Response{Unknown: call.Ack})
	}
}

func (p *poller) add(asked model.Pull, reply func(model.Response), now time.Time) {
	if len(p.waiting) >= maxPulls {
		reply(model.Response{Fault: "too many pulls wait for this endpoint"})
		return
	}
	s := p.s
	until := now.Add(asked.Wait)
	p.waiting = append(p.waiting, newPull(s.lane.ctx, asked.Limit, now, until, reply))
	p.limit = asked.Limit
	s.active = now
	s.health.pulledUntil = later(s.health.pulledUntil, until.Add(pullGap))
}

// next returns the pull that gets the next delivery, or nil.
func (p *poller) next() *pull {
	if i := slices.IndexFunc(p.waiting, func(waiting *pull) bool { return !waiting.full() }); i >= 0 {
		return p.waiting[i]
	}
	return nil
}

// handOut gives a delivery a place in the next pull.
func (p *poller) handOut(it *item, now time.Time) *handout {
	return p.next().place(it, now)
}

// answer ends the pulls that are full or have waited long enough, and returns when the next will have.
func (p *poller) answer(now time.Time) time.Time {
	next := never
	p.waiting = slices.DeleteFunc(p.waiting, func(waiting *pull) bool {
		if at := p.endsAt(waiting, now); now.Before(at) {
			next = earlier(next, at)
			return false
		}
		go waiting.send()
		return true
	})
	return next
}

func (p *poller) endsAt(waiting *pull, now time.Time) time.Time {
	s := p.s
	if waiting.full() || s.phase == phaseStopping || s.phase == phaseParked {
		return time.Time{}
	}
	coming := s.phase != phaseActive || s.turn == turnAsked
	if !coming && !now.Before(s.health.opensAt(s.settings.ep, now)) {
		coming = s.own.isReading() || s.own.dormant > 0 && !now.Before(s.own.nextDue)
	}
	switch {
	case len(waiting.handouts) > 0 && coming:
		return waiting.begun.Add(pullQueueLinger)
	case len(waiting.handouts) > 0:
		return waiting.begun.Add(pullLinger)
	case coming:
		return later(waiting.until, waiting.arrived.Add(pullGrace))
	}
	return waiting.until
}

// acknowledge ends the wait of handed deliveries, and replies once their results are stored.
func (p *poller) acknowledge(call model.Call, reply func(model.Response)) {
	var (
		response model.Response
		ended    []*handout
	)
	for i, receipt := range slices.Concat(call.Ack, call.Return) {
		h := p.handed[receipt]
		if h == nil {
			response.Unknown = append(response.Unknown, receipt)
			continue
		}
		delete(p.handed, receipt)
		h.taken <- i < len(call.Ack)
		ended = append(ended, h)
	}
	storing := p.s.d.storing
	go func() {
		for _, h := range ended {
			<-h.done
		}
		if storing.Err() != nil {
			response = model.Response{Fault: errHandingOver.Error()}
		}
		reply(response)
	}()
}
