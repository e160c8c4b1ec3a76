package rig

import (
	"bytes"
	"cmp"
	"encoding/base64"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/outrider-webhooks/outrider/internal/testenv"
)

// ledger is what the closing checks need.
type ledger struct {
	firstPID int // keeps the ids of one test's hubs apart
	ids      atomic.Int64

	mu      sync.Mutex // guards the fields below
	events  map[eventRef]bool
	secrets []string
	// accountedPID is the run of the process whose events need no check when the test ends.
	accountedPID int
}

// eventRef names an event that must be in the history. An event posted over HTTP is known by the
// webhook id in the response, and any other by its CloudEvents id.
type eventRef struct {
	tenant    string
	webhookID string
	id        string
}

// remember notes the secret or the accepted events in a response of the API.
func (h *Hub) remember(path string, response Object) {
	if secret := response.String("secret"); secret != "" {
		h.Secret(secret)
	}
	tenant, ok := strings.CutSuffix(strings.TrimPrefix(path, "/v1/tenants/"), "/events")
	if !ok {
		return
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, event := range append(response.List("items"), response) {
		if id := event.String("webhook_id"); id != "" {
			h.events[eventRef{tenant: tenant, webhookID: id}] = true
		}
	}
}

// Expect adds events that the test committed to an outbox or published over NATS to those that must
// be accounted for. ids are their CloudEvents ids.
func (h *Hub) Expect(tenant string, ids ...string) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, id := range ids {
		h.events[eventRef{tenant: tenant, id: id}] = true
	}
}

// Forget takes the events so far of a tenant that the test deletes out of the closing check.
func (h *Hub) Forget(tenant string) {
	h.mu.Lock()
	defer h.mu.Unlock()
	maps.DeleteFunc(h.events, func(ref eventRef, _ bool) bool { return ref.tenant == tenant })
}

// Stop checks that every event so far is accounted for, and then stops the process. To stop a hub
// while it is busy, use Restart or Kill.
func (h *Hub) Stop() {
	h.t.Helper()
	h.checkAccounted()
	h.markAccounted()
	h.Process.Stop()
}

// HandOver makes another hub on the same streams account for the events of this one, which the test
// has killed and will not start again.
func (h *Hub) HandOver(successor *Hub) {
	events := h.knownEvents()
	h.markAccounted()
	successor.mu.Lock()
	defer successor.mu.Unlock()
	maps.Copy(successor.events, events)
}

func (h *Hub) knownEvents() map[eventRef]bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	return maps.Clone(h.events)
}

func (h *Hub) markAccounted() {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.accountedPID = h.PID()
}

func (h *Hub) isAccounted() bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.accountedPID == h.PID()
}

// Secret adds to the texts that must be in neither the data directory nor the log.
func (h *Hub) Secret(texts ...string) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.secrets = append(h.secrets, texts...)
}

// checkAccounted requires each known event to be in the history, and each endpoint's queue to
// hold exactly the deliveries that the history calls pending or retrying.
func (h *Hub) checkAccounted() {
	if h.t.Failed() {
		return
	}
	if h.Exited() {
		if !h.isAccounted() {
			h.t.Errorf("the hub is not running (%s), so its events cannot be accounted for; "+
				"if the test ended it, use Stop, or follow Kill with Restart or HandOver", h.cmd.ProcessState)
		}
		return
	}
	byTenant := map[string]map[eventRef]bool{}
	for ref := range h.knownEvents() {
		if byTenant[ref.tenant] == nil {
			byTenant[ref.tenant] = map[eventRef]bool{}
		}
		byTenant[ref.tenant][ref] = true
	}
	for tenant, events := range byTenant {
		h.checkTenant(tenant, events)
	}
}

func (h *Hub) checkTenant(tenant string, events map[eventRef]bool) {
	var problem string
	// Eventually ends the goroutine when it gives up, so the last problem is reported on the way out.
	defer func() {
		if problem != "" {
			h.t.Errorf("tenant %s: %s", tenant, problem)
		}
	}()
	testenv.Eventually(h.t, "every event to be accounted for", func() bool {
		problem = h.unaccounted(tenant, events)
		return problem == ""
	})
}

// unaccounted describes the first thing that is amiss with a tenant's events, or returns "".
func (h *Hub) unaccounted(tenant string, events map[eventRef]bool) string {
	missing := maps.Clone(events)
	for _, event := range h.List(T(tenant) + "/events") {
		delete(missing, eventRef{tenant: tenant, webhookID: event.String("webhook_id")})
		delete(missing, eventRef{tenant: tenant, id: event.String("id")})
	}
	for ref := range missing {
		return fmt.Sprintf("%d accepted events are not in the history, such as %s", len(missing), cmp.Or(ref.webhookID, ref.id))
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
