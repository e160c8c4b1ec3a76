package svix

import (
	"net/url"
	"testing"

	sdk "github.com/svix/svix-webhooks/go"

	"github.com/outrider-webhooks/outrider/internal/e2e/rig"
	"github.com/outrider-webhooks/outrider/internal/testenv"
)

func TestTheDialectOf2(t *testing.T) {
	run := share(t)
	run("fields", func(s scene) {
		name := s.eventType("paid")
		sub := rig.NewSubscriber(s, nil)
		ep := s.call(201, "POST", s.path("/endpoint/"), obj{"url": sub.URL, "eventTypes": []string{name}, "throttleRate": 9, "headers": obj{"X-A": "1"}, "novel": 1})
		s.equal("both names", []any{ep["eventTypes"], ep["filterTypes"], ep["throttleRate"], ep["rateLimit"]}, []any{[]string{name}, []string{name}, 9, 9})
		path := s.path("/endpoint/" + ep.String("id"))
		s.equal("null clears", s.call(200, "PATCH", path, obj{"eventTypes": nil})["filterTypes"], nil)

		const payload = `{"b": 1.50,  "a": "\u00e9<"}`
		m := s.call(202, "POST", s.path("/msg?with_content=false"), `{"eventType": "x", "payload": `+payload+`}`)
		s.equal("without content", m["payload"], "map[]")
		s.equal("the bytes", string(sub.Wait(1)[0].Body), payload)
		testenv.Eventually(s, "the success", func() bool { return s.call(200, "GET", path+"/stats", nil).Int("success") == 1 })
		s.equal("canceled", s.call(200, "GET", path+"/stats", nil)["canceled"], 0)
		for _, list := range []string{path + "/msg", s.path("/attempt/msg/" + m.String("id")), s.path("/msg/" + m.String("id") + "/endpoint")} {
			s.equal(list, s.call(200, "GET", list, nil).List("data")[0].String("statusText"), "success")
		}
		next := s.call(202, "POST", s.path("/msg"), obj{"eventType": "y", "payload": obj{}})
		s.awaitMessages(2)
		for query, want := range map[string]obj{
			"after=" + url.QueryEscape(m.String("timestamp")): next, "before=" + url.QueryEscape(next.String("timestamp")): m,
			"event_types=x,z": m, "event_types[]=y": next, "event_types=z&event_types=y": next,
		} {
			found := s.call(200, "GET", s.path("/msg?"+query), nil).List("data")
			s.equal(query, []any{len(found), found[0]["id"]}, []any{1, want["id"]})
		}
		s.equal("put creates", s.call(201, "PUT", s.path("/endpoint/second"), obj{"url": unusedURL})["uid"], "second")
		s.call(200, "PUT", s.path("/endpoint/second"), obj{"url": unusedURL})
	})
	run("idempotency keys", func(s scene) {
		for i, key := range []string{"auto_1", "auto_2", "mine-1", "mine-2"} {
			body := obj{"eventType": "x", "payload": obj{"n": 1}}
			if i%2 == 1 {
				body["eventId"] = key
			}
			first := s.call(202, "POST", s.path("/msg"), body, "Idempotency-Key", key)
			body["payload"] = obj{"n": 2}
			s.equal("a repeat of "+key, s.call(202, "POST", s.path("/msg"), body, "Idempotency-Key", key), first)
		}
		s.call(409, "POST", s.path("/msg"), obj{"eventType": "x", "eventId": "auto_2", "payload": obj{}}, "Idempotency-Key", "auto_3")
		s.send("last")
		s.awaitMessages(5)
	})
	run("native events", func(s scene) {
		sub, _ := s.subscribe(nil, sdk.EndpointIn{Channels: []string{"eu"}})
		id := s.hub.Send(s.app, obj{"channels": "eu,us"})
		s.equal("the body", string(sub.Wait(1)[0].Body), `{"n":1}`)
		s.equal("as a message", s.call(200, "GET", s.path("/msg/"+id), nil)["channels"], "[eu us]")
	})
	run("erasing reaches the queue and the dead letters", func(s scene) {
		_, waiting := s.subscribe(nil, sdk.EndpointIn{})
		_, dead := s.subscribe(rig.Status(500), sdk.EndpointIn{})
		s.hub.Do(200, "POST", rig.T(s.app)+"/endpoints/"+waiting+"/pause", nil)
		s.hub.Do(200, "PATCH", rig.T(s.app)+"/endpoints/"+dead, obj{"retry_schedule": []string{}})
		m := s.path("/msg/" + s.send("x").Id)
		testenv.Eventually(s, "the failure", func() bool { return s.call(200, "GET", s.path("/endpoint/"+dead+"/stats"), nil).Int("fail") == 1 })
		s.call(204, "DELETE", m+"/content", nil)
		s.call(204, "DELETE", m+"/content", nil)
		s.equal("the payload", s.call(200, "GET", m, nil)["payload"], "map[expired:true]")
		testenv.Eventually(s, "the cancellation", func() bool {
			return s.call(200, "GET", s.path("/endpoint/"+waiting+"/stats"), nil).Int("canceled") == 1
		})
		s.equal("a resend", s.call(400, "POST", m+"/endpoint/"+dead+"/resend", nil)["code"], "generic_error")
	})
	run("errors", func(s scene) {
		s.equal("no token", s.call(401, "GET", "/app", nil, "Authorization", "")["code"], "authentication_failed")
		s.equal("no application", s.call(404, "GET", "/app/nobody", nil)["code"], "not_found")
		s.equal("no route", s.call(404, "GET", "/stream", nil)["code"], "not_found")
		s.equal("a transformation", s.call(501, "PATCH", s.path("/endpoint/x/transformation"), obj{})["code"], "not_implemented")
		s.equal("a type twice", s.call(409, "POST", "/event-type", obj{"name": s.eventType("x"), "description": ""})["code"], "event_type_exists")
		for _, c := range []struct {
			method, path string
			body         any
			loc          string
		}{
			{"POST", "/app", `{"name": `, "[body]"},
			{"POST", "/app", obj{}, "[body name]"},
			{"POST", "/app", obj{"name": "x", "uid": "app_x"}, "[body uid]"},
			{"GET", "/app?limit=251", nil, "[query limit]"},
			{"GET", s.path("/msg?iterator=x"), nil, "[query iterator]"},
			{"POST", s.path("/endpoint"), obj{}, "[body url]"},
			{"POST", s.path("/endpoint"), obj{"url": unusedURL, "eventTypes": []string{}}, "[body filterTypes]"},
			{"POST", s.path("/msg"), obj{"eventType": "x", "payload": 1}, "[body payload]"},
			{"POST", s.path("/msg"), obj{"eventType": 1, "payload": obj{}}, "[body eventType]"},
			{"POST", s.path("/msg"), obj{"eventType": "x", "payload": obj{}, "channels": []string{"a,b"}}, "[body channels 0]"},
			{"POST", s.path("/msg"), obj{"eventType": "x", "payload": obj{}, "deliverAt": "2030-01-01T00:00:00Z"}, "[body deliverAt]"},
		} {
			s.equal(c.path, s.call(422, c.method, c.path, c.body).List("detail")[0]["loc"], c.loc)
		}
	})
	run("health and browsers", func(s scene) {
		s.call(204, "GET", "/health/", nil, "Authorization", "")
		s.call(204, "GET", "/health/ping", nil, "Authorization", "")
		r := must(s.hub.Try("OPTIONS", "/api/v1/app", map[string][]string{"Origin": {"https://app.example.com"}}, nil))
		s.equal("a preflight", []any{r.Status, r.Header.Get("Access-Control-Allow-Origin")}, "[204 *]")
	})
}

func (s scene) awaitMessages(n int) {
	testenv.Eventually(s, "the messages", func() bool { return len(s.call(200, "GET", s.path("/msg"), nil).List("data")) == n })
}
