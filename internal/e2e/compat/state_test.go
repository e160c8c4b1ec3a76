package compat

import (
	"archive/zip"
	"crypto/ed25519"
	"encoding/base64"
	"encoding/json"
	"flag"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	standardwebhooks "github.com/standard-webhooks/standard-webhooks/libraries/go"

	"github.com/outrider-webhooks/outrider/internal/e2e/rig"
	"github.com/outrider-webhooks/outrider/internal/testenv"
)

var release = flag.String("record", "", "first write this release's state to testdata/`VERSION`.zip")

func TestStoredStateOpensAndDelivers(t *testing.T) {
	t.Parallel()
	if *release != "" {
		record(t, filepath.Join("testdata", *release+".zip"))
	}
	archives, err := filepath.Glob("testdata/*.zip")
	if check(t, err); len(archives) == 0 {
		t.Fatal("there is no archive in testdata")
	}
	for _, archive := range archives {
		t.Run(filepath.Base(archive), func(t *testing.T) {
			t.Parallel()
			dir, m := unpack(t, archive)
			sub := rig.NewSubscriber(t, nil)

			// No endpoint is in this region, so nothing is sent to the ports that the archive names.
			hub := serve(t, dir, "--region", "idle")
			for path, then := range m.Lists {
				now := hub.List(path)
				if len(now) != len(then) {
					t.Fatalf("%s had %d items, and has %d", path, len(then), len(now))
				}
				for i := range then {
					if !within(map[string]any(then[i]), map[string]any(now[i])) {
						t.Errorf("%s had\n%v\nand has\n%v", path, then[i], now[i])
					}
				}
			}
			for name, ep := range m.Endpoints {
				hub.Do(200, "PATCH", ep.Path, rig.Object{"url": sub.URL + "/" + name})
			}
			if hub.Stop(); t.Failed() {
				return
			}

			hub = serve(t, dir, "--outbox", "sqlite:"+filepath.Join(dir, "shop.db"))
			edge(t, dir, hub)
			checkAccess(t, hub, m)
			checkDeliveries(t, hub, sub, m)
		})
	}
}

func unpack(t *testing.T, archive string) (dir string, m manifest) {
	r, err := zip.OpenReader(archive)
	check(t, err)
	dir = t.TempDir()
	check(t, os.CopyFS(dir, r))
	check(t, r.Close())
	text, err := os.ReadFile(filepath.Join(dir, "manifest.json"))
	check(t, err)
	check(t, json.Unmarshal(text, &m))
	return dir, m
}

// within reports whether two JSON values are equal, but for members that now has gained.
func within(then, now any) bool {
	switch then := then.(type) {
	case map[string]any:
		now, ok := now.(map[string]any)
		for name := range then {
			ok = ok && within(then[name], now[name])
		}
		return ok
	case []any:
		now, _ := now.([]any)
		return slices.EqualFunc(then, now, within)
	}
	return then == now
}

// checkAccess tries the stored tokens, schema and memory of duplicates.
func checkAccess(t *testing.T, hub *rig.Hub, m manifest) {
	for _, c := range []struct {
		token, event string
		status       int
	}{
		{m.Publisher, event("new", "delivered"), http.StatusAccepted},
		{m.Publisher, event("delivered", "delivered"), http.StatusOK},
		{m.Publisher, event("unfit", "order.paid"), http.StatusUnprocessableEntity},
		{m.Revoked, event("refused", "delivered"), http.StatusUnauthorized},
	} {
		r, err := hub.Try("POST", rig.T(tenant)+"/events", http.Header{"Authorization": {"Bearer " + c.token}}, c.event)
		if check(t, err); r.Status != c.status {
			t.Errorf("%s: got %d, want %d: %s", c.event, r.Status, c.status, r.Body)
		}
	}
}

func checkDeliveries(t *testing.T, hub *rig.Hub, sub *rig.Subscriber, m manifest) {
	webhookIDs := map[string]string{}
	for _, d := range m.Lists[rig.T(tenant)+"/deliveries"] {
		id := d.String("event_id")
		webhookIDs[id] = d.String("webhook_id")
		// A week after the archive was written, its long wait is over and needs no cutting short.
		due, _ := time.Parse(time.RFC3339, d.String("next_attempt_at"))
		if id == "dead" || time.Until(due) > 10*time.Second {
			hub.Do(202, "POST", rig.T(tenant)+"/deliveries/"+d.String("id")+"/retry", nil)
		}
	}
	hub.Do(200, "POST", m.Endpoints["queued"].Path+"/resume", nil)
	for name, ep := range m.Endpoints {
		hub.WaitDelivery(ep, name, "delivered")
	}
	hub.WaitDelivery(m.Endpoints["queued"], "row2", "delivered")
	hub.WaitDelivery(m.Endpoints["delivered"], "new", "delivered")
	testenv.Eventually(t, "the edge to take what its journal held out of the queue", func() bool {
		return hub.Do(200, "GET", m.Endpoints["journaled"].Path, nil).Int("backlog") == 0
	})

	first := map[string]rig.Request{}
	for _, r := range slices.Backward(sub.Requests()) {
		first[r.EventID()] = r
	}
	for id, attempt := range map[string]string{
		"delivered": "", "journaled": "", // never sent again
		"queued": "1", "row1": "1", "row2": "1", "new": "1", "retrying": "2", "overdue": "2", "dead": "2",
	} {
		if got := first[id].Header.Get("Outrider-Attempt"); got != attempt {
			t.Errorf("%s came as attempt %q, want %q", id, got, attempt)
		}
	}
	for id, r := range first {
		name := r.URI[1:]
		if stored, old := webhookIDs[id]; old && r.Header.Get("webhook-id") != stored {
			t.Errorf("%s came with the webhook-id %s, and had %s", id, r.Header.Get("webhook-id"), stored)
		}
		if body := string(r.Body); body != event(id, name) && (id != "dead" || body != awkward) && (id[:3] != "row" || !strings.Contains(body, awkward)) {
			t.Errorf("%s came as %s", id, body)
		}
		secrets := []string{m.Endpoints[name].Secret}
		switch name {
		case "delivered":
			checkEd25519(t, m, r)
			continue
		case "queued":
			if secrets = append(secrets, m.Rotated); r.Header.Get("Authorization") != "Bearer subscriber-token" || r.Header.Get("X-Shop") != "north" {
				t.Errorf("%s came without its endpoint's credentials: %v", id, r.Header)
			}
		}
		for _, secret := range secrets {
			hook, err := standardwebhooks.NewWebhook(secret)
			if check(t, err); hook.Verify(r.Body, r.Header) != nil {
				t.Errorf("%s is not signed with each stored key", id)
			}
		}
	}
}

func checkEd25519(t *testing.T, m manifest, r rig.Request) {
	stored := m.Lists[m.Endpoints["delivered"].Path+"/keys"][0].String("public_key")
	key, err := base64.StdEncoding.DecodeString(strings.TrimPrefix(stored, "whpk_"))
	check(t, err)
	signature, err := base64.StdEncoding.DecodeString(strings.TrimPrefix(r.Header.Get("webhook-signature"), "v1a,"))
	check(t, err)
	if !ed25519.Verify(key, []byte(r.Header.Get("webhook-id")+"."+r.Header.Get("webhook-timestamp")+"."+string(r.Body)), signature) {
		t.Errorf("%s is not signed with the stored Ed25519 key", r.EventID())
	}
}
