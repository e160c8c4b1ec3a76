package e2e

import (
	"bytes"
	"context"
	"database/sql"
	"fmt"
	"math/rand/v2"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	cloudevents "github.com/cloudevents/sdk-go/v2"
	"github.com/cloudevents/sdk-go/v2/binding"
	cehttp "github.com/cloudevents/sdk-go/v2/protocol/http"
	"github.com/nats-io/nats.go"
	standardwebhooks "github.com/standard-webhooks/standard-webhooks/libraries/go"
	_ "modernc.org/sqlite"

	"github.com/outrider-webhooks/outrider/internal/e2e/rig"
	"github.com/outrider-webhooks/outrider/internal/testenv"
	"github.com/outrider-webhooks/outrider/internal/testenv/dbtest"
)

// awkward loses something to every careless JSON round trip: order, spacing, precision, escapes.
const awkward = `{"b":1, "a":12345678901234567890,"c":1.10,"d":"<é>"}`

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func initOutbox(t testing.TB, url string) {
	t.Helper()
	if out, code := rig.Run(t, "outbox", "init", "--outbox", url); code != 0 {
		t.Fatalf("outbox init: %s", out)
	}
}

// verified checks a request as a subscriber would, with other people's libraries.
func verified(t testing.TB, secret string, r rig.Request) *cloudevents.Event {
	t.Helper()
	hook, err := standardwebhooks.NewWebhook(secret)
	check(t, err)
	check(t, hook.Verify(r.Body, r.Header))
	req, err := http.NewRequest(http.MethodPost, "/", bytes.NewReader(r.Body))
	check(t, err)
	req.Header = r.Header
	event, err := cehttp.NewEventFromHTTPRequest(req)
	check(t, err)
	check(t, event.Validate())
	return event
}

func TestCommittedRowBecomesSignedWebhookThroughProxy(t *testing.T) {
	t.Parallel()
	url, db := dbtest.Database(t, dbtest.Postgres(t))
	initOutbox(t, url)

	sub := rig.NewTLSSubscriber(t, nil)
	proxy := rig.Start(t, "egress", "--allow-cidr", "127.0.0.0/8")
	hub := rig.StartHub(t, nil, "serve", "--allow-cidr", "127.0.0.0/8", "--outbox", url, "--egress-url", proxy.URL)
	ep := hub.Endpoint("acme", sub.URL, rig.Object{"auth": rig.Object{"ca": sub.CA()}, "ordered": true})

	for i, commit := range []bool{true, false, true} {
		tx, err := db.Begin()
		check(t, err)
		_, err = tx.Exec(`INSERT INTO outrider_outbox (tenant, type, event_id, data) VALUES ('acme', 'order.paid', $1, $2)`, fmt.Sprint("row", i), awkward)
		check(t, err)
		if commit {
			check(t, tx.Commit())
			hub.Expect("acme", fmt.Sprint("row", i))
		} else {
			check(t, tx.Rollback())
		}
	}
	hub.WaitDelivery(ep, "row2", "delivered")
	var ids []string
	for _, r := range sub.Requests() {
		event := verified(t, ep.Secret, r)
		ids = append(ids, event.ID())
		if string(event.Data()) != awkward {
			t.Errorf("data arrived as %s", event.Data())
		}
	}
	if got := strings.Join(ids, " "); got != "row0 row2" {
		t.Errorf("received %q, want the two committed rows", got)
	}
	if !strings.Contains(proxy.Logs(), sub.Listener.Addr().String()) {
		t.Errorf("the proxy logged no tunnel to the subscriber:\n%s", proxy.Logs())
	}
	testenv.Eventually(t, "the outbox to empty", func() bool {
		var n int
		check(t, db.QueryRow(`SELECT count(*) FROM outrider_outbox`).Scan(&n))
		return n == 0
	})
}

