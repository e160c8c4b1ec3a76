package delivery

import (
	"net/http"
	"slices"
	"testing"
	"time"

	"github.com/outrider-webhooks/outrider/internal/e2e/rig"
)

func TestPacing(t *testing.T) {
	run := share(t, "--consumer-idle", "500ms")
	// alone gives a subtest its own hub, whose count of consumers is then that subtest's.
	alone := func(name string, test func(scene)) {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(newScene(t, rig.Serve(t, "--consumer-idle", "100ms")))
		})
	}

	run("the cap is reached, kept, and follows an edit", func(s scene) {
		held, open := gate(200)
		sub, ep := s.subscribe(held, obj{"max_concurrency": 3, "timeout": "60s"})
		s.burst(100, nil)
		sub.Wait(3)
		s.stays(sub, 3)
		s.patch(ep, obj{"max_concurrency": 7})
		sub.Wait(7)
		s.stays(sub, 7)
		open()
		s.waitAll(ep, "delivered", 100)
		s.equal("peak and requests", []int{sub.Peak(), sub.Count()}, []int{7, 100})
	})

	for name, c := range map[string]struct {
		rate float64
		n    int
	}{"40 a second": {40, 30}, "2.5 a second": {2.5, 4}, "0.8 a second": {0.8, 2}} {
		run("a rate of "+name, func(s scene) {
			sub, _ := s.subscribe(nil, obj{"rate_limit": c.rate})
			began := time.Now()
			s.burst(c.n, nil)
			for i, r := range sub.Wait(c.n) {
				s.atLeast("the time to a request", r.At.Sub(began), time.Duration(float64(i)/c.rate*float64(time.Second))-6*time.Millisecond)
			}
		})
	}
	alone("a slow rate outlives the consumer, until it is lifted", func(s scene) {
		sub, ep := s.subscribe(nil, obj{"rate_limit": 0.001})
		s.hub.WaitDelivery(ep, s.send(), "delivered")
		s.waitNoConsumers()
		s.burst(3, nil)
		s.stays(sub, 1)
		s.patch(ep, obj{"rate_limit": nil})
		s.waitAll(ep, "delivered", 4)
	})

	run("fifty failures at once open the breaker once", func(s scene) {
		held, open := gate(500)
		sub, ep := s.subscribe(held, schedule("1h"), breaker(10, "5m"), obj{"max_concurrency": 50, "timeout": "60s"})
		s.burst(50, nil)
		sub.Wait(50)
		open()
		s.waitAll(ep, "retrying", 50)
		s.alerted(ep.ID, "endpoint.breaker_opened", 1)
		sub.Answer(nil)
		id := s.send()
		s.stays(sub, 50)
		s.resume(ep)
		s.hub.WaitDelivery(ep, id, "delivered")
		s.waitField(ep, "breaker_state", "closed")
	})

	run("an open breaker probes one at a time, ever slower, and then ramps up", func(s scene) {
		sub, ep := s.subscribe(rig.Status(500), often("1ms"), breaker(1, "100ms"), obj{"timeout": "60s"})
		s.pause(ep) // an event that arrives later would bring a probe forward
		s.hub.WaitDelivery(ep, s.burst(41, nil)[40], "pending")
		s.awaitMarker()
		s.resume(ep)
		r := sub.Wait(4)
		for i, wait := range []time.Duration{100, 200, 400} {
			s.atLeast("the cooldown", r[i+1].At.Sub(r[i].At), wait*time.Millisecond)
		}
		// Each answer is now let through by hand.
		arrived, answer := make(chan struct{}, 100), make(chan struct{})
		sub.Answer(func(_ http.ResponseWriter, r *http.Request) {
			arrived <- struct{}{}
			select {
			case <-answer:
			case <-r.Context().Done():
			}
		})
		for _, want := range []int{1, 2, 4, 6} { // the probe, and then 1, 2 and 3 in flight
			s.until("the next requests", func() bool { return len(arrived) >= want })
			s.awaitMarker()
			s.equal("requests since the recovery began", len(arrived), want)
			answer <- struct{}{}
		}
		close(answer)
		s.waitAll(ep, "delivered", 41)
		s.alerted(ep.ID, "endpoint.breaker_opened", 1)
	})

	alone("a blocked key blocks no other, and moves on after its dead letter", func(s scene) {
		sub, ep := s.subscribe(failing("poison"), schedule("1h"), obj{"ordered": true})
		poison := s.hub.Send(s.tenant, obj{"partitionkey": "a", "data": "poison"})
		behind := s.burst(150, obj{"partitionkey": "a", "subject": "b"})
		free := s.burst(150, obj{"subject": "b"})
		s.waitAll(ep, "delivered", 150)
		d := s.hub.WaitDelivery(ep, poison, "retrying")
		s.equal("the free key", slices.DeleteFunc(ids(sub.Requests()), func(id string) bool { return id == poison }), free)
		s.waitNoConsumers() // so that the next consumer has to find the order again
		s.retry(d)
		s.waitAll(ep, "delivered", 300)
		s.equal("the blocked key", ids(sub.Requests())[151:], append([]string{poison}, behind...))
	})

	run("events without a key are one line, across retries", func(s scene) {
		sub, ep := s.subscribe(script(rig.Status(500), rig.Status(200), rig.Status(429), rig.Status(502)), often("30ms"), obj{"ordered": true})
		sent := s.burst(20, nil)
		s.waitAll(ep, "delivered", 20)
		s.equal("order", ids(sub.Requests()), slices.Concat(sent[:1], sent[:2], sent[1:2], sent[1:]))
		s.equal("peak", sub.Peak(), 1)
	})

	run("an edit that turns order off frees what is queued", func(s scene) {
		_, ep := s.subscribe(script(rig.Status(500)), schedule("1h"), obj{"ordered": true})
		s.hub.WaitDelivery(ep, s.burst(6, nil)[0], "retrying")
		s.patch(ep, obj{"ordered": false})
		s.waitAll(ep, "delivered", 5)
		s.equal("attempts of the one that waits", s.waitAll(ep, "retrying", 1)[0].Int("attempts"), 1)
	})
}

