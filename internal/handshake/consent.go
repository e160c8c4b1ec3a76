package handshake

import (
	"errors"
	"fmt"
	"math"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/outrider-webhooks/outrider/internal/model"
)

const (
	requestOrigin   = "WebHook-Request-Origin"
	requestRate     = "WebHook-Request-Rate"
	requestCallback = "WebHook-Request-Callback"
	allowedOrigin   = "WebHook-Allowed-Origin"
	allowedRate     = "WebHook-Allowed-Rate"
)

// wantedRate is the owner's limit in requests a minute, or 0 if there is none.
func wantedRate(ep *model.Endpoint) int { return int(math.Ceil(ep.RateLimit * 60)) }

// parseConsent reads the response to an OPTIONS request. Only its headers give consent, because
// many servers respond with 200 to anything.
func parseConsent(response model.Response, origin string, wanted int) (*model.Consent, error) {
	switch {
	case response.Attempt.StatusCode == 0:
		return nil, fmt.Errorf("the OPTIONS request failed: %.300s", response.Attempt.Error)
	case response.Header.Get(allowedOrigin) == "":
		return nil, fmt.Errorf("it answered OPTIONS with %d and no %s: %s", response.Attempt.StatusCode, allowedOrigin, origin)
	}
	return granted(response.Header, origin, wanted)
}

// granted reads the terms of a consent. Where they name no rate, the wanted one applies.
func granted(h http.Header, origin string, wanted int) (*model.Consent, error) {
	if got := h.Get(allowedOrigin); got != "" && got != "*" && !strings.EqualFold(got, origin) {
		return nil, fmt.Errorf("%s is %.80q, and must be %s or *", allowedOrigin, got, origin)
	}
	consent := &model.Consent{Origin: origin, At: time.Now().UTC()}
	switch rate := h.Get(allowedRate); rate {
	case "":
		consent.PerMinute = wanted
	case "*":
	default:
		n, err := strconv.ParseUint(rate, 10, 31) // out of range gives the largest
		if n == 0 || err != nil && !errors.Is(err, strconv.ErrRange) {
			return nil, fmt.Errorf("%s is %.40q, and must be * or the requests a minute, above 0", allowedRate, rate)
		}
		consent.PerMinute = int(n)
	}
	return consent, nil
}

// isBlank reports a 2xx response that neither gives nor refuses consent.
// The CloudEvents Go SDK sends one whenever it is offered a callback, even if it is set up never
// to call it.
func isBlank(response model.Response) bool {
	return response.Attempt.StatusCode/100 == 2 && response.Header.Get(allowedOrigin) == "" && response.Header.Get("Allow") == ""
}

// backoff is the wait after a number of refusals.
func backoff(refusals int) time.Duration {
	wait := 2 * time.Second
	for ; refusals > 1 && wait < time.Hour; refusals-- {
		wait *= 3
	}
	return min(wait, time.Hour)
}

// current returns the state of the endpoint's handshake, or nil if its owner has changed or resumed
// it since, which starts the handshake afresh.
func current(ep *model.Endpoint) *model.Handshake {
	if h := ep.Handshake; h != nil && h.Round == generation(ep) {
		return h
	}
	return nil
}

// generation changes whenever the owner edits or resumes the endpoint.
func generation(ep *model.Endpoint) uint64 { return ep.Edits + ep.Resumes }

func waiting(ep *model.Endpoint) bool { return ep.Verify && ep.Consent == nil }

func due(ep *model.Endpoint, now time.Time) bool {
	h := current(ep)
	return waiting(ep) && (h == nil || !now.Before(h.Due))
}
