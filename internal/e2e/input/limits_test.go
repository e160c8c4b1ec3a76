package input

import (
	"bytes"
	"fmt"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/outrider-webhooks/outrider/internal/e2e/rig"
	"github.com/outrider-webhooks/outrider/internal/testenv"
)

const mib = 1 << 20

// spaces is a body with no end.
type spaces struct{ read atomic.Int64 }

func (s *spaces) Read(p []byte) (int, error) {
	s.read.Add(int64(len(p)))
	return copy(p, bytes.Repeat([]byte{' '}, len(p))), nil
}

func fullBatch(prefix string, size int) string {
	events := make([]string, 16)
	for i := range events {
		events[i] = eventOf(fmt.Sprint(prefix, i), mib)
	}
	events[0] = eventOf(prefix, mib+size-len(batchOf(events...)))
	return batchOf(events...)
}

func TestLimitsOnEvents(t *testing.T) {
	t.Parallel()
	run := cases(t, serve(t))

	run("size", func(t *testing.T, hub *rig.Hub, tenant string) {
		sub := rig.NewSubscriber(t, nil)
		hub.Endpoint(tenant, sub.URL, rig.Object{"format": "binary", "ordered": true})
		// Stored, these bytes grow by a third.
		raw := strings.Repeat("\xff", mib)
		post(hub, tenant, binary("raw", "application/octet-stream"), raw).is(t, 202)
		post(hub, tenant, as(structured), eventOf("whole", mib)).is(t, 202)
		post(hub, tenant, as(batched), batchOf(eventOf("member", mib))).is(t, 202)
		stream(hub, tenant, as(structured), strings.NewReader(eventOf("chunked", mib)), -1).is(t, 202)

		stream(hub, tenant, binary("over", "application/octet-stream"), strings.NewReader(raw+"."), mib+1).is(t, 413, "1048576 bytes")
		stream(hub, tenant, as(structured), strings.NewReader(eventOf("over", mib+1)), mib+1).is(t, 413, "1048576 bytes")
		stream(hub, tenant, as(structured), strings.NewReader(eventOf("over", mib+1)), -1).is(t, 413, "1048576 bytes")
		post(hub, tenant, as(batched), batchOf(event("fine", "1"), eventOf("over", mib+1))).is(t, 413, "[1]", "1048576 bytes")
		if got := sub.Wait(4)[0].Body; string(got) != raw {
			t.Errorf("the largest data arrived changed, as %d bytes", len(got))
		}
		if stored := hub.List(rig.T(tenant) + "/events"); len(stored) != 4 {
			t.Errorf("%d events are stored, want the 4 that were accepted", len(stored))
		}
	})

	run("depth", func(t *testing.T, hub *rig.Hub, tenant string) {
		nested := func(n int) string { return strings.Repeat("[", n) + strings.Repeat("]", n) }
		post(hub, tenant, as(structured), event("a", nested(200))).is(t, 202)
		post(hub, tenant, binary("b", "application/json"), nested(200)).is(t, 202)
		post(hub, tenant, as(batched), batchOf(event("c", nested(200)))).is(t, 202)
		for _, n := range []int{201, 500_000} {
			post(hub, tenant, as(structured), event("over", nested(n))).is(t, 400, "200 levels")
			post(hub, tenant, binary("over", "application/json"), nested(n)).is(t, 400, "200 levels")
			post(hub, tenant, as(batched), batchOf(event("over", nested(n)))).is(t, 400, "200 levels")
		}
	})

	run("batch count", func(t *testing.T, hub *rig.Hub, tenant string) {
		events := make([]string, 1001)
		for i := range events {
			events[i] = event(strconv.Itoa(i), "1")
		}
		post(hub, tenant, as(batched), batchOf(events...)).is(t, 413, "1000 events")
		accepted := post(hub, tenant, as(batched), batchOf(events[:1000]...)).is(t, 202)
		if len(accepted.JSON.List("items")) != 1000 || bytes.Contains(accepted.Body, []byte("true")) {
			t.Error("want 1000 new events: the refused batch must have stored none")
		}
	})

	run("batch size", func(t *testing.T, hub *rig.Hub, tenant string) {
		post(hub, tenant, as(batched), fullBatch("a", 16*mib)).is(t, 202)
		for _, size := range []int64{16*mib + 1, -1} {
			stream(hub, tenant, as(batched), strings.NewReader(fullBatch("b", 16*mib+1)), size).is(t, 413, "16777216 bytes")
		}
	})

	run("bodies without end", func(t *testing.T, hub *rig.Hub, tenant string) {
		var wg sync.WaitGroup
		for _, size := range []int64{1 << 40, -1, -1, -1, -1, -1} {
			wg.Go(func() {
				body := new(spaces)
				// A client that is still writing may see the connection close before it sees the answer.
				if a := stream(hub, tenant, as(batched), body, size); size > 0 || a.err == nil && a.Status != http.StatusServiceUnavailable {
					a.is(t, 413, "16777216 bytes")
				}
				if n := body.read.Load(); n > 128*mib {
					t.Errorf("the hub took %d MiB of one body", n/mib)
				}
			})
		}
		wg.Wait()
		post(hub, tenant, as(structured), event("after", "1")).is(t, 202)
	})

	run("tenant name", func(t *testing.T, hub *rig.Hub, _ string) {
		post(hub, strings.Repeat("a", 128), as(structured), event("1", "1")).is(t, 202)
		post(hub, strings.Repeat("a", 129), as(structured), event("1", "1")).is(t, 400, "128")
	})
}

