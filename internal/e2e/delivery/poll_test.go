package delivery

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"os"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/outrider-webhooks/outrider/internal/e2e/rig"
	"github.com/outrider-webhooks/outrider/internal/testenv"
)

func (s scene) polled(fields ...obj) rig.Endpoint {
	s.Helper()
	return s.endpoint("", append(fields, obj{"mode": "poll", "url": nil})...)
}

// pull returns the first items that come, up to limit.
func (s scene) pull(ep rig.Endpoint, limit int) (items []obj) {
	s.Helper()
	s.until("a pull to bring something", func() bool {
		items = s.hub.Do(200, "POST", ep.Path+"/pull", obj{"limit": limit, "wait": "5s"}).List("items")
		return len(items) > 0
	})
	return items
}

func (s scene) ack(ep rig.Endpoint, items ...obj) obj {
	s.Helper()
	receipts := []string{}
	for _, item := range items {
		receipts = append(receipts, item.String("receipt"))
	}
	return s.hub.Do(200, "POST", ep.Path+"/ack", obj{"receipts": receipts})
}

func numberOf(item obj) int {
	var event obj
	_ = json.Unmarshal([]byte(item.String("body")), &event) // any other body gives 0
	return event.Object("data").Int("n")
}

// drain pulls and acknowledges until n items have come, and returns their numbers.
func (s scene) drain(ep rig.Endpoint, n int) (numbers []int) {
	s.Helper()
	for len(numbers) < n {
		items := s.pull(ep, min(n-len(numbers), 50))
		for _, item := range items {
			numbers = append(numbers, numberOf(item))
		}
		s.equal("acknowledged", s.ack(ep, items...).Int("acknowledged"), len(items))
	}
	return numbers
}

