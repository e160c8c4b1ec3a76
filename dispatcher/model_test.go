package dispatcher

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"slices"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/outrider-webhooks/outrider/internal/broker"
	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/registry"
)

var (
	modelSeed  = flag.Uint64("model.seed", 1, "first seed of TestModel")
	modelSeeds = flag.Uint64("model.seeds", 4, "how many seeds TestModel runs")
)

// TestModel disturbs a running system at random, and then checks each request against the records.
// In every fourth seed no dispatcher crashes, so no request at all may be repeated.
func TestModel(t *testing.T) {
	t.Parallel()
	for seed := *modelSeed; seed < *modelSeed+*modelSeeds; seed++ {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			sim := newSimulation(newWorld(t), seed)
			const steps = 90
			for step := range steps {
				if sim.withCrashes && step%30 == 5 {
					sim.crashDuringMove(step / 30)
				}
				if step == steps*2/3 {
					sim.deleteEndpoint(sim.subscribers[sim.random.IntN(len(sim.subscribers))])
				}
				sim.step()
			}
			sim.drain()
			sim.checkAtRest()
			for _, sub := range sim.subscribers {
				sub.audit()
			}
		})
	}
}

// dispatcherRun is one dispatcher from its start to its stop or its crash.
type dispatcherRun struct {
	*part
	name  string // its User-Agent
	d     *Dispatcher
	proxy *proxy
	// doomed is set if the run is to end in a crash. It then has no journal, and does not drain.
	doomed bool
}

func (r *dispatcherRun) crashed() bool { return isClosed(r.proxy.crashed) }

// simulation is a world with a few endpoints, and three places for a dispatcher.
type simulation struct {
	*world
	random      *rand.Rand
	withCrashes bool
	cfg         Config
	fullList    bool // the dispatchers have no space to list finished deliveries
	journals    string
	subscribers []*subscriber
	places      [3]*dispatcherRun
	lastEvent   uint64

	runsMu sync.Mutex // guards runs
	runs   []*dispatcherRun
}

func pick[T any](random *rand.Rand, choices ...T) T { return choices[random.IntN(len(choices))] }

func newSimulation(w *world, seed uint64) *simulation {
	random := rand.New(rand.NewPCG(seed, 0))
	sim := &simulation{
		world: w, random: random, withCrashes: seed%4 != 0, fullList: random.IntN(4) == 0, journals: w.TempDir(),
		cfg: Config{
			MaxInFlight:  pick(random, 8, 4096),
			MaxPrefetch:  pick[int64](random, 1, 64<<10, 64<<20), // a burst exceeds the first two
			ConsumerIdle: pick(random, 50*time.Millisecond, time.Minute),
			FirstProbe:   20 * time.Millisecond,
		},
	}
	w.Logf("MaxInFlight %d, MaxPrefetch %d, ConsumerIdle %v, full list: %v", sim.cfg.MaxInFlight, sim.cfg.MaxPrefetch, sim.cfg.ConsumerIdle, sim.fullList)
	mux := http.NewServeMux()
	server := httptest.NewServer(mux)
	w.Cleanup(server.Close)
	// Four endpoints share a lane, and a fifth shares their mover.
	for i, shard := range []int{0, 0, 0, model.Lanes, 4, 1} {
		sub := &subscriber{sim: sim, seed: random.Uint64(), accepted: map[uint64]int{}, replayed: map[uint64]bool{}}
		path := fmt.Sprint("/", i)
		mux.Handle(path, sub)
		settings := sim.randomSettings(i%2 == 0, sub.epoch)
		sub.ep = w.endpoint(server.URL+path, func(ep *model.Endpoint, s *model.Secrets) {
			settings(ep, s)
			ep.Shard = shard
		})
		sim.subscribers = append(sim.subscribers, sub)
	}
	sim.restart(0, sim.withCrashes)
	sim.restart(1, false)
	return sim
}

// randomSettings also has each request say under which settings it was sent.
func (sim *simulation) randomSettings(ordered bool, epoch int) func(*model.Endpoint, *model.Secrets) {
	var (
		limit    = 1 + sim.random.IntN(5)
		wait     = time.Duration(1+sim.random.IntN(200)) * time.Millisecond
		schedule = slices.Repeat([]time.Duration{wait}, 1+sim.random.IntN(4))
		breaker  = model.Breaker{Failures: sim.random.IntN(4), Cooldown: 20 * time.Millisecond}
		rate     = pick[float64](sim.random, 0, 0, 0, 200)
		window   = pick(sim.random, 1, 1, 3, 16)
	)
	if !ordered {
		window = 0
	}
	return func(ep *model.Endpoint, s *model.Secrets) {
		ep.MaxConcurrency = limit
		ep.RetrySchedule = schedule
		ep.Breaker = breaker
		ep.RateLimit = rate
		ep.Ordered = ordered
		ep.OrderedWindow = window
		s.Headers = map[string]string{"X-Limit": strconv.Itoa(limit), "X-Window": strconv.Itoa(window), "X-Epoch": strconv.Itoa(epoch)}
	}
}

