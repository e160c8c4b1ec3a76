package standards

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/outrider-webhooks/outrider/internal/e2e/rig"
	"github.com/outrider-webhooks/outrider/internal/testenv"
)

func TestLimitsAndPublicURL(t *testing.T) {
	t.Parallel()
	const public = "https://hooks.example.com/base"
	s := newScene(t, rig.Serve(t, "--public-url", public+"/", "--store-payloads=false", "--websub-client-header", "X-Forwarded-For",
		"--websub-client-rate", "3", "--websub-callback-rate", "2", "--websub-max-subscriptions", "1", "--websub-max-pending", "2", "--websub-max-lease", "1h"))
	clients := 0
	newClient := func() []string {
		clients++
		return []string{"X-Forwarded-For", fmt.Sprint("127.9.9.9, 127.1.", clients/256, ".", clients%256)}
	}
	topic := s.publicTopic()
	s.same("topic", topic, public+"/websub/"+s.tenant+"/news")
	idle := func(verifications int) {
		testenv.Eventually(s, "the verifications to end", func() bool {
			return int(s.hub.Metric("outrider_websub_verifications_total")) == verifications
		})
	}

	first, second := s.callback(topic), s.callback(topic)
	s.same("lease", first.ask("subscribe", "", newClient()...).Get("hub.lease_seconds"), "3600")
	idle(1)
	if query := second.ask("subscribe", "", newClient()...); query.Get("hub.mode") != "denied" || !strings.Contains(query.Get("hub.reason"), "limit of 1") {
		t.Errorf("a subscription over the limit: %v", query)
	}
	s.same("a renewal at the limit", first.ask("subscribe", "", newClient()...).Get("hub.mode"), "subscribe")
	idle(3)
	s.publish(nil)
	s.same("link", first.content(1).Header.Get("Link"), `<`+public+`/websub>; rel="hub", <`+topic+`>; rel="self"`)

	// On a slow machine a bucket may gain a request meanwhile.
	limited := func(what string, request func() rig.Response) {
		for range 5 {
			if r := request(); r.Status == 429 && r.Header.Get("Retry-After") != "" && strings.Contains(string(r.Body), what) {
				return
			}
		}
		t.Fatalf("no limit %s", what)
	}
	accepted := 3
	limited("for one callback host", func() rig.Response {
		first.url += "x"
		r := s.open("POST", "/websub", first.form("unsubscribe", ""), newClient()...)
		if r.Status == 202 {
			accepted++
		}
		return r
	})
	idle(accepted)
	first.ask("unsubscribe", "", append(newClient(), s.token("tenant", s.tenant)...)...)
	idle(accepted + 1)
	same := newClient()
	limited("from one address", func() rig.Response { return s.open("POST", "/websub", "", same...) })

	release := make(chan struct{})
	for i, want := range []int{202, 202, 503} {
		c := s.callback(topic)
		c.Answer(func(http.ResponseWriter, *http.Request) { <-release })
		if got := s.open("POST", "/websub", c.form("unsubscribe", ""), newClient()...).Status; got != want {
			t.Errorf("pending request %d: status %d, want %d", i+1, got, want)
		}
	}
	close(release)

	testenv.Eventually(s, "the topic to be empty once its payload has gone", func() bool {
		r := s.open("GET", strings.TrimPrefix(topic, public), "", newClient()...)
		return r.Status == 200 && len(r.Body) == 0
	})

	sub := rig.NewSubscriber(s, allow("*", ""))
	s.hub.Endpoint(s.tenant, sub.URL, obj{"verify": true})
	asked := s.nth(sub, "OPTIONS", 1).Header
	s.same("handshake", []any{asked.Get("WebHook-Request-Origin"), strings.HasPrefix(asked.Get("WebHook-Request-Callback"), public+"/handshake/")}, []any{"hooks.example.com", true})
}
