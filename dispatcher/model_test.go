package dispatcher

import (
	"context"
	"encoding/json"
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"slices"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/outrider-webhooks/outrider/internal/model"
)

var (
	modelSeed  = flag.Uint64("model.seed", 1, "first seed of TestModel")
	modelSeeds = flag.Uint64("model.seeds", 3, "how many seeds TestModel runs")
)

// subscriber answers at random, and checks each request against those before it.
type subscriber struct {
	t       *testing.T
	seed    uint64
	ordered bool

	mu       sync.Mutex
	calm     bool              // answer 200 from now on
	caps     map[string]int    // the cap under which each request in flight was sent, by attempt
	latest   map[string]uint64 // by key
	busy     map[string]bool   // by key
	statuses map[uint64][]int  // of each event's requests
	attempts map[string]bool
}

func (s *subscriber) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	var event struct{ Subject string }
	seq, err := strconv.ParseUint(r.Header.Get("Outrider-Sequence"), 10, 64)
	if err != nil || json.NewDecoder(r.Body).Decode(&event) != nil {
		s.t.Errorf("a malformed request: %v", r.Header)
		return
	}
	key, attempt := event.Subject, r.Header.Get("Outrider-Attempt-Id")
	s.mu.Lock()
	s.attempts[attempt] = true
	s.caps[attempt], _ = strconv.Atoi(r.Header.Get("X-Cap")) // none is a cap of 0, which is exceeded
	if limit := slices.Max(slices.Collect(maps.Values(s.caps))); len(s.caps) > limit {
		s.t.Errorf("%s: %d requests in flight under a cap of %d", r.URL, len(s.caps), limit)
	}
	if s.ordered && (s.busy[key] || seq < s.latest[key]) {
		s.t.Errorf("%s: event %d of key %s came after event %d; that is still in flight: %v", r.URL, seq, key, s.latest[key], s.busy[key])
	}
	s.busy[key], s.latest[key] = true, seq
	earlier := s.statuses[seq]
	if number := r.Header.Get("Outrider-Attempt"); number != strconv.Itoa(len(earlier)+1) || slices.ContainsFunc(earlier, final) {
		s.t.Errorf("%s: attempt %s of event %d, after the answers %v", r.URL, number, seq, earlier)
	}
	status, delay := s.answer(seq, len(earlier))
	s.statuses[seq] = append(earlier, status)
	s.mu.Unlock()

	time.Sleep(delay)
	s.mu.Lock()
	delete(s.caps, attempt)
	s.busy[key] = false
	s.mu.Unlock()
	switch status {
	case 0:
		panic(http.ErrAbortHandler)
	case http.StatusServiceUnavailable:
		w.Header().Set("Retry-After", "1")
	}
	w.WriteHeader(status)
}

func final(status int) bool { return status == 200 || status == 400 || status == 410 }

func (s *subscriber) answer(seq uint64, attempt int) (status int, delay time.Duration) {
	if s.calm {
		return 200, 0
	}
	random := rand.New(rand.NewPCG(s.seed, seq<<8+uint64(attempt)))
	if delay = time.Duration(random.IntN(20)) * time.Millisecond; random.IntN(30) == 0 {
		delay = handoverWait * 2
	}
	odd := []int{500, 500, 500, 500, 500, 500, 500, 500, 500, 500, 500, 500, 0, 0, 429, 429, 400, 400, 403, 403, 410, 503}
	if i := random.IntN(100); i < len(odd) {
		return odd[i], delay
	}
	return 200, delay
}

// reshape gives an endpoint random settings.
func reshape(random *rand.Rand) func(*model.Endpoint, *model.Secrets) {
	limit, waits, wait, failures := 1+random.IntN(5), 1+random.IntN(4), 1+random.IntN(200), random.IntN(4)
	rate := []float64{0, 0, 0, 200}[random.IntN(4)]
	return func(ep *model.Endpoint, s *model.Secrets) {
		ep.MaxConcurrency, s.Headers = limit, map[string]string{"X-Cap": strconv.Itoa(limit)}
		ep.RetrySchedule = slices.Repeat([]time.Duration{time.Duration(wait) * time.Millisecond}, waits)
		ep.Breaker, ep.RateLimit = model.Breaker{Failures: failures, Cooldown: 20 * time.Millisecond}, rate
	}
}

// TestModel upsets a running system at random. No process is killed, so on top of the invariants
// no request may be repeated, and each must be on record under its right number.
func TestModel(t *testing.T) {
	t.Parallel()
	for seed := *modelSeed; seed < *modelSeed+*modelSeeds; seed++ {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) { runModel(newWorld(t), seed) })
	}
}

