package delivery

import (
	"bytes"
	"fmt"
	"io"
	"net/http"
	"sync"
	"testing"
	"time"

	"github.com/outrider-webhooks/outrider/internal/e2e/rig"
)

// choosy answers with a status to the requests whose body has a text, and with 200 to the others.
func choosy(status int, text string) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		if body, _ := io.ReadAll(r.Body); bytes.Contains(body, []byte(text)) {
			w.WriteHeader(status)
		}
	}
}

var markup = obj{"data": obj{"text": "bad markup"}}

func TestTheEventIsJudgedAndNotTheEndpoint(t *testing.T) {
	run := share(t, "--first-probe", "1h")

	for _, status := range []int{401, 403, 404} {
		run(fmt.Sprint(status, " for two events holds up no other"), func(s scene) {
			_, ep := s.subscribe(choosy(status, "bad markup"), schedule("1s", "100ms"))
			s.burst(2, markup)
			s.burst(20, nil)
			s.waitAll(ep, "delivered", 20)
			for _, d := range s.waitAll(ep, "dead", 2) {
				s.equal("attempts", d.Int("attempts"), 3)
				s.contains("reason", d.String("reason"), fmt.Sprint("used up; last: HTTP ", status))
			}
			s.alerted(ep.ID, "endpoint.suspended", 0)
		})

		run(fmt.Sprint(status, " for all suspends the endpoint, which keeps its events"), func(s scene) {
			sub, ep := s.subscribe(rig.Status(status), schedule("1h"))
			s.burst(30, nil)
			s.contains("reason", s.hub.WaitState(ep, "suspended").String("state_reason"), fmt.Sprint(status))
			s.alerted(ep.ID, "endpoint.suspended", 1)
			if n := sub.Count(); n > 14 {
				s.Errorf("it took %d requests", n)
			}
			s.equal("backlog", s.get(ep.Path).Int("backlog"), 30)
			sub.Answer(nil)
			s.resume(ep)
			s.waitAll(ep, "delivered", 30)
			s.alerted(ep.ID, "endpoint.resumed", 1)
		})
	}

	run("a refused event with nothing beside it uses its schedule and dies", func(s scene) {
		sub, ep := s.subscribe(rig.Status(403), schedule("10ms"))
		s.contains("reason", s.hub.WaitDelivery(ep, s.send(), "dead").String("reason"), "used up; last: HTTP 403")
		s.equal("requests", sub.Count(), 2)
		s.equal("state", s.get(ep.Path).String("state"), "active")
	})

	run("wrong credentials lose no event even with no retries", func(s scene) {
		sub, ep := s.subscribe(rig.Status(401), schedule())
		s.burst(5, nil)
		s.hub.WaitState(ep, "suspended")
		sub.Answer(nil)
		s.resume(ep)
		s.waitAll(ep, "delivered", 5)
	})

	// One request at a time leaves a bad event untried when the endpoint is suspended.
	for _, concurrency := range []int{1, 8} {
		run(fmt.Sprint("a new event ends a suspension that bad ones caused, ", concurrency, " at a time"), func(s scene) {
			_, ep := s.subscribe(choosy(404, "bad markup"), schedule("200ms", "200ms", "200ms"), obj{"max_concurrency": concurrency})
			s.burst(5, markup)
			s.hub.WaitState(ep, "suspended")
			s.hub.WaitDelivery(ep, s.send(), "delivered")
			s.waitAll(ep, "dead", 5)
			s.alerted(ep.ID, "endpoint.suspended", 1)
		})
	}

	run("on an ordered endpoint a refused event holds up only its key", func(s scene) {
		sub, ep := s.subscribe(choosy(403, "bad markup"), schedule("1h"), obj{"ordered": true})
		bad := s.hub.Send(s.tenant, obj{"subject": "a", "data": "bad markup"})
		behind := s.hub.Send(s.tenant, obj{"subject": "a"})
		s.burst(5, obj{"subject": "b"})
		s.waitAll(ep, "delivered", 5)
		s.stays(sub, 6)
		s.hub.Do(200, "POST", s.path(s.hub.WaitDelivery(ep, bad, "retrying"))+"/discard", nil)
		s.hub.WaitDelivery(ep, behind, "delivered")
		s.stays(sub, 7)
	})

	// The cooldown doubles with each probe that fails, so probes in the queue's order would never reach the good events.
	for name, c := range map[string]struct {
		bad           obj
		before, after int
	}{
		"type":                {obj{"type": "bad markup"}, 30, 0},
		"content":             {markup, 30, 0},
		"type, in a long run": {obj{"type": "bad markup"}, 400, 0},
		"type, on both sides": {obj{"type": "bad markup"}, 30, 30},
	} {
		run("probes find the good events among those that fail by "+name, func(s scene) {
			_, ep := s.subscribe(choosy(501, "bad markup"), schedule("1h"), breaker(10, "1500ms"))
			s.burst(c.before, c.bad)
			s.waitField(ep, "breaker_state", "open")
			s.burst(5, nil)
			if c.after > 0 {
				s.burst(c.after, c.bad)
			}
			s.waitAll(ep, "delivered", 5)
		})
	}
}

