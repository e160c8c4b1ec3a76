package rig

import (
	"bytes"
	"crypto/tls"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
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

// Object is a JSON object, as a client with no types of ours sees it.
type Object map[string]any

// String returns a member that is text, or "".
func (o Object) String(name string) string { s, _ := o[name].(string); return s }

// Int returns a member that is a number, or 0.
func (o Object) Int(name string) int { f, _ := o[name].(float64); return int(f) }

// Object returns a member that is an object, or nil.
func (o Object) Object(name string) Object { m, _ := o[name].(map[string]any); return m }

// List returns a member that is a list of objects.
func (o Object) List(name string) []Object {
	items, _ := o[name].([]any)
	list := make([]Object, len(items))
	for i, item := range items {
		m, _ := item.(map[string]any)
		list[i] = m
	}
	return list
}

// Response is an answer of the API.
type Response struct {
	Status int
	Header http.Header
	Body   []byte
	// JSON is the body, if that is an object.
	JSON Object
}

var client = &http.Client{Timeout: testenv.Patience, Transport: &http.Transport{
	MaxIdleConnsPerHost: 64,
	TLSClientConfig:     &tls.Config{InsecureSkipVerify: true}, // it only talks to the test's own processes
}}

func fetch(method, url string, header http.Header, body []byte) (Response, error) {
	req, err := http.NewRequest(method, url, bytes.NewReader(body))
	if err != nil {
		return Response{}, err
	}
	maps.Copy(req.Header, header)
	resp, err := client.Do(req)
	if err != nil {
		return Response{}, err
	}
	defer resp.Body.Close()
	r := Response{Status: resp.StatusCode, Header: resp.Header}
	r.Body, err = io.ReadAll(resp.Body)
	_ = json.Unmarshal(r.Body, &r.JSON) // not every answer is JSON
	return r, err
}

// Hub is a serve or hub process and a client of its API.
//
// When the test ends, it checks that each event it saw accepted is accounted for, and that no
// secret it saw is in the data directory or the log.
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

// ledger is what the closing checks need.
type ledger struct {
	ids      atomic.Int64
	mu       sync.Mutex
	accepted map[string]map[string]bool // webhook ids by tenant
	secrets  []string
}

// Serve runs `outrider serve`, allowed to reach loopback, and waits until it is ready. It syncs
// lazily unless args say otherwise.
func Serve(t testing.TB, args ...string) *Hub {
	t.Helper()
	return StartHub(t, nil, "serve", append(append([]string{"--fsync", "1m"}, Loopback...), args...)...)
}

// StartHub runs serve or hub with only a data directory and credentials added, and waits until it is ready.
func StartHub(t testing.TB, env []string, command string, args ...string) *Hub {
	t.Helper()
	h := &Hub{t: t, Dir: t.TempDir(), ledger: &ledger{accepted: map[string]map[string]bool{}}}
	t.Cleanup(h.checkSecrets)
	h.Process = StartWithEnv(t, env, append([]string{command, "--data-dir", h.Dir, "--admin-token", AdminToken, "--master-key", MasterKey}, args...)...)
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

func (h *Hub) remember(path string, answer Object) {
	if secret := answer.String("secret"); secret != "" {
		h.Secret(secret)
	}
	rest, ok := strings.CutSuffix(strings.TrimPrefix(path, "/v1/tenants/"), "/events")
	if !ok {
		return
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.accepted[rest] == nil {
		h.accepted[rest] = map[string]bool{}
	}
	for _, event := range append(answer.List("items"), answer) {
		if id := event.String("webhook_id"); id != "" {
			h.accepted[rest][id] = true
		}
	}
}

// Secret adds to the texts that must be in neither the data directory nor the log.
func (h *Hub) Secret(texts ...string) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.secrets = append(h.secrets, texts...)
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
	event := Object{"specversion": "1.0", "id": fmt.Sprintf("e%d-%d", h.PID(), h.ids.Add(1)), "source": "/test", "type": "order.paid", "data": Object{"n": 1}}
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
		if items = append(items, page.List("items")...); page.String("next_cursor") == "" {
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

// checkAccounted requires each accepted event to be in the history, and each endpoint's queue to
// hold exactly the deliveries that the history calls pending or retrying.
func (h *Hub) checkAccounted() {
	if h.t.Failed() || h.Exited() {
		return
	}
	for tenant, accepted := range h.accepted {
		var gap string
		defer func() {
			if gap != "" {
				h.t.Errorf("tenant %s: %s", tenant, gap)
			}
		}()
		testenv.Eventually(h.t, "every event to be accounted for", func() bool {
			gap = h.unaccounted(tenant, accepted)
			return gap == ""
		})
	}
}

func (h *Hub) unaccounted(tenant string, accepted map[string]bool) string {
	missing := maps.Clone(accepted)
	for _, event := range h.List(T(tenant) + "/events") {
		delete(missing, event.String("webhook_id"))
	}
	if len(missing) > 0 {
		return fmt.Sprintf("%d accepted events are not in the history", len(missing))
	}
	open := map[string]int{}
	for _, status := range []string{"pending", "retrying"} {
		for _, d := range h.List(T(tenant) + "/deliveries?status=" + status) {
			open[d.String("endpoint_id")]++
		}
	}
	for _, ep := range h.List(T(tenant) + "/endpoints") {
		if id := ep.String("id"); ep.Int("backlog") != open[id] {
			return fmt.Sprintf("%s has %d queued and %d open deliveries", id, ep.Int("backlog"), open[id])
		}
		delete(open, ep.String("id"))
	}
	if len(open) > 0 {
		return fmt.Sprintf("deliveries are open for endpoints that do not exist: %v", open)
	}
	return ""
}

func (h *Hub) checkSecrets() {
	if h.Process == nil {
		return
	}
	var forms [][]byte
	for _, secret := range h.secrets[:min(len(h.secrets), 50)] {
		_, text, prefixed := strings.Cut(secret, "_")
		if raw, err := base64.StdEncoding.DecodeString(text); prefixed && err == nil && len(raw) >= 24 {
			forms = append(forms, raw[:24], []byte(text))
		}
		// Base64 in a JSON record would hide it from a plain search, and protect nothing.
		forms = append(forms, []byte(secret), []byte(base64.RawStdEncoding.EncodeToString([]byte(secret[:len(secret)/3*3]))))
	}
	search := func(where string, data []byte) {
		for _, form := range forms {
			if bytes.Contains(data, form) {
				h.t.Errorf("a secret (%q) is in %s", form, where)
			}
		}
	}
	search("the log", []byte(h.Logs()))
	err := filepath.WalkDir(h.Dir, func(path string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() || len(forms) == 0 {
			return err
		}
		data, err := os.ReadFile(path)
		search(path, data)
		return err
	})
	if err != nil {
		h.t.Error(err)
	}
}
