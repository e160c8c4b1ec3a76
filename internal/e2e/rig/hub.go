package rig

import (
	"encoding/json"
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"testing"

	"github.com/outrider-webhooks/outrider/internal/testenv"
)

// The credentials of every hub that Serve and StartHub run.
const (
	AdminToken = "admin-token-for-tests-0123456789"
	MasterKey  = "MDEyMzQ1Njc4OWFiY2RlZjAxMjM0NTY3ODlhYmNkZWY="
)

// Loopback are the flags that let a command reach a test's subscribers.
var Loopback = []string{"--allow-cidr", "127.0.0.0/8", "--allow-http"}

// Hub is a serve or hub process and a client of its API.
//
// When the test ends, it checks that each event it saw accepted, or was told of with Expect, is
// accounted for, and that no secret it saw is in the data directory or the log. The first check
// needs the API, so a hub that is not running by then fails the test, unless Stop ended it or
// HandOver named another hub to answer for it.
type Hub struct {
	*Process
	Dir string

	t testing.TB
	*ledger
}

// For returns the same hub for use in a subtest, whose failures are then that subtest's.
func (h *Hub) For(t testing.TB) *Hub {
	return &Hub{Process: h.Process, Dir: h.Dir, t: t, ledger: h.ledger}
}

// Serve runs `outrider serve`, allowed to reach loopback, and waits until it is ready.
func Serve(t testing.TB, args ...string) *Hub {
	t.Helper()
	return StartHub(t, nil, "serve", slices.Concat(Loopback, args)...)
}

// StartHub runs serve or hub with only a data directory and credentials added, and waits until it is ready.
func StartHub(t testing.TB, env []string, command string, args ...string) *Hub {
	t.Helper()
	return StartHubProgram(t, "", env, command, args...)
}

// StartHubProgram is StartHub for another binary, such as an earlier release's.
func StartHubProgram(t testing.TB, program string, env []string, command string, args ...string) *Hub {
	t.Helper()
	h := &Hub{t: t, Dir: t.TempDir(), ledger: &ledger{events: map[eventRef]bool{}}}
	t.Cleanup(h.checkSecrets)
	h.Process = StartProgram(t, program, env, append([]string{command, "--data-dir", h.Dir, "--admin-token", AdminToken, "--master-key", MasterKey}, args...)...)
	h.firstPID = h.PID()
	t.Cleanup(h.checkAccounted)
	h.WaitReady()
	return h
}

// Try makes a request as the admin, unless header has another Authorization. A body that is not
// bytes or a string is sent as JSON. It may be called from any goroutine.
func (h *Hub) Try(method, path string, header http.Header, body any) (Response, error) {
	all := http.Header{"Authorization": {"Bearer " + AdminToken}}
	var raw []byte
	switch body := body.(type) {
	case nil:
	case []byte:
		raw = body
	case string:
		raw = []byte(body)
	default:
		var err error
		if raw, err = json.Marshal(body); err != nil {
			return Response{}, err
		}
	}
	if body != nil {
		all.Set("Content-Type", "application/json")
	}
	for name, values := range header {
		all[http.CanonicalHeaderKey(name)] = values
	}
	r, err := fetch(method, h.URL+path, all, raw)
	if err == nil && r.Status < 300 && method != http.MethodGet {
		h.remember(path, r.JSON)
	}
	return r, err
}

// Do makes a request as the admin, requires a status, and returns the answer's JSON.
func (h *Hub) Do(want int, method, path string, body any) Object {
	h.t.Helper()
	r, err := h.Try(method, path, nil, body)
	if err != nil {
		h.t.Fatalf("%s %s: %v", method, path, err)
	}
	if r.Status != want {
		h.t.Fatalf("%s %s: status %d, want %d: %s", method, path, r.Status, want, r.Body)
	}
	return r.JSON
}

// T is the path of a tenant's routes.
func T(tenant string) string { return "/v1/tenants/" + tenant }

// Endpoint is an endpoint that a test has made.
type Endpoint struct {
	ID, Secret, Tenant string
	// Path is its route in the API.
	Path string
}

// Endpoint creates an endpoint at a URL. fields may be nil.
func (h *Hub) Endpoint(tenant, url string, fields Object) Endpoint {
	h.t.Helper()
	body := Object{"url": url}
	maps.Copy(body, fields)
	made := h.Do(http.StatusCreated, http.MethodPost, T(tenant)+"/endpoints", body)
	return Endpoint{ID: made.String("id"), Secret: made.String("secret"), Tenant: tenant, Path: T(tenant) + "/endpoints/" + made.String("id")}
}

// Event makes a structured event with a new id. attrs add to, or replace, its attributes and data.
func (h *Hub) Event(attrs Object) Object {
	event := Object{"specversion": "1.0", "id": fmt.Sprintf("e%d-%d", h.firstPID, h.ids.Add(1)), "source": "/test", "type": "order.paid", "data": Object{"n": 1}}
	maps.Copy(event, attrs)
	return event
}

// TryPost posts a structured event, or a batch if event is a slice of Objects.
func (h *Hub) TryPost(tenant string, event any) (Response, error) {
	kind := "application/cloudevents+json"
	if _, batch := event.([]Object); batch {
		kind = "application/cloudevents-batch+json"
	}
	return h.Try(http.MethodPost, T(tenant)+"/events", http.Header{"Content-Type": {kind}}, event)
}

// Post is TryPost that requires acceptance, and returns the answer.
func (h *Hub) Post(tenant string, event any) Object {
	h.t.Helper()
	r, err := h.TryPost(tenant, event)
	if err != nil || r.Status != http.StatusAccepted {
		h.t.Fatalf("post an event: status %d, error %v: %s", r.Status, err, r.Body)
	}
	return r.JSON
}

// Send posts a new Event and returns its id.
func (h *Hub) Send(tenant string, attrs Object) string {
	h.t.Helper()
	return h.Post(tenant, h.Event(attrs)).String("id")
}

// List reads every page of a list.
func (h *Hub) List(path string) []Object {
	h.t.Helper()
	separator := "?"
	if strings.Contains(path, "?") {
		separator = "&"
	}
	var items []Object
	for cursor := ""; ; {
		page := h.Do(http.StatusOK, http.MethodGet, path+separator+"limit=1000"+cursor, nil)
		items = append(items, page.List("items")...)
		if page.String("next_cursor") == "" {
			return items
		}
		cursor = "&cursor=" + url.QueryEscape(page.String("next_cursor"))
	}
}

// WaitDelivery waits until the delivery of an event to an endpoint has a status, and returns it.
func (h *Hub) WaitDelivery(ep Endpoint, eventID, status string) Object {
	h.t.Helper()
	var found []Object
	testenv.Eventually(h.t, "the delivery of "+eventID+" to be "+status, func() bool {
		found = h.List(T(ep.Tenant) + "/deliveries?endpoint_id=" + ep.ID + "&event_id=" + url.QueryEscape(eventID))
		return len(found) > 0 && found[0].String("status") == status
	})
	return found[0]
}

// WaitState waits until an endpoint is in a state, and returns it.
func (h *Hub) WaitState(ep Endpoint, state string) Object {
	h.t.Helper()
	var found Object
	testenv.Eventually(h.t, "the endpoint to be "+state, func() bool {
		found = h.Do(http.StatusOK, http.MethodGet, ep.Path, nil)
		return found.String("state") == state
	})
	return found
}
