package router

import (
	"context"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/outrider-webhooks/outrider/envelope"
	"github.com/outrider-webhooks/outrider/internal/broker"
	"github.com/outrider-webhooks/outrider/internal/broker/brokertest"
	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/registry"
	"github.com/outrider-webhooks/outrider/internal/testenv"
)

var quiet = slog.New(slog.DiscardHandler)

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// hub has no dispatcher, so what is routed stays in its lane or its queue.
type hub struct {
	*testing.T
	server *brokertest.Server
	b      *broker.Broker
	master registry.Keyring
	reg    *registry.Registry
	sent   []uint64
}

func newHub(t *testing.T) *hub {
	t.Parallel()
	h := &hub{T: t, server: brokertest.Start(t), master: registry.Keyring{registry.NewSealKey()}}
	h.b = h.server.Connect()
	h.reg = h.registry(h.b)
	return h
}

func (h *hub) run(run func(context.Context) error) (stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan error, 1)
	go func() { done <- run(ctx) }()
	stop = sync.OnceFunc(func() {
		cancel()
		if err := <-done; err != nil {
			h.Error(err)
		}
	})
	h.Cleanup(stop)
	return stop
}

func (h *hub) registry(b *broker.Broker) *registry.Registry {
	reg, err := registry.New(b, registry.Config{Master: h.master, Log: quiet})
	check(h, err)
	h.run(reg.Run)
	return reg
}

// router runs one as another node would, with its own connection and view of the registry.
func (h *hub) router(cfg Config) (stop func()) {
	b := h.server.Connect()
	cfg.Log = quiet
	return h.run(New(b, h.registry(b), cfg).Run)
}

func (h *hub) endpoint(change func(*model.Endpoint)) *model.Endpoint {
	ep := model.NewEndpoint("acme")
	if change != nil {
		change(&ep)
	}
	made, err := h.reg.Create(h.Context(), ep, model.Secrets{URL: "https://shop.example/"})
	check(h, err)
	return made
}

func (h *hub) send(n int) { h.sendAs("acme", n, 0) }

// sendAs has n events of a tenant accepted, each with size bytes of data, and returns their sequences.
func (h *hub) sendAs(tenant string, n, size int) []uint64 {
	before := len(h.sent)
	events := make([]broker.Incoming, n)
	for i := range events {
		ev, err := envelope.Limits{}.Parse(fmt.Appendf(nil, `{"specversion":"1.0","id":"%d","source":"/s","type":"t","data":"%*s"}`, before+i, size, ""))
		check(h, err)
		events[i] = broker.Incoming{Tenant: tenant, Event: ev}
	}
	h.until("events to be accepted", func() bool {
		accepted, err := h.b.Events.Accept(h.Context(), events)
		for _, a := range accepted {
			h.sent = append(h.sent, a.Seq)
		}
		return err == nil
	})
	return slices.Clone(h.sent[before:])
}

func (h *hub) until(what string, done func() bool) { h.Helper(); testenv.Eventually(h, what, done) }

func (h *hub) waitRouted() {
	h.Helper()
	h.until("every event to be routed", func() bool {
		last, err := h.b.Log.LastRouted(h.Context())
		return err == nil && last >= slices.Max(h.sent)
	})
}

func (h *hub) requireQueued(q model.Queue, want []uint64) {
	h.Helper()
	got := brokertest.Waiting(h, h.b, q)
	if !slices.Equal(got, want) {
		h.Errorf("the endpoint waits for %v, want %v", got, want)
	}
}

// alerts counts the alerts of a type that have become events of a tenant.
func (h *hub) alerts(tenant, kind string) int {
	events, err := h.b.Events.From(h.Context(), 1, 1000)
	check(h, err)
	return len(slices.DeleteFunc(events, func(ev *model.Event) bool { return ev.Tenant != tenant || ev.Type != kind }))
}

func TestEachEventIsQueuedOnceAndInOrderWhileRoutersChange(t *testing.T) {
	h := newHub(t)
	eps := []*model.Endpoint{h.endpoint(nil), h.endpoint(nil), h.endpoint(nil)}
	stop := h.router(Config{})
	for i := range 6 {
		h.send(50)
		next := h.router(Config{})
		h.send(50)
		if stop(); i == 3 {
			h.waitRouted()
			h.send(50)
			h.server.Restart()
			h.send(1)
			h.waitRouted()
		}
		stop = next
	}
	h.waitRouted()
	for _, ep := range eps {
		h.requireQueued(ep.Queue(), h.sent)
	}
}

