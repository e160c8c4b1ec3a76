package router

import (
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/outrider-webhooks/outrider/internal/broker/brokertest"
	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/registry"
)

func (h *hub) endpointsOf(tenant string, n int, change func(*model.Endpoint)) []*model.Endpoint {
	eps := make([]*model.Endpoint, n)
	for i := range eps {
		eps[i] = h.endpoint(func(ep *model.Endpoint) {
			ep.Tenant = tenant
			if change != nil {
				change(ep)
			}
		})
	}
	return eps
}

func (h *hub) limit(tenant string, limits registry.TenantLimits) {
	check(h, h.reg.Tenants().Put(h.Context(), tenant, &registry.Tenant{ID: tenant, Limits: limits}))
}

func (h *hub) routing() model.Routing {
	routing, err := h.b.Routing.Get(h.Context())
	check(h, err)
	return routing.Routing
}

// awaitLag waits until the routers have seen every event, and a tenant is behind for a cause.
func (h *hub) awaitLag(tenant string, cause model.LagCause) (lag model.Lag) {
	h.Helper()
	h.until(fmt.Sprint(tenant, " alone to be behind for ", cause), func() bool {
		routing := h.routing()
		if len(routing.Behind) != 1 || routing.Through(model.AllShares) < slices.Max(h.sent) {
			return false
		}
		lag = routing.Behind[0]
		return lag.Tenant == tenant && lag.Cause == cause
	})
	return lag
}

func TestQuietTenantPassesOneWithMuchToRoute(t *testing.T) {
	slow := "[0,1,2,3,4,5,6,7,8,9].all(a, [0,1,2,3,4,5,6,7,8,9].all(b, a + b >= 0))"
	for name, c := range map[string]struct {
		events int
		change func(*model.Endpoint)
	}{
		"deliveries": {600, nil},
		"filters":    {150, func(ep *model.Endpoint) { ep.Filter = slow }},
	} {
		t.Run(name, func(t *testing.T) {
			h := newHub(t)
			heavy := h.endpointsOf("heavy", 50, c.change)
			quietEndpoint := h.endpointsOf("quiet", 1, nil)[0]
			first := h.sendAs("heavy", c.events, 0)
			last := h.sendAs("quiet", 1, 0)
			h.router(Config{})
			h.waitRouted()
			h.requireQueued(heavy[0].Queue(), first)
			h.requireQueued(quietEndpoint.Queue(), last)

			var order []string
			ctx, stop := context.WithCancel(t.Context())
			defer stop()
			_ = h.b.Log.FollowRoutes(ctx, 1, func(pages []model.Page[model.Route]) error {
				for _, page := range pages {
					for _, route := range page.Records {
						order = append(order, route.Tenant)
					}
				}
				if len(order) > c.events {
					stop()
				}
				return nil
			})
			if at := slices.Index(order, "quiet"); at == c.events {
				t.Errorf("the quiet tenant's event waited for all %d of the other's", at)
			}
		})
	}
}

func TestLimitedTenantFallsBehindAloneAndCatchesUpInOrder(t *testing.T) {
	h := newHub(t)
	limited, other := h.endpointsOf("limited", 1, nil)[0], h.endpointsOf("other", 1, nil)[0]
	h.limit("limited", registry.TenantLimits{EventsPerSecond: 0.001})
	stop := h.router(Config{Payloads: -1, Watch: 10 * time.Millisecond})
	var waiting, passing []uint64
	// They are too many for memory, and some lie close together in the stream and some far apart.
	for i := range 12 {
		waiting = append(waiting, h.sendAs("limited", 8, 100<<10)...)
		passing = append(passing, h.sendAs("other", 1+i%2*rangeGap, 0)...)
	}
	if lag := h.awaitLag("limited", model.LagRate); lag.From != waiting[1] || int(lag.Events) != len(waiting)-1 {
		t.Errorf("the lag is %+v, want all but the first of %v", lag, waiting)
	}
	h.requireQueued(limited.Queue(), waiting[:1])
	h.requireQueued(other.Queue(), passing)

	// First the same router reads them again, and then the next one does.
	h.limit("limited", registry.TenantLimits{})
	h.waitRouted()
	h.limit("limited", registry.TenantLimits{EventsPerSecond: 0.001})
	waiting = append(waiting, h.sendAs("limited", 30, 0)...)
	passing = append(passing, h.sendAs("other", 3, 0)...)
	h.awaitLag("limited", model.LagRate)
	stop()
	waiting = append(waiting, h.sendAs("limited", 3, 0)...)
	h.limit("limited", registry.TenantLimits{})
	h.router(Config{})
	h.waitRouted()
	h.requireQueued(limited.Queue(), waiting)
	h.requireQueued(other.Queue(), passing)
}

