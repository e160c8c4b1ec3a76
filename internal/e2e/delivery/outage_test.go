package delivery

import (
	"database/sql"
	"io"
	"net"
	"net/http"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/nats-io/nats.go"
	_ "modernc.org/sqlite"

	"github.com/outrider-webhooks/outrider/internal/broker/brokertest"
	"github.com/outrider-webhooks/outrider/internal/e2e/rig"
)

// outage outlasts the leases (8s), a pull (15s), and the longest that a request or a step of the
// relay may take (30s). What takes longer is the server's removal of idle consumers, and its
// restart removes them all.
const outage = 31 * time.Second

// door is a TCP proxy between one process and NATS. While it is shut it refuses and counts connections. It
// keeps its port meanwhile, which another test's server might otherwise get.
type door struct {
	url     string
	shut    atomic.Bool
	refused atomic.Int64
}

func newDoor(t *testing.T, server *brokertest.Server) *door {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	check(t, err)
	t.Cleanup(func() { listener.Close() })
	target := server.Addr()
	d := &door{url: strings.Replace(server.URL(), target, listener.Addr().String(), 1)}
	go func() {
		for {
			near, err := listener.Accept()
			if err != nil {
				return
			}
			go d.pass(near, target)
		}
	}()
	return d
}

func (d *door) pass(near net.Conn, target string) {
	defer near.Close()
	if d.shut.Load() {
		d.refused.Add(1)
		return
	}
	far, err := net.Dial("tcp", target)
	if err != nil {
		return
	}
	go func() {
		_, _ = io.Copy(far, near) // an error ends the connection, as its end does
		far.Close()
	}()
	_, _ = io.Copy(near, far)
}

func TestEveryPartOutlastsAnOutageAndRepeatsNoRequest(t *testing.T) {
	server := brokertest.Start(t)
	doors := []*door{newDoor(t, server), newDoor(t, server), newDoor(t, server)}
	a := apart{newScene(t, rig.StartHub(t, nil, "hub", slices.Concat([]string{"--nats-url", doors[0].url}, rig.Loopback)...)), server}
	dispatcher := a.dispatcher("--nats-url", doors[1].url)
	file := filepath.Join(t.TempDir(), "shop.db")
	if out, code := rig.Run(t, "outbox", "init", "--outbox", "sqlite:"+file); code != 0 {
		t.Fatalf("outbox init: %s", out)
	}
	db, err := sql.Open("sqlite", "file:"+file+"?_pragma=busy_timeout(60000)")
	check(t, err)
	t.Cleanup(func() { check(t, db.Close()) })
	relay := rig.Start(t, "relay", "--outbox", "sqlite:"+file, "--nats-url", doors[2].url)
	relay.WaitReady()
	parts := []*rig.Process{a.hub.Process, dispatcher, relay}
	unready := func() {
		for _, p := range parts {
			a.until("the readiness of the "+p.Args[0]+" to name NATS", func() bool {
				status, body := p.Get("/readyz")
				return status == http.StatusServiceUnavailable && strings.Contains(body, "NATS")
			})
		}
	}

	held, open := gate(200)
	sub, ep := a.subscribe(held, obj{"max_concurrency": 5, "timeout": "60s"})
	a.burst(200, nil)
	sub.Wait(5)
	for _, d := range doors {
		d.shut.Store(true)
	}
	server.Restart()
	began := time.Now()
	_, err = db.Exec(`INSERT INTO outrider_outbox (tenant, type, event_id) VALUES (?, 'order.paid', 'row')`, a.tenant)
	check(t, err)
	a.hub.Expect(a.tenant, "row")
	unready()
	open()

	t.Parallel() // only now, so that the outage passes while other tests run
	a.until("the journal to hold the results", func() bool { return dispatcher.Metric("outrider_journal_results") >= 5 })
	for i, d := range doors {
		a.until("the "+parts[i].Args[0]+" to dial more often than a NATS client does by default", func() bool {
			return d.refused.Load() > nats.DefaultMaxReconnect
		})
	}
	time.Sleep(time.Until(began.Add(outage)))
	unready()
	r, err := a.hub.TryPost(a.tenant, a.hub.Event(nil))
	check(t, err)
	a.equal("the answer to an event", []any{r.Status, r.Header.Get("Retry-After")}, "[503 1]")

	for _, d := range doors {
		d.shut.Store(false)
	}
	for _, p := range parts {
		p.WaitReady()
	}
	a.sendWhenTaken()
	const all = 200 + 2 // with the row, and the event after the outage
	for _, d := range a.waitAll(ep, "delivered", all) {
		a.equal("attempts", d.Int("attempts"), 1)
	}
	a.equal("requests", sub.Count(), all)
	a.until("the journal to empty", func() bool { return dispatcher.Metric("outrider_journal_results") == 0 })
}
