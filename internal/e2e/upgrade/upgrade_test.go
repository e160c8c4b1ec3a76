package upgrade

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/outrider-webhooks/outrider/internal/e2e/rig"
	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/registry"
	"github.com/outrider-webhooks/outrider/internal/testenv"
)

var seed = flag.Uint64("seed", 1, "chooses when the tests kill a process")

// killDuringUpgrade starts a stopped hub again and again, and kills it each time that it has carried
// up to step more deliveries. It returns with the hub running and the old queues gone.
func killDuringUpgrade(t *testing.T, hub *rig.Hub, natsAddr string, step int) {
	random := rand.New(rand.NewPCG(*seed, 0))
	w := watch(t, natsAddr)
	kills := 0
	for carried, old := 0, 1; ; kills++ {
		hub.Restart()
		target := carried + random.IntN(step)
		testenv.Eventually(t, "the upgrade to go on", func() (ok bool) {
			old, carried, ok = w.count()
			return ok && (carried >= target || old == 0)
		})
		hub.Kill()
		if old == 0 {
			break
		}
	}
	t.Logf("%d kills came before the upgrade had ended", kills)
	if kills == 0 {
		t.Fatal("the backlog is too small for a kill to interrupt its upgrade")
	}
	hub.Restart()
	hub.WaitReady()
}

// resume requires each paused endpoint to have a backlog of exactly n, and then resumes it.
func resume(t *testing.T, hub *rig.Hub, n int, endpoints ...rig.Endpoint) {
	t.Helper()
	testenv.Eventually(t, "every event to be routed", func() bool {
		return hub.Do(200, "GET", "/v1/status", nil).Object("events").Int("unrouted") == 0
	})
	for _, ep := range endpoints {
		if backlog := hub.Do(200, "GET", ep.Path, nil).Int("backlog"); backlog != n {
			t.Errorf("%s has a backlog of %d, want %d", ep.ID, backlog, n)
		}
		hub.Do(200, "POST", ep.Path+"/resume", nil)
	}
}

func TestUpgradeSurvivesKills(t *testing.T) {
	t.Parallel()
	const endpoints, events = 6, 3000
	addr := rig.FreeAddr(t)
	hub := rig.Serve(t, append(natsFlags(addr), "--log-successes", "0")...)
	sub := newReceiver(t)
	var all []rig.Endpoint
	counts := map[string]int{}
	for i := range endpoints {
		name := fmt.Sprint("endpoint", i)
		ep := sub.endpoint(hub, name, "order")
		hub.Do(200, "POST", ep.Path+"/pause", nil)
		all = append(all, ep)
		counts[name] = events + 1
	}
	s := openStore(t, hub)
	s.route(s.accept(series("order", events)...), all...)
	s.close()

	killDuringUpgrade(t, hub, addr, 2000)
	resume(t, hub, events, all...)
	hub.Post(tenant, event("order", events))
	waitUntilEmpty(t, hub)
	sub.verifyOnce(counts)
}

func TestLargeEventsAreCarriedOver(t *testing.T) {
	t.Parallel()
	const events = 24 // several times what one atomic batch may hold
	hub := rig.Serve(t)
	sub := newReceiver(t)
	ep := sub.endpoint(hub, "large", "order")
	s := openStore(t, hub)
	objects := series("order", events)
	for _, object := range objects {
		object["data"] = strings.Repeat("x", 1000_000)
	}
	s.route(s.accept(objects...), ep)
	s.close()

	hub.Restart()
	hub.WaitReady()
	waitUntilEmpty(t, hub)
	sub.verifyOnce(map[string]int{"large": events})
}

// The earlier router has queued events 20 to 39 and not recorded their routes, so they are routed again.
func TestUnrecordedRoundIsDeliveredOnce(t *testing.T) {
	t.Parallel()
	hub := rig.Serve(t)
	sub := newReceiver(t)
	queued := sub.endpoint(hub, "queued", "order")
	hub.Do(200, "POST", queued.Path+"/pause", nil)
	missed := sub.endpoint(hub, "missed", "order")
	delivered := sub.endpoint(hub, "delivered", "order")
	s := openStore(t, hub)
	events := s.accept(series("order", 40)...)
	s.recordRoutes(events[:20], queued, missed, delivered)
	s.enqueue(s.deliveries(queued, events))
	s.enqueue(s.deliveries(missed, events[:25]))
	s.recordOutcomes(s.deliveries(delivered, events), model.StatusDelivered)
	s.close()

	hub.Restart()
	hub.WaitReady()
	resume(t, hub, 40, queued)
	waitUntilEmpty(t, hub)
	sub.verifyOnce(map[string]int{"queued": 40, "missed": 40, "delivered": 0})
}

