package dispatcher

import (
	"errors"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/outrider-webhooks/outrider/internal/model"
)

// maxRetryAfter caps how long a subscriber can hold its endpoint with one answer.
const maxRetryAfter = time.Hour

// class is a row of the answer table in docs/delivery.md.
type class string

const (
	delivered class = "delivered"
	failed    class = "failed"    // retried on the schedule; counts toward the breaker
	throttled class = "throttled" // retried; the endpoint waits for Retry-After
	refused   class = "refused"   // stays queued; the endpoint is suspended
	gone      class = "gone"      // dead; the endpoint is disabled
	rejected  class = "rejected"  // dead at once
)

// verdict is what an answer means.
type verdict struct {
	class class
	// wait is a valid Retry-After, or zero.
	wait time.Duration
}

// classify is the answer table. A status of 0 means that no answer came: a timeout, a DNS, connect
// or TLS error, or a refusal by the egress policy.
func classify(ep *model.Endpoint, status int, retryAfter string, now time.Time) verdict {
	switch {
	case status >= 200 && status <= 299:
		return verdict{class: delivered}
	case status == http.StatusGone && (!ep.RetryAll || !ep.RetryGone):
		return verdict{class: gone}
	case status == http.StatusTooManyRequests, status == http.StatusServiceUnavailable:
		if wait, ok := parseRetryAfter(retryAfter, now); ok || status == http.StatusTooManyRequests {
			return verdict{class: throttled, wait: wait}
		}
		return verdict{class: failed}
	case status < 400, status > 499, status == http.StatusRequestTimeout, status == http.StatusTooEarly,
		ep.RetryAll, ep.WebSub != nil:
		return verdict{class: failed}
	case status == http.StatusUnauthorized, status == http.StatusForbidden, status == http.StatusNotFound:
		return verdict{class: refused}
	}
	return verdict{class: rejected}
}

// parseRetryAfter reads whole seconds or a date in the future.
func parseRetryAfter(value string, now time.Time) (time.Duration, bool) {
	if value = strings.TrimSpace(value); value != "" && strings.Trim(value, "0123456789") == "" {
		seconds, err := strconv.ParseUint(value, 10, 16)
		if errors.Is(err, strconv.ErrRange) {
			return maxRetryAfter, true
		}
		return min(time.Duration(seconds)*time.Second, maxRetryAfter), true
	}
	at, err := http.ParseTime(value)
	if err != nil {
		at, err = time.Parse(time.RFC1123Z, value)
	}
	if err != nil || !at.After(now) {
		return 0, false
	}
	return min(at.Sub(now), maxRetryAfter), true
}

// maxJitter is the most that is added to a wait, as a share of it.
const maxJitter = 0.2

// backoff returns the wait after a delivery's nth failure, or false if the schedule is used up.
// chance is a random number in [0, 1). Retry-After is a floor, and jitter never lifts it past its cap.
func backoff(schedule []time.Duration, failures int, retryAfter time.Duration, chance float64) (time.Duration, bool) {
	if failures > len(schedule) {
		return 0, false
	}
	jitter := func(d time.Duration) time.Duration { return d + time.Duration(float64(d)*maxJitter*chance) }
	return max(jitter(schedule[failures-1]), min(jitter(retryAfter), maxRetryAfter)), true
}
