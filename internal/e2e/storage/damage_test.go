package storage

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/outrider-webhooks/outrider/internal/e2e/rig"
	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/testenv"
)

const each = 10

// estate is a stopped installation with delivered events, waiting ones and a dead letter.
type estate struct {
	dir             string
	done, waiting   *rig.Subscriber
	doneEP, waitsEP rig.Endpoint
}

func newEstate(t *testing.T) *estate {
	hub := rig.Serve(t)
	e := &estate{dir: hub.Dir, done: rig.NewSubscriber(t, nil), waiting: rig.NewSubscriber(t, nil)}
	e.doneEP = hub.Endpoint("done", e.done.URL, nil)
	e.waitsEP = pausedEndpoint(hub, "waits", e.waiting.URL)
	refusing := hub.Endpoint("dead", rig.NewSubscriber(t, rig.Status(http.StatusBadRequest)).URL, nil)
	post(hub, "done", each)
	post(hub, "waits", each)
	hub.WaitDelivery(refusing, hub.Send("dead", nil), "dead")
	e.done.Wait(each)
	hub.Stop()
	return e
}

// flip changes one bit in the files that match a pattern. choose gives its place, or -1 for none.
func (e *estate) flip(t *testing.T, pattern string, choose func([]byte) int) {
	files, err := filepath.Glob(filepath.Join(e.dir, pattern))
	check(t, err)
	for _, file := range files {
		data, err := os.ReadFile(file)
		check(t, err)
		if at := choose(data); at >= 0 {
			data[at] ^= 0x10
			check(t, os.WriteFile(file, data, 0o600))
			return
		}
	}
	t.Fatalf("nothing to damage in %s", pattern)
}

func blocks(stream string) string {
	return "nats/jetstream/$G/streams/OUTRIDER_" + stream + "/msgs/*.blk"
}

// resumes requires that what waited arrives, and that what was delivered is not all sent again.
func (e *estate) resumes(t *testing.T, hub *rig.Hub) {
	hub.Do(http.StatusOK, http.MethodPost, e.waitsEP.Path+"/resume", nil)
	testenv.Eventually(t, "what waited to arrive", func() bool { return distinct(e.waiting) == each })
	hub.WaitDelivery(e.doneEP, hub.Send("done", nil), "delivered")
	if repeats := e.done.Count() - each - 1; repeats > 0 {
		t.Errorf("%d delivered events were sent again", repeats)
	}
}

func TestADamagedDeliveryIsQueuedAgainFromItsEvent(t *testing.T) {
	t.Parallel()
	for _, id := range []string{"<waits-4>", "<waits-9>"} {
		t.Run(id, func(t *testing.T) {
			t.Parallel()
			e := newEstate(t)
			e.flip(t, blocks("QUEUES_*"), func(data []byte) int { return bytes.Index(data, []byte(strings.Trim(id, "<>")+`\u003e`)) })
			if out, code := rig.Run(t, "doctor", "--data-dir", copyOf(t, e.dir)); code != 1 || !strings.Contains(out, "in no queue") {
				t.Errorf("doctor: exit %d: %s", code, out)
			}
			hub := rig.Serve(t, "--data-dir", e.dir)
			e.resumes(t, hub)
			awaitDamageAlert(t, hub)
		})
	}
}

func copyOf(t *testing.T, dir string) string {
	copied := t.TempDir()
	check(t, os.CopyFS(copied, os.DirFS(dir)))
	return copied
}

func TestADamagedPositionIsAnErrorUntilItIsRepaired(t *testing.T) {
	t.Parallel()
	e := newEstate(t)
	e.flip(t, blocks("ROUTING"), inPosition)
	if out, code := rig.Run(t, "serve", "--listen", "127.0.0.1:0", "--data-dir", e.dir, "--master-key", rig.MasterKey); code != 1 || !strings.Contains(out, "doctor --repair") {
		t.Fatalf("exit %d: %s", code, out)
	}
	if out, _ := rig.Run(t, "doctor", "--repair", "--data-dir", e.dir); !strings.Contains(out, "position is rebuilt") {
		t.Fatalf("doctor: %s", out)
	}
	e.resumes(t, rig.Serve(t, "--data-dir", e.dir))
}

