package dispatcher

import (
	"fmt"
	"time"

	"github.com/outrider-webhooks/outrider/internal/model"
)

const (
	maxCooldown  = 5 * time.Minute
	maxProbeWait = time.Hour
	// enoughDeliveries is how many different ones must fail, with no success between, to be evidence
	// about their endpoint. If more are waiting, enoughTrials of those are tried before a suspension.
	enoughDeliveries = 3
	enoughTrials     = 3
)

// health is an endpoint's stored health, with what leads up to a change of it. That is not stored:
// after a restart the breaker needs its failures anew.
type health struct {
	model.Health
	doubt    doubt
	throttle throttle
	// pulledUntil is how long an endpoint that is polled counts as having a subscriber.
	pulledUntil time.Time
}

// doubt is the failures since the endpoint last showed that it works.
type doubt struct {
	since, lastFailure time.Time
	// streak counts the failures that lead up to the breaker opening.
	streak int
	// different counts the deliveries that have failed, and refused those of them that were refused.
	different, refused int
	// refusal describes the last refusal.
	refusal string
	// trials counts the failures of requests that were chosen to be different.
	trials int
	// lostOne is set once a refused delivery has been given up.
	lostOne bool
	// early is set if the next probe has been brought forward, and owed is the time that it, or the last such one, had.
	early bool
	owed  time.Time
}

// evidence is what one attempt says about its endpoint.
type evidence struct {
	verdict
	// cause describes the answer, such as "HTTP 503".
	cause     string
	eventType string
	began, at time.Time
	// probe is set if the request began while the endpoint was suspended or its breaker open.
	// Only such a request can end that: one begun earlier is old news. trial is set if it began in any doubt.
	probe, trial bool
	// stale is set if the endpoint has been edited or resumed since. The answer then says nothing about it.
	stale bool
	// alone is set if no other request is in flight, and untried if a delivery with no attempt may be waiting.
	alone, untried bool
	// others is how many more deliveries the request held. counted is set if the health is not to
	// change, as for all but the first of them. follows is set if an earlier one has the same key.
	others           int
	counted, follows bool

	// own is set if the delivery failed before, and another has succeeded since its first attempt.
	// different is set if it is the first failure of this delivery that counts as evidence.
	own, different bool
	// hopeless is set if this used up a delivery's schedule with no success since its first attempt.
	hopeless bool
}

// inDoubt reports whether the endpoint gets one request at a time, each chosen to tell its own
// fault from that of some deliveries.
func (s *health) inDoubt(ep *model.Endpoint) bool {
	return s.probing() || s.doubt.refused > 0 || ep.Breaker.Failures > 0 && s.doubt.streak >= enoughDeliveries
}

// count adds an attempt to the doubt, or ends that.
func (d *doubt) count(e evidence) {
	switch {
	case e.class == delivered, e.class == rejected, e.class == gone:
		*d = doubt{since: e.at}
		return
	case e.trial:
		d.trials++
	}
	d.lastFailure = e.at
	if e.different {
		d.different += 1 + e.others
	}
	switch {
	case e.own:
	case e.class == failed:
		d.streak++
	case e.class == refused && e.different:
		d.refused++
		d.refusal = e.cause
	}
}

// refusesAll reports whether the refusals so far are evidence about the endpoint. An ordered
// endpoint with one key can try a second delivery only when the first has been given up.
func (d *doubt) refusesAll(e evidence) bool {
	enough := d.refused >= enoughDeliveries || d.lostOne && e.different
	return e.class == refused && enough && e.alone && (d.trials >= enoughTrials || !e.untried)
}

func (s *health) probing() bool { return (s.Suspended || s.Open) && !s.Disabled }

