package cluster

import (
	"fmt"
	"net/http"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/outrider-webhooks/outrider/internal/e2e/rig"
	"github.com/outrider-webhooks/outrider/internal/testenv"
)

// flow is one tenant's numbered events, on their way to its one endpoint.
type flow struct {
	t    testing.TB
	ep   rig.Endpoint
	sub  *rig.Subscriber
	keys int
	sent int
}

func newFlow(t testing.TB, hub *rig.Hub, tenant string, keys int, answer http.HandlerFunc, fields rig.Object) *flow {
	f := &flow{t: t, sub: rig.NewSubscriber(t, answer), keys: keys}
	f.ep = hub.Endpoint(tenant, f.sub.URL, fields)
	return f
}

func after(d time.Duration) http.HandlerFunc {
	return func(http.ResponseWriter, *http.Request) { time.Sleep(d) }
}

// held answers once release has been called.
func held() (answer http.HandlerFunc, release func()) {
	gate := make(chan struct{})
	return func(_ http.ResponseWriter, r *http.Request) {
		select {
		case <-gate:
		case <-r.Context().Done():
		}
	}, sync.OnceFunc(func() { close(gate) })
}

// send posts n more events, again after a 503 as any producer would.
func (f *flow) send(hub *rig.Hub, n int) {
	f.t.Helper()
	var batch []rig.Object
	for range n {
		batch = append(batch, hub.Event(rig.Object{
			"id": fmt.Sprint("e", f.sent), "partitionkey": fmt.Sprint("k", f.sent%f.keys), "data": rig.Object{"n": f.sent},
		}))
		f.sent++
	}
	testenv.Eventually(f.t, "events to be accepted", func() bool {
		r, err := hub.TryPost(f.ep.Tenant, batch)
		if err != nil || r.Status >= 300 && r.Status != http.StatusServiceUnavailable {
			f.t.Fatalf("post events: status %d, error %v: %s", r.Status, err, r.Body)
		}
		return r.Status < 300
	})
}

func number(r rig.Request) int { return r.Event().Object("data").Int("n") }

// arrived waits until every event has arrived and the queue is empty. It requires each key's first
// arrivals to be in order, and returns the number of repeats.
func (f *flow) arrived(hub *rig.Hub) (repeats int) {
	f.t.Helper()
	var (
		firsts []int
		read   int
	)
	testenv.Drains(f.t, "the events of "+f.ep.Tenant+" to arrive", func() int {
		for _, r := range f.sub.Requests()[read:] {
			if n := number(r); !slices.Contains(firsts, n) {
				firsts = append(firsts, n)
			}
			read++
		}
		return f.sent - len(firsts)
	})
	testenv.Eventually(f.t, "the queue of "+f.ep.Tenant+" to empty", func() bool {
		return hub.Do(http.StatusOK, http.MethodGet, f.ep.Path, nil).Int("backlog") == 0
	})
	last := map[int]int{}
	for _, n := range firsts {
		if n < last[n%f.keys] {
			f.t.Errorf("%s: event %d arrived after event %d of its key", f.ep.Tenant, n, last[n%f.keys])
		}
		last[n%f.keys] = n
	}
	return f.sub.Count() - f.sent
}

func (f *flow) arrivedOnce(hub *rig.Hub) {
	f.t.Helper()
	if repeats := f.arrived(hub); repeats > 0 {
		f.t.Errorf("%s: %d of %d events were sent again", f.ep.Tenant, repeats, f.sent)
	}
}

func regionStatus(hub *rig.Hub, name string) rig.Object {
	for _, region := range hub.Do(http.StatusOK, http.MethodGet, "/v1/status", nil).List("regions") {
		if region.String("name") == name {
			return region
		}
	}
	return nil
}

// balanced waits until each of the dispatchers has shards, and every shard one of them.
func balanced(t testing.TB, dispatchers ...*rig.Process) {
	t.Helper()
	testenv.Eventually(t, "the shards to be shared", func() bool {
		total := 0.0
		for _, d := range dispatchers {
			owned := d.Metric("outrider_shards_owned")
			total += owned
			if owned == 0 {
				return false
			}
		}
		return total == 64
	})
}
