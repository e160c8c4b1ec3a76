package delivery

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"go.etcd.io/bbolt"

	"github.com/outrider-webhooks/outrider/envelope/receiver"
	"github.com/outrider-webhooks/outrider/internal/e2e/rig"
)

func batchOf(events int, wait string) obj {
	return obj{"batch": obj{"max_events": events, "max_wait": wait}}
}

func members(body []byte) (events []obj) {
	_ = json.Unmarshal(body, &events) // any other body has none
	return events
}

func sizes(requests []rig.Request) (n []int) {
	for _, r := range requests {
		n = append(n, len(members(r.Body)))
	}
	return n
}

// numbered posts events whose data is their number, from first on, and which take turns among some keys.
func (s scene) numbered(first, n, keys int) {
	s.Helper()
	var events []obj
	for i := first; i < first+n; i++ {
		events = append(events, s.hub.Event(obj{"subject": fmt.Sprint("k", i%keys), "data": obj{"n": i}}))
	}
	s.hub.Post(s.tenant, events)
}

// inOrder requires that the first arrivals of each key's numbers rise, and that n numbers have arrived.
func (s scene) inOrder(arrivals []int, n, keys int) {
	s.Helper()
	seen, last := map[int]bool{}, map[int]int{}
	for _, number := range arrivals {
		if !seen[number] && number < last[number%keys] {
			s.Fatalf("%d arrived after %d, of the same key", number, last[number%keys])
		}
		seen[number] = true
		last[number%keys] = max(last[number%keys], number)
	}
	s.equal("different events", len(seen), n)
}

// taker is a subscriber that notes the numbers in the batches which it accepts.
type taker struct {
	// status answers a batch. It is called under the lock.
	status func(numbers []int) int

	mu    sync.Mutex
	taken []int
}

