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

	standardwebhooks "github.com/standard-webhooks/standard-webhooks/libraries/go"

	"github.com/outrider-webhooks/outrider/internal/e2e/rig"
	"github.com/outrider-webhooks/outrider/internal/testenv"
)

// estate is one of each thing that a backup has to keep.
type estate struct {
	t                           testing.TB
	done, paused, retried, dead *flow
	token                       string
}

func newEstate(t testing.TB, hub *rig.Hub, region string) *estate {
	failing := rig.Status(http.StatusInternalServerError)
	e := &estate{
		t:       t,
		done:    newFlow(t, hub, "done", 2, nil, rig.Object{"region": region, "ordered": true}),
		paused:  newFlow(t, hub, "paused", 3, nil, rig.Object{"region": region, "ordered": true}),
		retried: newFlow(t, hub, "retried", 1, failing, rig.Object{"region": region, "retry_schedule": []string{"1h"}}),
		dead:    newFlow(t, hub, "dead", 1, rig.Status(http.StatusBadRequest), rig.Object{"region": region}),
		token:   hub.Do(http.StatusCreated, http.MethodPost, "/v1/tokens", rig.Object{"role": "admin"}).String("token"),
	}
	hub.Do(http.StatusOK, http.MethodPost, e.paused.ep.Path+"/pause", nil)
	e.paused.send(hub, 60)
	e.done.send(hub, 10)
	e.retried.send(hub, 1)
	e.dead.send(hub, 1)
	e.done.arrivedOnce(hub)
	hub.WaitDelivery(e.retried.ep, "e0", "retrying")
	hub.WaitDelivery(e.dead.ep, "e0", "dead")
	e.dead.arrivedOnce(hub)
	return e
}

// verify requires a hub on a restored copy to go on where the original was.
func (e *estate) verify(hub *rig.Hub) {
	t := e.t
	t.Helper()
	r, err := hub.Try(http.MethodPost, e.paused.ep.Path+"/resume", http.Header{"Authorization": {"Bearer " + e.token}}, nil)
	if err != nil || r.Status != http.StatusOK {
		t.Fatalf("resume with a token from before: status %d, error %v", r.Status, err)
	}
	e.paused.send(hub, 6)
	e.paused.arrivedOnce(hub)
	hook, err := standardwebhooks.NewWebhook(e.paused.ep.Secret)
	check(t, err)
	for _, r := range e.paused.sub.Requests() {
		check(t, hook.Verify(r.Body, r.Header))
	}

	hub.WaitDelivery(e.done.ep, "e9", "delivered")
	if r, err := hub.TryPost("done", hub.Event(rig.Object{"id": "e9"})); err != nil || r.JSON["duplicate"] != true {
		t.Errorf("an event from before is no duplicate: %s, error %v", r.Body, err)
	}
	e.done.send(hub, 2)
	e.done.arrivedOnce(hub)

	e.dead.sub.Answer(nil)
	hub.Do(http.StatusAccepted, http.MethodPost, e.dead.ep.Path+"/replay", rig.Object{"status": "dead"})
	hub.WaitDelivery(e.dead.ep, "e0", "delivered")
	if d := hub.WaitDelivery(e.retried.ep, "e0", "retrying"); d.Int("attempts") != 1 || e.retried.sub.Count() != 1 {
		t.Errorf("a retry that is due in an hour was sent: %v", d)
	}
}

func refused(t testing.TB, want string, args ...string) {
	t.Helper()
	if out, code := rig.Run(t, args...); code == 0 || !strings.Contains(out, want) {
		t.Errorf("outrider %s: exit %d, and no word of %q: %s", args[0], code, want, out)
	}
}

func TestDataDirectoryCanBeCopiedOrBackedUp(t *testing.T) {
	t.Parallel()
	old := rig.Serve(t)
	e := newEstate(t, old, "default")
	saved, copied, restored := filepath.Join(t.TempDir(), "backup"), t.TempDir(), t.TempDir()
	refused(t, "locked", "backup", saved, "--data-dir", old.Dir)
	refused(t, "holds no streams", "backup", saved, "--data-dir", restored)
	old.Stop()

	check(t, os.CopyFS(copied, os.DirFS(old.Dir)))
	run(t, "backup", saved, "--data-dir", copied)
	refused(t, "not empty", "backup", saved, "--data-dir", copied)
	refused(t, "overwrites nothing", "restore", saved, "--data-dir", copied)
	refused(t, "no finished backup", "restore", copied, "--data-dir", restored)

	damaged := t.TempDir()
	check(t, os.CopyFS(damaged, os.DirFS(saved)))
	check(t, os.Truncate(filepath.Join(damaged, "OUTRIDER_EVENTS.snapshot"), 100))
	refused(t, "OUTRIDER_EVENTS.snapshot does not match", "restore", damaged, "--data-dir", restored)

	if out := run(t, "restore", saved, "--check"); !strings.Contains(out, "61 queued deliveries") {
		t.Errorf("the check says: %s", out)
	}
	run(t, "restore", saved, "--data-dir", restored)
	e.verify(rig.Serve(t, "--data-dir", restored))
}

