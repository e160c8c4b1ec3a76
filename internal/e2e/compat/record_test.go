package compat

import (
	"archive/zip"
	"bytes"
	"database/sql"
	"encoding/json"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	_ "modernc.org/sqlite"

	"github.com/outrider-webhooks/outrider/internal/e2e/rig"
	"github.com/outrider-webhooks/outrider/internal/testenv"
)

const (
	tenant = "acme"
	// century keeps everything in an archive from ageing out.
	century = "36500d"
	// awkward loses something to every careless JSON round trip.
	awkward = `{"b":1, "a":12345678901234567890,"c":1.10,"d":"<é>"}`
)

// manifest is what a release knew of the state in its archive.
type manifest struct {
	// Endpoints are by name. Each takes the events of the type with its name, and has had one with that id.
	Endpoints map[string]rig.Endpoint
	// Rotated is the second secret of the endpoint "queued".
	Rotated            string
	Publisher, Revoked string
	// Lists holds what the API listed, by path.
	Lists map[string][]rig.Object
}

func event(id, kind string) string {
	return `{"specversion":"1.0","id":"` + id + `","source":"/shop","type":"` + kind + `","data":` + awkward + `}`
}

// serve runs a hub on the state in dir.
func serve(t *testing.T, dir string, args ...string) *rig.Hub {
	hub := rig.Serve(t, append([]string{"--data-dir", filepath.Join(dir, "hub"), "--nats-listen", "127.0.0.1:0", "--nats-password", "password-for-tests",
		"--payload-retention", century, "--attempt-retention", century, "--dedupe-window", century, "--expire-after", century, "--drain-timeout", "10ms", "--accept-clock"}, args...)...)
	hub.Dir = filepath.Join(dir, "hub")
	return hub
}

// edge runs the dispatcher of a second region on the state in dir.
func edge(t *testing.T, dir string, hub *rig.Hub) *rig.Process {
	key, code := rig.Run(t, "region-key", "edge", "--master-key", rig.MasterKey)
	if code != 0 {
		t.Fatal(key)
	}
	return rig.Start(t, slices.Concat([]string{"dispatcher"}, rig.Loopback, []string{"--region", "edge", "--region-key", strings.TrimSpace(key), "--direct-egress",
		"--data-dir", filepath.Join(dir, "edge"), "--expire-after", century, "--drain-timeout", "10ms",
		"--nats-url", regexp.MustCompile(`nats://127\.0\.0\.1:\d+`).FindString(hub.Logs()), "--nats-password", "password-for-tests"})...)
}

// record leaves one delivery in each state that a release can stop in, and archives the files.
func record(t *testing.T, archive string) {
	dir := t.TempDir()
	hub := serve(t, dir, "--dead-letter-retention", century)
	dispatcher := edge(t, dir, hub)
	var failed atomic.Bool
	arrived, hubGone := make(chan struct{}, 1), make(chan struct{})
	sub := rig.NewSubscriber(t, func(w http.ResponseWriter, r *http.Request) {
		switch name := r.URL.Path[1:]; {
		case name == "dead":
			w.WriteHeader(http.StatusBadRequest)
		case name == "retrying", name == "overdue" && !failed.Swap(true):
			http.Error(w, "not now", http.StatusInternalServerError)
		case name == "overdue":
			rig.Hang(w, r) // until the stop cuts it off, which is no attempt
		case name == "journaled":
			arrived <- struct{}{}
			<-hubGone
		}
	})

	m := manifest{Endpoints: map[string]rig.Endpoint{}, Lists: map[string][]rig.Object{}}
	for name, fields := range map[string]rig.Object{
		"delivered": {"signature": "ed25519", "description": "Zoë's shop", "metadata": rig.Object{"plan": "gold"}, "rate_limit": 50.5},
		"queued":    {"ordered": true, "filter": "data.b == 1", "headers": rig.Object{"X-Shop": "north"}, "auth": rig.Object{"bearer": "subscriber-token"}},
		"retrying":  {"retry_schedule": []string{"7d"}},
		"overdue":   {"retry_schedule": []string{"1ms"}, "timeout": "60s"},
		"dead":      {"format": "binary"},
		"journaled": {"region": "edge", "timeout": "60s"},
	} {
		fields["event_types"] = []string{name}
		m.Endpoints[name] = hub.Endpoint(tenant, sub.URL+"/"+name, fields)
	}
	queued := m.Endpoints["queued"]
	hub.Do(200, "POST", queued.Path+"/pause", nil)
	m.Rotated = hub.Do(201, "POST", queued.Path+"/keys", rig.Object{"overlap": century}).String("secret")
	hub.Do(200, "PUT", "/v1/event-types/order.paid", rig.Object{"category": "Orders", "validate": true, "schema": rig.Object{"required": []string{"order"}}})
	m.Publisher = hub.Do(201, "POST", "/v1/tokens", rig.Object{"role": "publisher"}).String("token")
	revoked := hub.Do(201, "POST", "/v1/tokens", rig.Object{"role": "admin"})
	m.Revoked = revoked.String("token")
	hub.Do(204, "DELETE", "/v1/tokens/"+revoked.String("id"), nil)

	hub.Post(tenant, event("unmatched", "unmatched"))
	paths := []string{"/v1/tokens", "/v1/event-types", rig.T(tenant) + "/endpoints", rig.T(tenant) + "/events", rig.T(tenant) + "/deliveries"}
	for _, c := range [][2]string{{"delivered", "delivered"}, {"dead", "dead"}, {"retrying", "retrying"}, {"queued", "pending"}, {"overdue", "retrying"}, {"journaled", "pending"}} {
		hub.Post(tenant, event(c[0], c[0]))
		d := hub.WaitDelivery(m.Endpoints[c[0]], c[0], c[1])
		paths = append(paths, m.Endpoints[c[0]].Path+"/keys", rig.T(tenant)+"/deliveries/"+d.String("id")+"/attempts")
	}
	testenv.Eventually(t, "the edge to send", func() bool { return len(arrived) > 0 })
	for _, path := range paths {
		m.Lists[path] = hub.List(path)
	}
	for _, ep := range m.Lists[rig.T(tenant)+"/endpoints"] {
		delete(ep, "oldest_age")
	}
	hub.Stop()
	close(hubGone)
	testenv.Eventually(t, "the journal to hold the result", func() bool { return dispatcher.Metric("outrider_journal_results") > 0 })
	dispatcher.Stop()

	shop := filepath.Join(dir, "shop.db")
	if out, code := rig.Run(t, "outbox", "init", "--outbox", "sqlite:"+shop); code != 0 {
		t.Fatal(out)
	}
	db, err := sql.Open("sqlite", shop)
	check(t, err)
	_, err = db.Exec(`INSERT INTO outrider_outbox (tenant, type, event_id, data) VALUES (?1, 'queued', 'row1', ?2), (?1, 'queued', 'row2', ?2)`, tenant, awkward)
	check(t, err)
	check(t, db.Close())

	text, err := json.MarshalIndent(m, "", " ")
	check(t, err)
	check(t, os.WriteFile(filepath.Join(dir, "manifest.json"), text, 0o600))
	var packed bytes.Buffer
	w := zip.NewWriter(&packed)
	check(t, w.AddFS(os.DirFS(dir)))
	check(t, w.Close())
	if packed.Len() > 300_000 {
		t.Fatalf("an archive of %d bytes is too large to keep for every release", packed.Len())
	}
	check(t, os.WriteFile(archive, packed.Bytes(), 0o600))
}
