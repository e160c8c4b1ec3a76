package dispatcher

import (
	"errors"
	"time"

	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/retry"
)

// This file has a dispatcher's part in discarding deliveries that wait. The hub first has the
// endpoint's deliveries moved out of the lane, then finds them in the own queue, and names them.

// discardWait is how long either call waits for its sender.
const discardWait = 2 * time.Second

var errDiscardLate = errors.New("the endpoint's deliveries cannot be reached just now; try again shortly")

// await calls done under the lock of an endpoint's sender until it returns true.
func (l *lane) await(call model.Call, done func(*sender) bool) error {
	for deadline := time.Now().Add(discardWait); time.Now().Before(deadline); {
		reached := false
		present := l.with(call.Queue.Endpoint, withState, func(s *sender) {
			s.settings.wanted = max(s.settings.wanted, call.Revision)
			reached = s.phase == phaseActive && done(s)
		})
		if reached {
			return nil
		}
		if !present || !retry.Sleep(l.ctx, 5*time.Millisecond) {
			return errHandingOver
		}
	}
	return errDiscardLate
}

// leaveLane returns once what an endpoint had in the lane at the call is finished or in its own queue.
func (l *lane) leaveLane(call model.Call) error {
	called := time.Now()
	return l.await(call, func(s *sender) bool {
		if first := s.backlog.firstInLane(); first != nil && first.arrived.Before(called) {
			s.backlog.spilling = true
			return false
		}
		return s.own.moving == 0
	})
}

// discard cancels deliveries of an own queue. It returns the positions of those that it cannot
// cancel, because their requests are under way or have just ended.
func (l *lane) discard(call model.Call) (busy []uint64, err error) {
	var (
		results []*result
		of      *sender
	)
	err = l.await(call, func(s *sender) bool {
		of = s
		results, busy = s.cancel(call.Discard, time.Now())
		return true
	})
	if err != nil || len(results) == 0 {
		return busy, err
	}
	if !results[len(results)-1].wait(l.d.storing) {
		return nil, errHandingOver
	}
	of.update(func() {
		of.own.cancelling--
		of.recording -= len(results)
		for _, r := range results {
			of.remover.finished[r.item.identity] = time.Now()
			of.remover.discard(r.item)
		}
	})
	return busy, nil
}

// unchecked stands for the connection of a position that the hub has read. Being closed, it has the
// position checked before anything is removed there.
var unchecked = func() <-chan struct{} {
	closed := make(chan struct{})
	close(closed)
	return closed
}()

// cancel records that deliveries are discarded. The own queue is not read until that is stored.
func (s *sender) cancel(targets []model.Discard, now time.Time) (results []*result, busy []uint64) {
	s.own.reread() // the backlog then holds nothing of the own queue but what is being sent
	s.trials.sample = nil
	if s.remover.finished == nil {
		s.remover.finished = map[identity]time.Time{}
	}
	for _, target := range targets {
		id := identity{round{target.Seq, target.Round}, target.EventAt.UnixMicro()}
		if _, finished := s.remover.finished[id]; finished || s.backlog.items[id] != nil {
			busy = append(busy, target.Position)
			continue
		}
		outcome := model.Outcome{
			Tenant: s.settings.ep.Tenant, Endpoint: s.queue.Endpoint, Seq: target.Seq, Round: target.Round, At: now,
			Status: model.StatusCancelled, Reason: model.ReasonDiscarded, Attempts: target.Attempts,
		}
		r := &result{Queue: s.queue, Outcome: &outcome, EventAt: target.EventAt, Position: target.Position}
		if stored, ok := s.schedule.retries[id.round]; ok {
			outcome.Attempts = stored.Attempts
			r.Changes = []model.StateChange{{Endpoint: s.queue.Endpoint, Retry: &stored, Over: true}}
			delete(s.schedule.retries, id.round)
		}
		r.item = &item{identity: id, stage: stageFinished, place: place{position: target.Position, connection: unchecked}}
		s.remover.finished[id] = now
		s.record(r)
		results = append(results, r)
	}
	if len(results) > 0 {
		s.own.cancelling++
	}
	return results, busy
}