func TestFromOneBinaryToAClusterAndBackWhileBusy(t *testing.T) {
	t.Parallel()
	old := rig.Serve(t, "--region", "eu")
	e := newEstate(t, old, "eu")
	old.Stop()
	first, second, restored := filepath.Join(t.TempDir(), "first"), filepath.Join(t.TempDir(), "second"), t.TempDir()
	run(t, "backup", first, "--data-dir", old.Dir)

	c := newCluster(t)
	restore := slices.Concat([]string{"restore", first}, c.direct("hub").flags())
	refused(t, "restore OUTRIDER_", append(restore, "--replicas", "5")...)
	run(t, append(restore, "--replicas", "3")...)
	// What was restored must outlast the loss of a server.
	c.servers[2].Shutdown()
	hub := c.hub("--store-payloads=false")
	testenv.Eventually(t, "every stream to have a leader", func() bool {
		r, err := hub.Try(http.MethodGet, "/v1/status", nil, nil)
		return err == nil && r.Status == http.StatusOK
	})
	dispatcher := c.dispatcher("eu", c.direct("eu"))
	e.verify(hub)

	// Events come and go while the backup is taken.
	busy := e.done
	busy.sub.Answer(after(30 * time.Millisecond))
	busy.send(hub, 200)
	promised := busy.sent
	backup := rig.Command(t, slices.Concat([]string{"backup", second}, c.direct("hub").flags())...)
	ended := make(chan error, 1)
	go func() {
		out, err := backup.CombinedOutput()
		if err != nil {
			err = fmt.Errorf("backup: %w: %s", err, out)
		}
		ended <- err
	}()
	for len(ended) == 0 {
		busy.send(hub, 2)
		time.Sleep(20 * time.Millisecond)
	}
	check(t, <-ended)
	dispatcher.Stop()
	hub.Stop()

	busy.sub.Answer(nil)
	run(t, "restore", second, "--data-dir", restored)
	hub = rig.Serve(t, "--region", "eu", "--data-dir", restored)
	// A new event must not be mistaken for one that the backup half knows.
	hub.WaitDelivery(busy.ep, hub.Send("done", rig.Object{"partitionkey": "k0"}), "delivered")
	testenv.Eventually(t, "every event from before the backup to arrive", func() bool {
		seen := map[string]bool{}
		for _, r := range busy.sub.Requests() {
			seen[r.EventID()] = true
		}
		for n := range promised {
			if !seen[fmt.Sprint("e", n)] {
				return false
			}
		}
		return true
	})
}

func TestBackupKeepsLanesAndQueuesWhileADispatcherMovesDeliveries(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	hub := c.hub("--store-payloads=false")
	dispatcher := c.dispatcher("eu", c.direct("eu"))
	// Nothing is delivered before the restore, so each event has to come from the backup. One
	// endpoint's deliveries stay in its lane, and the others' keep moving to their own queues.
	failing := rig.Status(http.StatusInternalServerError)
	retries := slices.Repeat([]string{"2s"}, 20)
	unserved := newFlow(t, hub, "unserved", 2, nil, rig.Object{"region": "us", "ordered": true})
	paused := newFlow(t, hub, "paused", 2, nil, rig.Object{"region": "eu", "ordered": true})
	retried := newFlow(t, hub, "retried", 2, failing, rig.Object{"region": "eu", "ordered": true, "retry_schedule": retries})
	flows := []*flow{unserved, paused, retried}
	hub.Do(http.StatusOK, http.MethodPost, paused.ep.Path+"/pause", nil)
	for _, f := range flows {
		f.send(hub, 50)
	}
	hub.WaitDelivery(retried.ep, "e0", "retrying")

	saved, restored := filepath.Join(t.TempDir(), "backup"), t.TempDir()
	backup := rig.Command(t, slices.Concat([]string{"backup", saved}, c.direct("hub").flags())...)
	promised := paused.sent
	ended := make(chan error, 1)
	go func() {
		out, err := backup.CombinedOutput()
		if err != nil {
			err = fmt.Errorf("backup: %w: %s", err, out)
		}
		ended <- err
	}()
	for len(ended) == 0 && paused.sent < 1000 {
		for _, f := range flows {
			f.send(hub, 1)
		}
	}
	check(t, <-ended)
	dispatcher.Stop()
	hub.Stop()

	failures := map[*flow]int{retried: retried.sub.Count()}
	retried.sub.Answer(nil)
	run(t, "restore", saved, "--data-dir", restored)
	hub = rig.Serve(t, "--region", "eu", "--data-dir", restored)
	hub.Do(http.StatusOK, http.MethodPatch, unserved.ep.Path, rig.Object{"region": "eu"})
	for _, f := range flows {
		hub.Do(http.StatusOK, http.MethodPost, f.ep.Path+"/resume", nil)
	}
	for _, f := range flows {
		testenv.Eventually(t, "the backlog of "+f.ep.Tenant+" to be sent", func() bool {
			return f.sub.Count()-failures[f] >= promised && hub.Do(http.StatusOK, http.MethodGet, f.ep.Path, nil).Int("backlog") == 0
		})
		// Each key's events arrive in order with none left out, up to wherever the backup ends.
		next := []int{0, 1}
		for _, r := range f.sub.Requests()[failures[f]:] {
			n := number(r)
			if n != next[n%f.keys] {
				t.Fatalf("%s: event %d arrived where event %d was due", f.ep.Tenant, n, next[n%f.keys])
			}
			next[n%f.keys] += f.keys
		}
		if slices.Min(next) < promised {
			t.Errorf("%s: event %d is missing", f.ep.Tenant, slices.Min(next))
		}
	}
}
