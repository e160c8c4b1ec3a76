package cluster

import (
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/outrider-webhooks/outrider/internal/e2e/rig"
	"github.com/outrider-webhooks/outrider/internal/testenv"
)

func advice(hub *rig.Hub) string {
	return fmt.Sprint(hub.Do(http.StatusOK, http.MethodGet, "/v1/status", nil)["advice"])
}

func TestAnInstallationMovesToAccountsUnderLoad(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	hub := c.hub()
	c.dispatcher("eu", c.leaf("eu"))
	c.dispatcher("us", c.direct("us"))
	paused := newFlow(t, hub, "paused", 3, nil, rig.Object{"region": "eu", "ordered": true})
	hub.Do(http.StatusOK, http.MethodPost, paused.ep.Path+"/pause", nil)
	flows := []*flow{paused}
	for _, region := range []string{"eu", "us"} {
		flows = append(flows, newFlow(t, hub, "in-"+region, 3, after(time.Millisecond), rig.Object{"region": region, "ordered": true}))
	}
	load := func() {
		for _, f := range flows {
			f.send(hub, 3)
		}
		time.Sleep(50 * time.Millisecond)
	}
	for range 10 {
		load()
	}
	if text := advice(hub); !strings.Contains(text, "region eu shares the hub's NATS account") {
		t.Errorf("the advice is %s", text)
	}

	c.writeAccounts()
	c.reload()
	c.stop("leaf-eu") // a reload leaves a leaf node in the account that it has joined
	c.launch("leaf-eu")
	for _, region := range []string{"eu", "us"} {
		var out testenv.Buffer
		move := rig.Command(t, slices.Concat([]string{"region", "move", region}, c.hubFlags())...)
		move.Stdout, move.Stderr = &out, &out
		check(t, move.Start())
		ended := make(chan error, 1)
		go func() { ended <- move.Wait() }()
		testenv.Eventually(t, "the move to end", func() bool {
			load()
			return len(ended) > 0
		})
		if err := <-ended; err != nil {
			t.Fatalf("move %s: %v: %s", region, err, &out)
		}
	}
	load()
	hub.Do(http.StatusOK, http.MethodPost, paused.ep.Path+"/resume", nil)
	for _, f := range flows {
		t.Logf("%s: %d events, %d repeats", f.ep.Tenant, f.sent, f.arrived(hub))
	}
	if text := advice(hub); strings.Contains(text, "shares") {
		t.Errorf("the advice is still %s", text)
	}
}

func TestABackupCoversEveryAccount(t *testing.T) {
	t.Parallel()
	c := newClusterApart(t)
	hub := c.hub()
	f := newFlow(t, hub, "in-eu", 2, nil, rig.Object{"region": "eu", "ordered": true})
	f.send(hub, 20)
	testenv.Eventually(t, "the events to be queued", func() bool { return regionStatus(hub, "eu").Int("backlog") == 20 })
	saved := filepath.Join(t.TempDir(), "backup")
	refused(t, "no credentials", slices.Concat([]string{"backup", filepath.Join(t.TempDir(), "partial")}, c.direct("hub").flags())...)
	run(t, slices.Concat([]string{"backup", saved}, c.hubFlags())...)

	// A region is removed by taking its credentials away, while everything runs.
	check(t, os.Remove(filepath.Join(c.dir, "password.region-us")))
	testenv.Eventually(t, "region us to go", func() bool { return regionStatus(hub, "us") == nil })
	hub.Stop()

	next := newClusterApart(t)
	run(t, slices.Concat([]string{"restore", saved, "--replicas", "3"}, next.hubFlags())...)
	hub = next.hub()
	next.dispatcher("eu", next.direct("eu"))
	f.arrivedOnce(hub)
	if regionStatus(hub, "eu")["own_account"] != true {
		t.Error("the region was restored to the hub's account")
	}
}
