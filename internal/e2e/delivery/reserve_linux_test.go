package delivery

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/outrider-webhooks/outrider/internal/e2e/rig"
	"github.com/outrider-webhooks/outrider/internal/testenv"
)

func TestCopiesForPausedEndpointsStopAtTheReserve(t *testing.T) {
	t.Parallel()
	const endpoints, events = 25, 13
	hub := rig.Serve(t, "--data-dir", newDisk(t).dir)
	counter := rig.NewSubscriber(t, nil)
	var paused []rig.Endpoint
	for range endpoints {
		ep := hub.Endpoint("acme", counter.URL, nil)
		hub.Do(http.StatusOK, http.MethodPost, ep.Path+"/pause", nil)
		paused = append(paused, ep)
	}
	batch := make([]rig.Object, events)
	for i := range batch {
		batch[i] = hub.Event(rig.Object{"data": strings.Repeat("x", 1000_000)})
	}
	hub.Post("acme", batch)
	testenv.Eventually(t, "the tenant to wait for storage", func() bool {
		return strings.Contains(fmt.Sprint(hub.Do(http.StatusOK, http.MethodGet, "/v1/status", nil)["behind"]), "cause:storage")
	})
	hub.WaitDelivery(hub.Endpoint("other", rig.NewSubscriber(t, nil).URL, nil), hub.Send("other", nil), "delivered")
	for _, ep := range paused {
		hub.Do(http.StatusOK, http.MethodPost, ep.Path+"/resume", nil)
	}
	testenv.Drains(t, "the deliveries", func() int { return max(endpoints*events-counter.Count(), 0) })
}