func runModel(w *world, seed uint64) {
	random, mux := rand.New(rand.NewPCG(seed, 0)), http.NewServeMux()
	server := httptest.NewServer(mux)
	w.Cleanup(server.Close)
	var (
		subs []*subscriber
		eps  []*model.Endpoint
		seqs []uint64
	)
	for i := range 6 {
		sub, shape := &subscriber{
			t: w.T, seed: random.Uint64(), ordered: i%2 == 0, caps: map[string]int{}, latest: map[string]uint64{},
			busy: map[string]bool{}, statuses: map[uint64][]int{}, attempts: map[string]bool{},
		}, reshape(random)
		mux.Handle(fmt.Sprint("/", i), sub)
		subs, eps = append(subs, sub), append(eps, w.endpoint(fmt.Sprint(server.URL, "/", i), func(ep *model.Endpoint, s *model.Secrets) {
			shape(ep, s)
			ep.Ordered = sub.ordered
		}))
	}

	dir, dispatchers, all := w.TempDir(), [3]*part{}, []*Dispatcher{}
	cfg := Config{
		MaxInFlight: []int{8, 4096}[random.IntN(2)], MaxPrefetch: []int64{1, 1 << 20}[random.IntN(2)],
		ConsumerIdle: []time.Duration{50 * time.Millisecond, time.Minute}[random.IntN(2)], FirstProbe: 20 * time.Millisecond, DrainTimeout: time.Minute,
	}
	start := func(i int) {
		if dispatchers[i] != nil {
			dispatchers[i].stop()
		}
		cfg.ID, cfg.Journal = strconv.Itoa(i), filepath.Join(dir, strconv.Itoa(i))
		d, p := w.dispatcher(cfg)
		dispatchers[i], all = p, append(all, d)
	}
	start(0)
	start(1)
	resume := func(ep *model.Endpoint) {
		w.retry(func(ctx context.Context) error { _, err := w.reg.Resume(ctx, ep.ID); return err })
	}

	for range 80 {
		ep, i, op := eps[random.IntN(len(eps))], random.IntN(len(dispatchers)), random.IntN(100)
		w.log.Info("step", "op", op, "endpoint", ep.ID, "dispatcher", i)
		switch {
		case op < 40:
			keys := make([]string, 1+random.IntN(6))
			for k := range keys {
				keys[k] = strconv.Itoa(random.IntN(4))
			}
			seqs = append(seqs, w.send(keys...)...)
		case op < 45:
			w.retry(func(ctx context.Context) error { _, err := w.reg.Pause(ctx, ep.ID); return err })
		case op < 65:
			resume(ep)
		case op < 77:
			shape := reshape(random)
			w.retry(func(ctx context.Context) error {
				_, err := w.reg.Update(ctx, ep.ID, func(ep *model.Endpoint, s *model.Secrets) error { shape(ep, s); return nil })
				return err
			})
		case op < 87:
			start(i)
		case op < 94 && dispatchers[i] != nil:
			dispatchers[i].cancel() // it drains while the run goes on
		case op >= 94 && op < 97:
			w.router.stop()
			w.startRouter()
		case op >= 97:
			w.nats.Restart()
		}
		time.Sleep(time.Duration(random.IntN(40)) * time.Millisecond)
	}

	start(0)
	for _, sub := range subs {
		sub.mu.Lock()
		sub.calm = true
		sub.mu.Unlock()
	}
	w.until("every event to be routed", func() bool {
		last, err := w.b.Log.LastRouted(w.Context())
		return err == nil && last >= slices.Max(seqs)
	})
	for i, ep := range eps {
		resume(ep)
		w.until("the queue of "+ep.ID+" to empty", func() bool {
			current, _ := w.reg.Endpoint(ep.ID)
			if h, err := w.b.State.Health(w.Context(), ep.Queue()); err == nil && current.Current(h).Disabled {
				resume(ep) // a 410 that was still in flight
			}
			return w.drained(ep)
		})
		w.account(ep, subs[i], seqs)
	}
	for _, p := range dispatchers {
		if p != nil {
			p.stop()
		}
	}
	for _, d := range all {
		for _, p := range d.capacity.pools {
			if n := d.prefetched.Load(); n != 0 || p.free != p.size {
				w.Errorf("a stopped dispatcher holds %d bytes, and %d of a pool", n, p.size-p.free)
			}
		}
	}
}

// account compares what is on record for an endpoint whose queue is empty with what its subscriber saw.
func (w *world) account(ep *model.Endpoint, sub *subscriber, seqs []uint64) {
	sub.mu.Lock()
	defer sub.mu.Unlock()
	ends := map[uint64]model.Outcome{}
	for _, o := range w.waitRecorded(ep, len(sub.attempts)) {
		if !sub.attempts[o.Attempt.ID] {
			w.Errorf("an attempt is on record that never arrived: %+v", o)
		}
		if o.Status != model.StatusRetrying {
			ends[o.Seq] = o
		}
	}
	letters, err := w.b.Dead.List(w.Context(), ep.Queue(), 1, len(seqs))
	check(w, err)
	for _, seq := range seqs {
		end, answers := ends[seq], sub.statuses[seq]
		buried := slices.ContainsFunc(letters, func(l model.DeadLetter) bool { return l.Event.Seq == seq })
		if ok := slices.Contains(answers, 200); end.Attempts != len(answers) || buried == ok || (end.Status == model.StatusDelivered) != ok || end.Status == "" {
			w.Errorf("%s: event %d got the answers %v, and is %q after %d attempts; dead letter: %v", ep.URL, seq, answers, end.Status, end.Attempts, buried)
		}
	}
	state, err := w.b.State.Get(w.Context(), ep.Queue())
	if check(w, err); len(state.Retries) > 0 {
		w.Errorf("%s: schedules have outlived their deliveries: %+v", ep.URL, state.Retries)
	}
}
