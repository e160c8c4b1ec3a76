package delivery

import (
	"crypto/sha256"
	"fmt"
	"net/http"
	"strings"
	"testing"

	standardwebhooks "github.com/standard-webhooks/standard-webhooks/libraries/go"

	"github.com/outrider-webhooks/outrider/internal/e2e/rig"
)

// verified requires that a body has the endpoint's signature, by the reference library.
func (s scene) verified(ep rig.Endpoint, header http.Header, body []byte) {
	s.Helper()
	verifier, err := standardwebhooks.NewWebhook(ep.Secret)
	check(s, err)
	check(s, verifier.Verify(body, header))
}

// sentBody reads what a delivery's attempt sent. query may name the attempt.
func (s scene) sentBody(delivery obj, query string) string {
	s.Helper()
	r, err := s.hub.Try("GET", s.path(delivery)+"/body"+query, nil, nil)
	check(s, err)
	s.equal("the status of the body", r.Status, 200)
	return string(r.Body)
}

// refusedFor requires that an endpoint with these fields is refused because of one field.
func (s scene) refusedFor(field string, fields obj) {
	s.Helper()
	if fields["mode"] == nil {
		fields["url"] = "http://127.0.0.1:9/"
	}
	s.equal(fmt.Sprint("the field at fault in ", fields), s.hub.Do(422, "POST", rig.T(s.tenant)+"/endpoints", fields).String("field"), field)
}

