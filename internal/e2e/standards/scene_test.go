package standards

import (
	"fmt"
	"io"
	"net/http"
	"net/url"
	"reflect"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/outrider-webhooks/outrider/internal/e2e/rig"
	"github.com/outrider-webhooks/outrider/internal/testenv"
)

type obj = rig.Object

// scene is one test's tenant on a hub that it may share.
type scene struct {
	*testing.T
	hub    *rig.Hub
	tenant string
}

var tenants atomic.Int64

func newScene(t *testing.T, hub *rig.Hub) scene {
	return scene{t, hub.For(t), fmt.Sprintf("t%d", tenants.Add(1))}
}

func share(t *testing.T, hub *rig.Hub) func(string, func(scene)) {
	return func(name string, test func(scene)) {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(newScene(t, hub))
		})
	}
}

func (s scene) same(what string, got, want any) {
	s.Helper()
	if !reflect.DeepEqual(got, want) {
		s.Fatalf("%s: got %q, want %q", what, fmt.Sprint(got), fmt.Sprint(want))
	}
}

// open makes a request with no token, unless headers, which are names and values in turn, have one.
func (s scene) open(method, address, body string, headers ...string) rig.Response {
	s.Helper()
	header := http.Header{"Authorization": nil, "Content-Type": {"application/x-www-form-urlencoded; charset=utf-8"}}
	for pair := range slices.Chunk(headers, 2) {
		header.Set(pair[0], pair[1])
	}
	r, err := s.hub.Try(method, strings.TrimPrefix(address, s.hub.URL), header, body)
	if err != nil {
		s.Fatal(err)
	}
	return r
}

func (s scene) token(role, tenant string) []string {
	return []string{"Authorization", "Bearer " + s.hub.Do(201, "POST", "/v1/tokens", obj{"role": role, "tenant": tenant}).String("token")}
}

// topic declares the tenant's topic "news", and returns its URL.
func (s scene) topic(fields obj) string {
	s.Helper()
	return s.hub.Do(200, "PUT", rig.T(s.tenant)+"/topics/news", fields).String("url")
}

func (s scene) publicTopic() string { return s.topic(obj{"public": true}) }

func (s scene) subscriptions() []obj { return s.hub.List(rig.T(s.tenant) + "/endpoints") }

func (s scene) waitSubscriptions(n int) (found []obj) {
	s.Helper()
	testenv.Eventually(s, fmt.Sprint(n, " subscriptions"), func() bool {
		found = s.subscriptions()
		return len(found) == n
	})
	return found
}

// publish posts an event, and returns how many endpoints it was routed to.
func (s scene) publish(attrs obj) int {
	s.Helper()
	id := s.hub.Send(s.tenant, attrs)
	var events []obj
	testenv.Eventually(s, "the event to be routed", func() bool {
		events = s.hub.List(rig.T(s.tenant) + "/events?id=" + id)
		return len(events) > 0
	})
	return len(events[0]["endpoint_ids"].([]any))
}

// callback is a WebSub subscriber of one topic.
type callback struct {
	*rig.Subscriber
	s          scene
	topic, url string
}

func echo(w http.ResponseWriter, r *http.Request) {
	if challenges := r.URL.Query()["hub.challenge"]; len(challenges) > 0 {
		_, _ = io.WriteString(w, challenges[len(challenges)-1])
	}
}

func (s scene) callback(topic string) *callback {
	sub := rig.NewSubscriber(s, echo)
	return &callback{sub, s, topic, sub.URL + "/cb"}
}

func (c *callback) form(mode, more string) string {
	return url.Values{"hub.mode": {mode}, "hub.topic": {c.topic}, "hub.callback": {c.url}}.Encode() + more
}

func received(sub *rig.Subscriber, method string) []rig.Request {
	return slices.DeleteFunc(sub.Requests(), func(r rig.Request) bool { return r.Method != method })
}

// nth waits for a subscriber's request of a method, counting from 1.
func (s scene) nth(sub *rig.Subscriber, method string, n int) rig.Request {
	s.Helper()
	testenv.Eventually(s, fmt.Sprint(method, " request ", n), func() bool { return len(received(sub, method)) >= n })
	return received(sub, method)[n-1]
}

func (c *callback) content(n int) rig.Request { c.s.Helper(); return c.s.nth(c.Subscriber, "POST", n) }

// get waits for a verification or a denial, and returns its query.
func (c *callback) get(n int) url.Values {
	c.s.Helper()
	_, raw, _ := strings.Cut(c.s.nth(c.Subscriber, "GET", n).URI, "?")
	query, err := url.ParseQuery(raw)
	if err != nil {
		c.s.Fatal(err)
	}
	return query
}

// ask sends a request to the hub, requires 202, and returns the query of the GET that follows.
func (c *callback) ask(mode, more string, headers ...string) url.Values {
	c.s.Helper()
	before := len(received(c.Subscriber, "GET"))
	if r := c.s.open("POST", "/websub", c.form(mode, more), headers...); r.Status != 202 {
		c.s.Fatalf("%s: status %d: %s", mode, r.Status, r.Body)
	}
	return c.get(before + 1)
}

// awaitVerifications returns once the hub has acted on the earlier requests. It verifies those of one topic and
// callback in turn, so that is when it asks about one more, which is refused.
func (c *callback) awaitVerifications() {
	c.s.Helper()
	refused := make(chan struct{})
	c.Answer(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Query().Get("hub.mode") != "unsubscribe" {
			echo(w, r)
			return
		}
		w.WriteHeader(http.StatusNotFound)
		close(refused)
	})
	c.ask("unsubscribe", "")
	<-refused
	c.Answer(echo)
}

// subscribe is ask that returns once the subscription counts.
func (c *callback) subscribe(more string, headers ...string) url.Values {
	c.s.Helper()
	query := c.ask("subscribe", more, headers...)
	c.s.same("mode", query.Get("hub.mode"), "subscribe")
	c.awaitVerifications()
	return query
}
