package delivery

import (
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/outrider-webhooks/outrider/internal/broker/brokertest"
	"github.com/outrider-webhooks/outrider/internal/e2e/rig"
	"github.com/outrider-webhooks/outrider/internal/registry"
	"github.com/outrider-webhooks/outrider/internal/testenv"
)

type obj = rig.Object

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// scene is one test's tenant on a hub that it may share with others.
type scene struct {
	*testing.T
	hub    *rig.Hub
	tenant string
}

var tenants atomic.Int64

func newScene(t *testing.T, hub *rig.Hub) scene {
	return scene{T: t, hub: hub.For(t), tenant: fmt.Sprint("tenant", tenants.Add(1))}
}

// share starts a hub and returns a way to run parallel subtests on it.
func share(t *testing.T, args ...string) func(name string, test func(scene)) {
	t.Parallel()
	return shareHub(t, rig.Serve(t, args...))
}

func shareHub(t *testing.T, hub *rig.Hub) func(name string, test func(scene)) {
	return func(name string, test func(scene)) {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(newScene(t, hub))
		})
	}
}

// subscribe starts a subscriber and gives it an endpoint.
func (s scene) subscribe(handler http.HandlerFunc, fields ...obj) (*rig.Subscriber, rig.Endpoint) {
	s.Helper()
	sub := rig.NewSubscriber(s, handler)
	return sub, s.endpoint(sub.URL, fields...)
}

func (s scene) endpoint(url string, fields ...obj) rig.Endpoint {
	s.Helper()
	all := obj{}
	for _, f := range fields {
		maps.Copy(all, f)
	}
	return s.hub.Endpoint(s.tenant, url, all)
}

func schedule(waits ...string) obj { return obj{"retry_schedule": append([]string{}, waits...)} }

func often(wait string) obj { return schedule(slices.Repeat([]string{wait}, 30)...) }

func breaker(failures int, cooldown string) obj {
	return obj{"breaker": obj{"failures": failures, "cooldown": cooldown}}
}

func (s scene) send() string { s.Helper(); return s.hub.Send(s.tenant, nil) }

// burst posts n events at once and returns their ids in order.
func (s scene) burst(n int, attrs obj) []string {
	s.Helper()
	events, ids := make([]obj, n), make([]string, n)
	for i := range events {
		events[i] = s.hub.Event(attrs)
		ids[i] = events[i].String("id")
	}
	s.hub.Post(s.tenant, events)
	return ids
}

func (s scene) get(path string) obj { s.Helper(); return s.hub.Do(200, "GET", path, nil) }

func (s scene) patch(ep rig.Endpoint, fields obj) {
	s.Helper()
	s.hub.Do(200, "PATCH", ep.Path, fields)
}

func (s scene) pause(ep rig.Endpoint) { s.Helper(); s.hub.Do(200, "POST", ep.Path+"/pause", nil) }

func (s scene) resume(ep rig.Endpoint) { s.Helper(); s.hub.Do(200, "POST", ep.Path+"/resume", nil) }

func (s scene) path(delivery obj) string {
	return rig.T(s.tenant) + "/deliveries/" + delivery.String("id")
}

func (s scene) retry(delivery obj) { s.Helper(); s.hub.Do(202, "POST", s.path(delivery)+"/retry", nil) }

// attempts returns a delivery's attempts, first to last.
func (s scene) attempts(delivery obj) []obj {
	s.Helper()
	list := s.hub.List(s.path(delivery) + "/attempts")
	slices.SortFunc(list, func(a, b obj) int { return a.Int("number") - b.Int("number") })
	return list
}

func (s scene) until(what string, done func() bool) { s.Helper(); testenv.Eventually(s, what, done) }

// waitAll waits until exactly n of an endpoint's deliveries have a status.
func (s scene) waitAll(ep rig.Endpoint, status string, n int) (found []obj) {
	s.Helper()
	s.until(fmt.Sprintf("%d deliveries to be %s", n, status), func() bool {
		found = s.hub.List(rig.T(s.tenant) + "/deliveries?endpoint_id=" + ep.ID + "&status=" + status)
		return len(found) == n
	})
	return found
}

// waitAttempts waits until a delivery has had n attempts, and returns it.
func (s scene) waitAttempts(delivery obj, n int) (now obj) {
	s.Helper()
	s.until(fmt.Sprintf("%d attempts", n), func() bool {
		now = s.get(s.path(delivery))
		return now.Int("attempts") >= n
	})
	return now
}

func (s scene) waitField(ep rig.Endpoint, name, want string) {
	s.Helper()
	s.until(name+" to be "+want, func() bool { return fmt.Sprint(s.get(ep.Path)[name]) == want })
}

