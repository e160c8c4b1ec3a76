package dispatcher

import (
	"context"
	"errors"
	"net"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/outrider-webhooks/outrider/egress"
	"github.com/outrider-webhooks/outrider/envelope"
	"github.com/outrider-webhooks/outrider/internal/broker"
	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/registry"
)

// stub is a subscriber that holds every request until it has been opened, and then answers with one status.
type stub struct {
	url      string
	status   atomic.Int64
	requests atomic.Int64
	open     func()
}

func (w *world) hanging(status int) *stub {
	opened := make(chan struct{})
	sub := &stub{open: sync.OnceFunc(func() { close(opened) })}
	sub.status.Store(int64(status))
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		status := sub.status.Load()
		sub.requests.Add(1)
		<-opened
		w.WriteHeader(int(status))
	}))
	w.Cleanup(server.Close)
	w.Cleanup(sub.open)
	sub.url = server.URL
	return sub
}

func (w *world) answering(status int) *stub {
	sub := w.hanging(status)
	sub.open()
	return sub
}

func (w *world) waitRequests(sub *stub, n int64) {
	w.Helper()
	w.until("requests", func() bool { return sub.requests.Load() >= n })
}

// wantRequests checks a count. The caller has first waited for something that any further request would precede.
func (w *world) wantRequests(sub *stub, n int64) {
	w.Helper()
	if got := sub.requests.Load(); got != n {
		w.Fatalf("%d requests, want %d", got, n)
	}
}

// longWaits keeps timeouts and retries out of a test.
func longWaits(ep *model.Endpoint, _ *model.Secrets) {
	ep.Timeout = model.MaxTimeout
	ep.RetrySchedule = []time.Duration{time.Hour}
}

func orderedWithLongWaits(ep *model.Endpoint, s *model.Secrets) {
	longWaits(ep, s)
	ep.Ordered = true
}

func TestJournalKeepsResultsThroughAnOutageAndARestart(t *testing.T) {
	w := newWorld(t)
	subs := map[model.Status]*stub{model.StatusDelivered: w.hanging(200), model.StatusDead: w.hanging(400), model.StatusRetrying: w.hanging(500)}
	eps := map[model.Status]*model.Endpoint{}
	for status, sub := range subs {
		eps[status] = w.endpoint(sub.url, longWaits)
	}
	cfg := Config{ID: "edge", Journal: filepath.Join(t.TempDir(), "journal"), DrainTimeout: time.Millisecond}
	d, first := w.dispatcher(cfg)
	w.send("a", "b", "c")
	for _, sub := range subs {
		w.waitRequests(sub, 3)
	}
	w.nats.Stop()
	for _, sub := range subs {
		sub.open()
	}
	w.until("the journal to hold every result", func() bool {
		results, err := d.recorder.journal.read()
		return err == nil && len(results) == 9
	})
	first.stop()

	d, _ = w.dispatcher(cfg)
	w.nats.Restart()
	for status, ep := range eps {
		for _, o := range w.waitRecorded(ep, 3) {
			if o.Status != status || o.Attempts != 1 || o.Attempt.StatusCode == 0 {
				t.Errorf("want %s after one attempt: %+v", status, o)
			}
		}
	}
	w.send("marker") // a repeat would be sent before it
	for status, sub := range subs {
		w.waitRecorded(eps[status], 4)
		if status == model.StatusRetrying {
			w.waitQueued(eps[status], 4)
		} else {
			w.waitDrained(eps[status])
		}
		w.wantRequests(sub, 4)
	}
	letters, err := w.b.Dead.List(t.Context(), eps[model.StatusDead].Queue(), 1, 10)
	check(t, err)
	if len(letters) != 4 || !strings.Contains(string(letters[0].Event.Bytes), "specversion") {
		t.Errorf("dead letters: %+v", letters)
	}
	if left, err := d.recorder.journal.read(); err != nil || len(left) > 0 {
		t.Errorf("%d results are still in the journal: %v", len(left), err)
	}
}

func TestDamagedJournalSaysWhatToDo(t *testing.T) {
	path := filepath.Join(t.TempDir(), "journal")
	check(t, os.WriteFile(path, []byte(strings.Repeat("junk", 4096)), 0o600))
	if _, err := openJournal(path); err == nil || !strings.Contains(err.Error(), "delete it") {
		t.Errorf("got %v", err)
	}
}

func TestSlowRequestDelaysTheHandoverOfItsEndpointOnly(t *testing.T) {
	w := newWorld(t)
	slow := w.hanging(200)
	quick := w.answering(200)
	ep := w.endpoint(slow.url, orderedWithLongWaits)
	w.endpoint(quick.url, func(other *model.Endpoint, _ *model.Secrets) { other.Shard = ep.Shard })
	_, first := w.dispatcher(Config{DrainTimeout: time.Minute})
	w.send("a")
	w.waitRequests(slow, 1)
	first.cancel()
	// The lane changes hands twice, and is without an owner in between, while the request lasts.
	for n := int64(2); n <= 3; n++ {
		_, next := w.dispatcher(Config{})
		w.send("a")
		w.waitRequests(quick, n)
		w.waitQueued(ep, uint64(n))
		w.wantRequests(slow, 1)
		if n == 2 {
			next.stop()
		}
	}
	slow.open()
	w.waitDrained(ep)
	w.wantRequests(slow, 3)
}

