//go:build upgrade

package upgrade

import (
	"flag"
	"fmt"
	"net/http"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/outrider-webhooks/outrider/internal/e2e/rig"
	"github.com/outrider-webhooks/outrider/internal/testenv"
)

var (
	oldBinary = flag.String("old", "", "path of a binary that stores format 1")
	backlog   = flag.Int("backlog", 200_000, "how many deliveries TestReleasedBacklog queues")
)

const newerRelease = "newer release"

// runOld runs a command of the earlier binary, and returns its output and whether it succeeded.
func runOld(t *testing.T, args ...string) (string, bool) {
	cmd := rig.Command(t, args...)
	cmd.Path = *oldBinary
	out, err := cmd.CombinedOutput()
	return string(out), err == nil
}

func mustRunOld(t *testing.T, args ...string) string {
	t.Helper()
	out, ok := runOld(t, args...)
	if !ok {
		t.Fatalf("the earlier outrider %s: %s", args[0], out)
	}
	return out
}

func serveOld(t *testing.T, args ...string) *rig.Hub {
	if *oldBinary == "" {
		t.Fatal("-old is not set; run: make upgrade")
	}
	return rig.StartHubProgram(t, *oldBinary, nil, "serve", slices.Concat(rig.Loopback, []string{"--log-successes", "0"}, args)...)
}

// upgrade replaces a process by the binary under test.
func upgrade(p *rig.Process) {
	p.Program = ""
	p.Restart()
}

func post(hub *rig.Hub, events []rig.Object) {
	for batch := range slices.Chunk(events, 500) {
		hub.Post(tenant, batch)
	}
}

// pausedEndpoints creates n paused endpoints, and returns them with the counts for receiver.verify.
func pausedEndpoints(hub *rig.Hub, sub receiver, n, events int) ([]rig.Endpoint, map[string]int) {
	var all []rig.Endpoint
	counts := map[string]int{}
	for i := range n {
		name := fmt.Sprint("endpoint", i)
		ep := sub.endpoint(hub, name, "order")
		hub.Do(200, "POST", ep.Path+"/pause", nil)
		all = append(all, ep)
		counts[name] = events
	}
	return all, counts
}

func waitForBacklog(t *testing.T, hub *rig.Hub, n int) {
	testenv.Drains(t, "the backlog to build", func() int { return n - hub.Do(200, "GET", "/v1/status", nil).Int("backlog") })
}

// TestReleasedBacklog logs how long the upgrade of a large backlog takes.
func TestReleasedBacklog(t *testing.T) {
	const endpoints = 100
	hub := serveOld(t)
	pausedEndpoints(hub, newReceiver(t), endpoints, 0)
	post(hub, series("order", *backlog/endpoints))
	waitForBacklog(t, hub, *backlog)
	upgrade(hub.Process)
	hub.WaitReady()
	t.Log(regexp.MustCompile(logEnded + ".*").FindString(hub.Logs()))
	if queued := hub.Do(200, "GET", "/v1/status", nil).Int("backlog"); queued != *backlog {
		t.Errorf("%d deliveries are queued, want %d", queued, *backlog)
	}

	hub.Process.Stop()
	out, ok := runOld(t, append(slices.Clone(hub.Args), "--listen", "127.0.0.1:0")...)
	if ok || !strings.Contains(out, newerRelease) {
		t.Errorf("the earlier release does not refuse the upgraded data: %s", out)
	}
	hub.Restart()
	hub.WaitReady()
}

// The earlier release is killed while it routes, and the new one again and again while it upgrades.
func TestReleasedServeIsKilled(t *testing.T) {
	const endpoints, events = 20, 2000
	addr := rig.FreeAddr(t)
	hub := serveOld(t, natsFlags(addr)...)
	sub := newReceiver(t)
	all, counts := pausedEndpoints(hub, sub, endpoints, events+1)
	post(hub, series("order", events))
	waitForBacklog(t, hub, endpoints*events*3/4)
	hub.Kill()

	hub.Program = ""
	killDuringUpgrade(t, hub, addr, 1500)
	if r, err := hub.TryPost(tenant, event("order", 0)); err != nil || r.Status != http.StatusOK {
		t.Errorf("a repeated event got status %d and error %v, want 200", r.Status, err)
	}
	resume(t, hub, events, all...)
	hub.Post(tenant, event("order", events))
	waitUntilEmpty(t, hub)
	sub.verifyOnce(counts)
}

