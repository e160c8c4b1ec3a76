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

// lull is how long a test watches for a request that must not come.
const lull = 300 * time.Millisecond

// held is a subscriber that answers once it has been opened.
type held struct {
	url      string
	requests atomic.Int64
	open     func()
}

func (w *world) hold(status int) *held {
	opened := make(chan struct{})
	h := &held{open: sync.OnceFunc(func() { close(opened) })}
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		h.requests.Add(1)
		<-opened
		w.WriteHeader(status)
	}))
	w.Cleanup(func() { h.open(); server.Close() })
	h.url = server.URL
	return h
}

func (w *world) waitRequests(h *held, n int64) {
	w.Helper()
	w.until("requests", func() bool { return h.requests.Load() >= n })
}

func (w *world) stays(h *held, n int64) {
	w.Helper()
	if time.Sleep(lull); h.requests.Load() != n {
		w.Fatalf("%d requests, want %d", h.requests.Load(), n)
	}
}

func patient(ep *model.Endpoint, _ *model.Secrets) {
	ep.Timeout, ep.RetrySchedule = model.MaxTimeout, []time.Duration{time.Hour}
}

func TestJournalKeepsResultsThroughAnOutageAndARestart(t *testing.T) {
	w := newWorld(t)
	subs := map[model.Status]*held{model.StatusDelivered: w.hold(200), model.StatusDead: w.hold(400), model.StatusRetrying: w.hold(500)}
	eps := map[model.Status]*model.Endpoint{}
	for status, sub := range subs {
		eps[status] = w.endpoint(sub.url, patient)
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
	w.until("the dispatcher to work", func() bool { return d.Ready(t.Context()) == nil })
	for status, sub := range subs {
		if w.stays(sub, 3); w.drained(eps[status]) != (status != model.StatusRetrying) {
			t.Errorf("the wrong deliveries have left the queue of those that are %s", status)
		}
	}
	letters, err := w.b.Dead.List(t.Context(), eps[model.StatusDead].Queue(), 1, 10)
	if check(t, err); len(letters) != 3 || !strings.Contains(string(letters[0].Event.Bytes), "specversion") {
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
	slow, quick := w.hold(200), w.hold(200)
	quick.open()
	ep := w.endpoint(slow.url, func(ep *model.Endpoint, s *model.Secrets) { patient(ep, s); ep.Ordered = true })
	w.endpoint(quick.url, func(other *model.Endpoint, _ *model.Secrets) { other.Shard = ep.Shard })
	_, first := w.dispatcher(Config{DrainTimeout: time.Minute})
	w.send("a")
	w.waitRequests(slow, 1)
	first.cancel()
	// The shard changes hands twice, and is without an owner in between, while the request lasts.
	for n := int64(2); n <= 3; n++ {
		_, next := w.dispatcher(Config{})
		w.send("a")
		w.waitRequests(quick, n)
		if w.stays(slow, 1); n == 2 {
			next.stop()
		}
	}
	slow.open()
	w.until("the queue to empty", func() bool { return w.drained(ep) })
	w.stays(slow, 3)
}

func TestNoWakeUpIsMissedAsAConsumerGoes(t *testing.T) {
	w := newWorld(t)
	sub := w.hold(200)
	sub.open()
	for range 4 {
		w.endpoint(sub.url, nil)
	}
	w.dispatcher(Config{ConsumerIdle: 10 * time.Millisecond})
	for i := range int64(100) {
		w.send("a")
		w.waitRequests(sub, 4*(i+1))
		time.Sleep(time.Duration(i%25) * 500 * time.Microsecond)
	}
	w.stays(sub, 400)
}

func TestPrefetchStaysWithinItsLimit(t *testing.T) {
	w := newWorld(t)
	const size, limit = 100 << 10, 2 << 20
	sub := w.hold(200)
	var eps []*model.Endpoint
	for range 30 {
		eps = append(eps, w.endpoint(sub.url, func(ep *model.Endpoint, s *model.Secrets) { patient(ep, s); ep.MaxConcurrency, ep.Shard = 1, 0 }))
	}
	d, _ := w.dispatcher(Config{MaxPrefetch: limit})
	for _, id := range []string{"a", "b", "c"} {
		ev, err := envelope.Limits{}.Parse([]byte(`{"specversion":"1.0","id":"` + id + `","source":"/s","type":"t","data":"` + strings.Repeat("x", size) + `"}`))
		check(t, err)
		w.persist(func(ctx context.Context) error {
			_, err := w.b.Events.AcceptOne(ctx, broker.Incoming{Tenant: "acme", Event: ev})
			return err
		})
	}
	w.waitRequests(sub, 30)
	w.until("some events to be pulled ahead, within the limit", func() bool {
		time.Sleep(lull)
		n := d.prefetched.Load()
		return n > 0 && n <= limit
	})
	sub.open()
	for _, ep := range eps {
		w.until("the queue to empty", func() bool { return w.drained(ep) })
	}
	if w.stays(sub, 90); d.prefetched.Load() != 0 {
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
		eps = append(eps, w.endpoint(url, patient))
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
	sub := w.hold(200)
	sub.open()
	ep := w.endpoint(sub.url, nil)
	next := registry.NewSealKey().ForRegion(model.DefaultRegion)
	check(t, w.b.State.SetSealKey(t.Context(), model.DefaultRegion, next.ID())) // a rotation has begun, and not reached this endpoint
	d, early := w.dispatcher(Config{Keys: registry.Keyring{next}})
	w.send("a")
	w.until("the dispatcher to find the work", func() bool {
		s := d.lanes[ep.Queue().Lane()].Load()
		return s != nil && len(s.snapshot()) > 0
	})
	w.stays(sub, 0)
	early.stop()
	w.dispatcher(Config{Keys: append(w.master.ForRegion(model.DefaultRegion), next)})
	if o := w.waitRecorded(ep, 1)[0]; o.Status != model.StatusDelivered || o.Attempts != 1 {
		t.Errorf("got %+v", o)
	}
}

// Otherwise every later lane would find the old suspension, and ramp up from one request again.
func TestResumeIsStoredWithTheNextAttempt(t *testing.T) {
	w := newWorld(t)
	sub := w.hold(200)
	sub.open()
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
