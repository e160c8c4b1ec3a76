package envelope

import (
	"errors"
	"flag"
	"net/http"
	"os"
	"strings"
	"testing"
)

// TestMain seeds the property tests; -rapid.seed=N on the command line tries others.
func TestMain(m *testing.M) {
	if err := errors.Join(flag.Set("rapid.seed", "1"), flag.Set("rapid.checks", "500"), flag.Set("rapid.nofailfile", "true")); err != nil {
		panic(err)
	}
	os.Exit(m.Run())
}

const (
	required = `"specversion":"1.0","id":"1","source":"/shop","type":"order.paid"`
	awkward  = `{"b":1, "a":12345678901234567890,"c":1.10,"d":"<é>"}`
)

// doc is an event with the required attributes and the given members.
func doc(members string) []byte {
	if members != "" {
		members = "," + members
	}
	return []byte("{" + required + members + "}")
}

// attrs is the required attributes and the given pairs.
func attrs(pairs ...string) []Attribute {
	out := []Attribute{{Name: "id", Value: "1"}, {Name: "source", Value: "/shop"}, {Name: "type", Value: "order.paid"}}
	for i := 0; i < len(pairs); i += 2 {
		out = append(out, Attribute{Name: pairs[i], Value: pairs[i+1]})
	}
	return out
}

func headers(pairs ...string) http.Header {
	h := http.Header{}
	for i := 0; i < len(pairs); i += 2 {
		h.Add(pairs[i], pairs[i+1])
	}
	return h
}

func ceHeaders(pairs ...string) http.Header {
	return headers(append([]string{"ce-specversion", "1.0", "ce-id", "1", "ce-source", "/shop", "ce-type", "order.paid"}, pairs...)...)
}

func headersOf(e *Event) http.Header {
	h := http.Header{}
	for name, value := range e.BinaryHeaders() {
		h.Add(name, value)
	}
	return h
}

func one(events []*Event, batch bool, err error) (*Event, error) {
	if err != nil {
		return nil, err
	}
	if batch || len(events) != 1 {
		return nil, errors.New("not exactly one event")
	}
	return events[0], nil
}

func wantRefusal(t *testing.T, err error, field, reason string) (tooLarge bool) {
	t.Helper()
	refusal, ok := errors.AsType[*Error](err)
	if !ok {
		t.Fatalf("got %v, want a refusal of %q about %q", err, field, reason)
	}
	if refusal.Field != field || !strings.Contains(refusal.Reason, reason) {
		t.Errorf("got %q: %s\nwant %q: …%s…", refusal.Field, refusal.Reason, field, reason)
	}
	return refusal.TooLarge
}

func nested(depth int) string { return strings.Repeat("[", depth) + strings.Repeat("]", depth) }
