package web

import (
	"net/http"
	"strings"
)

// IdempotencyKey returns r's Idempotency-Key, or "". The IETF draft puts the value in quotes and
// most clients do not, so both forms give the same key.
func IdempotencyKey(r *http.Request) string {
	key := r.Header.Get("Idempotency-Key")
	if len(key) >= 2 && strings.HasPrefix(key, `"`) && strings.HasSuffix(key, `"`) {
		return key[1 : len(key)-1]
	}
	return key
}

// MarkReplayed tells the caller that a response is that of an earlier request with the same key.
func MarkReplayed(h http.Header) { h.Set("Idempotent-Replayed", "true") }