func TestPolling(t *testing.T) {
	run := share(t)

	run("a pull gives the exact bytes, signed, and an acknowledgement delivers them", func(s scene) {
		ep := s.polled()
		s.equal("an empty pull", s.hub.Do(200, "POST", ep.Path+"/pull", nil)["items"], []any{})
		const event = `{ "specversion":"1.0", "id":"e1","source":"/s","type":"t",` + "\r\n" + `"data":{"n":1.10, "s":"<\u00e9>"} }`
		s.hub.Post(s.tenant, event)
		item := s.pull(ep, 10)[0]
		s.equal("body", item.String("body"), event)
		header := http.Header{}
		for name, value := range item.Object("headers") {
			header.Set(name, value.(string))
		}
		s.verified(ep, header, []byte(event))
		s.equal("while it awaits that", s.hub.Do(200, "POST", ep.Path+"/pull?limit=5&wait=10ms", nil)["items"], []any{})
		s.equal("acknowledged", s.ack(ep, item).Int("acknowledged"), 1)
		s.equal("webhook id", s.hub.WaitDelivery(ep, "e1", "delivered").String("webhook_id"), item.String("webhook_id"))
		s.equal("ignored the second time", s.ack(ep, item)["ignored"], []any{item.String("receipt")})
		s.hub.Do(422, "POST", ep.Path+"/ack", obj{"receipts": []string{item.String("webhook_id")}})
		s.hub.Do(409, "POST", ep.Path+"/ping", nil)
	})

	run("a backlog comes at once, in pulls of the limit", func(s scene) {
		ep := s.polled()
		s.numbered(0, 250, 1)
		s.waitField(ep, "backlog", "250")
		s.awaitMarker()
		items := s.hub.Do(200, "POST", ep.Path+"/pull", obj{"limit": 7}).List("items")
		if len(items) == 0 || len(items) > 7 {
			s.Fatalf("a pull with no wait gave %d", len(items))
		}
		s.ack(ep, items...)
		s.drain(ep, 250-len(items))
		s.waitAll(ep, "delivered", 250)
	})

	run("what is not acknowledged comes again on the schedule, and then dies", func(s scene) {
		ep := s.polled(schedule("300ms"), obj{"timeout": "200ms"})
		s.burst(20, nil)
		attempts := map[string][]int{}
		for n := 0; n < 40; {
			for _, item := range s.pull(ep, 100) {
				attempts[item.String("webhook_id")] = append(attempts[item.String("webhook_id")], item.Int("attempt"))
				n++
			}
		}
		for _, d := range s.waitAll(ep, "dead", 20) {
			s.equal("attempts", attempts[d.String("webhook_id")], []int{1, 2})
			s.contains("reason", d.String("reason"), "not acknowledged within 200ms")
			made := s.attempts(d)
			s.atLeast("the wait", s.moment(made[1], "at").Sub(s.moment(made[0], "at")), 500*time.Millisecond)
		}
		s.equal("state", s.get(ep.Path).String("state"), "active")
		s.patch(ep, obj{"timeout": "60s"})
		s.hub.Do(202, "POST", ep.Path+"/replay", obj{"status": "dead"})
		s.drain(ep, 20)
		s.waitAll(ep, "delivered", 20)
	})

	run("on an ordered endpoint each key waits for its acknowledgement", func(s scene) {
		ep := s.polled(obj{"ordered": true, "transform": `{"data": data}`})
		s.numbered(0, 30, 3)
		var first []obj
		for len(first) < 3 {
			first = append(first, s.pull(ep, 100)...)
		}
		s.equal("the first of each key", len(first), 3)
		s.equal("behind them", s.hub.Do(200, "POST", ep.Path+"/pull", nil)["items"], []any{})
		s.ack(ep, first...)
		s.inOrder(append([]int{numberOf(first[0]), numberOf(first[1]), numberOf(first[2])}, s.drain(ep, 27)...), 30, 3)
	})

	run("a pull whose caller has gone spends no attempt", func(s scene) {
		ep := s.polled(schedule(), obj{"timeout": "60s"})
		ctx, cancel := context.WithTimeout(s.Context(), 300*time.Millisecond)
		defer cancel()
		req, err := http.NewRequestWithContext(ctx, http.MethodPost, s.hub.URL+ep.Path+"/pull?wait=60s", nil)
		check(s, err)
		req.Header.Set("Authorization", "Bearer "+rig.AdminToken)
		if resp, err := http.DefaultClient.Do(req); err == nil {
			s.Fatal("the pull did not wait", resp.Body.Close())
		}
		s.awaitMarker()
		s.send()
		s.equal("attempt", s.pull(ep, 1)[0].Int("attempt"), 1)
	})

	run("a token reaches one endpoint's pull and ack, and nothing else", func(s scene) {
		ep, other := s.polled(obj{"uid": "mine"}), s.polled()
		as := func(token, method, path string) int {
			r, err := s.hub.Try(method, path, http.Header{"Authorization": {"Bearer " + token}}, nil)
			check(s, err)
			return r.Status
		}
		token := s.hub.Do(201, "POST", "/v1/tokens", obj{"role": "tenant", "tenant": s.tenant, "endpoint_id": ep.ID}).String("token")
		s.equal("its own", as(token, "POST", rig.T(s.tenant)+"/endpoints/mine/pull"), 200)
		for _, path := range []string{other.Path + "/pull", other.Path + "/ack", rig.T("another") + "/endpoints/" + ep.ID + "/pull", ep.Path + "/token", ep.Path + "/pause",
			rig.T(s.tenant) + "/portal-links", rig.T(s.tenant) + "/events"} {
			if status := as(token, "POST", path); status != 403 && !strings.HasSuffix(path, "/ack") || status < 400 {
				s.Errorf("%s: status %d", path, status)
			}
		}
		s.equal("the history", as(token, "GET", rig.T(s.tenant)+"/deliveries"), 403)
		replacement := s.hub.Do(201, "POST", ep.Path+"/token", nil).String("token")
		s.equal("once replaced", as(token, "POST", ep.Path+"/pull"), 401)
		s.equal("its replacement", as(replacement, "POST", ep.Path+"/pull"), 200)
		s.hub.Do(204, "DELETE", ep.Path, nil)
		s.equal("once deleted", as(replacement, "POST", ep.Path+"/pull"), 401)
	})

	run("an endpoint changes its mode and keeps its backlog", func(s scene) {
		sub, ep := s.subscribe(rig.Status(401), often("1h"))
		s.numbered(0, 20, 1)
		s.hub.WaitState(ep, "suspended")
		s.hub.Do(409, "POST", ep.Path+"/pull", nil)
		s.patch(ep, obj{"mode": "poll"})
		s.drain(ep, 15)
		sub.Answer(nil)
		s.hub.Do(422, "PATCH", ep.Path, obj{"mode": "push"})
		s.patch(ep, obj{"mode": "push", "url": sub.URL})
		s.waitAll(ep, "delivered", 20)
	})

	run("listen forwards live events, signed, and removes its endpoint", func(s scene) {
		sub := rig.NewSubscriber(s, nil)
		cmd := rig.Command(s, "listen", "--forward-to", strings.TrimPrefix(sub.URL, "http://")+"/hook", "--type", "order.*",
			"--url", s.hub.URL, "--token", rig.AdminToken, "--tenant", s.tenant)
		var out testenv.Buffer
		cmd.Stdout, cmd.Stderr = &out, &out
		check(s, cmd.Start())
		defer func() { _ = cmd.Process.Kill() }()
		s.until("listen to be ready", func() bool { return strings.Contains(out.String(), "Forwarding") })
		s.hub.Send(s.tenant, obj{"type": "other"})
		id := s.send()
		r := sub.Wait(1)[0]
		s.equal("request", fmt.Sprint(r.URI, r.EventID(), r.Header.Get("Outrider-Event-Type")), "/hook"+id+"order.paid")
		s.verified(rig.Endpoint{Secret: regexp.MustCompile(`whsec_\S+`).FindString(out.String())}, r.Header, r.Body)
		s.until("the delivery", func() bool { return len(s.hub.List(rig.T(s.tenant)+"/deliveries?status=delivered")) == 1 })
		check(s, cmd.Process.Signal(os.Interrupt))
		check(s, cmd.Wait())
		s.equal("endpoints left", len(s.hub.List(rig.T(s.tenant)+"/endpoints")), 0)
	})
}

func TestPollingThroughAKill(t *testing.T) {
	t.Parallel()
	s := newScene(t, rig.Serve(t))
	ep := s.polled(schedule(), obj{"ordered": true, "timeout": "60s"})
	s.numbered(0, 40, 4)
	numbers := s.drain(ep, 20)
	unacknowledged := s.pull(ep, 4)
	s.hub.Kill()
	s.hub.Restart()
	s.hub.WaitReady()
	s.equal("acknowledged after the kill", s.ack(ep, unacknowledged...).Int("acknowledged"), 0)
	s.inOrder(append(numbers, s.drain(ep, 20)...), 40, 4)
	s.waitAll(ep, "delivered", 40)
}
