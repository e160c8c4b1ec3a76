package cluster

import (
	"net/http"
	"sync"
	"testing"

	"github.com/outrider-webhooks/outrider/internal/e2e/rig"
)

func TestNewClusterTakesManyEndpointsAtOnce(t *testing.T) {
	t.Parallel()
	const callers, each = 16, 8
	c := newCluster(t)
	hub := c.hub()
	sub := rig.NewSubscriber(t, nil)
	var wg sync.WaitGroup
	for range callers {
		wg.Go(func() {
			for range each {
				r, err := hub.Try(http.MethodPost, rig.T("acme")+"/endpoints", nil, rig.Object{"url": sub.URL, "region": "eu"})
				if err != nil || r.Status != http.StatusCreated {
					t.Errorf("create an endpoint: status %d, error %v: %s", r.Status, err, r.Body)
					return
				}
			}
		})
	}
	wg.Wait()
	if t.Failed() {
		return
	}
	c.dispatcher("eu", c.direct("eu"))
	hub.Send("acme", nil)
	sub.Wait(callers * each)
}