func TestLimitsOnEndpoints(t *testing.T) {
	t.Parallel()
	run := cases(t, serve(t, "--max-backlog", "3"))

	run("count", func(t *testing.T, hub *rig.Hub, tenant string) {
		sub, path := rig.NewSubscriber(t, nil), rig.T(tenant)+"/endpoints"
		var last rig.Endpoint
		for range 1000 {
			last = hub.Endpoint(tenant, sub.URL, nil)
		}
		try(hub, "POST", path, nil, rig.Object{"url": sub.URL}).is(t, 409, "1000")
		if page := hub.Do(200, "GET", path+"?limit=1000", nil); len(page.List("items")) != 1000 || page["next_cursor"] != nil {
			t.Errorf("the one full page has %d items and the cursor %v", len(page.List("items")), page["next_cursor"])
		}
		try(hub, "GET", path+"?limit=1001", nil, nil).is(t, 422, "1000")
		hub.Endpoint(tenant+"-other", sub.URL, nil)
		hub.Do(204, "DELETE", last.Path, nil)
		hub.Endpoint(tenant, sub.URL, nil)
	})

	run("timeout", func(t *testing.T, hub *rig.Hub, tenant string) {
		url := rig.NewSubscriber(t, nil).URL
		hub.Endpoint(tenant, url, rig.Object{"timeout": "60s"})
		try(hub, "POST", rig.T(tenant)+"/endpoints", nil, rig.Object{"url": url, "timeout": "60001ms"}).is(t, 422, "timeout")
	})

	run("backlog", func(t *testing.T, hub *rig.Hub, tenant string) {
		sub := rig.NewSubscriber(t, nil)
		ep := hub.Endpoint(tenant, sub.URL, nil)
		hub.Do(200, "POST", ep.Path+"/pause", nil)
		for range 3 {
			hub.WaitDelivery(ep, hub.Send(tenant, nil), "pending")
		}
		if d := hub.WaitDelivery(ep, hub.Send(tenant, nil), "dead"); !strings.Contains(d.String("reason"), "overflow") {
			t.Errorf("the delivery over the limit: %v", d)
		}
		hub.Do(200, "POST", ep.Path+"/resume", nil)
		sub.Wait(3)
	})

	// Up to 1 KiB of a body is read together with the header, and does not count.
	for size, kept := range map[int]bool{64<<10 - 1: true, 65<<10 + 1: false} {
		run(fmt.Sprint("response of ", size), func(t *testing.T, hub *rig.Hub, tenant string) {
			from := make(chan string, 2)
			ep := hub.Endpoint(tenant, rig.NewSubscriber(t, func(w http.ResponseWriter, r *http.Request) {
				from <- r.RemoteAddr
				w.Header().Set("Content-Length", strconv.Itoa(size))
				fmt.Fprint(w, strings.Repeat("x", size))
			}).URL, nil)
			hub.WaitDelivery(ep, hub.Send(tenant, nil), "delivered")
			d := hub.WaitDelivery(ep, hub.Send(tenant, nil), "delivered")
			if first, second := <-from, <-from; (first == second) != kept {
				t.Errorf("the requests came from %s and %s; connection kept: want %t", first, second, kept)
			}
			if body := hub.List(rig.T(tenant) + "/deliveries/" + d.String("id") + "/attempts")[0].String("response_body"); len(body) != 4<<10 {
				t.Errorf("%d bytes of the response are recorded", len(body))
			}
		})
	}
}

func TestLimitsOnTime(t *testing.T) {
	t.Parallel()
	if out, code := rig.Run(t, "serve", "--listen", "127.0.0.1:0", "--attempt-retention", "1094d"); code != 2 || !strings.Contains(out, "--allow-short-attempt-retention") {
		t.Errorf("a retention of just under three years: exit %d, %s", code, out)
	}
	const window = 2 * time.Second
	hub := serve(t, "--attempt-retention", "1095d", "--dedupe-window", window.String())
	start := time.Now()
	first := post(hub, "acme", as(structured), event("1", "1")).is(t, 202)
	var again answer
	testenv.Eventually(t, "the dedupe window to end", func() bool {
		again = post(hub, "acme", as(structured), event("1", "1"))
		return again.Status != http.StatusOK
	})
	again.is(t, 202, first.JSON.String("webhook_id"))
	if waited := time.Since(start); waited < window {
		t.Errorf("the event counted as new after %s", waited)
	}
}

func TestLimitOnPayloadRetention(t *testing.T) {
	t.Parallel()
	if out, code := rig.Run(t, "serve", "--listen", "127.0.0.1:0", "--payload-retention", "999ms"); code != 2 || !strings.Contains(out, "at least 1s") {
		t.Errorf("a retention of just under a second: exit %d, %s", code, out)
	}
	const retention = time.Second
	hub := serve(t, "--payload-retention", retention.String())
	// Events keep coming until the first has gone, so that there are some on each side of the limit.
	var (
		paths  []string
		posted []time.Time
	)
	testenv.Eventually(t, "the first payload to go", func() bool {
		posted = append(posted, time.Now())
		paths = append(paths, rig.T("acme")+"/events/"+hub.Post("acme", hub.Event(nil)).String("webhook_id"))
		return try(hub, "GET", paths[0]+"/payload", nil, nil).Status == http.StatusGone
	})
	for i, path := range slices.Backward(paths) {
		a := try(hub, "GET", path+"/payload", nil, nil)
		if age := time.Since(posted[i]); age < retention || a.Status != http.StatusGone {
			a.is(t, 200, `"data":{"n":1}`)
		}
	}
	if first := hub.Do(200, "GET", paths[0], nil); first["payload"] != nil || len(first.String("payload_sha256")) != 64 {
		t.Errorf("the event past its retention: %v", first)
	}
}