// The earlier release is killed while it delivers, moves one endpoint and replays another's dead letters.
func TestReleasedServeIsKilledAtWork(t *testing.T) {
	const events = 3000
	hub := serveOld(t)
	sub := newReceiver(t)
	sub.endpoint(hub, "busy", "order")
	moving := hub.Endpoint(tenant, sub.URL+"/moving", rig.Object{"ordered": true, "region": "far", "event_types": []string{"order"}})
	deleted := hub.Endpoint(tenant, sub.URL+"/deleted", rig.Object{"region": "far", "event_types": []string{"order"}})
	refusing := rig.NewSubscriber(t, rig.Status(http.StatusBadRequest))
	replayed := hub.Endpoint(tenant, refusing.URL, rig.Object{"retry_schedule": []string{}, "event_types": []string{"refund"}})
	const letters = 5
	post(hub, series("refund", letters))
	testenv.Eventually(t, "the dead letters", func() bool { return hub.Do(200, "GET", "/v1/status", nil).Int("dead_letters") == letters })
	hub.Do(200, "PATCH", replayed.Path, rig.Object{"url": sub.URL + "/replayed", "ordered": true})
	post(hub, series("order", events))
	sub.Wait(events / 10)
	hub.Do(200, "PATCH", moving.Path, rig.Object{"region": "default"})
	var requests sync.WaitGroup
	requests.Go(func() { hub.Do(204, "DELETE", deleted.Path, nil) })
	hub.Do(202, "POST", replayed.Path+"/replay", rig.Object{"status": "dead"})
	requests.Wait()
	hub.Kill()

	upgrade(hub.Process)
	hub.WaitReady()
	testenv.Eventually(t, "the replay to end", func() bool { return hub.Do(200, "GET", "/v1/status", nil).Int("dead_letters") == 0 })
	waitUntilEmpty(t, hub)
	// A kill repeats the requests in flight, of which an ordered endpoint has one for each key.
	repeats := sub.verify(map[string]int{"busy": events, "moving": events, "replayed": letters})
	if repeats > 3*keys {
		t.Errorf("%d requests were repeats", repeats)
	}
	t.Logf("%d requests were repeats", repeats)
}

// Either release can back up format 1, and either can restore that.
func TestReleasedBackups(t *testing.T) {
	const endpoints, events = 3, 300
	hub := serveOld(t)
	sub := newReceiver(t)
	all, counts := pausedEndpoints(hub, sub, endpoints, events+1)
	post(hub, series("order", events))
	waitForBacklog(t, hub, endpoints*events)
	hub.Stop()
	byOld, byNew := filepath.Join(t.TempDir(), "old"), filepath.Join(t.TempDir(), "new")
	run(t, "backup", byNew, "--data-dir", hub.Dir)
	mustRunOld(t, "backup", byOld, "--data-dir", hub.Dir)

	verify := func(hub *rig.Hub) {
		sub := newReceiver(t)
		for i, ep := range all {
			hub.Do(200, "PATCH", ep.Path, rig.Object{"url": fmt.Sprint(sub.URL, "/endpoint", i)})
		}
		resume(t, hub, events, all...)
		hub.Post(tenant, event("order", events))
		waitUntilEmpty(t, hub)
		sub.verifyOnce(counts)
	}
	dir := t.TempDir()
	run(t, "restore", byOld, "--data-dir", dir)
	verify(rig.Serve(t, "--data-dir", dir))

	dir = t.TempDir()
	mustRunOld(t, "restore", byNew, "--data-dir", dir)
	verify(serveOld(t, "--data-dir", dir))

	// The new release's backup has left the data as the earlier one can use it.
	hub.Restart()
	hub.WaitReady()
	verify(hub)
}
