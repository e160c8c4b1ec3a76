package history

import (
	"context"
	"crypto/sha256"
	"fmt"
	"log/slog"
	"path/filepath"
	"sync/atomic"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus/testutil"

	"github.com/outrider-webhooks/outrider/internal/broker"
	"github.com/outrider-webhooks/outrider/internal/broker/brokertest"
	"github.com/outrider-webhooks/outrider/internal/model"
)

// rig is a History on a real server.
type rig struct {
	*History
	t      testing.TB
	server *brokertest.Server
	b      *broker.Broker
	dir    string
	// ahead is added to the index's clock.
	ahead   atomic.Int64
	maxSize int
	stop    func()
}

func newRig(t testing.TB) *rig {
	r := &rig{t: t, server: brokertest.Start(t), dir: filepath.Join(t.TempDir(), "history"), stop: func() {}}
	r.b = r.server.Connect()
	t.Cleanup(func() { r.stop() })
	return r
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func (r *rig) ok(err error) {
	r.t.Helper()
	if err != nil {
		r.t.Fatal(err)
	}
}

// start starts a new History on the same directory, in place of any that runs.
func (r *rig) start() {
	r.stop()
	h := must(New(DepsFrom(r.b), Config{Dir: r.dir, Retention: 30 * 24 * time.Hour, Log: slog.New(slog.DiscardHandler)}))
	h.now = func() time.Time { return time.Now().Add(time.Duration(r.ahead.Load())) }
	h.files.maxSize = r.maxSize
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan struct{})
	go func() {
		defer close(done)
		if err := h.Run(ctx); err != nil {
			r.t.Error(err)
		}
	}()
	r.History, r.stop = h, func() { cancel(); <-done }
}

func (r *rig) sync() {
	r.t.Helper()
	ctx, cancel := context.WithTimeout(r.t.Context(), 2*time.Minute)
	defer cancel()
	r.ok(r.Sync(ctx))
}

func (r *rig) eventually(what string, holds func() bool) {
	r.t.Helper()
	for deadline := time.Now().Add(time.Minute); !holds(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			r.t.Fatalf("gave up waiting until %s; Ready says %v", what, r.Ready(r.t.Context()))
		}
	}
}

func (r *rig) rebuilds() int       { return int(testutil.ToFloat64(r.metrics.rebuilds)) }
func (r *rig) spanFiles() []string { return must(filepath.Glob(filepath.Join(r.dir, "span-*"))) }

func (r *rig) route(routes ...model.Route) {
	r.t.Helper()
	r.ok(r.b.Log.RecordRoutes(r.t.Context(), routes))
}

func (r *rig) record(outcomes ...model.Outcome) {
	r.t.Helper()
	r.ok(r.b.Log.RecordOutcomes(r.t.Context(), model.DefaultRegion, outcomes))
}

// epoch is a whole hour, a few hours ago.
var epoch = time.Now().UTC().Truncate(time.Hour).Add(-5 * time.Hour)

func routeOf(seq uint64, at time.Time, tenant string, endpoints ...string) model.Route {
	id := fmt.Sprint("id-", seq)
	return model.Route{Seq: seq, At: at, Tenant: tenant, ID: id, WebhookID: "msg_" + tenant + id, Source: "/shop",
		Type: "order.paid", Size: 1024, SHA256: sha256.Sum256([]byte(id)), Endpoints: endpoints}
}

// answered is the outcome of the first attempt at a delivery.
func answered(e model.Route, endpoint string, status model.Status, code int) model.Outcome {
	return model.Outcome{Tenant: e.Tenant, Endpoint: endpoint, Seq: e.Seq, At: e.At.Add(20 * time.Millisecond), Status: status, Attempts: 1,
		Attempt: model.Attempt{ID: model.NewID("att_"), Number: 1, At: e.At.Add(5 * time.Millisecond), Duration: 15 * time.Millisecond,
			StatusCode: code, SHA256: e.SHA256, Region: model.DefaultRegion}}
}

// deliver records n events from sequence first on, each delivered to one endpoint.
func (r *rig) deliver(first uint64, n int, at time.Time) {
	r.t.Helper()
	var routes []model.Route
	var outcomes []model.Outcome
	for i := range uint64(n) {
		e := routeOf(first+i, at, "acme", "ep_a")
		routes, outcomes = append(routes, e), append(outcomes, answered(e, "ep_a", model.StatusDelivered, 200))
	}
	r.route(routes...)
	r.record(outcomes...)
}

// holds fails unless the index lists and counts exactly n events, as deliver records them.
func (r *rig) holds(n int) {
	r.t.Helper()
	if got := r.delivered(); got != n {
		r.t.Fatalf("%d deliveries are listed, want %d", got, n)
	}
	buckets, err := r.Series(r.t.Context(), SeriesQuery{Since: epoch, Step: time.Hour})
	r.ok(err)
	var events, successes int
	for _, b := range buckets {
		events, successes = events+b.Events, successes+b.Successes
	}
	if events != n || successes != n {
		r.t.Fatalf("%d events and %d successes are counted, want %d", events, successes, n)
	}
}

func (r *rig) delivered() (n int) {
	r.t.Helper()
	q := DeliveryQuery{Tenant: "acme", Endpoint: "ep_a", Status: model.StatusDelivered, Limit: maxLimit}
	for {
		page, err := r.Deliveries(r.t.Context(), q)
		r.ok(err)
		for _, d := range page.Items {
			if want := fmt.Sprint("id-", d.Seq); d.EventID != want || d.Attempts != 1 || d.LastStatusCode != 200 {
				r.t.Fatalf("wrong delivery: %+v", d)
			}
		}
		n, q.Cursor = n+len(page.Items), page.Next
		if q.Cursor == "" {
			return n
		}
	}
}

func (h *History) eventBySeq(ctx context.Context, seq uint64) (Event, error) {
	return only(collect(ctx, h, searchSeq(seq), 1, func(items []Event, at *hit) []Event { return append(items, at.asEvent()) }))
}