// awaitMarker sends an event to a new endpoint of another tenant, which rejects it, and waits until
// the alert about that dead letter is in the history. The marker thus passes the registry, the router,
// the dispatcher, the inbox and the history behind everything that the test has done so far, and
// whatever that was going to cause has had its turn. fields are those of the marker's endpoint.
func (s scene) awaitMarker(fields ...obj) {
	s.Helper()
	marker := newScene(s.T, s.hub)
	_, ep := marker.subscribe(rig.Status(http.StatusBadRequest), fields...)
	marker.send()
	s.until("the marker's alert", func() bool { return s.countAlerts(ep.ID, "delivery.dead") > 0 })
	s.hub.Do(204, "DELETE", ep.Path, nil)
}

// stays requires that a subscriber has had n requests, and has no more by the time that a later event is done.
func (s scene) stays(sub *rig.Subscriber, n int) {
	s.Helper()
	s.awaitMarker()
	s.equal("requests", sub.Count(), n)
}

func (s scene) equal(what string, got, want any) {
	s.Helper()
	if fmt.Sprint(got) != fmt.Sprint(want) {
		s.Errorf("%s: got %.2000v, want %.2000v", what, fmt.Sprint(got), fmt.Sprint(want))
	}
}

func (s scene) contains(what, got, want string) {
	s.Helper()
	if !strings.Contains(got, want) {
		s.Errorf("%s: %q does not have %q", what, got, want)
	}
}

func (s scene) atLeast(what string, got, want time.Duration) {
	s.Helper()
	if got < want {
		s.Errorf("%s: %v, want at least %v", what, got, want)
	}
}

func (s scene) moment(o obj, name string) time.Time {
	s.Helper()
	at, err := time.Parse(time.RFC3339Nano, o.String(name))
	check(s, err)
	return at
}

func (s scene) countAlerts(subject, kind string) int {
	s.Helper()
	return len(s.hub.List(rig.T("_system") + "/events?type=outrider." + kind + "&subject=" + subject))
}

// alerted requires exactly n alerts of a kind about an endpoint, by the time that a later alert has arrived.
func (s scene) alerted(subject, kind string, n int) {
	s.Helper()
	s.until(fmt.Sprintf("%d alerts of %s", n, kind), func() bool { return s.countAlerts(subject, kind) >= n })
	s.awaitMarker()
	s.equal("alerts of "+kind, s.countAlerts(subject, kind), n)
}

// waitNoConsumers waits until the hub has dropped every consumer. The hub must not be shared.
func (s scene) waitNoConsumers() {
	s.Helper()
	s.until("the consumers to go", func() bool { return s.hub.Metric("outrider_consumers") == 0 })
}

func ids(requests []rig.Request) []string {
	list := make([]string, len(requests))
	for i, r := range requests {
		list[i] = r.EventID()
	}
	return list
}

func headers(requests []rig.Request, name string) []string {
	list := make([]string, len(requests))
	for i, r := range requests {
		list[i] = r.Header.Get(name)
	}
	return list
}

// script answers with each handler in turn, and then with 200.
func script(steps ...http.HandlerFunc) http.HandlerFunc {
	var n atomic.Int64
	return func(w http.ResponseWriter, r *http.Request) {
		if i := int(n.Add(1)) - 1; i < len(steps) {
			steps[i](w, r)
		}
	}
}

func retryAfter(status int, value string) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Retry-After", value)
		w.WriteHeader(status)
	}
}

// gate returns a handler that answers with status only once open has been called.
func gate(status int) (handler http.HandlerFunc, open func()) {
	opened := make(chan struct{})
	return func(w http.ResponseWriter, r *http.Request) {
		select {
		case <-opened:
			w.WriteHeader(status)
		case <-r.Context().Done():
		}
	}, sync.OnceFunc(func() { close(opened) })
}

// apart is NATS and a hub, with dispatchers in processes of their own.
type apart struct {
	scene
	nats *brokertest.Server
}

func startApart(t *testing.T, hubArgs ...string) apart {
	t.Parallel()
	nats := brokertest.Start(t)
	hub := rig.StartHub(t, nil, "hub", slices.Concat([]string{"--nats-url", nats.URL()}, rig.Loopback, hubArgs)...)
	return apart{newScene(t, hub), nats}
}

func regionKey(t testing.TB, master, region string) string {
	key, err := registry.ParseSealKey(master)
	check(t, err)
	return key.ForRegion(region).Encode()
}

func (a apart) dispatcher(args ...string) *rig.Process {
	a.Helper()
	p := rig.StartWithEnv(a, []string{"OUTRIDER_REGION_KEY=" + regionKey(a, rig.MasterKey, "default")},
		slices.Concat([]string{"dispatcher", "--direct-egress", "--nats-url", a.nats.URL(), "--data-dir", a.TempDir()}, rig.Loopback, args)...)
	p.WaitReady()
	return p
}
