//go:build chaos

package chaos

import (
	"flag"
	"fmt"
	"net/http"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/outrider-webhooks/outrider/internal/lease"
)

var only = flag.String("faults", "", "run only the faults whose names match this expression")

type fault struct {
	name string
	// short puts it in the short form.
	short bool
	// clean says that no request may be repeated. Otherwise each one in flight may be, once.
	clean bool
	// within is the longest that an endpoint may stall, if there is a promise. The short form
	// ignores it, since it has to pass on a busy machine.
	within time.Duration
	// inject causes the fault, and ends it.
	inject func(*topology, *load)
}

// survive keeps a service down until the others have done its work.
func survive(how string, pick func(*topology) string) func(*topology, *load) {
	return func(top *topology, l *load) {
		service := pick(top)
		top.docker(how, service)
		l.flow(3)
		top.docker("start", service)
	}
}

// crash kills services that have no stand-in, and starts them again.
func crash(services ...string) func(*topology, *load) {
	return func(top *topology, _ *load) {
		top.docker("kill", services...)
		time.Sleep(time.Second)
		top.docker("start", services...)
	}
}

func roll(services ...string) func(*topology, *load) {
	return func(top *topology, l *load) {
		for _, service := range services {
			top.docker("restart --time 40", service)
			top.waitHealthy()
			l.flow(2)
		}
	}
}

func busiestIn(region string) func(*topology) string {
	return func(top *topology) string {
		return top.busiest("outrider_shards_owned", "dispatcher-"+region+"-1", "dispatcher-"+region+"-2")
	}
}

// leadingHub and otherHub each route a part of the tenants.
func leadingHub(top *topology) string {
	top.await(func() string {
		for _, hub := range hubs {
			if _, metrics := top.get(hub, "/metrics"); !strings.Contains(metrics, "\noutrider_router_shares 32\n") {
				return hub + " does not route half of the tenants"
			}
		}
		return ""
	})
	return top.busiest("outrider_router_active", hubs...)
}

func otherHub(top *topology) string { return hubs[1-slices.Index(hubs, leadingHub(top))] }

// freeze stops a process until the others have taken its lease, and then lets it run on.
func freeze(pick func(*topology) string) func(*topology, *load) {
	return func(top *topology, l *load) {
		service := pick(top)
		top.docker("pause", service)
		time.Sleep(lease.Time)
		l.flow(3)
		top.docker("unpause", service)
	}
}

func cutEdge(top *topology, _ *load) {
	top.docker("network disconnect "+top.name+"_uplink", "leaf-eu")
	top.await(func() string {
		for _, service := range dispatchers[:2] {
			if status, _ := top.get(service, "/readyz"); status != http.StatusServiceUnavailable {
				return service + " has not noticed the cut"
			}
		}
		return ""
	})
	time.Sleep(3 * time.Second)
	top.docker("network connect "+top.name+"_uplink", "leaf-eu")
}

// fillDisks ends as an operator would end it: by making room and restarting the servers.
func fillDisks(servers ...string) func(*topology, *load) {
	return func(top *topology, l *load) {
		refused := l.refused.Load()
		top.await(func() string {
			top.disks("fill", servers...)
			if status, _ := top.get(servers[0], "/healthz"); status == http.StatusOK {
				return servers[0] + " has not noticed its full disk"
			}
			if len(servers) == len(natsServers) && l.refused.Load() < refused+tenants {
				return "events are still accepted"
			}
			return ""
		})
		if len(servers) == 1 {
			l.flow(3)
		}
		top.disks("free", servers...)
		top.docker("restart --time 10", servers...)
	}
}