func TestBytesSurviveEveryWayIn(t *testing.T) {
	t.Parallel()
	structured, binary := rig.NewSubscriber(t, nil), rig.NewSubscriber(t, nil)
	path, natsAddr := filepath.Join(t.TempDir(), "shop.db"), rig.FreeAddr(t)
	initOutbox(t, "sqlite:"+path)
	hub := rig.Serve(t, "--outbox", "sqlite:"+path, "--nats-listen", natsAddr, "--nats-password", "secret-for-nats")
	const tenant = "acme.eu"
	epStructured := hub.Endpoint(tenant, structured.URL, nil)
	epBinary := hub.Endpoint(tenant, binary.URL, rig.Object{"format": "binary"})

	sent := map[string]string{} // the whole body of each event that went in structured
	event := func(id string) string {
		sent[id] = `{"specversion": "1.0", "id":"` + id + `","source":"/shop","type":"order.paid",` + "\n" + ` "data":` + awkward + `}`
		return sent[id]
	}
	attributes := func(id string) map[string][]string {
		return map[string][]string{"ce-specversion": {"1.0"}, "ce-id": {id}, "ce-source": {"/shop"}, "ce-type": {"order.paid"}}
	}
	post := func(header http.Header, body string) {
		r, err := hub.Try(http.MethodPost, rig.T(tenant)+"/events", header, body)
		if err != nil || r.Status != http.StatusAccepted {
			t.Fatalf("status %d, error %v: %s", r.Status, err, r.Body)
		}
	}
	post(http.Header{"Content-Type": {"application/cloudevents+json; charset=UTF-8"}}, event("structured"))
	post(http.Header{"Content-Type": {"application/cloudevents-batch+json"}}, "["+event("batch1")+" , "+event("batch2")+"]")
	post(attributes("binary"), awkward)

	if _, err := nats.Connect(natsAddr); err == nil {
		t.Error("the embedded server let a client in without a password")
	}
	nc, err := nats.Connect(natsAddr, nats.UserInfo("outrider", "secret-for-nats"))
	check(t, err)
	defer nc.Close()
	inBinary := attributes("nats-binary")
	inBinary["ce-datacontenttype"] = []string{"application/json"}
	for _, m := range []*nats.Msg{{Data: []byte("not an event")}, {Data: []byte(event("nats"))}, {Header: inBinary, Data: []byte(awkward)}} {
		m.Subject = "outrider.events." + tenant
		_, err := nc.RequestMsg(m, testenv.Timeout)
		check(t, err)
	}

	db, err := sql.Open("sqlite", path+"?_pragma=busy_timeout(60000)")
	check(t, err)
	defer func() { check(t, db.Close()) }()
	_, err = db.Exec(`INSERT INTO outrider_outbox (tenant, type, event_id, data) VALUES (?, 'order.paid', 'row', ?)`, tenant, awkward)
	check(t, err)
	hub.Expect(tenant, "nats", "nats-binary", "row")

	const ways = 7
	for _, r := range structured.Wait(ways) {
		id := verified(t, epStructured.Secret, r).ID()
		if want, whole := sent[id]; whole && string(r.Body) != want || !bytes.Contains(r.Body, []byte(`"data":`+awkward+`}`)) {
			t.Errorf("%s arrived as %s", id, r.Body)
		}
	}
	for _, r := range binary.Wait(ways) {
		id := verified(t, epBinary.Secret, r).ID()
		if string(r.Body) != awkward {
			t.Errorf("%s arrived as %s", id, r.Body)
		}
	}
	if n := hub.Metric("outrider_nats_events_rejected_total"); n != 1 {
		t.Errorf("%v invalid events counted, want 1", n)
	}
}

func TestSDKClientPostsInBothModes(t *testing.T) {
	t.Parallel()
	sub, hub := rig.NewSubscriber(t, nil), rig.Serve(t)
	ep := hub.Endpoint("acme", sub.URL, rig.Object{"event_types": []string{"order.*"}, "ordered": true})
	client, err := cloudevents.NewClientHTTP(cloudevents.WithTarget(hub.URL+rig.T("acme")+"/events"), cloudevents.WithHeader("Authorization", "Bearer "+rig.AdminToken))
	check(t, err)
	send := func(mode func(context.Context) context.Context, id, kind string) {
		event := cloudevents.NewEvent()
		event.SetID(id)
		event.SetSource("/sdk")
		event.SetType(kind)
		check(t, event.SetData(cloudevents.ApplicationJSON, map[string]int{"order": 42}))
		if result := client.Send(mode(t.Context()), event); !cloudevents.IsACK(result) {
			t.Fatalf("%s: %v", id, result)
		}
	}
	send(binding.WithForceBinary, "binary", "order.paid")
	send(binding.WithForceBinary, "unwanted", "user.created")
	send(binding.WithForceStructured, "binary", "order.paid") // a duplicate
	send(binding.WithForceStructured, "structured", "order.paid")
	hub.WaitDelivery(ep, "structured", "delivered")
	var got []string
	for _, r := range sub.Requests() {
		event := verified(t, ep.Secret, r)
		got = append(got, event.ID()+string(event.Data()))
	}
	if want := `binary{"order":42} structured{"order":42}`; strings.Join(got, " ") != want {
		t.Errorf("received %v, want %s", got, want)
	}
}

