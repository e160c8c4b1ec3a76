package dispatcher

import (
	"net/http"
	"time"

	"github.com/outrider-webhooks/outrider/internal/model"
)

const (
	// longestQuotaWait caps the wait after a success that says that a quota is used up. If that
	// takes longer to be reset, the next answer will say so.
	longestQuotaWait = time.Minute
	// overloadWindow is how soon after a success a bare 503 means overload and not an outage.
	overloadWindow = 2 * time.Second
)

// class is a row of the answer table in docs/delivery.md.
type class string

const (
	delivered class = "delivered"
	failed    class = "failed"    // retried on the schedule; counts toward the breaker
	throttled class = "throttled" // retried; the endpoint is slowed, and waits as long as it asks
	refused   class = "refused"   // retried; if different deliveries are refused, the endpoint is suspended
	gone      class = "gone"      // dead; the endpoint is disabled
	rejected  class = "rejected"  // dead at once
)

// verdict is what an answer means.
type verdict struct {
	class class
	// wait is how long the subscriber asks to be left alone, or zero.
	wait time.Duration
}

// answer is what classify reads of a response. A status of 0 means that none came: a timeout, a
// DNS, connect or TLS error, or a refusal by the egress policy.
type answer struct {
	status int
	header http.Header
	body   []byte
	// sinceSuccess is the time since the endpoint's last success.
	sinceSuccess time.Duration
}

// Statuses that are no standard, with which X, Shopify and others ask a client to slow down.
const (
	statusEnhanceYourCalm = 420
	statusShopifyRejected = 430
	statusOverloaded      = 529
)

// backPressure reports whether a failure asks for fewer requests, and for what wait.
func backPressure(a answer, now time.Time) (time.Duration, bool) {
	plain := false
	switch a.status {
	case http.StatusTooManyRequests, statusEnhanceYourCalm, statusShopifyRejected, statusOverloaded:
		plain = true
	case http.StatusServiceUnavailable:
		plain = a.sinceSuccess < overloadWindow
	case http.StatusForbidden: // GitHub's way, if a header says so
	default:
		return 0, false
	}
	if wait, asked := askedWait(a.header, a.body, now); asked {
		return wait, true
	}
	wait, spent := spentQuota(a.header, now)
	return wait, spent || plain
}

// classify is the answer table.
func classify(ep *model.Endpoint, a answer, now time.Time) verdict {
	if wait, ok := backPressure(a, now); ok {
		return verdict{class: throttled, wait: wait}
	}
	switch status := a.status; {
	case status >= 200 && status <= 299:
		wait, _ := spentQuota(a.header, now)
		return verdict{class: delivered, wait: min(wait, longestQuotaWait)}
	case status == http.StatusGone && (!ep.RetryAll || !ep.RetryGone):
		return verdict{class: gone}
	case status < 400, status > 499, status == http.StatusRequestTimeout, status == http.StatusTooEarly,
		ep.RetryAll, ep.WebSub != nil:
		return verdict{class: failed}
	case status == http.StatusUnauthorized, status == http.StatusForbidden, status == http.StatusNotFound:
		return verdict{class: refused}
	}
	return verdict{class: rejected}
}

// maxJitter is the most that is added to a wait, as a share of it.
const maxJitter = 0.2

// backoff returns the wait after a delivery's nth failure, or false if the schedule is used up.
// chance is a random number in [0, 1).
func backoff(schedule []time.Duration, failures int, chance float64) (time.Duration, bool) {
	if failures > len(schedule) {
		return 0, false
	}
	wait := schedule[failures-1]
	return wait + time.Duration(float64(wait)*maxJitter*chance), true
}
