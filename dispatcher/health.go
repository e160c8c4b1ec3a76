package dispatcher

import (
	"fmt"
	"time"

	"github.com/outrider-webhooks/outrider/internal/model"
)

const (
	maxCooldown  = 5 * time.Minute
	maxProbeWait = time.Hour
)

// health is an endpoint's stored health with the count that leads up to its breaker opening. The
// count is not stored: after a restart the breaker needs its failures anew.
type health struct {
	model.Health
	streak int
}

// evidence is what one attempt says about its endpoint.
type evidence struct {
	verdict
	// cause describes the answer, such as "HTTP 503".
	cause string
	// probe is set if the request began while the endpoint was suspended or its breaker open.
	// Only such a request can end that: one begun earlier is old news.
	probe bool
	// hopeless is set if this used up a delivery's schedule with no success since its first attempt.
	hopeless bool
	at       time.Time
}

func (s health) probing() bool { return (s.Suspended || s.Open) && !s.Disabled }

// after returns the health after an attempt, and the type of the alert that the change raises, if any.
func (s health) after(ep *model.Endpoint, e evidence, firstProbe time.Duration) (health, string) {
	if until := e.at.Add(e.wait); e.wait > 0 && until.After(s.Hold) {
		s.Hold = until
	}
	switch e.class {
	case failed:
		s.streak++
	case delivered, rejected, refused, gone:
		s.streak = 0
	}
	probe := e.probe && s.probing()
	switch {
	case s.Disabled:
	case e.class == gone:
		s = s.stopped("the subscriber answered 410 Gone; resume the endpoint to send again", e.at, 0)
		s.Disabled = true
		return s, model.AlertDisabled
	case !s.Suspended && e.class == refused:
		s = s.stopped("the subscriber answered "+e.cause+"; check the URL, the secret and the credentials", e.at, firstProbe)
		s.Suspended = true
		return s, model.AlertSuspended
	case !s.Suspended && e.hopeless && ep.WebSub == nil:
		s = s.stopped("a delivery used up its retries and nothing succeeded meanwhile; last: "+e.cause, e.at, firstProbe)
		s.Suspended = true
		return s, model.AlertSuspended
	case probe && (e.class == delivered || e.class == rejected && !s.Suspended):
		return s.recovered()
	case probe && s.Suspended:
		s.Wait = min(max(2*s.Wait, firstProbe), max(maxProbeWait, firstProbe))
		s.Probe = e.at.Add(s.Wait)
	case probe:
		if e.class == failed {
			s.Wait *= 2
		}
		s.Wait = min(max(s.Wait, ep.Breaker.Cooldown), max(maxCooldown, ep.Breaker.Cooldown))
		s.Probe = e.at.Add(s.Wait)
	case !s.probing() && e.class == failed && ep.Breaker.Failures > 0 && s.streak >= ep.Breaker.Failures:
		s = s.stopped(fmt.Sprintf("the breaker is open after %d failures in a row; last: %s", s.streak, e.cause), e.at, ep.Breaker.Cooldown)
		s.Open = true
		return s, model.AlertBreakerOpened
	}
	return s, ""
}

// stopped clears the way for a new cause. Since stays, as the deliveries have been held all along.
func (s health) stopped(reason string, now time.Time, wait time.Duration) health {
	if s.Since.IsZero() {
		s.Since = now
	}
	s.Suspended, s.Open, s.Reason, s.Wait, s.Probe = false, false, reason, wait, time.Time{}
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
	s.Since, s.streak = time.Time{}, 0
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
func (s health) opensAt(ep *model.Endpoint, now time.Time) time.Time {
	if !ep.PausedAt.IsZero() || s.Disabled || ep.Verify && ep.Consent == nil || ep.WebSub != nil && !now.Before(ep.WebSub.Until) {
		return never
	}
	return later(later(s.Probe, s.Hold), s.Paced)
}

// heldSince is when the endpoint stopped taking deliveries, or never.
func (s health) heldSince(ep *model.Endpoint) time.Time {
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
	return since
}