func TestKillLosesNoAcceptedEvent(t *testing.T) {
	t.Parallel()
	subs := []*rig.Subscriber{rig.NewSubscriber(t, nil), rig.NewSubscriber(t, nil), rig.NewSubscriber(t, nil)}
	hub := rig.Serve(t, "--log-successes", "0")
	for _, sub := range subs {
		hub.Endpoint("acme", sub.URL, nil)
	}
	var (
		mu       sync.Mutex
		accepted []string
		random   = rand.New(rand.NewPCG(1, 2))
	)
	count := func() int { mu.Lock(); defer mu.Unlock(); return len(accepted) }
	for round := range 4 {
		var writers sync.WaitGroup
		for w := range 32 {
			writers.Go(func() {
				for i := range 500 {
					id := fmt.Sprintf("%d-%d-%d", round, w, i)
					if r, err := hub.TryPost("acme", hub.Event(rig.Object{"id": id})); err != nil || r.Status != http.StatusAccepted {
						return
					}
					mu.Lock()
					accepted = append(accepted, id)
					mu.Unlock()
				}
			})
		}
		moment := count() + 50 + random.IntN(400)
		testenv.Eventually(t, "load to build", func() bool { return count() >= moment })
		hub.Kill()
		writers.Wait()
		began := time.Now()
		hub.Restart()
		hub.WaitReady()
		t.Logf("ready %v after the restart", time.Since(began))
	}
	for i, sub := range subs {
		testenv.Eventually(t, fmt.Sprint("every accepted event at subscriber ", i), func() bool {
			if sub.Count() < len(accepted) {
				return false
			}
			got := map[string]bool{}
			for _, r := range sub.Requests() {
				got[r.EventID()] = true
			}
			for _, id := range accepted {
				if !got[id] {
					return false
				}
			}
			return true
		})
		t.Logf("%d accepted, %d requests", len(accepted), sub.Count())
	}
}

func TestBadInputIsRefusedWithItsCause(t *testing.T) {
	t.Parallel()
	hub := rig.StartHub(t, nil, "serve")
	event := http.Header{"Content-Type": {"application/cloudevents+json"}}
	for _, c := range []struct {
		path   string
		header http.Header
		body   string
		status int
		names  string
	}{
		{"/events", event, `{"specversion":"1.0","source":"/s","type":"t"}`, 400, `"id"`},
		{"/events", event, `{"specversion":"1.0",`, 400, "JSON"},
		{"/events", event, `{"data":"` + strings.Repeat("x", 1<<20) + `"}`, 413, "1048576 bytes"},
		{"/events", http.Header{"Authorization": nil}, `{}`, 401, "token"},
		{"/endpoints", nil, `{"url":"https://10.0.0.1/","event_type":["a"]}`, 400, "event_types"},
		{"/endpoints", nil, `{"url":"https://10.0.0.1/hook"}`, 400, "private"},
	} {
		r, err := hub.Try(http.MethodPost, rig.T("acme")+c.path, c.header, c.body)
		check(t, err)
		if r.Status != c.status && (c.status != 400 || r.Status != 422) || !bytes.Contains(r.Body, []byte(c.names)) {
			t.Errorf("%.60s: status %d, want %d naming %s: %s", c.body, r.Status, c.status, c.names, r.Body)
		}
	}
}

func TestStartUpSaysWhatToDo(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	first := rig.Start(t, "serve", "--data-dir", dir, "--outbox", "postgres://app:hunter2hunter2@"+rig.FreeAddr(t)+"/shop")
	testenv.Eventually(t, "readiness to name the database", func() bool {
		_, body := first.Get("/readyz")
		return strings.Contains(body, "outbox 1") && strings.Contains(body, "shop") && !strings.Contains(body, "starting")
	})
	if _, body := first.Get("/readyz"); strings.Contains(first.Logs()+body, "hunter2") {
		t.Error("the database's password was shown")
	}
	for _, name := range []string{"admin-token", "master-key"} {
		path := filepath.Join(dir, name)
		info, err := os.Stat(path)
		check(t, err)
		if info.Mode().Perm() != 0o600 || !strings.Contains(first.Logs(), path) {
			t.Errorf("%s has mode %v, or the log does not say where it is", name, info.Mode())
		}
	}
	fails := func(hint string, args ...string) {
		t.Helper()
		if out, code := rig.Run(t, append([]string{"serve"}, args...)...); code == 0 || !strings.Contains(out, hint) {
			t.Errorf("%v: exit %d, want a failure that says %q:\n%s", args, code, hint, out)
		}
	}
	fails("choose another port with --listen", "--listen", strings.TrimPrefix(first.URL, "http://"))
	fails("locked by another outrider process", "--data-dir", dir, "--listen", "127.0.0.1:0")
	first.Stop()
	fails("--spare-master-key", "--data-dir", dir, "--listen", "127.0.0.1:0", "--master-key", rig.MasterKey)
}