func (sim *simulation) allRuns() []*dispatcherRun {
	sim.runsMu.Lock()
	defer sim.runsMu.Unlock()
	return slices.Clone(sim.runs)
}

func (sim *simulation) runNamed(name string) *dispatcherRun {
	runs := sim.allRuns()
	return runs[slices.IndexFunc(runs, func(r *dispatcherRun) bool { return r.name == name })]
}

func (sim *simulation) crashes() int {
	return len(slices.DeleteFunc(sim.allRuns(), func(r *dispatcherRun) bool { return !r.crashed() }))
}

// restart ends the run in a place, and starts another under the same id.
func (sim *simulation) restart(place int, doomed bool) {
	sim.end(place)
	cfg := sim.cfg
	cfg.ID = strconv.Itoa(place)
	cfg.UserAgent = fmt.Sprint("run-", len(sim.allRuns()))
	cfg.DrainTimeout = time.Millisecond
	if !doomed {
		cfg.DrainTimeout = time.Minute
		cfg.Journal = filepath.Join(sim.journals, cfg.ID)
	}
	sim.log.Info("start", "dispatcher", cfg.ID, "run", cfg.UserAgent, "doomed", doomed)
	run := &dispatcherRun{name: cfg.UserAgent, proxy: sim.proxy(), doomed: doomed}
	sim.runsMu.Lock() // its first request has to find it
	defer sim.runsMu.Unlock()
	run.d, run.part = sim.dispatcherAt(run.proxy.url(), cfg)
	if doomed {
		sim.Cleanup(run.proxy.crash)
	}
	if sim.fullList {
		fillFinishedList(run.d)
	}
	sim.runs = append(sim.runs, run)
	sim.places[place] = run
}

// end crashes the run in a place if it is doomed, and otherwise stops it cleanly.
func (sim *simulation) end(place int) {
	switch run := sim.places[place]; {
	case run == nil:
	case run.doomed:
		run.proxy.crash()
		run.cancel()
	default:
		run.stop()
	}
	sim.places[place] = nil
}

func (sim *simulation) live() []*subscriber {
	return slices.DeleteFunc(slices.Clone(sim.subscribers), func(sub *subscriber) bool { return sub.deleted })
}

func (sim *simulation) step() {
	sub := pick(sim.random, sim.live()...)
	place := sim.random.IntN(len(sim.places))
	run := sim.places[place]
	op := sim.random.IntN(100)
	sim.log.Info("step", "op", op, "endpoint", sub.ep.ID, "dispatcher", place)
	switch {
	case op < 32:
		sim.sendSome(1 + sim.random.IntN(6))
	case op < 35:
		sim.sendSome(50)
	case op < 40:
		sim.pause(sub.ep)
	case op < 60:
		sim.resume(sub.ep)
	case op < 68:
		sim.edit(sub, sub.ep.Ordered)
	case op < 71:
		sub.epoch++
		sim.edit(sub, !sub.ep.Ordered)
	case op < 77:
		sim.replay(sub)
	case op < 85:
		sim.restart(place, sim.withCrashes && sim.random.IntN(2) == 0)
	case op < 96 && run == nil:
	case op < 89 && !run.doomed:
		run.cancel() // it drains while the simulation goes on
	case op < 92 && run.doomed:
		run.proxy.setRule(on(pick(sim.random, frame.storesProgress, frame.removesFromQueue), pick(sim.random, crashBefore, crashAfter)))
	case op < 96:
		run.proxy.setRule(once(on(pick(sim.random, frame.commitsMove, confirmsMove()), disconnect)))
	case op < 98:
		sim.router.stop()
		sim.startRouter()
	default:
		sim.nats.Restart()
	}
	time.Sleep(time.Duration(sim.random.IntN(60)) * time.Millisecond)
	for place, run := range sim.places {
		if run != nil && run.crashed() {
			sim.restart(place, true)
		}
	}
}

// once applies a rule until it has stopped one frame.
func once(r rule) rule {
	applied := false
	return func(f frame) action {
		if applied {
			return forward
		}
		chosen := r(f)
		applied = chosen != forward
		return chosen
	}
}