func TestEndpointMadeOnAnotherHubGetsTheVeryNextEvent(t *testing.T) {
	h := newHub(t)
	h.router(Config{})
	var eps []*model.Endpoint
	for range 30 {
		eps = append(eps, h.endpoint(func(ep *model.Endpoint) { ep.Shard = 0 }))
		h.send(1)
		h.waitRouted()
	}
	for i, ep := range eps {
		h.requireQueued(ep.Queue(), h.sent[i:])
	}
}

func TestOverflowHitsOnlyTheFullEndpoint(t *testing.T) {
	h := newHub(t)
	h.router(Config{MaxBacklog: 10})
	full := h.endpoint(nil)
	h.send(8)
	h.waitRouted()
	neighbour := h.endpoint(func(ep *model.Endpoint) { ep.Shard = full.Shard })
	h.send(5)
	h.waitRouted()
	h.requireQueued(full.Queue(), h.sent[:10])
	h.requireQueued(neighbour.Queue(), h.sent[8:])
	dead, err := h.b.Dead.Count(t.Context(), "*")
	if check(t, err); len(dead) != 1 || dead[full.ID] != 3 {
		t.Errorf("dead letters: %v", dead)
	}
}

// blockedRouter runs a router that stands still between storing its first deliveries and recording
// their routes, until release is called. Its other work goes on.
func (h *hub) blockedRouter(cfg Config) (release func()) {
	b := h.server.Connect()
	r := New(b, h.registry(b), cfg)
	counter := &blockingCounter{Counter: r.metrics.queued, released: make(chan struct{})}
	r.metrics.queued = counter
	h.run(r.Run)
	release = sync.OnceFunc(func() { close(counter.released) })
	h.Cleanup(release)
	return release
}

// blockingCounter holds up whoever adds to it.
type blockingCounter struct {
	prometheus.Counter
	released chan struct{}
}

func (c *blockingCounter) Add(n float64) {
	<-c.released
	c.Counter.Add(n)
}

func TestAgeNeverRemovesAnEventThatIsNotRouted(t *testing.T) {
	h := newHub(t)
	ep := h.endpoint(nil)
	h.send(5)
	release := h.blockedRouter(Config{Payloads: time.Nanosecond, Watch: 10 * time.Millisecond, Log: quiet})
	kept := func() uint64 {
		span, err := h.b.Events.Span(t.Context())
		check(t, err)
		return span.Messages
	}
	// The watcher raises this alert on its second pass at the earliest, so it has pruned by then.
	h.until("the alert for a region with no dispatcher", func() bool { return h.alerts(model.SystemTenant, model.AlertRegionUnserved) > 0 })
	if n := h.alerts("acme", "t"); n != 5 {
		t.Fatalf("%d of 5 unrouted events are kept", n)
	}
	release()
	h.until("the routed events to go", func() bool { return kept() == 0 })
	h.requireQueued(ep.Queue(), h.sent)
}

func TestWatchRaisesEachAlertOnce(t *testing.T) {
	h := newHub(t)
	h.router(Config{Watch: 10 * time.Millisecond})
	h.endpoint(func(ep *model.Endpoint) {
		ep.Keys = []model.Key{{ID: "soon", ExpiresAt: time.Now().Add(keyNotice - time.Hour)}, {ID: "later", ExpiresAt: time.Now().Add(keyNotice + time.Hour)}}
	})
	h.send(1)
	counts := func() []int {
		return []int{h.alerts(model.SystemTenant, model.AlertKeyExpiring), h.alerts(model.SystemTenant, model.AlertRegionUnserved)}
	}
	h.until("both alerts", func() bool { return slices.Min(counts()) > 0 })
	// This alert takes the watcher further passes, in which it would repeat the others.
	h.endpoint(func(ep *model.Endpoint) { ep.Tenant, ep.Region = "later", "eu" })
	h.sendAs("later", 1, 0)
	h.until("the alert for the second region", func() bool { return counts()[1] > 1 })
	if !slices.Equal(counts(), []int{1, 2}) {
		t.Errorf("alerts of an expiring key and an unserved region: %v", counts())
	}
}

