package rig

import (
	"bytes"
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
	mu       sync.Mutex
	accepted map[string]map[string]bool // webhook ids by tenant
	secrets  []string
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
