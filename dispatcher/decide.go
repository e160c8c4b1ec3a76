package dispatcher

import (
	"cmp"
	"fmt"
	"math/rand/v2"
	"net/http"
	"slices"
	"strconv"
	"time"

	"github.com/outrider-webhooks/outrider/dispatcher/internal/send"
	"github.com/outrider-webhooks/outrider/internal/model"
)

// schedule has the retry records of an endpoint's deliveries.
type schedule struct {
	retries   map[round]model.Retry
	lastFirst time.Time // the latest first attempt of any retry
	urgent    []uint64  // events whose retries are to skip their wait
	asked     uint64    // the one of them that the endpoint's owner last asked for
}

func (sc *schedule) set(r model.Retry) {
	if sc.retries == nil {
		sc.retries = map[round]model.Retry{}
	}
	sc.retries[round{r.Seq, r.Round}] = r
	sc.lastFirst = later(sc.lastFirst, r.First)
}

func (sc *schedule) isUrgent(seq uint64) bool { return slices.Contains(sc.urgent, seq) }

// due is when a delivery may next be sent.
func (sc *schedule) due(of round, ep *model.Endpoint) time.Time {
	r, ok := sc.retries[of]
	if !ok || sc.isUrgent(of.seq) {
		return time.Time{}
	}
	return dueUnder(ep.RetrySchedule, ep.UpdatedAt, r)
}

// dueUnder brings a retry forward if the endpoint has since been given a shorter schedule.
func dueUnder(waits []time.Duration, edited time.Time, r model.Retry) time.Time {
	if r.Failures == 0 || !edited.After(r.Last) {
		return r.Due
	}
	longest, _ := backoff(waits, r.Failures, 1)
	return earlier(r.Due, r.Last.Add(longest))
}

// decide works out what becomes of a job's member and of its endpoint. It is the one place where that is decided.
func (s *sender) decide(j *job, m *member, response *send.Response, seen *batchSoFar, now time.Time) *result {
	it, d := m.item, m.delivery
	s.active = now
	s.rest.faults = 0
	if s.own.session != nil && it.place.receipt != "" {
		s.own.session.active = now
	}
	retry, stored := s.schedule.retries[it.round]
	if !stored {
		retry = model.Retry{Seq: it.seq, Round: it.round.round, Attempts: d.Attempts, First: response.At}
	}
	r := &result{
		Queue: s.queue, Outcome: new(d.Outcome(m.ending.status, m.ending.reason, now)), EventAt: d.Event.At, Position: it.place.position,
		item: it, delivery: d, entry: it.entry, queued: !it.inLane(), ordered: s.backlog.ordered,
	}
	wasSuspended := s.health.Suspended
	if m.isSent() {
		s.schedule.urgent = slices.DeleteFunc(s.schedule.urgent, func(seq uint64) bool { return seq == it.seq })
		if s.schedule.asked == it.seq {
			s.schedule.asked = 0
		}
		r.Outcome.Attempt = j.attemptOf(m, response)
		r.timedOut = response.TimedOut
		retry.Attempts = r.Outcome.Attempt.Number
		seen.add(s, j, it, response, now)
		s.applyVerdict(j, seen, &retry, r, now)
	}
	r.Outcome.Attempts = retry.Attempts

	it.stage = stageRecording
	if r.final() {
		delete(s.schedule.retries, it.round)
		s.backlog.answered(it, now)
	} else {
		it.due = retry.Due
		s.schedule.set(retry)
	}
	if s.health.Suspended && !wasSuspended {
		s.trials.releaseRefused()
	}
	if stored || !r.final() {
		r.Changes = append(r.Changes, model.StateChange{Endpoint: s.queue.Endpoint, Retry: new(retry), Over: r.final()})
	}
	if r.Outcome.Status == model.StatusDead {
		r.Dead = new(*d)
		r.Dead.Attempts = retry.Attempts
		r.Alerts = append(r.Alerts, r.Dead.DeadAlert(r.Outcome.Reason, now))
	}
	// An alert that fails must not raise another, and anybody can make a WebSub subscription fail.
	if d.Event.Alert || j.ep.WebSub != nil {
		r.Alerts = nil
	}
	return r
}

// reasonExhausted begins the reason of a delivery whose schedule is used up.
const reasonExhausted = "retries used up; last: "

// batchSoFar is what a request has shown, as its members are decided one after another. Most requests have one.
type batchSoFar struct {
	evidence
	members int
	// chance is shared, so that the members' retries come due together.
	chance float64
	keys   map[string]bool // of the members so far, on an ordered endpoint
}

// add makes the evidence that of the request's next member. The response is read for the first.
func (b *batchSoFar) add(s *sender, j *job, it *item, response *send.Response, now time.Time) {
	if b.members == 0 {
		b.evidence = s.weigh(j, response, now)
		b.chance = rand.Float64()
	}
	b.eventType = it.eventType
	// A subscriber that polls sets its own pace, so nothing that it does holds its endpoint.
	b.counted = b.members > 0 || j.ep.Poll
	b.members++
	if s.backlog.ordered && j.sent > 1 {
		if b.keys == nil {
			b.keys = map[string]bool{}
		}
		b.follows = b.keys[it.key]
		b.keys[it.key] = true
	}
}

