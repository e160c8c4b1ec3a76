package dispatcher

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"time"

	"github.com/outrider-webhooks/outrider/dispatcher/internal/send"
	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/stream"
)

// job is one delivery's turn: a request, or its expiry.
type job struct {
	session  *session
	item     *item
	delivery *model.Delivery
	slot     slot
	ep       *model.Endpoint
	target   *send.Target
	attempts int // in this round and earlier ones, if it has a retry record
	probe    bool
	expired  bool
}

// start runs a job. It is called under the lane's lock.
func (l *lane) start(j job, now time.Time) {
	j.delivery, j.attempts = j.item.delivery, l.retries[j.item.round].Attempts
	j.session.keep(j.item, nil)
	if l.sending == 0 {
		l.progress = now
	}
	l.sending++
	l.active, l.deadline = now, later(l.deadline, now.Add(j.ep.Timeout))
	if l.spare != nil {
		*l.spare, l.spare = j, nil
	} else {
		go l.run(j)
	}
}

// run does a job, and then any that its end makes room for.
func (l *lane) run(j job) {
	var next job
	for j.item != nil {
		answer, fault := l.perform(&j)
		l.d.capacity.release(j.slot)
		l.mu.Lock()
		l.sending--
		r := l.finish(j, answer, fault, time.Now())
		next, l.spare = job{}, &next
		l.step()
		l.spare = nil
		l.mu.Unlock()
		if r != nil {
			l.d.meter.observe(j.delivery, r)
		}
		j = next
	}
}

// perform sends the request. An error is a fault of ours, which is no attempt.
func (l *lane) perform(j *job) (send.Answer, error) {
	if j.delivery == nil {
		d, err := l.d.b.Queues.Queued(l.d.sending, l.q, j.item.position)
		if err != nil {
			return send.Answer{}, err
		}
		j.delivery = &d
	}
	if j.expired {
		return send.Answer{}, nil
	}
	if !l.s.lease.Held() {
		return send.Answer{}, errors.New("the shard's lease has lapsed")
	}
	return l.d.attempt(l.d.sending, j.target, j.ep, j.delivery.Event, max(j.attempts, j.delivery.Attempts)+1)
}

// attempt sends an event once, inside a span.
func (d *Dispatcher) attempt(ctx context.Context, t *send.Target, ep *model.Endpoint, ev *model.Event, number int) (send.Answer, error) {
	span := d.meter.startSpan(ep, ev, number)
	d.meter.inFlight.Inc()
	answer, err := t.Deliver(ctx, ev, number, span.traceparent)
	d.meter.inFlight.Dec()
	answer.Region = d.cfg.Region
	span.end(answer.Attempt, err)
	return answer, err
}

// finish decides what becomes of a job's delivery and of its endpoint, and has that recorded.
// It is the one place where that is decided.
func (l *lane) finish(j job, answer send.Answer, fault error, now time.Time) *result {
	s, it := j.session, j.item
	l.active = now
	if errors.Is(fault, stream.ErrNotFound) { // it was cancelled, or an earlier owner finished it
		s.remove(it, now)
		return nil
	}
	if fault != nil {
		s.admit(it, now)
		s.sortReady()
		l.fault("send", fault)
		return nil
	}
	l.faults = 0
	d := j.delivery
	retry, stored := l.retries[it.round]
	if !stored {
		retry = model.Retry{Seq: it.seq, Round: it.round.round, Attempts: d.Attempts, First: answer.At}
	}
	outcome := d.Outcome(model.StatusDead, model.ReasonExpired, now)
	r := &result{Queue: l.q, Position: it.position, Outcome: &outcome, session: s, item: it}
	if !j.expired {
		l.hurried = slices.DeleteFunc(l.hurried, func(seq uint64) bool { return seq == it.seq })
		retry.Attempts, retry.Last, retry.Due = answer.Number, now, time.Time{}
		outcome.Attempt, r.timedOut = answer.Attempt, answer.TimedOut
		l.judge(j, answer, &retry, r, now)
	}
	outcome.Attempts = retry.Attempts

	if !r.final() {
		it.due = retry.Due
		l.setRetry(retry)
	} else {
		delete(l.retries, it.round)
	}
	if stored || !r.final() {
		kept := retry
		r.Changes = append(r.Changes, model.StateChange{Endpoint: l.q.Endpoint, Retry: &kept, Over: r.final()})
	}
	if outcome.Status == model.StatusDead {
		dead := *d
		dead.Attempts, r.Dead = retry.Attempts, &dead
		r.Alerts = append(r.Alerts, dead.DeadAlert(outcome.Reason, now))
	}
	// An alert that fails must not raise another, and anybody can make a WebSub subscription fail.
	if d.Event.Alert || j.ep.WebSub != nil {
		r.Alerts = nil
	}
	l.record(r)
	return r
}

