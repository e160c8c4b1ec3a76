package delivery

import (
	"bytes"
	"crypto/sha256"
	"database/sql"
	"fmt"
	"net/http"
	"path/filepath"
	"strings"
	"testing"

	cehttp "github.com/cloudevents/sdk-go/v2/protocol/http"
	_ "modernc.org/sqlite"

	"github.com/outrider-webhooks/outrider/internal/e2e/rig"
)

func TestWhatArrives(t *testing.T) {
	t.Parallel()
	outbox := filepath.Join(t.TempDir(), "shop.db")
	if out, code := rig.Run(t, "outbox", "init", "--outbox", "sqlite:"+outbox); code != 0 {
		t.Fatal(out)
	}
	run := shareHub(t, rig.Serve(t, "--outbox", "sqlite:"+outbox))
	post := func(s scene, contentType, data string) {
		r, err := s.hub.Try("POST", rig.T(s.tenant)+"/events", http.Header{
			"Content-Type": {contentType}, "ce-specversion": {"1.0"}, "ce-id": {"one"}, "ce-source": {"/shop"}, "ce-type": {"order.paid"},
		}, data)
		check(s, err)
		s.equal("status", r.Status, 202)
	}

	const unsorted = `{"z":1, "a":2}`
	for way, send := range map[string]func(scene){
		"HTTP": func(s scene) { post(s, "application/json", unsorted) },
		"the outbox": func(s scene) {
			db, err := sql.Open("sqlite", outbox+"?_pragma=busy_timeout(60000)")
			check(s, err)
			_, err = db.Exec(`INSERT INTO outrider_outbox (tenant, type, event_id, data) VALUES (?, 'order.paid', 'one', ?)`, s.tenant, unsorted)
			check(s, err)
			check(s, db.Close())
			s.hub.Expect(s.tenant, "one")
		},
	} {
		run("first try, retry and replay are the same bytes from "+way, func(s scene) {
			sub, ep := s.subscribe(script(rig.Status(500), rig.Status(400)), often("1ms"))
			send(s)
			s.hub.WaitDelivery(ep, "one", "dead")
			s.replay(ep, obj{"status": "dead"})
			d := s.hub.WaitDelivery(ep, "one", "delivered")
			s.replay(ep, obj{"since": "1h"})
			r, attempts := sub.Wait(4), s.attempts(s.waitAttempts(d, 4))
			s.contains("body", string(r[0].Body), unsorted)
			for i := range r {
				s.equal("body", string(r[i].Body), string(r[0].Body))
				s.equal("hash on record", attempts[i].String("payload_sha256"), fmt.Sprintf("%x", sha256.Sum256(r[0].Body)))
			}
		})
	}

	for name, c := range map[string][2]string{
		"text": {"text/plain", "two\r\n\"lines\""}, "an array": {"application/json", `[1, 2.0]`}, "a string": {"application/json", `"just text"`},
		"binary": {"application/octet-stream", "\x00\xff\r\n\x80"}, "nothing": {"text/plain", ""},
		"awkward characters": {"application/json", `{"s":"<>&= 🦆 ` + "\u2028" + ` \u0000"}`},
		"most of the limit":  {"application/json", `"` + strings.Repeat("0123456789", 100_000) + `"`},
	} {
		run(name+" is intact in both formats", func(s scene) {
			structured, epStructured := s.subscribe(nil)
			binary, epBinary := s.subscribe(nil, obj{"format": "binary"})
			post(s, c[0], c[1])
			for secret, r := range map[string]rig.Request{epStructured.Secret: structured.Wait(1)[0], epBinary.Secret: binary.Wait(1)[0]} {
				check(s, verifyStandard(secret, r))
				req, err := http.NewRequest(http.MethodPost, "/", bytes.NewReader(r.Body))
				check(s, err)
				req.Header = r.Header
				event, err := cehttp.NewEventFromHTTPRequest(req)
				check(s, err)
				s.equal("content type and data", [2]string{event.DataContentType(), string(event.Data())}, c)
			}
		})
	}

	run("the headers", func(s scene) {
		const trace = "4bf92f3577b34da6a3ce929d0e0e4736"
		sub := rig.NewSubscriber(s, nil)
		ep := s.endpoint(sub.URL+"/a%2Fb/?x=1&y=%20", obj{"ordered": true})
		accepted := s.hub.Post(s.tenant, s.hub.Event(obj{"traceparent": "00-" + trace + "-00f067aa0ba902b7-01"}))
		s.send()
		r := sub.Wait(2)
		s.equal("request", r[0].Method+" "+r[0].URI, "POST /a%2Fb/?x=1&y=%20")
		for name, want := range map[string]string{
			"Content-Type": "application/cloudevents+json", "webhook-id": accepted.String("webhook_id"),
			"Outrider-Event-Type": "order.paid", "Outrider-Tenant": s.tenant, "Outrider-Attempt": "1",
			"Outrider-Key-Ids": s.hub.List(ep.Path + "/keys")[0].String("id"),
		} {
			s.equal(name, r[0].Header.Values(name), []string{want})
		}
		s.contains("traceparent", r[0].Header.Get("traceparent"), trace)
		s.contains("User-Agent", r[0].Header.Get("User-Agent"), "Outrider/")
		var first, second int
		_, err := fmt.Sscan(strings.Join(headers(r, "Outrider-Sequence"), " "), &first, &second)
		check(s, err)
		if first <= 0 || second <= first {
			s.Errorf("sequences %d and %d", first, second)
		}
	})
}