func (k *taker) serve(w http.ResponseWriter, r *http.Request) {
	body, _ := io.ReadAll(r.Body)
	var numbers []int
	for _, event := range members(body) {
		numbers = append(numbers, event.Object("data").Int("n"))
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	status := k.status(numbers)
	if status == 200 {
		k.taken = append(k.taken, numbers...)
	}
	w.WriteHeader(status)
}

func (k *taker) numbers() []int {
	k.mu.Lock()
	defer k.mu.Unlock()
	return slices.Clone(k.taken)
}

func TestBatches(t *testing.T) {
	run := share(t)

	run("members keep their bytes under one signature, and each has its own status", func(s scene) {
		sub, ep := s.subscribe(nil, batchOf(3, "5m"))
		var events []string
		for i := range 3 {
			events = append(events, fmt.Sprintf(`{ "specversion":"1.0", "id":"e%d","source":"/s","type":"t",`+"\n"+`"data":{"n":1.10, "s":"\u00e9"} }`, i))
			s.hub.Post(s.tenant, events[i])
		}
		r := sub.Wait(1)[0]
		s.equal("body", string(r.Body), "["+strings.Join(events, ",")+"]")
		s.equal("content type", r.Header.Get("Content-Type"), "application/cloudevents-batch+json")
		s.verified(ep, r.Header, r.Body)
		s.waitAll(ep, "delivered", 3)
		d := s.hub.WaitDelivery(ep, "e1", "delivered")
		a := s.attempts(d)[0]
		s.equal("batch", fmt.Sprint(a.String("batch_id"), a.Int("batch_size")), fmt.Sprint(r.Header.Get("webhook-id"), 3))
		s.equal("what was sent", s.sentBody(d, ""), events[1])
	})

	run("a batch that does not fill goes after its wait", func(s scene) {
		sub, ep := s.subscribe(nil, batchOf(100, "300ms"), obj{"format": "plain"})
		s.burst(2, obj{"data": 7})
		r := sub.Wait(1)[0]
		s.equal("body", string(r.Body), "[7,7]")
		s.equal("content type", r.Header.Get("Content-Type"), "application/json")
		text := s.hub.Send(s.tenant, obj{"datacontenttype": "text/plain", "data": "no JSON"})
		s.contains("reason", s.hub.WaitDelivery(ep, text, "dead").String("reason"), "only JSON")
	})

	for name, fields := range map[string]obj{"events": {}, "transforms": {"transform": `{"text": data + data + data}`}} {
		run("a batch is bounded in the bytes of its "+name, func(s scene) {
			sub, ep := s.subscribe(nil, obj{"batch": obj{"max_bytes": 4096, "max_wait": "100ms"}}, fields)
			s.burst(30, obj{"data": strings.Repeat("x", 500)})
			s.waitAll(ep, "delivered", 30)
			for _, r := range sub.Requests() {
				if len(r.Body) > 4096 {
					s.Errorf("a batch has %d bytes", len(r.Body))
				}
			}
			if slices.Max(sizes(sub.Requests())) < 2 {
				s.Error("every event went alone")
			}
		})
	}

	for _, ordered := range []bool{false, true} {
		order := obj{"ordered": ordered}

		run(fmt.Sprint("a backlog goes in full batches; ordered ", ordered), func(s scene) {
			sub, ep := s.subscribe(nil, batchOf(50, "5m"), order)
			s.pause(ep)
			s.numbered(0, 300, 1)
			s.waitField(ep, "backlog", "300")
			s.resume(ep)
			s.waitAll(ep, "delivered", 300)
			s.equal("sizes", sizes(sub.Requests()), slices.Repeat([]int{50}, 6))
		})

		for _, status := range []int{400, 403, 422, 500} {
			run(fmt.Sprint("one event that gets a ", status, " dies alone; ordered ", ordered), func(s scene) {
				k := &taker{status: func(numbers []int) int {
					if slices.Contains(numbers, 21) {
						return status
					}
					return 200
				}}
				_, ep := s.subscribe(k.serve, batchOf(40, "200ms"), schedule("50ms", "50ms"), breaker(0, "1s"), order)
				s.numbered(0, 40, 2)
				s.waitAll(ep, "delivered", 39)
				s.waitAll(ep, "dead", 1)
				s.equal("events taken", len(k.numbers()), 39)
				if ordered {
					s.inOrder(k.numbers(), 39, 2)
				}
				s.equal("state", s.get(ep.Path).String("state"), "active")
			})
		}

		run(fmt.Sprint("a batch that is too large is split, with no retry to spend; ordered ", ordered), func(s scene) {
			k := &taker{status: func(numbers []int) int {
				if len(numbers) > 10 {
					return 413
				}
				return 200
			}}
			_, ep := s.subscribe(k.serve, batchOf(100, "200ms"), schedule(), order)
			s.numbered(0, 300, 3)
			s.waitAll(ep, "delivered", 300)
			s.equal("events taken", len(k.numbers()), 300)
		})

		run(fmt.Sprint("skipped and failed members leave the others alone; ordered ", ordered), func(s scene) {
			sub, ep := s.subscribe(script(rig.Status(500)), batchOf(9, "200ms"), often("20ms"), order,
				obj{"transform": `data.n % 3 == 0 ? null : {"n": 10 / (data.n - 4)}`})
			s.numbered(0, 9, 1)
			s.waitAll(ep, "delivered", 5)
			s.waitAll(ep, "cancelled", 3)
			s.waitAll(ep, "dead", 1)
			s.equal("the first batch", string(sub.Requests()[0].Body), `[{"n":-3},{"n":-5},{"n":10},{"n":3},{"n":2}]`)
		})
	}

	for seed := range uint64(4) {
		run(fmt.Sprint("order holds whatever the answers; seed ", seed), func(s scene) {
			random := rand.New(rand.NewPCG(seed, 0))
			k := &taker{status: func(numbers []int) int {
				if len(numbers) > 1 && random.IntN(8) == 0 {
					return 413
				}
				return []int{200, 200, 200, 500}[random.IntN(4)]
			}}
			keys := 1 + 2*int(seed)
			_, ep := s.subscribe(k.serve, batchOf(20, "10ms"), often("5ms"), breaker(0, "1s"), obj{"ordered": true, "ordered_window": 1 + seed})
			for first := 0; first < 400; first += 20 {
				s.numbered(first, 20, keys)
			}
			s.waitAll(ep, "delivered", 400)
			s.inOrder(k.numbers(), 400, keys)
			s.equal("events taken", len(k.numbers()), 400)
		})
	}

	run("wrong credentials suspend the endpoint, which keeps its events", func(s scene) {
		sub, ep := s.subscribe(rig.Status(401), batchOf(50, "200ms"), schedule("1h"))
		s.burst(50, nil)
		s.hub.WaitState(ep, "suspended")
		if n := sub.Count(); n > 14 {
			s.Errorf("it took %d requests", n)
		}
		sub.Answer(nil)
		s.resume(ep)
		s.waitAll(ep, "delivered", 50)
	})

	run("the receiver kit takes each event once, however it is grouped", func(s scene) {
		sub, ep := s.subscribe(nil, batchOf(5, "200ms"), obj{"header_prefix": "Acme"})
		db, err := bbolt.Open(filepath.Join(s.TempDir(), "inbox.db"), 0o600, &bbolt.Options{NoSync: true})
		check(s, err)
		store, err := receiver.NewBoltStore(db)
		check(s, err)
		handled := make(chan *receiver.Delivery, 100)
		kit, err := receiver.New(store, func(_ context.Context, d *receiver.Delivery) error { handled <- d; return nil },
			receiver.Config{Secrets: []string{ep.Secret}, Workers: 1})
		check(s, err)
		sub.Answer(kit.ServeHTTP)

		sent := s.burst(5, nil)
		s.waitAll(ep, "delivered", 5)
		s.patch(ep, obj{"batch": nil})
		again := s.hub.WaitDelivery(ep, sent[2], "delivered")
		s.retry(again)
		s.waitAttempts(again, 2)
		s.equal("the answer to the repeat", s.attempts(again)[1].Int("status_code"), 200)

		forged := sub.Requests()[0]
		req, err := http.NewRequest(http.MethodPost, sub.URL, bytes.NewReader(forged.Body))
		check(s, err)
		req.Header = forged.Header.Clone()
		req.Header.Set("Acme-Tenant", "another")
		resp, err := http.DefaultClient.Do(req)
		check(s, err)
		check(s, resp.Body.Close())
		s.equal("the answer to a changed tenant", resp.StatusCode, 400)

		ctx, stop := context.WithCancel(s.Context())
		stopped := make(chan error)
		go func() { stopped <- kit.Run(ctx) }()
		s.until("the events to be handled", func() bool { return len(handled) == 5 })
		stop()
		check(s, <-stopped)
		check(s, db.Close())
		for _, id := range sent {
			d := <-handled
			s.equal("event", d.Event.ID(), id)
			s.equal("id", d.ID, s.hub.WaitDelivery(ep, id, "delivered").String("webhook_id"))
		}
	})
}

func TestBatchesAndTransformsThroughAKill(t *testing.T) {
	t.Parallel()
	hub := rig.Serve(t)
	const events, keys = 600, 3
	var (
		scenes    []scene
		endpoints []rig.Endpoint
		takers    []*taker
	)
	var killed atomic.Bool
	for _, fields := range []obj{{}, {"ordered": true}, {"ordered": true, "transform": `{"data": data}`}} {
		s := newScene(t, hub)
		k := &taker{status: func([]int) int { return 200 }}
		_, ep := s.subscribe(func(w http.ResponseWriter, r *http.Request) {
			k.serve(w, r)
			if len(k.numbers()) > 100 && !killed.Load() {
				<-r.Context().Done()
			}
		}, batchOf(20, "10ms"), fields)
		s.numbered(0, events, keys)
		s.until("some batches", func() bool { return len(k.numbers()) > 100 })
		scenes, endpoints, takers = append(scenes, s), append(endpoints, ep), append(takers, k)
	}
	hub.Kill()
	killed.Store(true)
	hub.Restart()
	hub.WaitReady()
	for i, s := range scenes {
		s.waitAll(endpoints[i], "delivered", events)
		if arrivals := takers[i].numbers(); i > 0 {
			s.inOrder(arrivals, events, keys)
		} else {
			s.equal("different events", len(slices.Compact(slices.Sorted(slices.Values(arrivals)))), events)
		}
	}
}
