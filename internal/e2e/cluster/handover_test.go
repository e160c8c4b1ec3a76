package cluster

import (
	"fmt"
	"net/http"
	"testing"
	"time"

	"github.com/outrider-webhooks/outrider/internal/e2e/rig"
	"github.com/outrider-webhooks/outrider/internal/testenv"
)

func TestJoinsLeavesAndRollingRestartsKeepCapRateAndOrder(t *testing.T) {
	t.Parallel()
	const limit, rate = 2, 10
	c := newCluster(t)
	hubs := []*rig.Hub{c.hub(), c.hub()}
	leaf := c.leaf("eu")
	first := c.dispatcher("eu", leaf)

	// The slowest is still answering when its shard changes hands.
	var capped []*flow
	for i, took := range []time.Duration{0, 20 * time.Millisecond, 60 * time.Millisecond, 800 * time.Millisecond} {
		capped = append(capped, newFlow(t, hubs[i%2], fmt.Sprint("capped", i), 5, after(took),
			rig.Object{"region": "eu", "ordered": true, "max_concurrency": limit}))
	}
	paced := newFlow(t, hubs[0], "paced", 5, nil, rig.Object{"region": "eu", "ordered": true, "rate_limit": rate})
	flows, turn := append([]*flow{paced}, capped...), 0
	// Each change comes while every endpoint has a backlog.
	load := func() {
		turn++
		for i, f := range flows {
			before := f.sub.Count()
			f.send(hubs[turn%2], []int{12, 150, 60, 25, 3}[i])
			f.sub.Wait(before + 1)
		}
	}

	load()
	second := c.dispatcher("eu", c.direct("eu"))
	balanced(t, first, second)
	for _, p := range []*rig.Process{first, second, hubs[0].Process, hubs[1].Process} {
		load()
		p.Restart()
		p.WaitReady()
		balanced(t, first, second)
	}
	load()
	first.Stop()
	balanced(t, second)

	for _, f := range flows {
		f.arrivedOnce(hubs[0])
	}
	for _, f := range capped {
		if f.sub.Peak() > limit {
			t.Errorf("%s had %d requests at once, over its cap of %d", f.ep.Tenant, f.sub.Peak(), limit)
		}
	}
	// A busy machine can hold one request for each key between its start and its arrival.
	requests := paced.sub.Requests()
	for i, from := range requests {
		for n, to := range requests[i:] {
			if span := to.At.Sub(from.At); float64(n-paced.keys-1) > span.Seconds()*rate {
				t.Fatalf("%d requests came within %v, over the rate of %d a second", n+1, span, rate)
			}
		}
	}
}

func TestSurvivorsTakeOverFromAKilledHubAndDispatcher(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	doomedHub := c.hub()
	testenv.Eventually(t, "the first hub to route", func() bool { return doomedHub.Metric("outrider_router_active") == 1 })
	hub := c.hub()
	doomed := c.dispatcher("us", c.direct("us"))

	answer, release := held()
	f := newFlow(t, hub, "acme", 3, answer, rig.Object{"region": "us", "ordered": true, "timeout": "60s"})
	failing := newFlow(t, hub, "failing", 1, rig.Status(http.StatusInternalServerError), rig.Object{"region": "us", "retry_schedule": []string{"1h"}})
	failing.send(hub, 1)
	hub.WaitDelivery(failing.ep, "e0", "retrying")
	f.send(doomedHub, 30)
	f.sub.Wait(f.keys)

	doomed.Kill()
	doomedHub.Kill()
	doomedHub.HandOver(hub)
	release()
	f.send(hub, 30)
	c.dispatcher("us", c.direct("us"), "--consumer-idle", "1s")
	if repeats := f.arrived(hub); repeats != f.keys {
		t.Errorf("%d requests were repeated, and %d were in flight", repeats, f.keys)
	}
	testenv.Eventually(t, "idle endpoints to have no consumer", func() bool { return c.consumers() == 0 })
	if n := failing.sub.Count(); n != 1 {
		t.Errorf("a retry that is due in an hour was sent: %d requests", n)
	}
}

func TestRaisingTheReplicasGrowsEveryStream(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	single := c.hub("--replicas", "1")
	f := newFlow(t, single, "acme", 2, nil, rig.Object{"region": "us", "ordered": true})
	f.send(single, 10)
	single.Stop()
	want := len(c.streams(0)) + len(c.streams(1)) + len(c.streams(2))

	hub := c.hub()
	testenv.Eventually(t, "every server to have every stream", func() bool {
		return len(c.streams(0)) == want && len(c.streams(1)) == want && len(c.streams(2)) == want
	})
	c.dispatcher("us", c.direct("us"))
	f.arrivedOnce(hub)
}