func TestTenantWaitsAtItsQueuedBytesUntilItsBacklogGoes(t *testing.T) {
	h := newHub(t)
	full := h.endpointsOf("acme", 1, nil)[0]
	h.limit("acme", registry.TenantLimits{QueuedBytes: 50 << 10})
	h.router(Config{})
	sent := h.sendAs("acme", 8, 10<<10)
	h.awaitLag("acme", model.LagQueuedBytes)
	h.requireQueued(full.Queue(), sent[:5])

	next := h.endpointsOf("acme", 1, nil)[0]
	check(t, h.reg.Delete(t.Context(), full.ID))
	h.waitRouted()
	h.requireQueued(next.Queue(), sent[5:])
}

func TestLimitedTenantsCannotFillAShare(t *testing.T) {
	h := newHub(t)
	var names []string
	for i := 0; len(names) <= maxWaiting+1; i++ {
		if name := fmt.Sprint("tenant", i); model.ShareOf(name) == 0 {
			names = append(names, name)
		}
	}
	for _, name := range names[1:] {
		h.limit(name, registry.TenantLimits{EventsPerSecond: 0.001})
		h.sendAs(name, 2, 0)
	}
	free := h.endpointsOf(names[0], 1, nil)[0]
	sent := h.sendAs(names[0], 1, 0)
	h.router(Config{})
	h.until("the tenant with no limit to be routed", func() bool {
		routing := h.routing()
		return routing.Routed()(names[0], sent[0])
	})
	h.requireQueued(free.Queue(), sent)
}

func TestHubsShareTheTenantsAndTakeOverMidway(t *testing.T) {
	h := newHub(t)
	// A filter that is slow, on many endpoints, spreads each of this tenant's events over several rounds.
	digits := "[" + strings.Repeat("1,", 20) + "1]"
	endpoints := map[string][]*model.Endpoint{
		"wide": h.endpointsOf("wide", 200, func(ep *model.Endpoint) { ep.Filter = digits + ".all(a, " + digits + ".all(b, a == b))" }),
	}
	for i := range 20 {
		name := fmt.Sprint("tenant", i)
		endpoints[name] = h.endpointsOf(name, 2, nil)
	}
	// A crashed hub comes back under its id, so nobody has to wait for its leases to run out.
	start := func(id string) (stop, crash func()) {
		b := h.server.Connect()
		stop = h.run(New(b, h.registry(b), Config{ID: id, Log: quiet}).Run)
		return stop, func() {
			b.Close()
			go stop()
		}
	}
	type running struct{ stop, crash func() }
	hubs := make([]running, 3)
	for i := range hubs {
		hubs[i].stop, hubs[i].crash = start(fmt.Sprint("hub", i))
	}
	h.until("three hubs to route", func() bool {
		routers := map[string]bool{}
		for _, share := range h.routing().Shares {
			routers[share.Router] = true
		}
		return len(routers) == 3 && !routers[""]
	})

	random := rand.New(rand.NewPCG(18, 18))
	sent := map[string][]uint64{}
	for step := range 9 {
		for tenant := range endpoints {
			sent[tenant] = append(sent[tenant], h.sendAs(tenant, 2, 0)...)
		}
		time.Sleep(time.Duration(random.IntN(150)) * time.Millisecond) // varies where the hub is cut off
		i := step % len(hubs)
		if step%4 == 3 {
			hubs[i].stop()
		} else {
			hubs[i].crash()
		}
		hubs[i].stop, hubs[i].crash = start(fmt.Sprint("hub", i))
	}
	h.waitRouted()
	for tenant, eps := range endpoints {
		for _, ep := range eps[:min(len(eps), 60)] {
			if got := brokertest.Waiting(t, h.b, ep.Queue()); !slices.Equal(got, sent[tenant]) {
				t.Fatalf("an endpoint of %s waits for %v, want %v", tenant, got, sent[tenant])
			}
		}
	}
	h.until("the earlier writers to leave the record", func() bool { return len(h.routing().Writers) <= len(hubs) })
}
