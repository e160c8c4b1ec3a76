package receiver

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"strings"
)

// DropStale wraps a handler for which only the latest state of a thing matters. It skips an event
// when one with the same key and a higher sequence has been handled, and handles events of one key
// one at a time.
//
// key names the thing; nil means [envelope.Event.Key]. Keys are kept apart by tenant and source. The
// sequence is the event's sequence attribute or, without one, the Outrider-Sequence header; the two
// kinds are not compared with each other. An event with no key or no sequence is never stale, and one
// from a batch has no such header.
func DropStale(key func(*Delivery) string, next Handler) Handler {
	if key == nil {
		key = func(d *Delivery) string { return d.Event.Key() }
	}
	return func(ctx context.Context, d *Delivery) error {
		if d.Event == nil || d.store == nil {
			return next(ctx, d)
		}
		kind, sequence := "attribute", d.Event.Attribute("sequence")
		if sequence == "" {
			kind, sequence = "header", d.Header.Get("Outrider-Sequence")
		}
		name := key(d)
		if name == "" || sequence == "" {
			return next(ctx, d)
		}
		// Only the last part can contain a line break, so joining the parts with line breaks is
		// unambiguous.
		sum := sha256.Sum256([]byte(strings.Join([]string{kind, d.Header.Get("Outrider-Tenant"), d.Event.Source(), name}, "\n")))
		return d.store.unlessStale(ctx, d.Tx, hex.EncodeToString(sum[:]), sequence, func() error { return next(ctx, d) })
	}
}

// isBefore compares sequences as CloudEvents does, as strings, except that two numbers compare as
// numbers whether or not they are padded with zeros.
func isBefore(a, b string) bool {
	if isNumber(a) && isNumber(b) {
		a, b = strings.TrimLeft(a, "0"), strings.TrimLeft(b, "0")
		if len(a) != len(b) {
			return len(a) < len(b)
		}
	}
	return a < b
}

func isNumber(s string) bool { return strings.Trim(s, "0123456789") == "" }