func TestARebuiltPositionKeepsATenantThatWasBehind(t *testing.T) {
	t.Parallel()
	hub, slow, quick := rig.Serve(t), rig.NewSubscriber(t, nil), rig.NewSubscriber(t, nil)
	hub.Endpoint("slow", slow.URL, nil)
	ep := hub.Endpoint("quick", quick.URL, nil)
	hub.Do(http.StatusOK, http.MethodPut, rig.T("slow"), rig.Object{"limits": rig.Object{"events_per_second": 1}})
	batch := make([]rig.Object, 200)
	for i := range batch {
		batch[i] = hub.Event(nil)
	}
	hub.Post("slow", batch)
	hub.Forget("slow")
	hub.WaitDelivery(ep, hub.Send("quick", nil), "delivered")
	hub.Stop()
	if slow.Count() == len(batch) {
		t.Fatal("the tenant is not behind")
	}

	(&estate{dir: hub.Dir}).flip(t, blocks("ROUTING"), inPosition)
	if out, _ := rig.Run(t, "doctor", "--repair", "--data-dir", hub.Dir); !strings.Contains(out, "position is rebuilt") {
		t.Fatalf("doctor: %s", out)
	}
	hub = rig.Serve(t, "--data-dir", hub.Dir)
	hub.Do(http.StatusOK, http.MethodPut, rig.T("slow"), rig.Object{})
	testenv.Eventually(t, "the tenant to catch up", func() bool { return distinct(slow) == len(batch) })
	if slow.Count() != len(batch) || quick.Count() != 1 {
		t.Errorf("%d and %d requests, want %d and 1", slow.Count(), quick.Count(), len(batch))
	}
}

func inPosition(data []byte) int { return bytes.LastIndex(data, []byte("routing.position")) + 80 }

func TestAFlippedBitInAnyFileLosesNothingInSilence(t *testing.T) {
	t.Parallel()
	for seed, kind := range []string{"EVENTS", "ROUTES", "ROUTING", "ATTEMPTS", "DEAD", "REGISTRY", "HUB", "AUDIT", "LANES_*", "QUEUES_*", "RESULTS_*", "STATE_*", "ENDPOINTS_*", "history"} {
		t.Run(kind, func(t *testing.T) {
			t.Parallel()
			e, pattern := newEstate(t), blocks(kind)
			if kind == "history" {
				pattern = "history/*.db"
			}
			random := rand.New(rand.NewPCG(1, uint64(seed)))
			e.flip(t, pattern, func(data []byte) int {
				// The last record is the one that is sure to be in use. A subject starts it.
				if last := bytes.LastIndex(data, []byte("outrider.")); last >= 0 {
					return last + random.IntN(min(len(data)-last, 40))
				}
				return random.IntN(len(data)+1) - 1
			})
			out, code := rig.Run(t, "doctor", "--repair", "--data-dir", e.dir)
			named := strings.Contains(out, "OUTRIDER_"+strings.TrimSuffix(kind, "*"))
			if code != 0 && code != 1 || !named && kind != "history" { // a hub builds its index again
				t.Fatalf("doctor: exit %d: %s", code, out)
			}
			e.resumes(t, rig.Serve(t, "--data-dir", e.dir))
		})
	}
}

func TestWhatCannotBeDecodedIsSetAside(t *testing.T) {
	t.Parallel()
	for _, place := range []string{"events", "lane", "queue"} {
		t.Run(place, func(t *testing.T) {
			t.Parallel()
			url := startServer(t, "", "")
			hub, sub := rig.Serve(t, "--nats-url", url), rig.NewSubscriber(t, nil)
			ep := pausedEndpoint(hub, "acme", sub.URL)
			lane := model.Queue{Shard: model.ShardFor(ep.ID)}.Lane()
			_, err := jetStreamAt(t, url).Publish(t.Context(), map[string]string{
				"events": "outrider.accepted",
				"lane":   fmt.Sprintf("outrider.region.default.lane.stranger.%d", lane),
				"queue":  fmt.Sprintf("outrider.region.default.own.%d.%s", lane, ep.ID),
			}[place], []byte("not one of ours"))
			check(t, err)
			post(hub, "acme", 3)
			status(hub)
			hub.Restart()
			hub.WaitReady()
			hub.Do(http.StatusOK, http.MethodPost, ep.Path+"/resume", nil)
			sub.Wait(3)
			hub.WaitDelivery(ep, hub.Send("acme", nil), "delivered")
			if place != "lane" { // a page is missed only through its deliveries
				awaitDamageAlert(t, hub)
			}
		})
	}
}
