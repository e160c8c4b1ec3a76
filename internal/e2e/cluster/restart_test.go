package cluster

import (
	"context"
	"flag"
	"fmt"
	"math/rand/v2"
	"net/http"
	"sync"
	"testing"
	"time"

	"github.com/outrider-webhooks/outrider/internal/e2e/rig"
	"github.com/outrider-webhooks/outrider/internal/testenv"
)

var (
	restarts    = flag.Int("restarts", 3, "how many times TestRoutingSurvivesServerRestarts restarts a NATS server")
	restartSeed = flag.Uint64("restart-seed", 1, "chooses which servers TestRoutingSurvivesServerRestarts restarts, and when")
)

const (
	// stallLimit is how long delivery may stand still.
	stallLimit = 60 * time.Second
	// Each producer posts one batch in each interval, which is 150 events a second.
	producerBatch    = 3
	producerInterval = 20 * time.Millisecond
)

// Restarting a NATS server may pause delivery, but must neither end it nor lose an event. The faults
// that this finds depend on timing and can take dozens of restarts, which need a longer timeout:
//
//	go test ./internal/e2e/cluster -v -run TestRoutingSurvivesServerRestarts -timeout 2h -restarts 300
func TestRoutingSurvivesServerRestarts(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	hubs := []*rig.Hub{c.hub(), c.hub()}
	c.dispatcher("us", c.direct("us"))
	load := &traffic{t: t, arrived: map[string]bool{}}
	sub := rig.NewSubscriber(t, load.receive)
	hubs[0].Endpoint("acme", sub.URL, rig.Object{"region": "us"})

	ctx, cancel := context.WithCancel(t.Context())
	var producers sync.WaitGroup
	stopProducers := func() {
		cancel()
		producers.Wait()
	}
	defer stopProducers()
	for _, hub := range hubs {
		producers.Go(func() { load.produce(ctx, hub, "acme") })
	}

	random := rand.New(rand.NewPCG(*restartSeed, 0))
	load.waitForNewEvents("before the first restart")
	for n := 1; n <= *restarts; n++ {
		i := random.IntN(len(c.servers))
		downtime := time.Duration(random.Int64N(int64(time.Second)))
		began := time.Now()
		c.restart(i, downtime)
		load.waitForNewEvents(fmt.Sprint("after restart ", n))
		t.Logf("restart %d: %s was down for %v, and new events arrived %v after it stopped",
			n, c.servers[i].Name(), downtime.Round(time.Millisecond), time.Since(began).Round(time.Millisecond))
	}

	stopProducers()
	load.waitFor(load.acceptedCount(), "at the end")
	t.Logf("%d events were accepted, and %d requests arrived", load.acceptedCount(), sub.Count())
}

// restart stops a server, and starts it again after downtime.
func (c *cluster) restart(i int, downtime time.Duration) {
	name := c.servers[i].Name()
	c.stop(name)
	time.Sleep(downtime)
	c.servers[i] = c.launch(name)
}

// traffic is a steady load of events for one endpoint, and the record of which have arrived.
type traffic struct {
	t testing.TB

	mu       sync.Mutex      // guards the rest
	accepted []string        // webhook ids, in the order of the hubs' answers
	arrived  map[string]bool // by webhook id
	complete int             // every event in accepted[:complete] has arrived
}

// receive is the subscriber's handler.
func (tr *traffic) receive(_ http.ResponseWriter, r *http.Request) {
	tr.mu.Lock()
	defer tr.mu.Unlock()
	tr.arrived[r.Header.Get("Webhook-Id")] = true
}

// produce posts events until ctx ends. After a 503 it posts the same batch again, as any producer would.
func (tr *traffic) produce(ctx context.Context, hub *rig.Hub, tenant string) {
	ticker := time.NewTicker(producerInterval)
	defer ticker.Stop()
	var batch []rig.Object
	for {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
		for len(batch) < producerBatch {
			batch = append(batch, hub.Event(nil))
		}
		r, err := hub.TryPost(tenant, batch)
		if r.Status == http.StatusServiceUnavailable {
			continue
		}
		if err != nil || r.Status >= 300 {
			tr.t.Errorf("post events: status %d, error %v: %s", r.Status, err, r.Body)
			return
		}
		tr.mu.Lock()
		for _, event := range r.JSON.List("items") {
			tr.accepted = append(tr.accepted, event.String("webhook_id"))
		}
		tr.mu.Unlock()
		batch = nil
	}
}

func (tr *traffic) acceptedCount() int {
	tr.mu.Lock()
	defer tr.mu.Unlock()
	return len(tr.accepted)
}

// waitForNewEvents waits until 100 more events have been accepted, and they and all earlier ones
// have arrived. Events that were already queued would arrive even if routing had stopped.
func (tr *traffic) waitForNewEvents(when string) {
	tr.t.Helper()
	tr.waitFor(tr.acceptedCount()+100, when)
}

// waitFor waits until the first n accepted events have arrived. It fails the test if the oldest
// missing event stays the same for stallLimit.
func (tr *traffic) waitFor(n int, when string) {
	tr.t.Helper()
	progressed := time.Now()
	previous := 0
	testenv.Drains(tr.t, "events to arrive "+when, func() int {
		complete := tr.completeCount()
		if complete > previous {
			previous = complete
			progressed = time.Now()
		}
		if time.Since(progressed) > stallLimit {
			tr.t.Fatalf("delivery stood still for %v %s, having reached event %d of the %d accepted",
				stallLimit, when, complete, tr.acceptedCount())
		}
		return max(n-complete, 0)
	})
}

// completeCount is how many accepted events precede the oldest one that has not arrived.
func (tr *traffic) completeCount() int {
	tr.mu.Lock()
	defer tr.mu.Unlock()
	for tr.complete < len(tr.accepted) && tr.arrived[tr.accepted[tr.complete]] {
		tr.complete++
	}
	return tr.complete
}