func TestBackPressure(t *testing.T) {
	run := share(t)

	for _, status := range []int{429, 503} {
		run(fmt.Sprint("a bare ", status, " slows the endpoint to what it takes"), func(s scene) {
			const perSecond, events = 20, 120
			var (
				mu    sync.Mutex
				taken = map[int64]int{}
			)
			sub, ep := s.subscribe(func(w http.ResponseWriter, _ *http.Request) {
				mu.Lock()
				defer mu.Unlock()
				second := time.Now().Unix()
				if taken[second]++; taken[second] > perSecond {
					w.WriteHeader(status)
				}
			}, often("100ms"))
			s.burst(events, nil)
			s.waitAll(ep, "delivered", events)
			if wasted := sub.Count() - events; wasted > 40 {
				s.Errorf("%d requests were refused", wasted)
			}
			if s.get(ep.Path)["slowed_to"] == nil {
				s.Error("the endpoint does not show that it is slowed")
			}
		})
	}

	for name, end := range map[string]func(s scene, ep rig.Endpoint, d obj){
		"resume": func(s scene, ep rig.Endpoint, _ obj) { s.resume(ep) },
		"retry":  func(s scene, _ rig.Endpoint, d obj) { s.retry(d) },
		"ping":   func(s scene, ep rig.Endpoint, _ obj) { s.hub.Do(200, "POST", ep.Path+"/ping", nil) },
	} {
		run("a hold shows, and a "+name+" ends it", func(s scene) {
			sub, ep := s.subscribe(script(retryAfter(429, "1800")), often("100ms"))
			d := s.hub.WaitDelivery(ep, s.send(), "retrying")
			s.burst(3, nil)
			s.contains("reason", s.get(ep.Path).String("state_reason"), "asked for a pause")
			s.stays(sub, 1)
			end(s, ep, d)
			s.waitAll(ep, "delivered", 4)
			s.equal("held until", s.get(ep.Path)["held_until"], nil)
		})
	}
}

func TestDiscardingWhatWaits(t *testing.T) {
	run := share(t)

	run("by type, after an unsubscription", func(s scene) {
		sub, ep := s.subscribe(choosy(500, "old.type"), schedule("1h"), breaker(0, "5s"))
		s.burst(12, obj{"type": "old.type"})
		kept := s.hub.Send(s.tenant, obj{"data": "old.type"})
		retrying := s.waitAll(ep, "retrying", 13)
		one := retrying[len(retrying)-1]
		s.equal("status", s.hub.Do(200, "POST", s.path(one)+"/discard", nil).String("status"), "cancelled")
		s.hub.Do(422, "POST", ep.Path+"/discard", obj{})
		s.equal("discarded", s.hub.Do(200, "POST", ep.Path+"/discard", obj{"event_types": []string{"old.*"}}).Int("discarded"), 11)
		for _, d := range s.waitAll(ep, "cancelled", 12) {
			s.equal("reason and attempts", []any{d.String("reason"), d.Int("attempts")}, []any{"discarded", 1})
		}
		s.waitField(ep, "backlog", "1")
		sub.Answer(nil)
		s.retry(s.hub.WaitDelivery(ep, kept, "retrying"))
		s.hub.WaitDelivery(ep, kept, "delivered")
		s.stays(sub, 14)
	})

	for _, ordered := range []bool{false, true} {
		run(fmt.Sprint("from a paused endpoint, ordered: ", ordered), func(s scene) {
			sub, ep := s.subscribe(nil, obj{"ordered": ordered, "max_concurrency": 1})
			s.pause(ep)
			want := s.burst(3, nil)
			s.burst(450, obj{"type": "noise"})
			last := s.burst(2, nil)
			s.hub.Do(200, "POST", s.path(s.hub.WaitDelivery(ep, last[0], "pending"))+"/discard", nil)
			s.equal("discarded", s.hub.Do(200, "POST", ep.Path+"/discard", obj{"event_types": []string{"noise"}}).Int("discarded"), 450)
			s.resume(ep)
			s.waitAll(ep, "delivered", 4)
			s.waitAll(ep, "cancelled", 451)
			s.equal("received", ids(sub.Requests()), append(want, last[1]))
		})
	}

	run("but not what is being sent", func(s scene) {
		held, open := gate(200)
		sub, ep := s.subscribe(held, obj{"timeout": "60s"})
		id := s.send()
		sub.Wait(1)
		s.contains("detail", s.hub.Do(409, "POST", s.path(s.hub.WaitDelivery(ep, id, "pending"))+"/discard", nil).String("detail"), "being sent")
		open()
		s.hub.WaitDelivery(ep, id, "delivered")
	})
}

func TestEventSaysWhyNoEndpointTookIt(t *testing.T) {
	t.Parallel()
	s := newScene(t, rig.Serve(t))
	want := map[string][2]string{}
	for _, c := range []struct {
		fields         obj
		reason, detail string
	}{
		{obj{"event_types": []string{"user.*"}}, "type", "user.*"},
		{obj{"api_version": "1"}, "version", `"2"`},
		{obj{"filter": "data.total > 100"}, "filter_error", "double(data.total)"},
		{obj{"filter": `data.total == "0"`}, "filter", `"149.90"`},
	} {
		_, ep := s.subscribe(nil, c.fields)
		want[ep.ID] = [2]string{c.reason, c.detail}
	}
	accepted := s.hub.Post(s.tenant, s.hub.Event(obj{"type": "order.paid", "apiversion": "2", "data": obj{"total": "149.90"}}))
	var reasons []obj
	s.until("the event to be in the history", func() bool {
		if len(s.hub.List(rig.T(s.tenant)+"/events")) == 0 {
			return false
		}
		reasons = s.get(rig.T(s.tenant) + "/events/" + accepted.String("webhook_id")).List("not_routed")
		return true
	})
	s.equal("reasons", len(reasons), len(want))
	for _, got := range reasons {
		s.equal("reason", got.String("reason"), want[got.String("endpoint_id")][0])
		s.contains("detail", got.String("detail"), want[got.String("endpoint_id")][1])
	}
}