func (sim *simulation) sendSome(n int) {
	keys := make([]string, n)
	for i := range keys {
		keys[i] = strconv.Itoa(sim.random.IntN(4))
	}
	for _, seq := range sim.send(keys...) {
		sim.lastEvent = max(sim.lastEvent, seq)
		for _, sub := range sim.live() {
			sub.accepted[seq] = sub.epoch
		}
	}
}

func (sim *simulation) edit(sub *subscriber, ordered bool) {
	settings := sim.randomSettings(ordered, sub.epoch)
	sim.retry(func(ctx context.Context) error {
		ep, err := sim.reg.Update(ctx, sub.ep.ID, func(ep *model.Endpoint, s *model.Secrets) error {
			settings(ep, s)
			return nil
		})
		if err == nil {
			sub.ep = ep
		}
		return err
	})
}

// replay sends a finished delivery again, if there is one that has not been replayed.
func (sim *simulation) replay(sub *subscriber) {
	finished := slices.DeleteFunc(sim.recorded(sub.ep), func(o model.Outcome) bool {
		return sub.replayed[o.Seq] || o.Status != model.StatusDelivered && o.Status != model.StatusDead
	})
	if len(finished) == 0 {
		return
	}
	job := registry.NewJob(sub.ep)
	job.Seq = finished[len(finished)-1].Seq
	sub.replayed[job.Seq] = true
	sim.retry(func(ctx context.Context) error { return registry.Jobs(sim.reg).Put(ctx, job.ID, job) })
}

func (sim *simulation) deleteEndpoint(sub *subscriber) {
	sub.deleted = true
	sim.retry(func(ctx context.Context) error {
		if err := sim.reg.Delete(ctx, sub.ep.ID); !errors.Is(err, registry.ErrNotFound) {
			return err
		}
		return nil
	})
}

// crashDuringMove has the owner of the shared lane crash at one of three moments of a move.
func (sim *simulation) crashDuringMove(moment int) {
	place := sim.random.IntN(len(sim.places))
	for other, run := range sim.places {
		if other != place && run != nil && run.doomed {
			sim.restart(other, false) // or its lanes would have no owner until its lease ran out
			sim.until("the dispatcher to join", sim.places[other].d.group.Live)
		}
	}
	sim.restart(place, true)
	victim := sim.places[place]
	victim.proxy.setRule([]rule{
		on(frame.commitsMove, crashBefore), // the batch is sent and never committed
		on(confirmsMove(), crashBefore),    // it is stored, and the dispatcher does not learn that
		on(confirmsMove(), crashAfter),     // it learns that, and stores nothing more
	}[moment])
	for other, run := range sim.places {
		if other != place && run != nil {
			run.cancel() // the victim takes its lanes over
		}
	}
	var sent time.Time
	sim.until("a crash during a move", func() bool {
		if time.Since(sent) > laneWait*3/2 && !victim.crashed() {
			sent = time.Now()
			for _, sub := range sim.live() {
				sub.mu.Lock()
				sub.slowNext = true
				sub.mu.Unlock()
			}
			sim.sendSome(8)
		}
		return victim.crashed()
	})
	if sim.random.IntN(8) > 0 {
		sim.restart(place, false)
	} else { // the others take over when its lease has run out
		sim.end(place)
		sim.restart((place+1)%len(sim.places), false)
	}
}

// drain ends the disturbances, and waits until every delivery is finished.
func (sim *simulation) drain() {
	for place, run := range sim.places {
		if place == 0 || run != nil && run.doomed {
			sim.restart(place, false)
		}
	}
	for _, sub := range sim.subscribers {
		sub.mu.Lock()
		sub.healthy = true
		sub.mu.Unlock()
	}
	sim.until("every replay to be queued", func() bool { return registry.Jobs(sim.reg).Len() == 0 })
	sim.sendSome(1) // the page with a replay's notice is trimmed only after a later event
	sim.until("every event to be routed", func() bool {
		last, err := sim.b.Log.LastRouted(sim.Context())
		return err == nil && last >= sim.lastEvent
	})
	for _, sub := range sim.live() {
		sim.resume(sub.ep)
	}
	for _, sub := range sim.subscribers {
		sim.waitFinished(sub)
	}
}

// stallAfter is longer than a lease, and than any wait that the simulation can cause.
const stallAfter = 20 * time.Second

// waitFinished waits until an endpoint has no delivery left, and describes its senders if it stalls.
func (sim *simulation) waitFinished(sub *subscriber) {
	var left uint64
	changed := time.Now()
	sim.until("the deliveries of "+sub.name()+" to be finished", func() bool {
		current, _ := sim.reg.Endpoint(sub.ep.ID)
		health, err := sim.b.State.Health(sim.Context(), sub.ep.Queue())
		if !sub.deleted && err == nil && current.Current(health).Disabled {
			sim.resume(sub.ep) // a 410 that was still in flight
		}
		backlog, err := sim.b.Backlogs.OfEndpoint(sim.Context(), sub.ep.Queue())
		if err != nil {
			return false
		}
		if backlog.Count != left {
			left = backlog.Count
			changed = time.Now()
		}
		if time.Since(changed) > stallAfter {
			sim.logSenders(sub)
			sim.Fatalf("%s (%s) stays at %d deliveries; deleted: %v, health: %+v", sub.name(), sub.ep.ID, left, sub.deleted, health)
		}
		return left == 0
	})
}