func TestEndpointsThatHangLeaveRoomForOthers(t *testing.T) {
	t.Parallel()
	hub := rig.Serve(t, "--max-in-flight", "64", "--drain-timeout", "1ms")
	noisy, other := newScene(t, hub), newScene(t, hub)
	hanging := rig.NewSubscriber(t, rig.Hang)
	for range 8 {
		noisy.endpoint(hanging.URL, obj{"timeout": "60s", "max_concurrency": 100})
	}
	noisy.burst(100, nil)
	hanging.Wait(20)
	for _, s := range []scene{noisy, other} {
		_, ep := s.subscribe(nil, obj{"event_types": []string{"healthy"}})
		s.burst(200, obj{"type": "healthy"})
		s.waitAll(ep, "delivered", 200)
	}
	// None has timed out yet, so the healthy endpoints waited for none of them.
	noisy.equal("failures", len(hub.List(rig.T(noisy.tenant)+"/deliveries?status=retrying")), 0)
	if n := hanging.Count(); n > 48 {
		t.Errorf("%d requests hang, which is more than the share of endpoints that do not answer", n)
	}
}

func TestConsumersComeAndGoWithWork(t *testing.T) {
	t.Parallel()
	s := newScene(t, rig.Serve(t, "--consumer-idle", "100ms"))
	sub, ep := s.subscribe(script(rig.Status(500)), schedule("1s"))
	id := s.send()
	sub.Wait(1)
	s.waitNoConsumers()
	s.equal("attempts", s.hub.WaitDelivery(ep, id, "delivered").Int("attempts"), 2)
	s.atLeast("the wait", sub.Requests()[1].At.Sub(sub.Requests()[0].At), time.Second)
	s.waitNoConsumers()
	s.hub.WaitDelivery(ep, s.send(), "delivered")
	s.waitNoConsumers()
	s.equal("requests", sub.Count(), 3)
}