var faults = []fault{
	{name: "stop a dispatcher", clean: true, within: 2 * time.Second, inject: survive("stop --time 40", busiestIn("us"))},
	{name: "roll the dispatchers", short: true, clean: true, within: 2 * time.Second, inject: roll(dispatchers...)},
	{name: "roll the hubs and the relay", clean: true, inject: roll("hub-1", "hub-2", "relay")},
	{name: "kill a dispatcher (eu)", short: true, within: 15 * time.Second, inject: survive("kill", busiestIn("eu"))},
	{name: "kill a dispatcher (us)", within: 15 * time.Second, inject: survive("kill", busiestIn("us"))},
	{name: "freeze a dispatcher", within: 15 * time.Second, inject: freeze(busiestIn("us"))},
	{name: "kill the leading hub", within: 15 * time.Second, inject: survive("kill", leadingHub)},
	{name: "freeze the leading hub", inject: freeze(leadingHub)},
	{name: "kill another routing hub", short: true, within: 15 * time.Second, inject: survive("kill", otherHub)},
	{name: "freeze another routing hub", inject: freeze(otherHub)},
	{name: "kill the relay", short: true, inject: crash("relay")},
	{name: "kill the proxies", inject: crash(proxies...)},
	{name: "kill the leaf node", inject: crash("leaf-eu")},
	{name: "cut an edge off", short: true, inject: cutEdge},
	{name: "kill the NATS leader", short: true, inject: survive("kill", (*topology).natsLeader)},
	{name: "roll the NATS servers", inject: roll(natsServers...)},
	{name: "kill every NATS server", inject: crash(natsServers...)},
	{name: "fill one disk", inject: fillDisks("nats-3")},
	{name: "fill every disk", inject: fillDisks(natsServers...)},
}

func TestChaos(t *testing.T) {
	chosen, err := regexp.Compile(*only)
	check(t, err)
	top := newTopology(t)
	l := startLoad(top)
	checkIsolation(top)
	l.flow(3)

	const columns = "%-28s %9v %9v %10v %12v %9v\n"
	fmt.Printf(columns, "fault", "accepted", "delivered", "duplicated", "out of order", "stall")
	var sum tally
	report := func(f fault) {
		got := l.take()
		sum.duplicated, sum.disordered, sum.stall = sum.duplicated+got.duplicated, sum.disordered+got.disordered, max(sum.stall, got.stall)
		accepted, delivered := l.totals()
		fmt.Printf(columns, f.name, accepted, delivered, got.duplicated, got.disordered, got.stall.Round(100*time.Millisecond))
		judge(t, f, got)
	}
	report(fault{name: "none", clean: true})
	for _, f := range faults {
		if chosen.MatchString(f.name) && (f.short || !testing.Short()) {
			f.inject(top, l)
			top.waitHealthy()
			// The second wait is for what the first one's backlog kept queued.
			l.flow(1)
			l.flow(4)
			report(f)
		}
	}
	l.finish()
	report(fault{name: "drain", clean: true})
	accepted, delivered := l.totals()
	fmt.Printf(columns, "in all", accepted, delivered, sum.duplicated, sum.disordered, sum.stall.Round(100*time.Millisecond))
	if accepted != len(l.seen) {
		t.Errorf("%d events were accepted, and the subscriber saw %d", accepted, len(l.seen))
	}
	l.wide.report()
}

func judge(t *testing.T, f fault, got tally) {
	if got.disordered > 0 {
		t.Errorf("%s: %d events first arrived after a later one of their key", f.name, got.disordered)
	}
	if f.clean && got.duplicated > 0 {
		t.Errorf("%s: %d requests were repeated, want none", f.name, got.duplicated)
	}
	for key, n := range got.repeats {
		if n > 1 {
			t.Errorf("%s: key %d of %s had %d repeats, and at most one request in flight", f.name, key[1], tenant(key[0]), n)
		}
	}
	if f.within > 0 && got.stall > f.within && !testing.Short() {
		t.Errorf("%s: an endpoint stalled for %v, over the promised %v", f.name, got.stall, f.within)
	}
}

// checkIsolation runs while deliveries succeed. Each refusal has its counterpart that connects.
func checkIsolation(top *topology) {
	subscriber := top.address("subscriber", "outside") + ":8080"
	nats, leaf := top.address("nats-1", "uplink")+":4222", top.address("leaf-eu", "edge-eu")+":4222"
	for _, way := range []struct {
		from, to, addr string
		open           bool
	}{
		{"egress-eu", "the subscriber", subscriber, true},
		{"dispatcher-eu-1", "the subscriber", subscriber, false},
		{"dispatcher-us-1", "the subscriber", subscriber, false},
		{"dispatcher-us-1", "NATS", nats, true},
		{"egress-us", "NATS", nats, false},
		{"dispatcher-eu-1", "the leaf node", leaf, true},
		{"egress-eu", "the leaf node", leaf, false},
	} {
		open := top.canDial(way.from, way.addr)
		fmt.Printf("%-16s to %-15s %s\n", way.from, way.to, map[bool]string{true: "connects", false: "fails"}[open])
		if open != way.open {
			top.t.Errorf("a connection from %s to %s: open is %v, want %v", way.from, way.to, open, way.open)
		}
	}
}