func (sim *simulation) logSenders(sub *subscriber) {
	counts, _ := sim.b.Queues.Counts(sim.Context(), sub.ep.Region, sub.ep.Queue().Lane())
	sim.Logf("%d deliveries are in the own queue", counts[sub.ep.ID])
	for _, run := range sim.allRuns() {
		if s := senderOf(run.d, sub.ep); s != nil {
			s.update(func() {
				sim.Logf("%s: phase %d, %d sending, %d recording\n%+v\n%+v\n%+v\n%+v\n%+v",
					run.name, s.phase, s.sending, s.recording, s.health, s.pace, s.backlog, s.own, s.own.session)
			})
		}
	}
}

// checkAtRest checks that nothing is left in memory or in NATS, and stops the dispatchers.
func (sim *simulation) checkAtRest() {
	for _, run := range sim.places {
		for _, sub := range sim.subscribers {
			sim.until("the sender of "+sub.name()+" to have nothing left", func() bool {
				return run == nil || isIdle(senderOf(run.d, sub.ep))
			})
		}
	}
	sim.until("the lanes to be trimmed", func() bool {
		span, err := sim.b.Lanes.Span(sim.Context(), model.DefaultRegion)
		return err == nil && span.Messages == 0
	})
	for place := range sim.places {
		sim.end(place)
	}
	moved := 0.0
	for _, run := range sim.allRuns() {
		moved += sim.moved(run.d)
		if !run.crashed() {
			sim.checkCounters(run)
		}
	}
	if moved == 0 {
		sim.Error("no delivery moved to an own queue")
	}
	backlog, err := sim.b.Backlogs.OfRegion(sim.Context(), model.DefaultRegion)
	check(sim, err)
	if backlog.Count > 0 {
		sim.Errorf("deliveries are left: %v", backlog.Endpoints)
	}
	sim.waitCollected()
	sim.Logf("%d events, %v deliveries moved, %d runs, %d crashes", sim.events, moved, len(sim.allRuns()), sim.crashes())
}

func isIdle(s *sender) bool {
	if s == nil {
		return true
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	b, q := &s.backlog, &s.own
	return s.phase == phaseRetired || s.sending == 0 && s.recording == 0 && s.memory.unmoved.Load() == 0 &&
		len(b.items)+len(b.keys)+len(b.ready) == 0 && b.firstInLane() == nil &&
		q.atRest() && s.remover.atRest() && q.session == nil && q.unconfirmed == 0 && s.memory.queued == 0
}

func (sim *simulation) checkCounters(run *dispatcherRun) {
	d := run.d
	listed := len(d.ledger.finished)
	if sim.fullList {
		listed -= maxListed
	}
	counters := map[string]int{
		"prefetched bytes":       int(d.prefetched.Load()),
		"listed deliveries":      listed,
		"consumers":              int(sim.consumers(d)),
		"requests in flight":     int(sim.metric(d, "outrider_requests_in_flight")),
		"results that wait":      len(d.recorder.pending),
		"results in the journal": int(sim.metric(d, "outrider_journal_results")),
		"shards":                 int(sim.metric(d, "outrider_shards_owned")),
	}
	d.capacity.mu.Lock()
	for _, p := range d.capacity.pools {
		counters["units of capacity"] += p.size - p.free
	}
	d.capacity.mu.Unlock()
	for _, m := range d.movers {
		counters["moves that wait"] += len(m.pending)
	}
	for name, n := range counters {
		if n != 0 {
			sim.Errorf("%s has stopped with %d %s", run.name, n, name)
		}
	}
}

// waitCollected waits until the world has read every outcome that a dispatcher has stored.
func (sim *simulation) waitCollected() {
	ctx, region := sim.Context(), model.DefaultRegion
	marker := &model.Endpoint{ID: model.NewID(model.EndpointPrefix)}
	batch := broker.ResultBatch{Outcomes: []model.Outcome{{Tenant: "acme", Endpoint: marker.ID, At: time.Now(), Status: model.StatusCancelled}}}
	check(sim, sim.b.Results.Record(ctx, region, model.NewID(""), batch, model.Progress{}))
	sim.waitRecorded(marker, 1)
}
