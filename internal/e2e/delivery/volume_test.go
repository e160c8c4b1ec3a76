package delivery

import (
	"net/http"
	"net/http/httptest"
	"runtime/debug"
	"slices"
	"strconv"
	"sync/atomic"
	"testing"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/outrider-webhooks/outrider/internal/broker"
	"github.com/outrider-webhooks/outrider/internal/e2e/rig"
)

// The first quarter of the events is a burst at a subscriber that does not answer yet.
func TestEachOfManyEventsIsOneRequest(t *testing.T) {
	t.Parallel()
	total := 100_000
	if info, ok := debug.ReadBuildInfo(); ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}) {
		total = 8000
	}
	addr := freeAddr(t)
	s := newScene(t, rig.Serve(t, "--log-successes", "0", "--nats-listen", addr, "--nats-password", "password-for-tests"))
	var (
		requests   atomic.Int64
		seen       = make([]atomic.Int32, total+1) // by sequence
		held, open = gate(200)
	)
	sub := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		seq, _ := strconv.Atoi(r.Header.Get("Outrider-Sequence")) // a bad one leaves a gap
		seen[min(seq, total)].Add(1)
		requests.Add(1)
		held(w, r)
	}))
	defer sub.Close()
	defer open()
	ep := s.endpoint(sub.URL, obj{"max_concurrency": 32, "timeout": "60s"})

	for range total / 4 / 1000 {
		s.burst(1000, nil)
	}
	s.waitField(ep, "backlog", strconv.Itoa(total/4))
	s.until("the cap to be reached", func() bool { return requests.Load() >= 32 })
	nc, err := nats.Connect(addr, nats.UserInfo("outrider", "password-for-tests"))
	check(t, err)
	defer nc.Close()
	js, err := jetstream.New(nc)
	check(t, err)
	stream, err := js.Stream(t.Context(), string(broker.Queue{Region: "default", Shard: broker.ShardFor(ep.ID)}.Stream()))
	check(t, err)
	pulled := 0
	for consumer := range stream.ListConsumers(t.Context()).Info() {
		pulled += consumer.NumAckPending
	}
	if pulled < 32 || pulled > 3*32 {
		t.Errorf("%d deliveries are pulled for 32 requests in flight", pulled)
	}

	open()
	for range total / 4 * 3 / 1000 {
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
