package standards

import (
	"context"
	"net/http"
	"strings"
	"testing"
	"time"

	cloudevents "github.com/cloudevents/sdk-go/v2"
	cehttp "github.com/cloudevents/sdk-go/v2/protocol/http"

	"github.com/outrider-webhooks/outrider/internal/e2e/rig"
	"github.com/outrider-webhooks/outrider/internal/testenv"
)

const origin = "sender.example.com"

var verify = obj{"verify": true}

// allow answers with the consent headers that are not empty.
func allow(origin, rate string) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		for name, value := range map[string]string{"Allow": "POST", "WebHook-Allowed-Origin": origin, "WebHook-Allowed-Rate": rate} {
			if value != "" {
				w.Header().Set(name, value)
			}
		}
	}
}

// withhold is a subscriber that will answer through the callback.
var withhold = allow("", "")

func (s scene) waitReason(ep rig.Endpoint, text string) {
	s.Helper()
	testenv.Eventually(s, "the reason to say "+text, func() bool {
		return strings.Contains(s.hub.WaitState(ep, "unverified").String("state_reason"), text)
	})
}

func (s scene) offered(sub *rig.Subscriber) string {
	s.Helper()
	return s.nth(sub, "OPTIONS", 1).Header.Get("WebHook-Request-Callback")
}

// sdkReceiver is a subscriber built on sdk-go, with its own OPTIONS handler.
func (s scene) sdkReceiver(callBack bool) (*rig.Subscriber, <-chan string) {
	protocol, err := cehttp.New(cehttp.WithDefaultOptionsHandlerFunc([]string{"POST"}, 6000, []string{origin}, callBack))
	if err != nil {
		s.Fatal(err)
	}
	ids := make(chan string, 10)
	events, err := cloudevents.NewHTTPReceiveHandler(context.Background(), protocol, func(e cloudevents.Event) { ids <- e.ID() })
	if err != nil {
		s.Fatal(err)
	}
	return rig.NewSubscriber(s, func(w http.ResponseWriter, r *http.Request) {
		switch {
		case r.Method != http.MethodOptions:
			events.ServeHTTP(w, r)
		case callBack && r.Header.Get("WebHook-Request-Callback") == "": // so that only the callback can consent
		default:
			protocol.ServeHTTP(w, r)
		}
	}), ids
}

func TestHandshake(t *testing.T) {
	t.Parallel()
	run := share(t, rig.Serve(t, "--webhook-origin", origin))

	for name, callBack := range map[string]bool{"sdk-go consents directly": false, "sdk-go consents by callback": true} {
		run(name, func(s scene) {
			sub, ids := s.sdkReceiver(callBack)
			ep := s.hub.Endpoint(s.tenant, sub.URL, verify)
			id := s.hub.Send(s.tenant, nil)
			s.hub.WaitDelivery(ep, id, "delivered")
			s.same("event", <-ids, id)
			s.same("origin", s.nth(sub, "POST", 1).Header.Get("WebHook-Request-Origin"), origin)
		})
	}
	run("the request goes to the exact URL with its credentials", func(s scene) {
		sub := rig.NewSubscriber(s, allow(strings.ToUpper(origin), "*"))
		ep := s.hub.Endpoint(s.tenant, sub.URL+"/hook?b=1&a=2", obj{"verify": true, "rate_limit": 2.5, "headers": obj{"X-Key": "k"}})
		s.hub.WaitState(ep, "active")
		r := sub.Requests()[0]
		s.same("request", []string{r.Method, r.URI, r.Header.Get("X-Key"), r.Header.Get("WebHook-Request-Origin"), r.Header.Get("WebHook-Request-Rate")},
			[]string{"OPTIONS", "/hook?b=1&a=2", "k", origin, "150"})
	})
	run("a bare 200 is not consent, and events wait for it", func(s scene) {
		sub := rig.NewSubscriber(s, nil)
		ep := s.hub.Endpoint(s.tenant, sub.URL, verify)
		id := s.hub.Send(s.tenant, nil)
		s.waitReason(ep, "200 and no WebHook-Allowed-Origin")
		s.nth(sub, "OPTIONS", 3) // it is asked again
		s.same("attempts", s.hub.WaitDelivery(ep, id, "pending").Int("attempts"), 0)
		s.same("deliveries", len(received(sub, "POST")), 0)
		sub.Answer(allow("*", ""))
		s.hub.WaitDelivery(ep, id, "delivered")
	})
	run("a change or a resume asks again at once", func(s scene) {
		sub := rig.NewSubscriber(s, allow("other.example.com", "*"))
		ep := s.hub.Endpoint(s.tenant, sub.URL, verify)
		// Left to the backoff, this many requests would take hours.
		for range 5 {
			s.waitReason(ep, "other.example.com")
			sub.Answer(allow("*", "0"))
			s.hub.Do(200, "POST", ep.Path+"/resume", nil)
			s.waitReason(ep, "WebHook-Allowed-Rate")
			sub.Answer(allow("other.example.com", "*"))
			s.hub.Do(200, "PATCH", ep.Path, obj{"description": "again"})
		}
	})
	paced := func(s scene, sub *rig.Subscriber) {
		start := time.Now()
		for range 5 {
			s.hub.Send(s.tenant, nil)
		}
		if took := s.nth(sub, "POST", 5).At.Sub(start); took < 1400*time.Millisecond {
			s.Errorf("five deliveries at 120 a minute took %v", took)
		}
	}
	run("the granted rate is the limit", func(s scene) {
		sub := rig.NewSubscriber(s, allow(origin, "120"))
		s.hub.WaitState(s.hub.Endpoint(s.tenant, sub.URL, obj{"verify": true, "rate_limit": 1000}), "active")
		paced(s, sub)
	})
	run("a callback grants a rate", func(s scene) {
		sub := rig.NewSubscriber(s, withhold)
		ep := s.hub.Endpoint(s.tenant, sub.URL, verify)
		address := s.offered(sub)
		s.same("a guess", s.open("GET", address[:len(address)-1]+"x", "").Status, 404)
		s.same("no proof", s.open("GET", "/handshake/"+ep.ID, "").Status, 404)
		s.same("HEAD", s.open("HEAD", address, "").Status, 405)
		s.same("a bad rate", s.open("POST", address, "", "WebHook-Allowed-Rate", "fast").Status, 400)
		s.hub.WaitState(ep, "unverified")
		s.same("consent", s.open("GET", address, "", "WebHook-Allowed-Rate", "120").Status, 200)
		paced(s, sub)
	})
	run("a new URL needs its own consent", func(s scene) {
		old, next := rig.NewSubscriber(s, allow("*", "*")), rig.NewSubscriber(s, withhold)
		ep := s.hub.Endpoint(s.tenant, old.URL, verify)
		s.hub.WaitState(ep, "active")
		s.same("state after another change", s.hub.Do(200, "PATCH", ep.Path, obj{"description": "x"}).String("state"), "active")
		s.same("state", s.hub.Do(200, "PATCH", ep.Path, obj{"url": next.URL}).String("state"), "unverified")
		id := s.hub.Send(s.tenant, nil)
		s.same("the old subscriber's callback", s.open("POST", s.offered(old), "").Status, 404)
		s.hub.WaitDelivery(ep, id, "pending")
		s.same("deliveries", len(received(next, "POST")), 0)
		s.same("the new one's", s.open("POST", s.offered(next), "").Status, 200)
		s.hub.WaitDelivery(ep, id, "delivered")
		s.same("requests to the old URL", old.Count(), 1)
	})
}