// judge applies the answer table to the delivery's schedule, its outcome and the endpoint's health.
func (l *lane) judge(j job, answer send.Answer, retry *model.Retry, r *result, now time.Time) {
	ep, outcome := l.ep, r.Outcome
	if ep.Deleted {
		ep = j.ep
	}
	e := evidence{verdict: judge(ep, answer.StatusCode, answer.Header.Get("Retry-After"), now), probe: j.probe, at: now}
	if r.class = e.class; e.class != delivered {
		if e.cause = answer.Error; e.cause == "" {
			e.cause = "HTTP " + strconv.Itoa(answer.StatusCode)
		}
	}
	outcome.Reason = e.cause
	switch e.class {
	case delivered:
		outcome.Status = model.StatusDelivered
	case refused:
		outcome.Status = model.StatusRetrying
	case failed, throttled:
		retry.Failures++
		if wait, ok := backoff(ep.RetrySchedule, retry.Failures, e.wait, rand.Float64()); ok {
			outcome.Status, retry.Due = model.StatusRetrying, now.Add(wait)
		} else {
			outcome.Reason, r.exhausted = "retries used up; last: "+e.cause, true
			e.hopeless = l.succeeded.Before(retry.First)
		}
	}
	l.observePace(answer, e.class, now)

	before, alert := l.standing, ""
	// An answer to a request from before the owner's last change says nothing about the endpoint now.
	if j.ep.Edits == ep.Edits && j.ep.Resumes == ep.Resumes {
		l.standing, alert = before.after(ep, e, l.d.cfg.FirstProbe)
	}
	if e.class == delivered && l.lastFirst.After(l.standing.Succeeded) {
		l.standing.Succeeded = now
	}
	l.noteHealth(before, alert, r, now)
	if outcome.Status == model.StatusRetrying {
		outcome.NextAttempt = later(later(retry.Due, now), later(l.standing.Probe, l.standing.Hold))
	}
}

// observePace updates what sets the lane's speed.
func (l *lane) observePace(answer send.Answer, c class, now time.Time) {
	l.progress, l.took = now, answer.Duration
	l.hanging = answer.TimedOut || answer.Duration > brisk
	l.answering, l.timedOut = !l.hanging, answer.TimedOut
	if c != delivered {
		return
	}
	if l.succeeded = now; l.ramp > 0 {
		if l.ramp++; l.ramp >= l.ep.MaxConcurrency {
			l.ramp = 0
		}
	}
}

// noteHealth adds a change of health, and its alert, to a result.
func (l *lane) noteHealth(before standing, alert string, r *result, now time.Time) {
	if before.probing() && !l.standing.probing() {
		l.reopened()
	}
	h := l.standing.Health
	if rate := l.ep.Rate(); h != before.Health || l.unsaved || rate > 0 && rate <= 1 {
		kept := h
		r.Changes, l.unsaved = append(r.Changes, model.StateChange{Endpoint: l.q.Endpoint, Health: &kept}), false
	}
	if alert != "" {
		r.Alerts = append(r.Alerts, model.Alert{
			ID: fmt.Sprintf("%s/%s/%d", l.q.Endpoint, alert, now.UnixNano()), Type: alert, At: now,
			Data: model.AlertData{Tenant: l.ep.Tenant, Endpoint: l.q.Endpoint, Region: l.q.Region, Reason: h.Reason},
		})
	}
}

// recoverByPing lets a successful ping stand for a successful probe.
func (l *lane) recoverByPing(now time.Time) {
	l.pinged = false
	if before := l.standing; before.probing() {
		r := &result{Queue: l.q}
		var alert string
		l.standing, alert = before.recovered()
		l.noteHealth(before, alert, r, now)
		l.record(r)
	}
}

func (l *lane) record(r *result) {
	r.lane = l
	l.recording++
	l.d.recorder.add(r, l.ep.Ordered || l.recording == recordWindow)
}

// recorded takes results that are stored, and out of the queue if they are final.
func (l *lane) recorded(results []*result) {
	l.update(func() {
		now := time.Now()
		l.recording -= len(results)
		for _, r := range results {
			switch {
			case r.item == nil:
			case r.final():
				r.session.remove(r.item, now)
			case slices.Contains(l.hurried, r.item.seq): // its owner saw the failure before the lane saw it stored
				r.item.due = time.Time{}
				fallthrough
			default:
				r.session.admit(r.item, now)
			}
		}
	})
}