// after returns the health after an attempt, and the type of the alert that the change raises, if any.
func (s health) after(ep *model.Endpoint, e evidence, firstProbe time.Duration) (health, string) {
	if until := e.at.Add(e.wait); e.wait > 0 && until.After(s.Hold) {
		s.Hold = until
	}
	switch {
	case e.class == delivered:
		s.throttle.succeeded(e.began, e.at)
	case e.class == throttled && s.throttle.pushedBack(e.began, e.at):
		s.SlowedTo = s.throttle.rate
		s.SlowedAt = e.at
	}
	before := s.doubt
	s.doubt.count(e)
	probe := e.probe && s.probing()
	switch {
	case s.Disabled:
	case e.class == gone:
		s = s.stopped("the subscriber answered 410 Gone; resume the endpoint to send again", e.at, 0)
		s.Disabled = true
		return s, model.AlertDisabled
	case !s.Suspended && s.doubt.refusesAll(e):
		return s.refusing(e.cause, e.at, firstProbe), model.AlertSuspended
	case !s.Suspended && e.hopeless && s.doubt.different >= enoughDeliveries && ep.WebSub == nil:
		s = s.stopped("a delivery used up its retries and others failed too, with no success; last: "+e.cause, e.at, firstProbe)
		s.Suspended = true
		return s, model.AlertSuspended
	case probe && (e.class == delivered || e.class == rejected && !s.Suspended):
		return s.recovered()
	case probe && s.Suspended:
		s.Wait = min(max(2*s.Wait, firstProbe), max(maxProbeWait, firstProbe))
		s.Probe = later(e.at, before.owed).Add(s.Wait)
		s.doubt.owed = before.owed
		s.doubt.early = false
	case probe:
		if e.class != throttled {
			s.Wait *= 2
		}
		s.Wait = min(max(s.Wait, ep.Breaker.Cooldown), max(maxCooldown, ep.Breaker.Cooldown))
		s.Probe = later(e.at, before.owed).Add(s.Wait)
		s.doubt.owed = before.owed
		s.doubt.early = false
	case !s.probing() && e.class == failed && ep.Breaker.Failures > 0 && s.doubt.streak >= ep.Breaker.Failures:
		s = s.stopped(fmt.Sprintf("the breaker is open after %d failures in a row; last: %s", s.doubt.streak, e.cause), e.at, ep.Breaker.Cooldown)
		s.Open = true
		return s, model.AlertBreakerOpened
	}
	return s, ""
}

// refusing returns the health of an endpoint that is found to refuse everything.
func (s health) refusing(cause string, now time.Time, firstProbe time.Duration) health {
	s = s.stopped("the subscriber refused different deliveries with "+cause+"; check the URL, the secret and the credentials", now, firstProbe)
	s.Suspended = true
	return s
}

// stopped clears the way for a new cause. Since stays, as the deliveries have been held all along.
func (s health) stopped(reason string, now time.Time, wait time.Duration) health {
	if s.Since.IsZero() {
		s.Since = now
	}
	s.Suspended, s.Open, s.Reason, s.Wait, s.Probe = false, false, reason, wait, time.Time{}
	s.doubt.early = false
	s.doubt.owed = time.Time{}
	if wait > 0 {
		s.Probe = now.Add(wait)
	}
	return s
}

func (s health) recovered() (health, string) {
	alert := ""
	if s.Suspended {
		alert = model.AlertResumed
	}
	s = s.stopped("", time.Time{}, 0)
	s.Since = time.Time{}
	s.doubt = doubt{since: later(s.doubt.since, s.doubt.lastFailure)}
	return s, alert
}

// never is later than any time that matters.
var never = time.Date(9999, 1, 1, 0, 0, 0, 0, time.UTC)

func earlier(a, b time.Time) time.Time {
	if b.Before(a) {
		return b
	}
	return a
}

func later(a, b time.Time) time.Time {
	if b.After(a) {
		return b
	}
	return a
}

// opensAt is the earliest time at which the endpoint may be sent a request.
func (s *health) opensAt(ep *model.Endpoint, now time.Time) time.Time {
	if !ep.PausedAt.IsZero() || s.Disabled || ep.Verify && ep.Consent == nil || ep.WebSub != nil && !now.Before(ep.WebSub.Until) {
		return never
	}
	if ep.Poll && now.After(s.pulledUntil) {
		return never
	}
	return later(later(s.Probe, s.Hold), later(s.Paced, s.throttle.next))
}

// heldSince is when the endpoint stopped taking deliveries, or never.
func (s *health) heldSince(ep *model.Endpoint) time.Time {
	since := never
	if s.Suspended || s.Disabled || s.Open {
		since = s.Since
	}
	if !ep.PausedAt.IsZero() {
		since = earlier(since, ep.PausedAt)
	}
	if ep.Verify && ep.Consent == nil {
		since = earlier(since, ep.UpdatedAt)
	}
	if ep.Poll { // what is never pulled expires as well
		since = earlier(since, later(ep.UpdatedAt, s.pulledUntil))
	}
	return since
}