func TestNoWakeUpIsMissedAsASenderRetires(t *testing.T) {
	w := newWorld(t)
	sub := w.answering(200)
	var eps []*model.Endpoint
	for range 4 {
		eps = append(eps, w.endpoint(sub.url, nil))
	}
	w.dispatcher(Config{ConsumerIdle: 10 * time.Millisecond})
	for i := range int64(100) {
		w.send("a")
		w.waitRequests(sub, 4*(i+1))
		time.Sleep(time.Duration(i%25) * 500 * time.Microsecond) // the next event comes before, at or after the retirement
	}
	for _, ep := range eps {
		w.waitDrained(ep)
	}
	w.wantRequests(sub, 400)
}

func TestPrefetchStaysWithinItsLimit(t *testing.T) {
	w := newWorld(t)
	const size, limit = 100 << 10, 2 << 20
	sub := w.hanging(200)
	var eps []*model.Endpoint
	for range 30 {
		eps = append(eps, w.endpoint(sub.url, func(ep *model.Endpoint, s *model.Secrets) {
			longWaits(ep, s)
			ep.MaxConcurrency = 1
			ep.Shard = 0
		}))
	}
	d, _ := w.dispatcher(Config{MaxPrefetch: limit})
	for _, id := range []string{"a", "b", "c"} {
		ev, err := envelope.Limits{}.Parse([]byte(`{"specversion":"1.0","id":"` + id + `","source":"/s","type":"t","data":"` + strings.Repeat("x", size) + `"}`))
		check(t, err)
		w.retry(func(ctx context.Context) error {
			_, err := w.b.Events.AcceptOne(ctx, broker.Incoming{Tenant: "acme", Event: ev})
			return err
		})
	}
	w.waitRequests(sub, 30)
	for _, ep := range eps {
		w.waitSender(d, ep, "the next delivery to be pulled from the own queue", func(s *sender) bool {
			return s.own.moving == 0 && len(s.backlog.ready) > 0 && s.backlog.firstInLane() == nil
		})
	}
	if n := d.prefetched.Load(); n <= 0 || n > limit {
		t.Errorf("%d bytes are read ahead, want some and at most %d", n, limit)
	}
	sub.open()
	for _, ep := range eps {
		w.waitDrained(ep)
	}
	w.wantRequests(sub, 90)
	if d.prefetched.Load() != 0 {
		t.Errorf("%d bytes are still counted", d.prefetched.Load())
	}
}

type noNames struct{}

func (noNames) LookupNetIP(context.Context, string, string) ([]netip.Addr, error) {
	return nil, errors.New("no such host")
}

// The API refuses these URLs, but a hub may have had another policy than the edge.
func TestDeniedAddressIsAFailedAttemptWithNoDial(t *testing.T) {
	w := newWorld(t)
	policy, err := egress.NewPolicy(egress.PolicyConfig{Resolver: noNames{}})
	check(t, err)
	dialer, err := egress.NewDialer(policy, egress.DialerConfig{Dial: func(_ context.Context, _, address string) (net.Conn, error) {
		t.Errorf("dialled %s", address)
		return nil, errors.New("this dialer only records")
	}})
	check(t, err)
	var eps []*model.Endpoint
	for _, url := range []string{"https://[::1]/", "https://[::ffff:10.0.0.1]/", "https://[::ffff:7f00:1]:8443/", "https://2130706433/", "https://localhost/", "http://example.com/"} {
		eps = append(eps, w.endpoint(url, longWaits))
	}
	w.dispatcher(Config{Policy: policy, Dialer: dialer})
	w.send("a")
	for _, ep := range eps {
		if o := w.waitRecorded(ep, 1)[0]; o.Status != model.StatusRetrying || !strings.Contains(o.Attempt.Error, egress.ErrDenied.Error()) {
			t.Errorf("%s: %+v", ep.URL, o)
		}
	}
}

func TestSecretsThatCannotBeOpenedSpendNoAttempt(t *testing.T) {
	w := newWorld(t)
	sub := w.answering(200)
	ep := w.endpoint(sub.url, nil)
	next := registry.NewSealKey().ForRegion(model.DefaultRegion)
	check(t, w.b.State.SetSealKey(t.Context(), model.DefaultRegion, next.ID())) // a rotation has begun, and not reached this endpoint
	_, early := w.dispatcher(Config{Keys: registry.Keyring{next}})
	w.send("a")
	w.waitQueued(ep, 1)
	w.wantRequests(sub, 0)
	early.stop()
	w.dispatcher(Config{Keys: append(w.master.ForRegion(model.DefaultRegion), next)})
	if o := w.waitRecorded(ep, 1)[0]; o.Status != model.StatusDelivered || o.Attempts != 1 {
		t.Errorf("got %+v", o)
	}
}

// Otherwise every later sender would find the old suspension, and ramp up from one request again.
func TestResumeIsStoredWithTheNextAttempt(t *testing.T) {
	w := newWorld(t)
	sub := w.answering(200)
	ep := w.endpoint(sub.url, nil)
	suspended := model.Health{Suspended: true, Since: time.Now(), Probe: time.Now().Add(time.Hour)}
	check(t, w.b.State.Change(t.Context(), ep.Region, []model.StateChange{{Endpoint: ep.ID, Health: &suspended}}))
	_, err := w.reg.Resume(t.Context(), ep.ID)
	check(t, err)
	w.dispatcher(Config{})
	w.send("a")
	w.waitRecorded(ep, 1)
	if h, err := w.b.State.Health(t.Context(), ep.Queue()); err != nil || h != (model.Health{Resumes: 1}) {
		t.Errorf("got %+v, %v", h, err)
	}
}
