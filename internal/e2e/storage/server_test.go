package storage

import (
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/outrider-webhooks/outrider/internal/e2e/rig"
	"github.com/outrider-webhooks/outrider/internal/testenv"
)

func TestAnOldServerIsRefusedByName(t *testing.T) {
	t.Parallel()
	for _, version := range []string{"2.11.9", "2.12.4"} {
		out, code := rig.Run(t, "serve", "--listen", "127.0.0.1:0", "--data-dir", t.TempDir(), "--nats-url", startRelease(t, version))
		if code != 1 || !strings.Contains(out, "needs NATS 2.14 or later") || !strings.Contains(out, version) {
			t.Errorf("on %s: exit %d: %s", version, code, out)
		}
	}
}

// useEverything takes events in a batch, and through a retry, a dead letter and its replay.
func useEverything(t *testing.T, hub *rig.Hub) {
	sub := rig.NewSubscriber(t, rig.Status(http.StatusInternalServerError))
	ep := hub.Endpoint("acme", sub.URL, rig.Object{"retry_schedule": []string{"50ms"}})
	id := hub.Send("acme", nil)
	hub.WaitDelivery(ep, id, "dead")
	sub.Answer(nil)
	hub.Do(http.StatusOK, http.MethodPost, ep.Path+"/resume", nil)
	hub.Do(http.StatusAccepted, http.MethodPost, ep.Path+"/replay", rig.Object{"status": "dead"})
	hub.WaitDelivery(ep, id, "delivered")
	batch := make([]rig.Object, 50)
	for i := range batch {
		batch[i] = hub.Event(nil)
	}
	hub.Post("acme", batch)
	testenv.Eventually(t, "the batch", func() bool { return distinct(sub) == 51 })
}

func TestTheOldestSupportedServerWorks(t *testing.T) {
	t.Parallel()
	url := startRelease(t, "2.14.0")
	useEverything(t, rig.Serve(t, "--nats-url", url))
	if out, code := rig.Run(t, "doctor", "--nats-url", url); code != 0 || !strings.Contains(out, "NATS 2.14.0") {
		t.Errorf("doctor: exit %d: %s", code, out)
	}
}

func TestItFitsItselfToAnAccountsLimits(t *testing.T) {
	t.Parallel()
	useEverything(t, rig.Serve(t, "--nats-url", startServer(t, "", "max_ack_pending: 10000, max_consumers: 100000, max_streams: 25")))
}

func TestALimitThatItCannotFitIsNamed(t *testing.T) {
	t.Parallel()
	for name, limit := range map[string]string{"max_bytes_required": "true", "max_streams": "15"} {
		p := rig.Start(t, "serve", "--data-dir", t.TempDir(), "--nats-url", startServer(t, "", name+": "+limit))
		testenv.Eventually(t, "/readyz to name "+name, func() bool {
			code, text := p.Get("/readyz")
			return code == http.StatusServiceUnavailable && strings.Contains(text, name)
		})
	}
}

func TestAFullExternalStorePrunesAndRecovers(t *testing.T) {
	t.Parallel()
	for name, limits := range map[string][2]string{"max_file,": {"", "max_file: 24MB"}, "max_file_store": {"max_file_store: 24MB", ""}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			hub := rig.Serve(t, "--nats-url", startServer(t, limits[0], limits[1]))
			sub := rig.NewSubscriber(t, nil)
			ep := hub.Endpoint("acme", sub.URL, nil)
			// These go to no endpoint, so only their retention frees the space.
			testenv.Eventually(t, "events to be refused", func() bool {
				r, err := hub.TryPost("filler", hub.Event(rig.Object{"data": strings.Repeat("x", 200_000)}))
				check(t, err)
				time.Sleep(20 * time.Millisecond)
				return r.Status == http.StatusServiceUnavailable
			})
			awaitProblem(t, hub, name)
			hub.Args = append(hub.Args, "--payload-retention", "1s")
			hub.Restart()
			hub.WaitReady()
			hub.WaitDelivery(ep, hub.Send("acme", nil), "delivered")
		})
	}
}
