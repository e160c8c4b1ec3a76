package delivery

import (
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/outrider-webhooks/outrider/internal/broker/brokertest"
	"github.com/outrider-webhooks/outrider/internal/e2e/rig"
	"github.com/outrider-webhooks/outrider/internal/model"
)

func TestLifecycle(t *testing.T) {
	run := share(t, "--first-probe", "100ms", "--max-backlog", "20", "--consumer-idle", "500ms")

	run("a pause holds events until the resume", func(s scene) {
		sub, ep := s.subscribe(nil, obj{"max_concurrency": 1})
		s.hub.WaitDelivery(ep, s.send(), "delivered")
		s.pause(ep)
		held := s.burst(10, nil)
		s.waitAll(ep, "pending", 10)
		s.stays(sub, 1)
		s.resume(ep)
		s.equal("order", ids(sub.Wait(11))[1:], held)
	})

	run("a suspended endpoint is probed ever slower, and a 2xx resumes it", func(s scene) {
		sub, ep := s.subscribe(script(slices.Repeat([]http.HandlerFunc{rig.Status(403)}, 6)...), schedule(), obj{"max_concurrency": 1})
		s.burst(3, nil)
		recorded := 0
		for _, d := range s.waitAll(ep, "delivered", 3) {
			recorded += len(s.attempts(d))
		}
		r := sub.Requests()
		s.equal("requests and records", []int{len(r), recorded}, []int{9, 9})
		for i, wait := range []time.Duration{100, 200, 400, 800} {
			s.atLeast("the wait for a probe", r[i+3].At.Sub(r[i+2].At), wait*time.Millisecond)
		}
		s.hub.WaitState(ep, "active")
		s.alerted(ep.ID, "endpoint.suspended", 1)
		s.alerted(ep.ID, "endpoint.resumed", 1)
	})

	run("a full backlog overflows into dead letters", func(s scene) {
		_, full := s.subscribe(nil)
		s.pause(full)
		sent := s.burst(15, nil)
		sent = append(sent, s.burst(10, nil)...)
		for _, d := range s.waitAll(full, "dead", 5) {
			s.equal("reason", d.String("reason"), "overflow")
			s.equal("among the last", slices.Contains(sent[20:], d.String("event_id")), true)
		}
		s.alerted(full.ID, "delivery.dead", 5)
		s.resume(full)
		s.waitField(full, "backlog", "0")
		s.hub.WaitDelivery(full, s.send(), "delivered")
		s.replay(full, obj{"status": "dead"})
		s.waitAll(full, "delivered", 26)
	})

	run("an edit applies to what is queued", func(s scene) {
		old, ep := s.subscribe(retryAfter(503, "3600"), schedule("2h"))
		s.hub.WaitDelivery(ep, s.send(), "retrying")
		s.burst(3, nil)
		moved := rig.NewSubscriber(s, nil)
		s.patch(ep, obj{"url": moved.URL, "format": "binary", "headers": obj{"X-Shop": "north"}, "retry_schedule": []string{"1ms"}})
		s.waitAll(ep, "delivered", 4)
		s.equal("requests to the old URL", old.Count(), 1)
		for _, r := range moved.Requests() {
			s.equal("request", r.Header.Get("X-Shop")+" "+string(r.Body), `north {"n":1}`)
		}
	})

	run("an alert reaches the operator, and the tenant's endpoints that name it", func(s scene) {
		operator := rig.NewSubscriber(s, nil)
		_, ep := s.subscribe(rig.Status(400), obj{"event_types": []string{"order.paid"}})
		watch := s.hub.Endpoint("_system", operator.URL, obj{"filter": `subject == "` + ep.ID + `"`})
		defer s.hub.Do(204, "DELETE", watch.Path, nil)
		named, _ := s.subscribe(nil, obj{"event_types": []string{model.AlertDead}})
		everything, _ := s.subscribe(nil)
		neighbour, _ := newScene(s.T, s.hub).subscribe(nil, obj{"event_types": []string{model.AlertDead}})
		id := s.send()
		d := s.hub.WaitDelivery(ep, id, "dead")
		for _, sub := range []*rig.Subscriber{operator, named} {
			event := sub.Wait(1)[0].Event()
			data := event.Object("data")
			s.equal("alert", []any{event["type"], data["tenant"], data["endpoint_id"], data["delivery_id"], data["event_id"], data["reason"]},
				[]string{model.AlertDead, s.tenant, ep.ID, d.String("id"), id, "HTTP 400"})
		}
		s.stays(neighbour, 0)
		s.equal("requests", []int{operator.Count(), named.Count(), everything.Count()}, []int{1, 1, 1})
	})

	run("an alert that fails raises no other", func(s scene) {
		_, ep := s.subscribe(rig.Status(400), obj{"event_types": []string{"order.paid"}})
		sub, watcher := s.subscribe(rig.Status(410), obj{"event_types": []string{model.AlertDead, model.AlertDisabled}})
		s.hub.WaitDelivery(ep, s.send(), "dead")
		s.waitAll(watcher, "dead", 1)
		s.stays(sub, 1)
		s.alerted(watcher.ID, "delivery.dead", 0)
		s.alerted(watcher.ID, "endpoint.disabled", 0)
	})

	run("a ping passes the cap and a pause, and leaves no history", func(s scene) {
		held, open := gate(200)
		sub, ep := s.subscribe(script(held, rig.Status(418)), obj{"max_concurrency": 1, "timeout": "60s"})
		id := s.send()
		sub.Wait(1)
		s.pause(ep)
		s.equal("status", s.hub.Do(200, "POST", ep.Path+"/ping", nil).Int("status_code"), 418)
		ping := sub.Requests()[1]
		check(s, verifyStandard(ep.Secret, ping))
		s.equal("type", ping.Event().String("type"), model.PingType)
		open()
		s.hub.WaitDelivery(ep, id, "delivered")
		s.equal("deliveries", len(s.hub.List(rig.T(s.tenant)+"/deliveries")), 1)
	})
	run("a ping that succeeds closes the breaker", func(s scene) {
		_, ep := s.subscribe(script(rig.Status(500)), often("1ms"), breaker(1, "5m"))
		id := s.send()
		s.waitField(ep, "breaker_state", "open")
		s.hub.Do(200, "POST", ep.Path+"/ping", nil)
		s.hub.WaitDelivery(ep, id, "delivered")
	})

	run("types, filter and api_version choose the events", func(s scene) {
		subs := map[string]*rig.Subscriber{}
		for want, fields := range map[string]obj{
			"small big v1 text last":   {"event_types": []string{"order.*"}},
			"big last":                 {"filter": "data.total > 100"},
			"small big user text last": {"api_version": "v2"},
		} {
			fields["ordered"] = true
			subs[want], _ = s.subscribe(nil, fields)
		}
		for _, e := range []obj{
			{"id": "small", "data": obj{"total": 5}}, {"id": "big", "data": obj{"total": 100.5}, "apiversion": "v2"},
			{"id": "user", "type": "user.created"}, {"id": "v1", "apiversion": "v1"},
			{"id": "text", "data": "no object", "datacontenttype": "text/plain"}, {"id": "last", "data": obj{"total": 101}},
		} {
			s.hub.Send(s.tenant, e)
		}
		for want, sub := range subs {
			s.until("the last event", func() bool { return slices.Contains(ids(sub.Requests()), "last") })
			s.equal("events", strings.Join(ids(sub.Requests()), " "), want)
		}
	})
}

