package format

import (
	"fmt"
	"net/http"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/outrider-webhooks/outrider/internal/broker/brokertest"
	"github.com/outrider-webhooks/outrider/internal/e2e/rig"
)

type obj = rig.Object

// scene is one test's tenant on a hub that it shares with others.
type scene struct {
	*testing.T
	hub    *rig.Hub
	tenant string
}

var tenants atomic.Int64

func newScene(t *testing.T, hub *rig.Hub) scene {
	return scene{T: t, hub: hub.For(t), tenant: fmt.Sprint("tenant", tenants.Add(1))}
}

// share starts a hub and returns a way to run parallel subtests on it.
func share(t *testing.T, args ...string) func(name string, test func(scene)) {
	t.Parallel()
	hub := rig.Serve(t, args...)
	return func(name string, test func(scene)) {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(newScene(t, hub))
		})
	}
}

// twoHubs starts two hubs on one NATS server.
func twoHubs(t *testing.T) [2]*rig.Hub {
	args := slices.Concat([]string{"--nats-url", brokertest.Start(t).URL()}, rig.Loopback)
	return [2]*rig.Hub{rig.StartHub(t, nil, "hub", args...), rig.StartHub(t, nil, "hub", args...)}
}

// atOnce makes n requests at the same time.
func atOnce(t *testing.T, n int, request func(i int) (rig.Response, error)) []rig.Response {
	responses := make([]rig.Response, n)
	var wg sync.WaitGroup
	for i := range n {
		wg.Go(func() {
			var err error
			if responses[i], err = request(i); err != nil {
				t.Error(err)
			}
		})
	}
	wg.Wait()
	return responses
}

func (s scene) path(rest string) string { return rig.T(s.tenant) + rest }

func (s scene) subscribe(fields obj) (*rig.Subscriber, rig.Endpoint) {
	s.Helper()
	sub := rig.NewSubscriber(s, nil)
	return sub, s.hub.Endpoint(s.tenant, sub.URL, fields)
}

// post makes a POST below the tenant and requires a status. header is pairs of a name and a value.
func (s scene) post(want int, rest string, body any, header ...string) rig.Response {
	s.Helper()
	all := http.Header{}
	for pair := range slices.Chunk(header, 2) {
		all.Set(pair[0], pair[1])
	}
	r, err := s.hub.Try("POST", s.path(rest), all, body)
	s.check(err)
	if r.Status != want {
		s.Fatalf("POST %s: status %d, want %d: %s", rest, r.Status, want, r.Body)
	}
	return r
}

// deliver posts data as a binary-mode event, and returns the request that the subscriber then gets.
func (s scene) deliver(sub *rig.Subscriber, contentType, data string) rig.Request {
	s.Helper()
	n := sub.Count()
	s.post(202, "/events", data, "Content-Type", contentType,
		"ce-specversion", "1.0", "ce-id", fmt.Sprint("e", n), "ce-source", "/shop", "ce-type", "order.paid")
	return sub.Wait(n + 1)[n]
}

// refuses requires that an endpoint with these fields is refused, for the sake of one field.
func (s scene) refuses(field string, fields obj) {
	s.Helper()
	fields["url"] = unusedURL
	s.equal(fmt.Sprint("the field at fault in ", fields), s.post(422, "/endpoints", fields).JSON.String("field"), field)
}

// unusedURL is for endpoints that are sent nothing.
const unusedURL = "http://127.0.0.1:9/hook"

func (s scene) check(err error) {
	s.Helper()
	if err != nil {
		s.Fatal(err)
	}
}

func (s scene) equal(what string, got, want any) {
	s.Helper()
	if fmt.Sprint(got) != fmt.Sprint(want) {
		s.Errorf("%s: got %.2000q, want %.2000q", what, fmt.Sprint(got), fmt.Sprint(want))
	}
}

// named lists a request's headers that start with prefix, in lower case.
func named(r rig.Request, prefix string) (names []string) {
	for name := range r.Header {
		if name = strings.ToLower(name); strings.HasPrefix(name, prefix) {
			names = append(names, name)
		}
	}
	slices.Sort(names)
	return names
}
