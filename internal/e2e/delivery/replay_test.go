package delivery

import (
	"slices"
	"testing"
	"time"

	"github.com/outrider-webhooks/outrider/internal/e2e/rig"
)

func (s scene) startReplay(ep rig.Endpoint, what obj) string {
	s.Helper()
	return rig.T(s.tenant) + "/replays/" + s.hub.Do(202, "POST", ep.Path+"/replay", what).String("id")
}

func (s scene) waitReplay(path string) (job obj) {
	s.Helper()
	s.until("the replay to end", func() bool {
		job = s.get(path)
		return job.String("state") == "done"
	})
	return job
}

// replay runs a replay to its end and returns how many deliveries it queued.
func (s scene) replay(ep rig.Endpoint, what obj) int {
	s.Helper()
	return s.waitReplay(s.startReplay(ep, what)).Int("replayed")
}

func TestRetryAndReplay(t *testing.T) {
	run := share(t)

	run("a retry sends a waiting, a dead and a delivered one under the same id", func(s scene) {
		sub, ep := s.subscribe(script(rig.Status(500), rig.Status(400)), schedule("1h"))
		id := s.send()
		for _, status := range []string{"retrying", "dead"} {
			s.retry(s.hub.WaitDelivery(ep, id, status))
		}
		d := s.hub.WaitDelivery(ep, id, "delivered")
		// The API ignores a retry while the job of the previous one is still scheduled, so it is repeated.
		s.until("a fourth request", func() bool {
			s.retry(d)
			return sub.Count() >= 4
		})
		r := sub.Requests()[:4]
		s.equal("attempt numbers", headers(r, "Outrider-Attempt"), []int{1, 2, 3, 4})
		s.equal("webhook ids", slices.Compact(headers(r, "webhook-id")), []string{d.String("webhook_id")})
		s.equal("sequences", len(slices.Compact(headers(r, "Outrider-Sequence"))), 1)
		s.equal("attempt ids", len(slices.Compact(headers(r, "Outrider-Attempt-Id"))), 4)
	})

	run("dead letters are replayed in order, once, but for a discarded one", func(s scene) {
		sub, ep := s.subscribe(rig.Status(400), obj{"ordered": true})
		sent := s.burst(250, nil)
		s.waitAll(ep, "dead", 250)
		s.equal("status", s.hub.Do(200, "POST", s.path(s.hub.WaitDelivery(ep, sent[0], "dead"))+"/discard", nil).String("status"), "cancelled")
		sub.Answer(nil)
		s.equal("replayed", s.replay(ep, obj{"status": "dead"}), 249)
		s.waitAll(ep, "delivered", 249)
		s.equal("replayed again", s.replay(ep, obj{"status": "dead"}), 0)
		s.equal("order", ids(sub.Requests())[250:], sent[1:])
	})

	run("a replay ends though its deliveries die again", func(s scene) {
		sub, ep := s.subscribe(rig.Status(400))
		s.burst(5, nil)
		s.waitAll(ep, "dead", 5)
		for round := 2; round <= 3; round++ {
			s.equal("replayed", s.replay(ep, obj{"status": "dead"}), 5)
			s.alerted(ep.ID, "delivery.dead", 5*round)
			s.equal("requests", sub.Count(), 5*round)
		}
	})

	run("a range goes to a new endpoint, with only what it matches", func(s scene) {
		s.send()
		since := time.Now()
		want := s.burst(5, nil)
		s.hub.Send(s.tenant, obj{"type": "user.created"})
		newScene(s.T, s.hub).send()
		until := time.Now()
		s.send()
		s.until("the events to be routed", func() bool { return len(s.hub.List(rig.T(s.tenant)+"/events")) == 8 })
		sub, ep := s.subscribe(nil, obj{"event_types": []string{"order.*"}, "ordered": true})
		s.equal("replayed", s.replay(ep, obj{"since": since, "until": until}), 5)
		s.waitAll(ep, "delivered", 5)
		s.equal("events", ids(sub.Requests()), want)
	})

	run("a range leaves out what is still queued", func(s scene) {
		sub, ep := s.subscribe(nil)
		s.hub.WaitDelivery(ep, s.send(), "delivered")
		s.pause(ep)
		s.burst(3, nil)
		s.waitAll(ep, "pending", 3)
		s.equal("replayed", s.replay(ep, obj{"since": "1h"}), 1)
		s.resume(ep)
		s.waitAll(ep, "delivered", 4)
		s.equal("requests", sub.Count(), 5)
	})

	run("a cancelled replay never starts", func(s scene) {
		sub, ep := s.subscribe(nil)
		s.hub.WaitDelivery(ep, s.send(), "delivered")
		job := s.startReplay(ep, obj{"since": "1h", "at": time.Now().Add(time.Hour)})
		s.equal("state", s.get(job).String("state"), "scheduled")
		s.equal("state", s.hub.Do(200, "POST", job+"/cancel", nil).String("state"), "cancelled")
		s.stays(sub, 1)
	})
}

func TestReplaysOutliveARestart(t *testing.T) {
	t.Parallel()
	s := newScene(t, rig.Serve(t, "--log-successes", "0"))
	const n = 3000
	for range n / 1000 {
		s.burst(1000, nil)
	}
	s.until("the events to be routed", func() bool { return s.hub.Metric("outrider_events_routed_total") == n })
	now, epNow := s.subscribe(nil)
	later, epLater := s.subscribe(nil)
	s.pause(epNow)
	at := time.Now().Add(2 * time.Second)
	jobs := []string{s.startReplay(epLater, obj{"since": "1h", "at": at}), s.startReplay(epNow, obj{"since": "1h"})}
	s.until("the replay to be under way", func() bool { return s.get(epNow.Path).Int("backlog") > 0 })
	s.hub.Kill()
	s.hub.Restart()
	s.hub.WaitReady()
	for _, job := range jobs {
		s.equal("scanned", s.waitReplay(job).Int("scanned"), n)
	}
	s.equal("queued", s.get(epNow.Path).Int("backlog"), n)
	s.resume(epNow)
	s.waitAll(epNow, "delivered", n)
	s.waitAll(epLater, "delivered", n)
	s.equal("requests", now.Count(), n)
	s.atLeast("the time after its start", later.Requests()[0].At.Sub(at), 0)
}
