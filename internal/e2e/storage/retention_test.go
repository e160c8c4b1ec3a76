package storage

import (
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/outrider-webhooks/outrider/internal/e2e/rig"
	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/testenv"
)

func TestAnAbandonedEndpointStopsCollecting(t *testing.T) {
	t.Parallel()
	hub := rig.Serve(t, "--expire-after", "1s", "--dead-letter-retention", "2s")
	sub := rig.NewSubscriber(t, rig.Status(http.StatusGone))
	ep := hub.Endpoint("acme", sub.URL, nil)
	hub.WaitDelivery(ep, hub.Send("acme", nil), "dead")
	testenv.Eventually(t, "the endpoint to be abandoned", func() bool {
		return strings.Contains(hub.WaitState(ep, "disabled").String("state_reason"), "no longer queued")
	})
	skipped := hub.Send("acme", nil)
	testenv.Eventually(t, "its alert, and the end of its dead letter", func() bool {
		return len(hub.List(rig.T("_system")+"/events?type="+model.AlertAbandoned)) == 1 && status(hub).Int("dead_letters") == 0
	})
	sub.Answer(nil)
	hub.Do(http.StatusOK, http.MethodPost, ep.Path+"/resume", nil)
	hub.WaitDelivery(ep, hub.Send("acme", nil), "delivered")
	if made := hub.List(rig.T("acme") + "/deliveries?event_id=" + skipped); len(made) > 0 {
		t.Errorf("an event was queued for the abandoned endpoint: %v", made)
	}
}

func TestAnOperatorsLimitIsKeptOrReplacedAloud(t *testing.T) {
	t.Parallel()
	url := startServer(t, "", "")
	hub, js := rig.Serve(t, "--nats-url", url), jetStreamAt(t, url)
	maxAge := func(name string, set time.Duration) time.Duration {
		s, err := js.Stream(t.Context(), name)
		check(t, err)
		cfg := s.CachedInfo().Config
		if set > 0 {
			cfg.MaxAge = set
			_, err = js.UpdateStream(t.Context(), cfg)
			check(t, err)
		}
		return cfg.MaxAge
	}
	maxAge("OUTRIDER_DEAD", time.Hour)
	maxAge("OUTRIDER_EVENTS", time.Hour)
	hub.Restart()
	hub.WaitReady()
	if dead, events := maxAge("OUTRIDER_DEAD", 0), maxAge("OUTRIDER_EVENTS", 0); dead != time.Hour || events != 0 || !strings.Contains(hub.Logs(), "--payload-retention") {
		t.Errorf("the limits are %s and %s, and the log says:\n%s", dead, events, hub.Logs())
	}
}

func TestExpiredRoutesSendNothingAgain(t *testing.T) {
	t.Parallel()
	hub := rig.Serve(t, "--attempt-retention", "2s", "--allow-short-attempt-retention")
	sub := rig.NewSubscriber(t, nil)
	hub.Endpoint("acme", sub.URL, nil)
	post(hub, "acme", 5)
	sub.Wait(5)
	hub.Forget("acme")
	testenv.Eventually(t, "the routes to expire", func() bool { return len(hub.List(rig.T("acme")+"/events")) == 0 })
	hub.Restart()
	hub.WaitReady()
	last := hub.Send("acme", nil)
	hub.Forget("acme")
	if got := sub.Wait(6)[5].EventID(); got != last {
		t.Errorf("%s was sent again", got)
	}
}

func TestAHubWithoutItsHistoryIsReady(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	check(t, os.WriteFile(filepath.Join(dir, "history"), nil, 0o600)) // so no index can be written there
	hub := rig.Serve(t, "--data-dir", dir)
	sub := rig.NewSubscriber(t, nil)
	hub.Endpoint("acme", sub.URL, nil)
	hub.Send("acme", nil)
	sub.Wait(1)
	hub.Do(http.StatusServiceUnavailable, http.MethodGet, rig.T("acme")+"/events", nil)
	awaitProblem(t, hub, "searches on this hub fail")
	check(t, os.Remove(filepath.Join(dir, "history")))
	testenv.Eventually(t, "the history to recover", func() bool { return fmt.Sprint(status(hub)["problems"]) == "[]" })
}

func TestAnImplausibleClockStopsTheStart(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	check(t, os.WriteFile(filepath.Join(dir, "last-run"), []byte(time.Now().AddDate(-4, 0, 0).Format(time.RFC3339)), 0o600))
	if out, code := rig.Run(t, "serve", "--listen", "127.0.0.1:0", "--data-dir", dir); code != 2 || !strings.Contains(out, "--accept-clock") {
		t.Fatalf("exit %d: %s", code, out)
	}
	if _, err := os.Stat(filepath.Join(dir, "nats")); err == nil {
		t.Error("NATS was started, and would have removed what it took for old")
	}
	rig.Serve(t, "--data-dir", dir, "--accept-clock").Stop()
	rig.Serve(t, "--data-dir", dir)
}