func TestEdgeReachesATenantOnlyAboutItsOwnEndpointsInThatRegion(t *testing.T) {
	h := newHub(t)
	h.router(Config{})
	names := func(ep *model.Endpoint) { ep.EventTypes = []string{model.AlertSuspended} }
	ep := h.endpoint(names)
	h.endpoint(func(other *model.Endpoint) { names(other); other.Tenant = "other" })
	for i, c := range [][3]string{
		{"eu-west", "acme", model.AlertSuspended}, {"default", "other", model.AlertSuspended},
		{"default", "acme", "order.paid"}, {"default", "acme", model.AlertSuspended},
	} {
		alert := model.Alert{ID: fmt.Sprint(i), Type: c[2], Data: model.AlertData{Tenant: c[1], Endpoint: ep.ID}}
		check(t, h.b.Inbox.RaiseFrom(t.Context(), c[0], alert, alert))
	}
	h.until("the inbox to empty", func() bool {
		span, err := h.b.Stream(broker.InboxStream).Span(t.Context())
		return err == nil && span.Messages == 0
	})
	got := []int{h.alerts(model.SystemTenant, model.AlertSuspended), h.alerts("acme", model.AlertSuspended), h.alerts("other", model.AlertSuspended), h.alerts("acme", "order.paid")}
	if want := []int{3, 1, 0, 0}; !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestQueueMovesThereAndBackWhileEventsArrive(t *testing.T) {
	h := newHub(t)
	h.router(Config{})
	ordered := h.endpoint(func(ep *model.Endpoint) { ep.Ordered = true })
	unordered := h.endpoint(func(ep *model.Endpoint) { ep.Shard = ordered.Shard })
	for _, region := range []string{"eu-west", "default", "eu-west"} {
		from := []model.Queue{ordered.Queue(), unordered.Queue()}
		h.send(250)
		for _, q := range from {
			h.move(q.Endpoint, region)
		}
		h.until("the moves to end", func() bool {
			h.send(1)
			ordered, _ = h.reg.Endpoint(ordered.ID)
			unordered, _ = h.reg.Endpoint(unordered.ID)
			return ordered.Region == region && unordered.Region == region
		})
		h.waitRouted()
		for _, q := range from {
			h.requireQueued(q, nil)
		}
	}
	h.requireQueued(ordered.Queue(), h.sent)
	// While it moves, an unordered endpoint's new deliveries may pass those that are still in its lane.
	got := brokertest.Waiting(t, h.b, unordered.Queue())
	slices.Sort(got)
	if !slices.Equal(got, h.sent) {
		t.Errorf("the unordered endpoint waits for %v, want each of %d events once", got, len(h.sent))
	}
}

func (h *hub) move(endpoint, region string) {
	_, err := h.reg.Update(h.Context(), endpoint, func(ep *model.Endpoint, _ *model.Secrets) error {
		ep.Region = region
		return nil
	})
	check(h, err)
}

func TestReplayRunsOnlyItsOwnEndpointsFilter(t *testing.T) {
	h := newHub(t)
	r := New(h.b, h.reg, Config{Log: quiet})
	h.run(r.Run)
	h.send(5)
	h.waitRouted()
	h.endpoint(func(ep *model.Endpoint) { ep.Filter = "data.missing" }) // each run of it is counted as an error
	ep := h.endpoint(func(ep *model.Endpoint) { ep.Filter = `id != "0"` })
	h.until("the router to know how far it is", func() bool { return count(t, r.metrics.routed) == 5 })
	job, jobs := registry.NewJob(ep), registry.Jobs(h.reg)
	check(t, jobs.Put(t.Context(), job.ID, job))
	h.until("the replay to end", func() bool {
		stored, err := jobs.Get(job.ID)
		return err == nil && stored.State == registry.JobDone
	})
	if h.requireQueued(ep.Queue(), h.sent[1:]); count(t, r.metrics.filterErrors) != 0 {
		t.Error("another endpoint's filter was run, while routing waited")
	}
}

func count(t *testing.T, counter prometheus.Counter) float64 {
	reg := prometheus.NewRegistry()
	reg.MustRegister(counter)
	families, err := reg.Gather()
	check(t, err)
	return families[0].GetMetric()[0].GetCounter().GetValue()
}
