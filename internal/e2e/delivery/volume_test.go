package delivery

import (
	"net/http"
	"net/http/httptest"
	"runtime/debug"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/outrider-webhooks/outrider/internal/broker/brokertest"
	"github.com/outrider-webhooks/outrider/internal/e2e/rig"
	"github.com/outrider-webhooks/outrider/internal/model"
)

// A burst meets a subscriber that answers a fifth of it at a time, and stalls in between. What the
// dispatcher has pulled is what it holds in memory, and must not grow with the backlog. The rest
// of the events then flow freely.
func TestEachOfManyEventsIsOneRequest(t *testing.T) {
	t.Parallel()
	burst, total := 25_000, 100_000
	if info, ok := debug.ReadBuildInfo(); ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}) {
		burst, total = 5000, 8000
	}
	const (
		concurrency = 32
		// Those in flight, those being recorded, and the longest read-ahead that a quick spell allows.
		mostPulled = 16 * concurrency
	)
	addr := rig.FreeAddr(t)
	s := newScene(t, rig.Serve(t, "--log-successes", "0", "--nats-listen", addr, "--nats-password", "password-for-tests"))
	var (
		requests atomic.Int64
		seen     = make([]atomic.Int32, total+1) // by sequence
		answers  = make(chan struct{}, burst)    // each lets one request be answered
	)
	sub := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		seq, _ := strconv.Atoi(r.Header.Get("Outrider-Sequence")) // a bad one leaves a gap
		seen[min(seq, total)].Add(1)
		requests.Add(1)
		<-answers
	}))
	defer sub.Close()
	open := sync.OnceFunc(func() { close(answers) })
	defer open()
	ep := s.endpoint(sub.URL, obj{"max_concurrency": concurrency, "timeout": "60s"})

	for range burst / 1000 {
		s.burst(1000, nil)
	}
	nc, err := nats.Connect(addr, nats.UserInfo("outrider", "password-for-tests"))
	check(t, err)
	defer nc.Close()
	js, err := jetstream.New(nc)
	check(t, err)
	for answered := 0; answered < burst; answered += burst / 5 {
		s.waitField(ep, "backlog", strconv.Itoa(burst-answered))
		s.until("the cap to be reached", func() bool { return requests.Load() >= int64(answered+concurrency) })
		stream, err := js.Stream(t.Context(), string(brokertest.QueuesStream(model.Queue{Region: "default", Shard: model.ShardFor(ep.ID)})))
		check(t, err)
		pulled := 0
		for consumer := range stream.ListConsumers(t.Context()).Info() {
			pulled += consumer.NumAckPending
		}
		if pulled < concurrency || pulled > mostPulled {
			t.Errorf("%d of %d queued deliveries are pulled for %d requests in flight", pulled, burst-answered, concurrency)
		}
		s.equal("requests", requests.Load(), answered+concurrency)
		for range burst / 5 {
			answers <- struct{}{}
		}
	}

	open()
	for range (total - burst) / 1000 {
		s.burst(1000, nil)
	}
	for n := 0; n <= total; n += 1000 {
		s.until("more requests", func() bool { return requests.Load() >= int64(n) })
	}
	s.waitField(ep, "backlog", "0")
	s.equal("requests", requests.Load(), total)
	s.until("each attempt to be counted", func() bool { return int(s.hub.Metric("outrider_attempts_total")) == total })
	for seq := 1; seq <= total && !t.Failed(); seq++ {
		if n := seen[seq].Load(); n != 1 {
			t.Errorf("event %d was sent %d times", seq, n)
		}
	}
}