func TestTransforms(t *testing.T) {
	run := share(t)

	run("each attempt sends the same signed bytes, which can be seen after the transform has changed", func(s scene) {
		sub, ep := s.subscribe(script(rig.Status(500)), schedule("10ms"), obj{"transform": `{"n": data.n, "who": data.who, "kind": type}`})
		s.hub.Post(s.tenant, `{"specversion":"1.0","id":"e1","source":"/s","type":"order.paid","data":{"n":123456789012345678901234567890,"who":"\"Ann\" <a>"}}`)
		d := s.hub.WaitDelivery(ep, "e1", "delivered")
		const want = `{"kind":"order.paid","n":123456789012345678901234567890,"who":"\"Ann\" <a>"}`
		for _, r := range sub.Wait(2) {
			s.equal("body", string(r.Body), want)
			s.equal("content type", r.Header.Get("Content-Type"), "application/json")
			s.verified(ep, r.Header, r.Body)
		}
		for _, a := range s.attempts(d) {
			s.equal("hash", a.String("payload_sha256"), fmt.Sprintf("%x", sha256.Sum256([]byte(want))))
		}
		s.patch(ep, obj{"transform": "data.who"})
		s.equal("the latest body", s.sentBody(d, ""), want)
		s.equal("the first body", s.sentBody(d, "?attempt=1"), want)
		s.hub.Do(404, "GET", s.path(d)+"/body?attempt=3", nil)
	})

	run("a string is sent as it is", func(s scene) {
		const form = "application/x-www-form-urlencoded"
		sub, _ := s.subscribe(nil, obj{"transform": `"text=" + urlencode(data)`, "content_type": form})
		s.hub.Send(s.tenant, obj{"data": "a&b=c"})
		r := sub.Wait(1)[0]
		s.equal("body", string(r.Body), "text=a%26b%3Dc")
		s.equal("content type", r.Header.Get("Content-Type"), form)
	})

	for _, ordered := range []bool{false, true} {
		run(fmt.Sprint("null skips, and a failure is a dead letter until it is mended; ordered ", ordered), func(s scene) {
			sub, ep := s.subscribe(nil, obj{"transform": `data.n == 0 ? null : [data.name]`, "ordered": ordered})
			skipped := s.hub.Send(s.tenant, obj{"subject": "k", "data": obj{"n": 0}})
			failed := s.hub.Send(s.tenant, obj{"subject": "k", "data": obj{"n": 1}})
			s.hub.WaitDelivery(ep, s.hub.Send(s.tenant, obj{"subject": "k", "data": obj{"n": 2, "name": "b"}}), "delivered")
			s.equal("reason", s.hub.WaitDelivery(ep, skipped, "cancelled").String("reason"), "skipped")
			s.contains("reason", s.hub.WaitDelivery(ep, failed, "dead").String("reason"), "the transform failed: no such key: name")
			s.equal("requests", sub.Count(), 1)

			s.patch(ep, obj{"transform": `[data.?name.orValue("nobody")]`})
			s.hub.Do(202, "POST", ep.Path+"/replay", obj{"status": "dead"})
			s.hub.WaitDelivery(ep, failed, "delivered")
			s.equal("body", string(sub.Wait(2)[1].Body), `["nobody"]`)
		})
	}

	run("a preset shapes a ping too, and a transform that cannot is passed over", func(s scene) {
		sub, ep := s.subscribe(nil, obj{"transform": "Slack"})
		s.hub.Send(s.tenant, obj{"data": "<!channel> pay"})
		s.contains("body", string(sub.Wait(1)[0].Body), "&lt;!channel&gt; pay")
		s.hub.Do(200, "POST", ep.Path+"/ping", nil)
		s.contains("the ping", string(sub.Wait(2)[1].Body), `"blocks"`)
		s.patch(ep, obj{"transform": "data.total"})
		s.contains("note", s.hub.Do(200, "POST", ep.Path+"/ping", nil).String("note"), "sent as it is")
	})

	run("a preview shows a past event or an example, by API and by command", func(s scene) {
		preview := func(status int, in obj) obj {
			return s.hub.Do(status, "POST", rig.T(s.tenant)+"/endpoints/preview", in)
		}
		s.equal("field", preview(422, obj{"transform": "data"}).String("field"), "type")
		first := s.hub.Send(s.tenant, obj{"data": obj{"n": 1}})
		s.hub.Send(s.tenant, obj{"data": obj{"n": 2}})
		s.hub.Do(200, "PUT", "/v1/event-types/preview.example", obj{"example": obj{"n": 3}})
		s.until("the latest event", func() bool { return preview(200, obj{"transform": "[data.n]"}).String("body") == "[2]" })
		s.equal("an earlier one", preview(200, obj{"transform": "[data.n]", "event_id": first}).String("body"), "[1]")
		s.equal("an example", preview(200, obj{"transform": "[data.n]", "type": "preview.example"}).String("body"), "[3]")
		s.equal("null", preview(200, obj{"transform": "null"}).String("outcome"), "skipped")
		s.contains("a failure", preview(200, obj{"transform": "data.x"}).String("error"), "no such key")
		s.equal("field", preview(422, obj{"transform": "[data"}).String("field"), "transform")
		s.hub.Do(404, "POST", rig.T("another")+"/endpoints/preview", obj{"transform": "data", "event_id": first})

		out, code := rig.Run(s, "endpoint", "preview", "[data.n]", "--event", first, "--url", s.hub.URL, "--token", rig.AdminToken, "-t", s.tenant)
		if code != 0 || !strings.HasSuffix(out, "[1]") {
			s.Errorf("exit %d: %s", code, out)
		}
	})

	run("bad settings are refused by name", func(s scene) {
		s.refusedFor("transform", obj{"transform": "{a: 1}"})
		s.refusedFor("content_type", obj{"content_type": "text/plain"})
		s.refusedFor("content_type", obj{"transform": "data", "content_type": "text\r\nX: y"})
		s.refusedFor("batch", obj{"batch": obj{}, "format": "binary"})
		s.refusedFor("batch.max_events", obj{"batch": obj{"max_events": 0}})
		s.refusedFor("batch.max_wait", obj{"batch": obj{"max_wait": "1h"}})
		s.refusedFor("mode", obj{"mode": "pull"})
		s.refusedFor("url", obj{"mode": "poll", "url": "http://127.0.0.1:9/"})
		s.refusedFor("batch", obj{"mode": "poll", "batch": obj{}})
	})
}