// endpointFor returns the settings by which a job's response is judged.
func (set *settings) endpointFor(j *job) *model.Endpoint {
	if set.ep.Deleted {
		return j.ep
	}
	return set.ep
}

// weigh says what a response is evidence of, and applies it to the sender's pace.
func (s *sender) weigh(j *job, response *send.Response, now time.Time) evidence {
	ep := s.settings.endpointFor(j)
	said := answer{status: response.StatusCode, header: response.Header, body: response.Response, sinceSuccess: now.Sub(s.health.succeeded)}
	e := evidence{
		verdict: classify(ep, said, now), began: response.At, at: now, probe: j.probe, trial: j.trial, others: j.sent - 1,
		stale: j.ep.Edits != ep.Edits || j.ep.Resumes != ep.Resumes, alone: s.sending == 0,
	}
	if e.class != delivered {
		e.cause = cmp.Or(response.Error, "HTTP "+strconv.Itoa(response.StatusCode))
		e.untried = e.class == refused && (e.others > 0 || s.trials.hasUntried())
	} else if said.sinceSuccess >= recentSuccess {
		s.d.starter.yield.count(0, 1)
	}
	if response.StatusCode == http.StatusRequestEntityTooLarge && e.others > 0 {
		s.batcher.tooLarge(j.bytes)
	}
	s.pace.observe(response, e.class, ep.MaxConcurrency, now)
	return e
}

// applyVerdict applies the evidence to a delivery's schedule, its outcome and the endpoint's health.
func (s *sender) applyVerdict(j *job, seen *batchSoFar, retry *model.Retry, r *result, now time.Time) {
	ep := s.settings.endpointFor(j)
	e := seen.evidence
	outcome := r.Outcome
	r.inBatch = seen.members > 1
	before := s.health.health
	judged := s.health.judge(ep, retry, e, s.d.cfg.FirstProbe, seen.chance)
	r.class = e.class
	r.exhausted = judged.exhausted
	outcome.Status = judged.status
	outcome.Reason = e.cause
	if judged.exhausted {
		outcome.Reason = reasonExhausted + e.cause
	}
	if e.class == delivered && s.schedule.lastFirst.After(s.health.Succeeded) {
		s.health.Succeeded = now
	}
	s.noteHealth(ep, before, judged.alert, r, now)
	if outcome.Status == model.StatusRetrying {
		outcome.NextAttempt = later(later(retry.Due, now), later(s.health.Probe, s.health.Hold))
	}
}

// worthKeeping returns the health for a later sender, or the zero Health if it would learn nothing from it.
func (h *healthState) worthKeeping(ep *model.Endpoint) model.Health {
	kept := h.Health
	if ep.Rate() > 1 {
		kept.Paced = time.Time{}
	}
	if kept == ep.Current(model.Health{}) {
		return model.Health{}
	}
	return kept
}

// noteHealth adds a change of health, and its alert, to a result.
func (s *sender) noteHealth(ep *model.Endpoint, before health, alert string, r *result, now time.Time) {
	if before.probing() && !s.health.probing() {
		s.reopened()
	}
	h := s.health.Health
	if rate := ep.Rate(); h != before.Health || s.health.unsaved || rate > 0 && rate <= 1 {
		r.Changes = append(r.Changes, model.StateChange{Endpoint: s.queue.Endpoint, Health: new(h)})
		s.health.unsaved = false
	}
	if alert != "" {
		r.Alerts = append(r.Alerts, model.Alert{
			ID: fmt.Sprintf("%s/%s/%d", s.queue.Endpoint, alert, now.UnixNano()), Type: alert, At: now,
			Data: model.AlertData{Tenant: ep.Tenant, Endpoint: s.queue.Endpoint, Region: s.queue.Region, Reason: h.Reason},
		})
	}
}

// heedOwner applies a ping that succeeded, which stands for a probe, and a request to retry now.
// Either ends a wait that the subscriber asked for.
func (s *sender) heedOwner(now time.Time) {
	if before := s.health.health; s.health.pinged && before.probing() {
		r := &result{Queue: s.queue}
		var alert string
		s.health.health, alert = before.recovered()
		s.noteHealth(s.settings.ep, before, alert, r, now)
		s.recordAlone(r)
	}
	if s.health.probeNow {
		s.health.Probe = time.Time{}
	}
	if before := s.health.health; s.health.probeNow || s.health.pinged {
		s.health.Hold = time.Time{}
		s.health.throttle.next = time.Time{}
		if before.Hold.After(now) {
			r := &result{Queue: s.queue}
			s.noteHealth(s.settings.ep, before, "", r, now)
			s.recordAlone(r)
		}
	}
	s.health.pinged, s.health.probeNow = false, false
}

// forgetRetries removes the schedules that outlived their deliveries, as a late journal can leave.
func (s *sender) forgetRetries() {
	r := &result{Queue: s.queue}
	for _, retry := range s.schedule.retries {
		r.Changes = append(r.Changes, model.StateChange{Endpoint: s.queue.Endpoint, Retry: &retry, Over: true})
	}
	s.schedule.retries = nil
	s.recordAlone(r)
}