func TestHeldDeliveriesExpire(t *testing.T) {
	run := share(t, "--expire-after", "1s", "--first-probe", "100ms", "--consumer-idle", "300ms")
	for name, c := range map[string]struct {
		status int
		fields obj
		dead   int // without expiring
	}{
		"paused": {}, "paused and ordered": {fields: obj{"ordered": true}}, "suspended for ever": {status: 403},
		"disabled": {status: 410, dead: 1}, "behind an open breaker": {status: 500, fields: breaker(1, "5m")},
	} {
		run(name, func(s scene) {
			sub, ep := s.subscribe(rig.Status(c.status), obj{"max_concurrency": 1}, often("1ms"), c.fields)
			if c.status == 0 {
				s.pause(ep)
			}
			began := time.Now()
			s.burst(100, nil)
			expired, recorded := 0, 0
			for _, d := range s.waitAll(ep, "dead", 100) {
				recorded += d.Int("attempts")
				if d.String("reason") == "expired" {
					expired++
					s.atLeast("the time held", s.moment(d, "updated_at").Sub(began), time.Second)
				}
			}
			s.equal("expired", expired, 100-c.dead)
			s.equal("attempts on record", recorded, sub.Count())
			sub.Answer(nil)
			s.resume(ep)
			s.replay(ep, obj{"status": "dead"})
			s.waitAll(ep, "delivered", 100)
		})
	}
	run("a wait for a retry is no hold", func(s scene) {
		_, ep := s.subscribe(script(rig.Status(500)), schedule("1500ms"))
		s.hub.WaitDelivery(ep, s.send(), "delivered")
	})
}

