package format

import (
	"net/http"
	"strings"
	"testing"

	"github.com/outrider-webhooks/outrider/internal/e2e/rig"
	"github.com/outrider-webhooks/outrider/internal/testenv"
)

const keyHeader = "Idempotency-Key"

// The rig's closing check finds any secret of these answers that was stored in the clear.
func TestIdempotencyKey(t *testing.T) {
	run := share(t)

	run("each creation happens once, and its answer is repeated", func(s scene) {
		endpoint := "/endpoints/" + s.hub.Endpoint(s.tenant, unusedURL, nil).ID
		for _, c := range []struct {
			status     int
			path, list string
			body       obj
			want       int
		}{
			{201, "/endpoints", "/endpoints", obj{"url": unusedURL, "description": "<é>"}, 2},
			{201, endpoint + "/keys", endpoint + "/keys", obj{}, 2},
			{202, endpoint + "/replay", "/replays", obj{"status": "dead"}, 1},
			{201, "/portal-links", "", obj{}, 0},
		} {
			first := s.post(c.status, c.path, c.body, keyHeader, "one key for all")
			again := s.post(c.status, c.path, c.body, keyHeader, `"one key for all"`)
			s.equal(c.path, string(again.Body), string(first.Body))
			s.equal("marks", first.Header.Get("Idempotent-Replayed")+","+again.Header.Get("Idempotent-Replayed"), ",true")
			if c.list != "" {
				s.equal(c.list, len(s.hub.List(s.path(c.list))), c.want)
			}
		}
	})

	run("a token is made once, and another token does not get the answer", func(s scene) {
		token := func() string {
			r, err := s.hub.Try("POST", "/v1/tokens", http.Header{keyHeader: {"k"}}, obj{"role": "tenant", "tenant": s.tenant})
			s.check(err)
			return r.JSON.String("token")
		}
		own := token()
		s.hub.Secret(own)
		s.equal("token", token(), own)
		admins := s.post(201, "/endpoints", obj{"url": unusedURL}, keyHeader, "k")
		tenants := s.post(201, "/endpoints", obj{"url": unusedURL}, keyHeader, "k", "Authorization", "Bearer "+own)
		s.equal("the same secret", admins.JSON.String("secret") == tenants.JSON.String("secret"), false)
	})

	run("another body is refused, and a failure is not kept", func(s scene) {
		s.post(422, "/endpoints", obj{"url": unusedURL, "format": "xml"}, keyHeader, "k")
		s.post(201, "/endpoints", obj{"url": unusedURL}, keyHeader, "k")
		s.equal("field", s.post(422, "/endpoints", obj{"url": unusedURL + "2"}, keyHeader, "k").JSON.String("field"), keyHeader)
		s.equal("field", s.post(422, "/endpoints", obj{"url": unusedURL}, keyHeader, strings.Repeat("k", 1025)).JSON.String("field"), keyHeader)
		s.equal("endpoints", len(s.hub.List(s.path("/endpoints"))), 1)
	})

	run("a repeated event is a duplicate, and a changed one is refused", func(s scene) {
		event := obj{"type": "order.paid", "data": 1}
		first := s.post(202, "/events", event, keyHeader, "order-1").JSON
		s.equal("id", first.String("id"), "order-1")
		again := s.post(200, "/events", event, keyHeader, "order-1").JSON
		s.equal("repeat", []any{again["webhook_id"], again["duplicate"]}, []any{first["webhook_id"], true})
		s.post(422, "/events", obj{"type": "order.paid", "data": 2}, keyHeader, "order-1")

		binary := []string{keyHeader, "b", "ce-specversion", "1.0", "ce-source", "/shop", "ce-type", "order.paid", "ce-id"}
		s.post(202, "/events", "1", append(binary, "b1")...)
		s.post(200, "/events", "1", append(binary, "b1")...)
		s.post(422, "/events", "1", append(binary, "b2")...)
		s.equal("events", len(s.hub.List(s.path("/events"))), 2)
	})
}

func TestIdempotencyKeyHoldsAcrossHubs(t *testing.T) {
	t.Parallel()
	hubs := twoHubs(t)
	s := newScene(t, hubs[0])
	twins := func(path string, body obj) []rig.Response {
		return atOnce(t, 12, func(i int) (rig.Response, error) {
			return hubs[i%2].Try("POST", s.path(path), http.Header{keyHeader: {"k"}}, body)
		})
	}
	stored := 0
	for _, r := range twins("/events", obj{"type": "order.paid"}) {
		s.equal("id", r.JSON.String("id"), "k")
		if r.Status == 202 {
			stored++
		}
	}
	s.equal("events accepted as new", stored, 1)

	answers := twins("/endpoints", obj{"url": unusedURL})
	for _, r := range answers {
		s.equal("answer", []any{r.Status, string(r.Body)}, []any{201, string(answers[0].Body)})
	}
	s.equal("endpoints", len(hubs[1].List(s.path("/endpoints"))), 1)
}

func TestIdempotencyKeyOutlastsARestartAndTheDedupeWindow(t *testing.T) {
	t.Parallel()
	s := newScene(t, rig.Serve(t, "--dedupe-window", "1s"))
	event := obj{"type": "order.paid"}
	s.post(202, "/events", event, keyHeader, "k")
	s.hub.Restart()
	// An event without a key, posted later, shows when the window has passed.
	marker := obj{"type": "marker", "id": "m"}
	s.post(202, "/events", marker)
	testenv.Eventually(t, "the window to pass", func() bool {
		r, err := s.hub.Try("POST", s.path("/events"), nil, marker)
		return err == nil && r.Status == 202
	})
	s.post(200, "/events", event, keyHeader, "k")
	s.equal("events", len(s.hub.List(s.path("/events?type=order.paid"))), 1)
}
