package dispatcher

import (
	"errors"
	"slices"
	"time"

	"github.com/outrider-webhooks/outrider/dispatcher/internal/send"
)

// start runs a job. It is called under the sender's lock.
func (s *sender) start(j *job, now time.Time) {
	j.s = s
	j.ep = s.settings.ep
	j.target = s.settings.target
	for i := range j.members {
		m := &j.members[i]
		m.delivery = m.item.delivery
		m.position = m.item.place.position
		m.attempts = s.schedule.retries[m.item.round].Attempts
		s.memory.count(m.item, countedNowhere)
	}
	s.trials.sample = nil
	if s.sending == 0 {
		s.pace.progress = now
	}
	s.sending++
	s.pace.deadline = later(s.pace.deadline, now.Add(j.ep.Timeout))
	s.fetchAhead(j.members[0].item.key)
	go s.deliver(j)
}

// deliver sends one request, decides what it means, and waits until its results are stored.
func (s *sender) deliver(j *job) {
	if j.handout != nil {
		defer close(j.handout.done)
	}

	// Shape, sign and send it.
	response, fault := j.send()
	s.d.capacity.release(j.slot)

	// Decide what the response means for each delivery and for the endpoint. The next request can start.
	var results []*result
	s.update(func() {
		s.sending--
		results = s.conclude(j, &response, fault)
	})
	if len(results) == 0 {
		return
	}
	for _, r := range results {
		s.d.meter.observe(r)
	}

	// Wait until that is stored. If NATS is away, the write is repeated and the request is not.
	if !results[len(results)-1].wait(s.d.storing) {
		return
	}

	// Each is done, or waits for its retry in the endpoint's own queue.
	s.update(func() {
		now := time.Now()
		for _, r := range slices.Backward(results) { // see putBack
			if r.final() {
				s.finish(r.item, r.listed, now)
			} else {
				s.retryLater(r.item, now)
			}
		}
		if len(results) > 1 && !results[0].final() {
			s.backlog.sortReady()
		}
	})
}

// errReturned ends a job whose deliveries go back unsent, although nothing is wrong.
var errReturned = errors.New("the delivery was not handed over")

// conclude has a result recorded for each member that was sent or has ended, and puts the others back.
func (s *sender) conclude(j *job, response *send.Response, fault error) (results []*result) {
	now := time.Now()
	var (
		unsent []*item
		seen   batchSoFar
	)
	for i := range j.members {
		switch m := &j.members[i]; {
		case m.missing:
			m.item.stage = stageFinished
			s.backlog.answered(m.item, now)
			s.backlog.recorded(m.item, now)
		case fault != nil || m.leftOut:
			unsent = append(unsent, m.item)
		default:
			r := s.decide(j, m, response, &seen, now)
			s.record(r)
			results = append(results, r)
		}
	}
	for _, it := range slices.Backward(unsent) {
		s.putBack(it, now)
	}
	if len(unsent) > 0 {
		s.backlog.sortReady()
	}
	if fault != nil && !errors.Is(fault, errReturned) {
		s.fault(&s.rest, "send", fault)
	}
	return results
}

// record has a result stored. The sender's results are stored in the order of these calls.
func (s *sender) record(r *result) {
	s.recording++
	keyWaits := s.backlog.ordered && r.item != nil && s.backlog.waitsForRecord(r.item.key)
	ep := s.settings.ep
	windowFull := s.recording == s.d.recordWindow()*ep.PerRequest()
	s.d.recorder.add(r, keyWaits || windowFull || ep.Poll || s.backlog.spilling || s.phase == phaseStopping)
}

// recordAlone stores a result that belongs to no delivery.
func (s *sender) recordAlone(r *result) {
	s.record(r)
	go func() {
		if r.wait(s.d.storing) {
			s.update(func() { s.recording-- })
		}
	}()
}

// finish lets go of a delivery whose final result is stored. listed says that the stored progress
// names it, so that no next owner sends it even if it is still in the own queue.
func (s *sender) finish(it *item, listed bool, now time.Time) {
	inQueue := !it.inLane()
	it.stage = stageFinished
	s.memory.release(it)
	if listed || !inQueue {
		s.recording--
		s.backlog.recorded(it, now)
	}
	if !inQueue {
		it.entry = entry{}
		s.d.ledger.unlist(it) // it was listed if its move was given up
		return
	}
	if s.remover.finished == nil {
		s.remover.finished = map[identity]time.Time{}
	}
	s.remover.finished[it.identity] = now
	if !it.moving {
		s.remover.discard(it)
	}
}

// retryLater has a delivery wait, now that its failure is stored.
func (s *sender) retryLater(it *item, now time.Time) {
	s.recording--
	if s.schedule.isUrgent(it.seq) { // a retry was asked for while this failure was being stored
		it.due = time.Time{}
	}
	s.putBack(it, now)
}

// putBack returns to the backlog a delivery that launch took from it. Those of one key must come
// last first: forgetting a delivery takes the later ones with it only if they are back.
func (s *sender) putBack(it *item, now time.Time) {
	s.backlog.restore(it, now)
	switch {
	case it.inLane():
		s.memory.count(it, countedInLane)
	case it.place.receipt != "":
		s.memory.release(it)
	default: // it has moved, and no session has read it yet
		s.own.forgetOne(it)
	}
}
