package cluster

import (
	"net/http"
	"testing"
	"time"

	"github.com/outrider-webhooks/outrider/internal/e2e/rig"
	"github.com/outrider-webhooks/outrider/internal/testenv"
)

func TestEndpointMovesWithItsBacklogAndItsRetries(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	hub := c.hub()
	eu, us := c.dispatcher("eu", c.leaf("eu")), c.dispatcher("us", c.direct("us"))
	f := newFlow(t, hub, "acme", 4, after(20*time.Millisecond), rig.Object{"region": "eu", "ordered": true, "max_concurrency": 2})
	failing := newFlow(t, hub, "failing", 1, rig.Status(http.StatusInternalServerError), rig.Object{"region": "eu", "retry_schedule": []string{"1h"}})
	failing.send(hub, 1)
	delivery := hub.WaitDelivery(failing.ep, "e0", "retrying")

	// It goes there and back, while events keep coming.
	for _, to := range []struct {
		region     string
		dispatcher *rig.Process
	}{{"us", us}, {"eu", eu}} {
		before, attempts := f.sub.Count(), to.dispatcher.Metric("outrider_attempts_total")
		f.send(hub, 220)
		f.sub.Wait(before + 1)
		hub.Do(http.StatusOK, http.MethodPatch, f.ep.Path, rig.Object{"region": to.region})
		f.send(hub, 10)
		testenv.Eventually(t, "region "+to.region+" to send", func() bool {
			f.send(hub, 1)
			return to.dispatcher.Metric("outrider_attempts_total") > attempts
		})
		if to.region == "us" {
			hub.Do(http.StatusOK, http.MethodPatch, failing.ep.Path, rig.Object{"region": to.region})
		}
	}
	f.sub.Answer(nil)
	f.arrivedOnce(hub)
	if f.sub.Peak() > 2 {
		t.Errorf("%d requests at once, over the cap of 2", f.sub.Peak())
	}

	testenv.Eventually(t, "the retry to have moved", func() bool {
		return regionStatus(hub, "us").Int("backlog") == 1 && regionStatus(hub, "eu").Int("backlog") == 0 && regionStatus(hub, "us").Int("endpoints") == 1
	})
	if n := failing.sub.Count(); n != 1 {
		t.Fatalf("a retry that is due in an hour was sent: %d requests", n)
	}
	failing.sub.Answer(nil)
	path := rig.T("failing") + "/deliveries/" + delivery.String("id")
	hub.Do(http.StatusAccepted, http.MethodPost, path+"/retry", nil)
	hub.WaitDelivery(failing.ep, "e0", "delivered")
	if last := hub.List(path + "/attempts")[0]; last.Int("number") != 2 || last.String("region") != "us" {
		t.Errorf("the last attempt is %v, want number 2 from us", last)
	}
}

func TestRegionWithWorkAndNoDispatcherIsReported(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	hub := c.hub()
	c.dispatcher("us", c.direct("us"))
	pager := rig.NewSubscriber(t, nil)
	hub.Endpoint("_system", pager.URL, rig.Object{"region": "us", "event_types": []string{"outrider.region.unserved"}})
	f := newFlow(t, hub, "acme", 2, nil, rig.Object{"region": "eu", "ordered": true})
	f.send(hub, 10)

	if alert := pager.Wait(1)[0].Event(); alert.Object("data").String("region") != "eu" {
		t.Errorf("the alert is %v", alert)
	}
	if eu := regionStatus(hub, "eu"); eu["unserved"] != true || eu.Int("backlog") != 10 {
		t.Errorf("the status of eu is %v", eu)
	}
	c.dispatcher("eu", c.direct("eu"))
	f.arrivedOnce(hub)
	if eu := regionStatus(hub, "eu"); eu["unserved"] != false || pager.Count() != 1 {
		t.Errorf("the status of eu is %v, after %d alerts", eu, pager.Count())
	}
}

func TestCutEdgeJournalsItsResultsAndSendsNothingAgain(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	hub := c.hub()
	// One edge sees its connection drop. The other stays connected to a leaf node that has lost the hub.
	type edge struct {
		region     string
		via        access
		dispatcher *rig.Process
		flow       *flow
	}
	edges := []*edge{{region: "eu", via: c.leaf("eu")}, {region: "us", via: c.overLink("us")}}
	for _, e := range edges {
		e.dispatcher = c.dispatcher(e.region, e.via)
		e.flow = newFlow(t, hub, "in-"+e.region, 4, nil, rig.Object{"region": e.region, "ordered": true, "timeout": "60s"})
	}
	for _, crash := range []bool{false, true} {
		answer, release := held()
		for _, e := range edges {
			e.flow.sub.Answer(answer)
			before := e.flow.sent
			e.flow.send(hub, 20)
			e.flow.sub.Wait(before + e.flow.keys)
			e.via.link.cut()
		}
		release()
		for _, e := range edges {
			testenv.Eventually(t, "the results to be in the journal", func() bool {
				return e.dispatcher.Metric("outrider_journal_results") == float64(e.flow.keys)
			})
			if crash {
				e.dispatcher.Kill()
				e.dispatcher.Restart()
			}
			testenv.Eventually(t, "the edge to say that it is not ready", func() bool {
				status, _ := e.dispatcher.Get("/readyz")
				return status == http.StatusServiceUnavailable
			})
			e.flow.send(hub, 4)
		}
		for _, e := range edges {
			e.via.link.reconnect()
		}
		for _, e := range edges {
			e.flow.arrivedOnce(hub)
			testenv.Eventually(t, "the journal to be empty", func() bool { return e.dispatcher.Metric("outrider_journal_results") == 0 })
			testenv.Eventually(t, "every attempt to be on record", func() bool {
				return len(hub.List(rig.T(e.flow.ep.Tenant)+"/deliveries?status=delivered")) == e.flow.sent
			})
		}
	}
}