func TestDeletionCancelsTheQueueAndLeavesNothing(t *testing.T) {
	a := startApart(t)
	a.dispatcher()
	held, open := gate(500)
	sub, ep := a.subscribe(script(rig.Status(400), rig.Status(500), rig.Status(500), held), schedule("1h"), obj{"max_concurrency": 1, "timeout": "60s"})
	a.burst(10, nil)
	sub.Wait(4)
	a.waitAll(ep, "retrying", 2)
	b, q := a.nats.Connect(), model.Queue{Region: "default", Shard: model.ShardFor(ep.ID), Endpoint: ep.ID}
	traces := func() []int {
		span, err := b.Stream(brokertest.QueuesStream(q)).Span(t.Context())
		check(t, err)
		backlog, err := b.Backlogs.OfEndpoint(t.Context(), q)
		check(t, err)
		state, err := b.State.Get(t.Context(), q)
		check(t, err)
		letters, err := b.Dead.List(t.Context(), q, 1, 10)
		check(t, err)
		return []int{int(backlog.Count), span.Consumers, len(state.Retries), len(letters)}
	}
	a.until("the queue, consumer, retries and dead letter", func() bool { return slices.Equal(traces(), []int{9, 1, 2, 1}) })
	a.hub.Do(204, "DELETE", ep.Path, nil)
	a.equal("reason", a.waitAll(ep, "cancelled", 9)[0].String("reason"), "endpoint_deleted")
	a.awaitMarker() // a dispatcher that knows the marker's endpoint has seen the earlier deletion
	open()
	a.until("every trace to go", func() bool { return slices.Max(traces()) == 0 })
	a.stays(sub, 4)
	a.waitAll(ep, "cancelled", 9)
}

func TestBacklogMovesToAnotherRegionInOrder(t *testing.T) {
	a := startApart(t)
	a.dispatcher()
	sub, ep := a.subscribe(script(rig.Status(500)), schedule("1h"), obj{"ordered": true})
	sent := a.burst(300, nil)
	d := a.hub.WaitDelivery(ep, sent[0], "retrying")
	a.dispatcher("--region", "eu-west", "--region-key", regionKey(t, rig.MasterKey, "eu-west"))
	a.patch(ep, obj{"region": "eu-west"})
	sent = append(sent, a.burst(20, nil)...)
	a.waitField(ep, "region", "eu-west")
	a.awaitMarker(obj{"region": "eu-west"})
	a.equal("requests", sub.Count(), 1)
	a.retry(d)
	a.waitAll(ep, "delivered", 320)
	a.equal("order", ids(sub.Requests())[1:], sent)
	attempts := a.attempts(d)
	a.equal("the attempts", []any{attempts[0]["region"], attempts[1]["region"], attempts[1]["number"]}, "[default eu-west 2]")
}
