package delivery

import (
	"database/sql"
	"fmt"
	"net/http"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	_ "modernc.org/sqlite"

	"github.com/outrider-webhooks/outrider/internal/e2e/rig"
	"github.com/outrider-webhooks/outrider/internal/testenv"
)

// refusedFor requires a 429 that names a limit and says when to try again.
func refusedFor(t *testing.T, limit string, r rig.Response) {
	t.Helper()
	wait, err := strconv.Atoi(r.Header.Get("Retry-After"))
	if r.Status != http.StatusTooManyRequests || err != nil || wait < 1 || !strings.Contains(string(r.Body), "limits."+limit) {
		t.Fatalf("got %d with Retry-After %q: %s", r.Status, r.Header.Get("Retry-After"), r.Body)
	}
}

// postUntilRefused posts events until one is not accepted.
func postUntilRefused(t *testing.T, hub *rig.Hub, tenant string) (refusal rig.Response) {
	testenv.Eventually(t, "a post to be refused", func() bool {
		var err error
		refusal, err = hub.TryPost(tenant, hub.Event(nil))
		return err == nil && refusal.Status != http.StatusAccepted
	})
	return refusal
}

func TestTenantLimits(t *testing.T) {
	t.Parallel()
	path := filepath.Join(t.TempDir(), "shop.db")
	if out, code := rig.Run(t, "outbox", "init", "--outbox", "sqlite:"+path); code != 0 {
		t.Fatal(out)
	}
	shared := rig.Serve(t, "--outbox", "sqlite:"+path)
	run := func(tenant string, test func(t *testing.T, hub *rig.Hub, limit func(rig.Object))) {
		t.Run(tenant, func(t *testing.T) {
			hub := shared.For(t)
			test(t, hub, func(limits rig.Object) {
				hub.Do(http.StatusOK, http.MethodPut, rig.T(tenant), rig.Object{"limits": limits})
			})
		})
	}

	run("settings", func(t *testing.T, hub *rig.Hub, _ func(rig.Object)) {
		if got := hub.Do(http.StatusOK, http.MethodGet, rig.T("settings"), nil); got.String("id") != "settings" || len(got.Object("limits")) > 0 {
			t.Errorf("a tenant that nobody has created: %v", got)
		}
		hub.Do(http.StatusOK, http.MethodPut, rig.T("settings"), rig.Object{"name": "Acme", "metadata": rig.Object{"plan": "pro"}, "limits": rig.Object{"endpoints": 3}})
		own := http.Header{"Authorization": {"Bearer " + hub.Do(http.StatusCreated, http.MethodPost, "/v1/tokens", rig.Object{"role": "tenant", "tenant": "settings"}).String("token")}}
		if r, err := hub.Try(http.MethodPut, rig.T("settings"), own, rig.Object{}); err != nil || r.Status != http.StatusForbidden {
			t.Errorf("a tenant that lifts its own limits gets %d: %v", r.Status, err)
		}
		hub.Do(http.StatusUnprocessableEntity, http.MethodPut, rig.T("settings"), rig.Object{"limits": rig.Object{"queued_bytes": -1}})
		got := hub.Do(http.StatusOK, http.MethodGet, rig.T("settings"), nil)
		if got.String("name") != "Acme" || got.Object("metadata").String("plan") != "pro" || got.Object("limits").Int("endpoints") != 3 {
			t.Errorf("read back %v", got)
		}
	})

	run("endpoints", func(t *testing.T, hub *rig.Hub, limit func(rig.Object)) {
		sub := rig.NewSubscriber(t, nil)
		limit(rig.Object{"endpoints": 1})
		hub.Endpoint("endpoints", sub.URL, nil)
		r, _ := hub.Try(http.MethodPost, rig.T("endpoints")+"/endpoints", nil, rig.Object{"url": sub.URL})
		refusedFor(t, "endpoints", r)
		limit(rig.Object{})
		hub.Endpoint("endpoints", sub.URL, nil)
	})

	run("bytes", func(t *testing.T, hub *rig.Hub, limit func(rig.Object)) {
		ep := hub.Endpoint("bytes", rig.NewSubscriber(t, nil).URL, nil)
		hub.Do(http.StatusOK, http.MethodPost, ep.Path+"/pause", nil)
		limit(rig.Object{"queued_bytes": 1000})
		refusedFor(t, "queued_bytes", postUntilRefused(t, hub, "bytes"))
		hub.Do(http.StatusOK, http.MethodPost, ep.Path+"/resume", nil)
		testenv.Eventually(t, "posts to be taken again", func() bool {
			r, err := hub.TryPost("bytes", hub.Event(nil))
			return err == nil && r.Status == http.StatusAccepted
		})
		limit(rig.Object{})
	})

	run("rate", func(t *testing.T, hub *rig.Hub, limit func(rig.Object)) {
		sub := rig.NewSubscriber(t, nil)
		ep := hub.Endpoint("rate", sub.URL, rig.Object{"ordered": true})
		neighbour := hub.Endpoint("neighbour", rig.NewSubscriber(t, nil).URL, nil)
		limit(rig.Object{"events_per_second": 0.001})
		want := []string{hub.Send("rate", nil)}
		refusedFor(t, "events_per_second", postUntilRefused(t, hub, "rate"))

		db, err := sql.Open("sqlite", path+"?_pragma=busy_timeout(10000)")
		if err != nil {
			t.Fatal(err)
		}
		defer func() { _ = db.Close() }()
		for i, tenant := range []string{"rate", "rate", "rate", "neighbour"} {
			id := fmt.Sprint("row", i)
			if _, err := db.Exec(`INSERT INTO outrider_outbox (tenant, type, event_id, data) VALUES (?, 't', ?, '{}')`, tenant, id); err != nil {
				t.Fatal(err)
			}
			hub.Expect(tenant, id)
		}
		hub.WaitDelivery(neighbour, "row3", "delivered")
		behind := hub.Do(http.StatusOK, http.MethodGet, "/v1/status", nil).List("behind")
		i := slices.IndexFunc(behind, func(lag rig.Object) bool { return lag.String("tenant") == "rate" })
		if i < 0 || behind[i].Int("events") != 3 || behind[i].String("cause") != "events_per_second" {
			t.Errorf("the status has these behind: %v", behind)
		}

		limit(rig.Object{})
		hub.WaitDelivery(ep, "row2", "delivered")
		var got []string
		for _, r := range sub.Requests() {
			got = append(got, r.EventID())
		}
		if want = append(want, "row0", "row1", "row2"); !slices.Equal(got, want) {
			t.Errorf("received %v, want %v", got, want)
		}
	})
}
