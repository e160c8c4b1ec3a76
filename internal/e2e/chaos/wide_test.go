//go:build chaos

package chaos

import (
	"context"
	"fmt"
	"net/http"
	"strings"
	"sync/atomic"
	"time"

	"github.com/outrider-webhooks/outrider/internal/e2e/rig"
)

const (
	wideTenants = 6
	// wideEndpoints is the number in each tenant.
	wideEndpoints = 50
	// A tenant sends an endpoint a burst of events, and goes on to the next. So each endpoint is quiet
	// for half a minute, and then has events waiting behind any that is slow or fails.
	wideBurst = 3
	// widePrefix starts the name of each wide tenant, and the id of each of their events.
	widePrefix = "wide-"
)

// wideLoad is many quiet endpoints, of which some are ordered and some misbehave. Their delays are
// their own doing, so no fault waits for them: their order is checked throughout, and their
// completeness at the end.
type wideLoad struct {
	top      *topology
	accepted [wideTenants]atomic.Int64 // a tenant's events are numbered from 0

	// What the subscriber has taken, as far as it has been read.
	seen       map[string]bool
	highest    [wideTenants][wideEndpoints]int
	duplicated int
}

func wideTenant(i int) string    { return fmt.Sprint(widePrefix, i) }
func wideID(i, n int) string     { return fmt.Sprintf("%s%d-%d", widePrefix, i, n) }
func wideType(e int) string      { return fmt.Sprint("wide.", e) }
func wideEndpointOf(n int) int   { return n / wideBurst % wideEndpoints }
func wideIsOrdered(e int) bool   { return e%3 == 0 }
func wideRegion(i, e int) string { return []string{"eu", "us"}[(i+e)%2] }

// wideData tells the subscriber how to treat a tenant's event n. Of every ten endpoints, three misbehave.
func wideData(n int) string {
	switch kind := wideEndpointOf(n) % 10; {
	case kind == 1:
		return `{"delay_ms": 1500}`
	case kind == 4:
		return `{"fail_ms": 2000}`
	case kind == 7 && n%wideBurst == 0:
		// The rest of the burst would succeed, so only the dispatcher can keep it from overtaking.
		return `{"fail_ms": 2000}`
	}
	return `{}`
}

func newWideLoad(top *topology) *wideLoad {
	w := &wideLoad{top: top, seen: map[string]bool{}}
	for i := range wideTenants {
		top.await(func() string { return w.createEndpoints(i) })
	}
	return w
}

// createEndpoints creates those that a tenant lacks, and says what went wrong. It lists them first,
// since a request that seemed to fail may have made its endpoint.
func (w *wideLoad) createEndpoints(i int) string {
	hub := hubs[i%2]
	path := rig.T(wideTenant(i)) + "/endpoints"
	var page struct {
		Items []struct{ Description string }
	}
	if !w.top.getJSON(hub, fmt.Sprint(path, "?limit=", 2*wideEndpoints), &page) {
		return "cannot list endpoints"
	}
	exists := map[string]bool{}
	for _, item := range page.Items {
		exists[item.Description] = true
	}
	schedule := strings.Repeat(`"1s", `, 19) + `"1s"`
	for e := range wideEndpoints {
		if exists[wideType(e)] {
			continue
		}
		body := fmt.Sprintf(`{"url": "http://%s:8080/hook", "description": %q, "event_types": [%q], "region": %q, "ordered": %t, "retry_schedule": [%s]}`,
			w.top.address("subscriber", "outside"), wideType(e), wideType(e), wideRegion(i, e), wideIsOrdered(e), schedule)
		if status, response := w.top.call(hub, http.MethodPost, path, "application/json", body); status != http.StatusCreated {
			return "cannot create an endpoint: " + response
		}
	}
	return ""
}

// produce offers each of a tenant's events until it is accepted. The events have no key, so an
// ordered endpoint must get all of its own in order.
func (w *wideLoad) produce(ctx context.Context, i int) {
	tick := time.NewTicker(pace)
	defer tick.Stop()
	for n, hub := 0, i; n < mostEvents; <-tick.C {
		event := fmt.Sprintf(`{"specversion": "1.0", "id": %q, "source": "/chaos", "type": %q, "data": %s}`, wideID(i, n), wideType(wideEndpointOf(n)), wideData(n))
		status, _ := w.top.call(hubs[hub%2], http.MethodPost, rig.T(wideTenant(i))+"/events", "application/cloudevents+json", event)
		ok := status == http.StatusOK || status == http.StatusAccepted
		if ok {
			n = int(w.accepted[i].Add(1))
		} else {
			hub++
		}
		// An event without a response may be stored, so it is seen through unless the test has failed.
		if ctx.Err() != nil && (ok || w.top.t.Failed()) {
			return
		}
	}
}

// record notes an arrival. It returns false if a later event reached the same ordered endpoint first.
func (w *wideLoad) record(id string) (inOrder bool) {
	if w.seen[id] {
		w.duplicated++
		return true
	}
	w.seen[id] = true
	var i, n int
	_, err := fmt.Sscanf(id, widePrefix+"%d-%d", &i, &n)
	check(w.top.t, err)
	e := wideEndpointOf(n)
	overtaken := n < w.highest[i][e]
	w.highest[i][e] = max(w.highest[i][e], n)
	return !overtaken || !wideIsOrdered(e)
}

// missing names an accepted event that has not arrived, or returns "".
func (w *wideLoad) missing() string {
	for i := range wideTenants {
		for n := range int(w.accepted[i].Load()) {
			if !w.seen[wideID(i, n)] {
				return wideID(i, n)
			}
		}
	}
	return ""
}

// report prints the totals, and checks that the subscriber took exactly what was accepted.
func (w *wideLoad) report() {
	accepted := 0
	for i := range wideTenants {
		accepted += int(w.accepted[i].Load())
	}
	fmt.Printf("%d quiet endpoints besides: %d accepted, %d delivered, %d duplicated\n", wideTenants*wideEndpoints, accepted, len(w.seen), w.duplicated)
	if accepted != len(w.seen) {
		w.top.t.Errorf("%d events were accepted for the quiet endpoints, and the subscriber saw %d", accepted, len(w.seen))
	}
}
