package cli_test

import (
	"io"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/outrider-webhooks/outrider/internal/e2e/rig"
	"github.com/outrider-webhooks/outrider/internal/testenv"
)

// rejectOld answers 400 on the path /old, and 200 elsewhere.
func rejectOld(w http.ResponseWriter, r *http.Request) {
	if r.URL.Path == "/old" {
		w.WriteHeader(http.StatusBadRequest)
		_, _ = io.WriteString(w, "this hook has moved to /new")
	}
}

// After the first, each command is the one that the output before it suggests.
func TestFindAFailureFixItAndReplay(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	server := rig.Start(t, append([]string{"serve", "--data-dir", dir}, rig.Loopback...)...)
	server.WaitReady()
	sub := rig.NewSubscriber(t, rejectOld)
	// With neither a token nor a tenant.
	u := user{t, []string{"OUTRIDER_URL=" + server.URL, "OUTRIDER_DATA_DIR=" + dir}}

	contains(t, u.run("status"), "Nothing is stuck")
	contains(t, u.run("endpoint", "create", sub.URL+"/old", "--tenant", "acme"), "whsec_")
	for _, id := range []string{"order-42", "order-43"} {
		u.run("event", "send", "--tenant", "acme", "--type", "order.paid", "--id", id, "--data", `{"order": 42}`)
	}
	contains(t, u.until(`2 dead:`, "status"), "2 dead letters", sub.URL+"/old", "outrider endpoint replay")
	u.fails(1, "attention", "status", "--check")

	event := u.until(`dlv_\S+ +ep_\S+ +dead`, "event", "get", "order-42")
	delivery := u.run(u.suggested(event, "See the attempts")...)
	contains(t, delivery, "400 Bad Request", "this hook has moved to /new")
	contains(t, u.fails(1, "the ping failed", u.suggested(delivery, "Test the endpoint")...), "400 Bad Request")

	update := u.suggested(delivery, "If the URL is wrong")
	update[slices.Index(update, "URL")] = sub.URL + "/new"
	u.run(update...)
	contains(t, u.run(u.suggested(delivery, "Test the endpoint")...), "200 OK")
	contains(t, u.run(u.suggested(delivery, "Send all its dead letters")...), "2 deliveries queued")

	u.until(`dlv_\S+ +ep_\S+ +delivered +2`, "event", "get", "order-42")
	u.until("Nothing is stuck", "status")
	u.run("status", "--check")
	webhookID := find(t, event, `webhook id +(\S+)`)
	if !slices.ContainsFunc(sub.Requests(), func(r rig.Request) bool {
		return r.URI == "/new" && r.Header.Get("Webhook-Id") == webhookID && strings.Contains(string(r.Body), `"data":{"order": 42}`)
	}) {
		t.Errorf("the mended endpoint did not get %s", webhookID)
	}
}

func TestALostIndexGivesTheSameAnswers(t *testing.T) {
	t.Parallel()
	hub, sub := rig.Serve(t), rig.NewSubscriber(t, rejectOld)
	u := newUser(t, hub, "acme")
	good, bad := hub.Endpoint("acme", sub.URL, rig.Object{"event_types": []string{"order.*"}}), hub.Endpoint("acme", sub.URL+"/old", rig.Object{"event_types": []string{"order.*"}})
	held := hub.Endpoint("acme", sub.URL, rig.Object{"event_types": []string{"order.*"}})
	u.run("endpoint", "pause", held.ID)
	var dead []string
	for _, id := range []string{"a", "b", "c"} {
		hub.Send("acme", rig.Object{"id": id, "subject": "s-" + id})
		hub.WaitDelivery(good, id, "delivered")
		dead = append(dead, hub.WaitDelivery(bad, id, "dead").String("id"))
	}
	hub.Send("acme", rig.Object{"id": "unwanted", "type": "user.created"})
	u.run("delivery", "discard", dead[0])
	u.fails(1, "attempt 2 failed", "delivery", "retry", dead[1], "--wait")
	hub.WaitDelivery(bad, "a", "cancelled")

	answers := func() (all string) {
		for _, command := range []string{
			"event export --payloads", "delivery export", "delivery export --attempts",
			"event get b --json", "event list --subject s-c --json", "delivery list --status dead --json",
		} {
			all += u.run(strings.Fields(command)...)
		}
		return all
	}
	want := answers()
	contains(t, want, `"unwanted"`, `"status":"pending"`, `"status":"cancelled"`, `"status":"dead"`, `"status":"delivered"`, `"number":2`)

	index := filepath.Join(hub.Dir, "history")
	eachFile := func(pattern string, harm func(path string) error) error {
		paths, err := filepath.Glob(filepath.Join(index, pattern))
		if len(paths) == 0 {
			t.Fatalf("the index has no %s", pattern)
		}
		for _, path := range paths {
			if err := harm(path); err != nil {
				return err
			}
		}
		return err
	}
	for name, harm := range map[string]func() error{
		"deleted":   func() error { return os.RemoveAll(index) },
		"truncated": func() error { return eachFile("span-*", func(path string) error { return os.Truncate(path, 9000) }) },
		"overwritten": func() error {
			return eachFile("*", func(path string) error { return os.WriteFile(path, []byte(strings.Repeat("junk", 9000)), 0o600) })
		},
	} {
		hub.Stop()
		if err := harm(); err != nil {
			t.Fatal(err)
		}
		hub.Restart()
		hub.WaitReady()
		testenv.Eventually(t, "the history to catch up", func() bool { return u.json("status").Object("history")["caught_up"] == true })
		if got := answers(); got != want {
			t.Fatalf("with the index %s the answers are:\n%s\nand were:\n%s", name, got, want)
		}
	}
}

func TestTailFollowsThroughARestart(t *testing.T) {
	t.Parallel()
	hub := rig.Serve(t)
	hub.Send("acme", rig.Object{"id": "too-old"})
	hub.Send("acme", rig.Object{"id": "earlier"})
	tail := newUser(t, hub, "acme").start("event", "tail", "--last", "1", "--type", "order.paid", "--json")
	tail.waitFor("earlier")
	hub.Stop()
	tail.waitFor("Waiting for the hub")
	hub.Restart()
	hub.WaitReady()
	want, batch := []string{"earlier"}, []rig.Object{hub.Event(rig.Object{"type": "other"})}
	for range 50 { // more than a poll's first page
		batch = append(batch, hub.Event(nil))
		want = append(want, batch[len(batch)-1].String("id"))
	}
	hub.Post("acme", batch)
	tail.waitFor(`"` + want[len(want)-1] + `"`)
	tail.interrupt()
	var got []string
	for line := range strings.Lines(tail.output()) {
		if strings.HasPrefix(line, "{") {
			got = append(got, find(t, line, `"id":"(.*?)"`))
		}
	}
	if !slices.Equal(got, want) {
		t.Errorf("tail printed %v, want %v", got, want)
	}
}