// The earlier router has moved events 0 to 9, and has copied 10 to 19 without removing them.
func TestMoveGoesOn(t *testing.T) {
	t.Parallel()
	hub := rig.Serve(t)
	sub := newReceiver(t)
	ep := hub.Endpoint(tenant, sub.URL+"/moving", rig.Object{"ordered": true, "region": "far"})
	hub.Do(200, "POST", ep.Path+"/pause", nil)
	s := openStore(t, hub)
	events := s.accept(series("order", 500)...)
	s.recordRoutes(events, ep)
	s.enqueue(s.deliveries(ep, events[10:]))
	moved := s.deliveries(ep, events[:20])
	for i := range moved {
		moved[i].Queue.Region = model.DefaultRegion
	}
	s.enqueue(moved)
	_, err := s.reg.Update(t.Context(), ep.ID, func(ep *model.Endpoint, _ *model.Secrets) error {
		ep.Region = model.DefaultRegion
		return nil
	})
	check(t, err)
	s.close()

	hub.Restart()
	hub.WaitReady()
	testenv.Eventually(t, "the move to end", func() bool {
		now := hub.Do(200, "GET", ep.Path, nil)
		return now.String("region") == model.DefaultRegion && now.String("moving_to") == ""
	})
	resume(t, hub, 500, ep)
	waitUntilEmpty(t, hub)
	sub.verifyOnce(map[string]int{"moving": 500})
}

func TestDeletionGoesOn(t *testing.T) {
	t.Parallel()
	hub := rig.Serve(t)
	sub := newReceiver(t)
	deleted := sub.endpoint(hub, "deleted", "order")
	kept := sub.endpoint(hub, "kept", "order")
	s := openStore(t, hub)
	s.route(s.accept(series("order", 50)...), deleted, kept)
	check(t, s.reg.Delete(t.Context(), deleted.ID))
	s.close()

	hub.Restart()
	hub.WaitReady()
	waitUntilEmpty(t, hub)
	sub.verifyOnce(map[string]int{"deleted": 0, "kept": 50})
	testenv.Eventually(t, "the deliveries to be cancelled", func() bool {
		return len(hub.List(rig.T(tenant)+"/deliveries?status=cancelled")) == 50
	})
}

// The earlier router has queued the first 30 of a replay's dead letters, and has not yet removed them.
func TestReplayGoesOn(t *testing.T) {
	t.Parallel()
	const letters = 300
	hub := rig.Serve(t)
	sub := newReceiver(t)
	ep := sub.endpoint(hub, "replayed", "order")
	hub.Do(200, "POST", ep.Path+"/pause", nil)
	s := openStore(t, hub)
	events := s.accept(series("order", letters)...)
	s.recordRoutes(events, ep)
	dead := s.deliveries(ep, events)
	check(t, s.Dead.Add(t.Context(), dead))
	s.recordOutcomes(dead, model.StatusDead)
	stored, _ := s.reg.Endpoint(ep.ID)
	job := registry.NewJob(stored)
	job.Dead = true
	job.State = registry.JobRunning
	job.Round = uint64(time.Now().UnixMicro())
	job.Next, job.Last, job.Total = 1, letters, letters
	check(t, registry.Jobs(s.reg).Put(t.Context(), job.ID, job))
	for i := range dead {
		dead[i].Round = job.Round
	}
	s.enqueue(dead[:30])
	s.enqueue(dead[:5]) // a step that was repeated after the stream had forgotten its ids
	s.close()

	hub.Restart()
	hub.WaitReady()
	testenv.Eventually(t, "the replay to end", func() bool { return hub.Do(200, "GET", "/v1/status", nil).Int("dead_letters") == 0 })
	resume(t, hub, letters, ep)
	waitUntilEmpty(t, hub)
	sub.verifyOnce(map[string]int{"replayed": letters})
}

func TestBackupOfFormat1IsRestoredAndUpgraded(t *testing.T) {
	t.Parallel()
	hub := rig.Serve(t)
	sub := newReceiver(t)
	ep := sub.endpoint(hub, "restored", "order")
	s := openStore(t, hub)
	s.route(s.accept(series("order", 200)...), ep)
	s.close()

	backup := filepath.Join(t.TempDir(), "backup")
	if out := run(t, "backup", backup, "--data-dir", hub.Dir); !strings.Contains(out, "200 queued") {
		t.Errorf("the backup does not count 200 queued deliveries: %s", out)
	}
	restored := t.TempDir()
	run(t, "restore", backup, "--data-dir", restored)
	hub = rig.Serve(t, "--data-dir", restored)
	waitUntilEmpty(t, hub)
	sub.verifyOnce(map[string]int{"restored": 200})
}
