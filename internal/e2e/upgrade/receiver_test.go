package upgrade

import (
	"fmt"
	"strconv"
	"strings"
	"testing"

	"github.com/outrider-webhooks/outrider/internal/e2e/rig"
	"github.com/outrider-webhooks/outrider/internal/testenv"
)

const (
	tenant   = "acme"
	password = "password-for-tests"
	// keys is how many partition keys each endpoint's events have.
	keys = 8

	logBegan = "upgrading a region's queues"
	logEnded = "upgraded a region's queues"
)

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func run(t testing.TB, args ...string) string {
	t.Helper()
	out, code := rig.Run(t, args...)
	if code != 0 {
		t.Fatalf("outrider %s: exit %d: %s", strings.Join(args, " "), code, out)
	}
	return out
}

func waitForLog(t testing.TB, p *rig.Process, text string) {
	t.Helper()
	testenv.Eventually(t, "the log to say: "+text, func() bool { return strings.Contains(p.Logs(), text) })
}

// event is the nth event, counted from 0, of a type.
func event(kind string, n int) rig.Object {
	return rig.Object{
		"specversion": "1.0", "source": "/shop", "type": kind, "id": fmt.Sprint(kind, "-", n),
		"partitionkey": fmt.Sprint("key-", n%keys), "data": strings.Repeat("x", 850),
	}
}

// receiver is a subscriber with a path for each endpoint.
type receiver struct {
	*rig.Subscriber
	t testing.TB
}

func newReceiver(t testing.TB) receiver { return receiver{rig.NewSubscriber(t, nil), t} }

// endpoint creates an ordered endpoint that takes the events of one type.
func (r receiver) endpoint(hub *rig.Hub, name, kind string) rig.Endpoint {
	return hub.Endpoint(tenant, r.URL+"/"+name, rig.Object{"ordered": true, "event_types": []string{kind}})
}

// waitUntilEmpty waits until every event is routed and no delivery is queued, so that no request can follow.
func waitUntilEmpty(t testing.TB, hub *rig.Hub) {
	t.Helper()
	testenv.Drains(t, "the backlog to empty", func() int {
		status := hub.Do(200, "GET", "/v1/status", nil)
		return status.Int("backlog") + status.Object("events").Int("unrouted")
	})
}

// verify requires each named endpoint to have had exactly the events numbered below its count, with
// each key's in order and with a rising Outrider-Sequence. A repeat must have its first request's
// webhook-id. It returns the number of repeats.
func (r receiver) verify(counts map[string]int) (repeats int) {
	r.t.Helper()
	type position struct{ number, sequence int }
	var (
		webhookIDs = map[string]string{}
		latest     = map[string]position{}
		arrived    = map[string]int{}
	)
	for _, request := range r.Requests() {
		name := request.URI[1:]
		id := request.EventID()
		webhookID := request.Header.Get("webhook-id")
		if first, seen := webhookIDs[name+"/"+id]; seen {
			if first != webhookID {
				r.t.Fatalf("%s had %s with the webhook-id %s, and again with %s", name, id, first, webhookID)
			}
			repeats++
			continue
		}
		webhookIDs[name+"/"+id] = webhookID
		number, err := strconv.Atoi(id[strings.LastIndexByte(id, '-')+1:])
		check(r.t, err)
		sequence, err := strconv.Atoi(request.Header.Get("Outrider-Sequence"))
		check(r.t, err)
		if number >= counts[name] {
			r.t.Fatalf("%s had %s, and should have had only %d events", name, id, counts[name])
		}
		key := fmt.Sprint(name, "/", number%keys)
		if last, ok := latest[key]; ok && (number < last.number || sequence <= last.sequence) {
			r.t.Fatalf("%s had event %d (sequence %d) after event %d (sequence %d)", name, number, sequence, last.number, last.sequence)
		}
		latest[key] = position{number, sequence}
		arrived[name]++
	}
	for name, count := range counts {
		if arrived[name] != count {
			r.t.Fatalf("%s had %d of its %d events", name, arrived[name], count)
		}
	}
	return repeats
}

// verifyOnce is verify, and allows no repeat.
func (r receiver) verifyOnce(counts map[string]int) {
	r.t.Helper()
	if repeats := r.verify(counts); repeats > 0 {
		r.t.Errorf("%d requests were repeats", repeats)
	}
}
