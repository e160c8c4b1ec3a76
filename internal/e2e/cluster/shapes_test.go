package cluster

import (
	"encoding/json"
	"slices"
	"testing"

	"github.com/outrider-webhooks/outrider/internal/e2e/rig"
	"github.com/outrider-webhooks/outrider/internal/testenv"
)

func TestTransformsBatchesAndPollingOnAnEdge(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	hubs := []*rig.Hub{c.hub(), c.hub()}
	edge := c.dispatcher("eu", c.leaf("eu"))
	const events = 60

	batched := newFlow(t, hubs[0], "batched", 1, nil, rig.Object{
		"region": "eu", "ordered": true, "transform": "data.n", "batch": rig.Object{"max_events": 10, "max_wait": "50ms"},
	})
	polled := &flow{t: t, keys: 1, ep: hubs[0].Endpoint("polled", "", rig.Object{"mode": "poll", "region": "eu", "ordered": true, "transform": "data.n"})}

	var pulled []int
	for round := 1; round <= 2; round++ {
		batched.send(hubs[0], events/2)
		polled.send(hubs[0], events/2)
		if round == 2 {
			edge.Kill()
			edge.Restart()
			edge.WaitReady()
		}
		// One hub hands a delivery out, and the other takes its acknowledgement.
		testenv.Drains(t, "the events to be pulled", func() int {
			r, err := hubs[0].Try("POST", polled.ep.Path+"/pull?wait=2s", nil, nil)
			check(t, err)
			for _, item := range r.JSON.List("items") {
				var n int
				check(t, json.Unmarshal([]byte(item.String("body")), &n))
				pulled = append(pulled, n)
				hubs[1].Do(200, "POST", polled.ep.Path+"/ack", rig.Object{"receipts": []string{item.String("receipt")}})
			}
			return polled.sent - len(slices.Compact(slices.Clone(pulled)))
		})
	}

	var pushed []int
	testenv.Drains(t, "the batches to arrive", func() int {
		pushed = nil
		for _, r := range batched.sub.Requests() {
			var numbers []int
			check(t, json.Unmarshal(r.Body, &numbers))
			pushed = append(pushed, slices.DeleteFunc(numbers, func(n int) bool { return slices.Contains(pushed, n) })...)
		}
		return events - len(pushed)
	})
	for _, got := range [][]int{pushed, slices.Compact(pulled)} {
		if len(got) != events || !slices.IsSorted(got) {
			t.Error("the events came as", got)
		}
	}
	if n := batched.sub.Count(); n >= events {
		t.Errorf("%d events took %d requests", events, n)
	}
}
