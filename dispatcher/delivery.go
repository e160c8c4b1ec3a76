package dispatcher

import (
	"context"
	"errors"
	"time"

	"github.com/outrider-webhooks/outrider/dispatcher/internal/send"
	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/stream"
)

// job is one request for a delivery, or its expiry. It has all that is needed without the sender's lock.
type job struct {
	item         *item
	delivery     *model.Delivery // nil if it has to be read from position
	position     uint64
	slot         slot
	ep           *model.Endpoint
	target       *send.Target
	attempts     int // in this round and earlier ones, if it has a retry record
	probe, trial bool
	// giveUp, if set, is the reason for which the delivery is dead without a request.
	giveUp string
}

// start runs a job. It is called under the sender's lock.
func (s *sender) start(j job, now time.Time) {
	it := j.item
	j.delivery, j.position = it.delivery, it.place.position
	j.ep, j.target = s.settings.ep, s.settings.target
	j.attempts = s.schedule.retries[it.round].Attempts
	s.memory.count(it, countedNowhere)
	s.trials.sample = nil
	if s.sending == 0 {
		s.pace.progress = now
	}
	s.sending++
	s.pace.deadline = later(s.pace.deadline, now.Add(j.ep.Timeout))
	s.fetchAhead(it.key)
	go s.deliver(j)
}

// deliver sends one attempt, decides what it means, and waits until its result is stored.
func (s *sender) deliver(j job) {
	// Sign and send it.
	response, fault := s.send(&j)
	s.d.capacity.release(j.slot)

	// Decide what the response means for the delivery and its endpoint. The next request can start.
	var r *result
	s.update(func() {
		s.sending--
		if fault != nil {
			s.notSent(j.item, fault)
		} else {
			r = s.decide(j, response, time.Now())
			s.record(r)
		}
	})
	if r == nil {
		return
	}
	s.d.meter.observe(j.delivery, r)

	// Wait until that is stored. If NATS is away, the write is repeated and the request is not.
	if !r.wait(s.d.storing) {
		return
	}

	// It is done, or it waits for its retry in the endpoint's own queue.
	s.update(func() {
		if r.final() {
			s.finish(j.item, r.listed, time.Now())
		} else {
			s.retryLater(j.item, time.Now())
		}
	})
}

// send makes the request. An error is a fault of ours, which is no attempt.
func (s *sender) send(j *job) (send.Response, error) {
	if j.delivery == nil {
		d, err := s.d.b.Queues.Queued(s.d.sending, s.queue, j.position)
		if err == nil && identify(&d) != j.item.identity {
			err = stream.ErrNotFound
		}
		if err != nil {
			return send.Response{}, err
		}
		j.delivery = &d
	}
	if j.giveUp != "" {
		return send.Response{}, nil
	}
	if !s.lane.lease.Held() {
		return send.Response{}, errLeaseLapsed
	}
	return s.d.attempt(s.d.sending, j.target, j.ep, j.delivery.Event, max(j.attempts, j.delivery.Attempts)+1)
}

// attempt sends an event once, inside a span.
func (d *Dispatcher) attempt(ctx context.Context, t *send.Target, ep *model.Endpoint, ev *model.Event, number int) (send.Response, error) {
	span := d.meter.startSpan(ep, ev, number)
	d.meter.inFlight.Inc()
	response, err := t.Deliver(ctx, ev, number, span.traceparent)
	d.meter.inFlight.Dec()
	response.Region = d.cfg.Region
	span.end(response.Attempt, err)
	return response, err
}

// notSent puts a delivery back after a fault of ours.
func (s *sender) notSent(it *item, fault error) {
	now := time.Now()
	if errors.Is(fault, stream.ErrNotFound) { // it was cancelled, or an earlier owner finished it
		it.stage = stageFinished
		s.backlog.answered(it, now)
		s.backlog.recorded(it, now)
		return
	}
	s.putBack(it, now)
	s.backlog.sortReady()
	s.fault(&s.rest, "send", fault)
}

// record has a result stored. The sender's results are stored in the order of these calls.
func (s *sender) record(r *result) {
	s.recording++
	keyWaits := s.backlog.ordered && r.item != nil && s.backlog.waitsForRecord(r.item.key)
	s.d.recorder.add(r, keyWaits || s.recording == s.d.recordWindow() || s.backlog.spilling || s.phase == phaseStopping)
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

// putBack returns to the backlog a delivery that launch took from it.
func (s *sender) putBack(it *item, now time.Time) {
	s.backlog.admit(it, now)
	switch {
	case it.inLane():
		s.memory.count(it, countedInLane)
	case it.place.receipt != "":
		s.memory.release(it)
	default: // it has moved, and no session has read it yet
		s.own.forgetOne(it)
	}
}
