package dispatcher

import (
	"cmp"
	"encoding/json"
	"net/http"
	"strconv"
	"strings"
	"time"
)

// This file reads the ways in which a subscriber says how long to wait.

// maxRetryAfter caps how long a subscriber can hold its endpoint with one answer.
const maxRetryAfter = time.Hour

// askedWait returns the wait that a refusal asks for, in a header or in Discord's JSON body.
func askedWait(h http.Header, body []byte, now time.Time) (time.Duration, bool) {
	if millis, ok := parseNumber(cmp.Or(h.Get("Retry-After-Ms"), h.Get("X-Ms-Retry-After-Ms"))); ok {
		return seconds(millis / 1000), true
	}
	if wait, ok := parseRetryAfter(h.Get("Retry-After"), now); ok {
		return wait, true
	}
	var said struct {
		RetryAfter json.Number `json:"retry_after"`
	}
	if json.Unmarshal(body, &said) != nil {
		return 0, false
	}
	wait, ok := parseNumber(said.RetryAfter.String())
	return seconds(wait), ok
}

// parseRetryAfter reads seconds, which may have a fraction as Shopify's do, or a date in the future.
func parseRetryAfter(value string, now time.Time) (time.Duration, bool) {
	if wait, ok := parseNumber(value); ok {
		return seconds(wait), true
	}
	value = strings.TrimSpace(value)
	at, err := http.ParseTime(value)
	for _, layout := range []string{time.RFC1123Z, time.RFC3339} {
		if err != nil {
			at, err = time.Parse(layout, value)
		}
	}
	if err != nil || !at.After(now) {
		return 0, false
	}
	return min(at.Sub(now), maxRetryAfter), true
}

// parseNumber reads digits with an optional fraction.
func parseNumber(value string) (float64, bool) {
	value = strings.TrimSpace(value)
	if value == "" || strings.Trim(value, "0123456789.") != "" {
		return 0, false
	}
	n, err := strconv.ParseFloat(value, 64)
	return n, err == nil
}

func seconds(n float64) time.Duration {
	return time.Duration(min(n, maxRetryAfter.Seconds()) * float64(time.Second))
}

// quotaHeaders are the names, in canonical form, under which servers give what is left of a quota
// and when it is reset: the IETF's early drafts, GitHub's and Discord's, and X's.
var quotaHeaders = []struct{ remaining, reset, resetAfter string }{
	{"Ratelimit-Remaining", "Ratelimit-Reset", "Ratelimit-Reset-After"},
	{"X-Ratelimit-Remaining", "X-Ratelimit-Reset", "X-Ratelimit-Reset-After"},
	{"X-Rate-Limit-Remaining", "X-Rate-Limit-Reset", "X-Rate-Limit-Reset-After"},
}

// spentQuota reports whether an answer says that a quota is used up, and how long until it is reset if it says that too.
func spentQuota(h http.Header, now time.Time) (wait time.Duration, spent bool) {
	if fields := h["Ratelimit"]; fields != nil {
		if wait, spent := parseRateLimit(strings.Join(fields, ",")); spent {
			return wait, true
		}
	}
	for _, names := range quotaHeaders {
		if values := h[names.remaining]; values != nil && isZero(values[0]) {
			return untilReset(cmp.Or(h.Get(names.resetAfter), h.Get(names.reset)), h.Get("Date"), now), true
		}
	}
	// Shopify's bucket, as in "40/40". It leaks two calls a second.
	if values := h["X-Shopify-Shop-Api-Call-Limit"]; values != nil {
		used, size, _ := strings.Cut(values[0], "/")
		if size != "" && used == size {
			return time.Second / 2, true
		}
	}
	return 0, false
}

func isZero(value string) bool {
	n, ok := parseNumber(value)
	return ok && n == 0
}

// untilReset reads a wait in seconds, a Unix time in seconds or milliseconds, or a date.
func untilReset(value, date string, now time.Time) time.Duration {
	const unixSeconds, unixMillis = 1e9, 1e12
	n, ok := parseNumber(value)
	if !ok || n < unixSeconds {
		wait, _ := parseRetryAfter(value, now)
		return wait
	}
	if n >= unixMillis {
		n /= 1000
	}
	// The server's clock counts if it is clearly another than ours. Its Date has no fraction.
	if theirs, err := http.ParseTime(date); err == nil && now.Sub(theirs).Abs() > 2*time.Second {
		now = theirs
	}
	return seconds(max(n-float64(now.UnixMilli())/1000, 0))
}

// parseRateLimit reads the IETF's RateLimit field, as `"name";r=0;t=30` for each policy or in the
// earlier form `limit=10, remaining=0, reset=30`. It returns the longest wait of the spent policies.
func parseRateLimit(field string) (wait time.Duration, spent bool) {
	policies := strings.Split(field, ",")
	if strings.Contains(field, "remaining=") {
		policies = []string{strings.ReplaceAll(field, ",", ";")}
	}
	for _, policy := range policies {
		var (
			empty bool
			reset float64
		)
		for parameter := range strings.SplitSeq(policy, ";") {
			switch name, value, _ := strings.Cut(strings.TrimSpace(parameter), "="); name {
			case "r", "remaining":
				empty = isZero(value)
			case "t", "reset":
				reset, _ = parseNumber(value)
			}
		}
		if empty {
			spent = true
			wait = max(wait, seconds(reset))
		}
	}
	return wait, spent
}
