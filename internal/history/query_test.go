package history

import (
	"errors"
	"fmt"
	"math"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/outrider-webhooks/outrider/internal/model"
)

func TestPagingEndsExactly(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	const n = 2 * blockEvents
	for seq := uint64(spanEvents - n/2); seq < spanEvents+n/2; seq++ {
		r.route(routeOf(seq, epoch, "acme", "ep_a", "ep_b", "ep_c"))
	}
	r.start()
	s := &simulation{rig: r}
	for _, limit := range []int{1, 2, blockEvents, n - 1, n, n + 1, 3 * n} {
		events := everyPage(s, limit, func(c string) (List[Event], error) {
			return r.Events(t.Context(), EventQuery{Tenant: "acme", Limit: limit, Cursor: c})
		})
		deliveries := everyPage(s, limit, func(c string) (List[Delivery], error) {
			return r.Deliveries(t.Context(), DeliveryQuery{Tenant: "acme", Limit: limit, Cursor: c})
		})
		if len(events) != n || len(deliveries) != 3*n {
			t.Errorf("limit %d: %d events and %d deliveries", limit, len(events), len(deliveries))
		}
	}
}

// A batch larger than one write or transaction takes, with its outcomes far from its routes.
func TestLargeAndScatteredBatches(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	const n = 15_000
	var routes []model.Route
	var outcomes []model.Outcome
	for i := range uint64(n) {
		routes = append(routes, routeOf(1+i*8, epoch, "acme", "ep_a"))
	}
	for i := range n {
		outcomes = append(outcomes, answered(routes[i*7919%n], "ep_a", model.StatusDelivered, 200))
	}
	r.record(outcomes[:n/3]...)
	r.route(routes...)
	r.record(outcomes[n/3:]...)
	r.start()
	r.sync()
	r.holds(n)
	for i := 0; i < n; i += 499 {
		if e := must(r.Event(t.Context(), "acme", routes[i].WebhookID)); e.Seq != routes[i].Seq {
			t.Fatalf("found %d, want %d", e.Seq, routes[i].Seq)
		}
	}
}

func TestIndexIsWrittenWithoutSync(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	r.start()
	r.sync()
	r.deliver(1, 3, epoch)
	r.eventually("the deliveries show", func() bool { return r.delivered() == 3 })
}

// An edge can write any outcome it likes.
func TestOddOutcomes(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	e := routeOf(1, epoch, "acme", "ep_a")
	r.route(e)
	r.record(
		model.Outcome{Tenant: "acme", Endpoint: "ep_a", Seq: 1, Round: 9, Status: "lost"},
		model.Outcome{Tenant: "acme", Seq: 1, Status: model.StatusDead},
		model.Outcome{Tenant: "acme", Endpoint: "ep_a", Seq: math.MaxUint64, Status: model.StatusDead},
		model.Outcome{Tenant: "other", Endpoint: "ep_a", Status: model.StatusCancelled},
		model.Outcome{Tenant: "acme", Endpoint: "ep_never_routed", Seq: 1, Status: model.StatusDelivered},
		model.Outcome{Tenant: "acme", Endpoint: "ep_b", Seq: 1, Round: 1, Status: model.StatusPending},
		model.Outcome{Tenant: "acme", Endpoint: "ep_b", Seq: 1, Round: math.MaxUint64, Status: model.StatusDead, Attempts: -1,
			At: time.UnixMicro(math.MaxInt64), Attempt: model.Attempt{ID: "x", At: time.UnixMicro(-5), Duration: -1, StatusCode: -1}},
	)
	r.start()
	got := must(r.Deliveries(t.Context(), DeliveryQuery{})).Items
	if len(got) != 2 || got[0].Status != model.StatusDead || got[1].Status != model.StatusPending || len(r.spanFiles()) != 1 {
		t.Errorf("%+v in %v", got, r.spanFiles())
	}
	if b := must(r.Series(t.Context(), SeriesQuery{Since: epoch}))[0]; b.Events != 1 || r.rebuilds() != 0 {
		t.Errorf("%+v after %d rebuilds", b, r.rebuilds())
	}
}

func TestSeriesBucketsAndPercentiles(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	e := routeOf(1, epoch.Add(time.Minute), "acme", "ep_a")
	outcomes := make([]model.Outcome, 1000)
	for i := range outcomes {
		outcomes[i] = answered(e, fmt.Sprint("ep_", i), model.StatusDelivered, 200)
		outcomes[i].Attempt.Duration = time.Duration(i+1) * time.Millisecond
	}
	r.route(e)
	r.record(outcomes...)
	r.start()
	got := must(r.Series(t.Context(), SeriesQuery{Tenant: "acme", Since: epoch.Add(time.Second), Until: epoch.Add(121 * time.Second), Step: time.Second}))
	want := []Bucket{{Start: epoch}, {Start: e.At, Events: 1, Attempts: 1000, Successes: 1000,
		Mean: 500500 * time.Microsecond, P50: 500 * time.Millisecond, P95: 950 * time.Millisecond}, {Start: epoch.Add(2 * time.Minute)}}
	(&simulation{rig: r}).same("series", got, want)
}

func TestBadInput(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	r.start()
	ctx := t.Context()
	second := func(_ any, err error) error { return err }
	for i, c := range []struct{ got, want error }{
		{second(r.Events(ctx, EventQuery{Cursor: "junk"})), ErrBadCursor},
		{second(r.Events(ctx, EventQuery{Cursor: cursor{deliveryCursor, 5, "ep_a"}.String()})), ErrBadCursor},
		{second(r.Deliveries(ctx, DeliveryQuery{Cursor: cursor{eventCursor, 5, ""}.String()})), ErrBadCursor},
		{second(r.Deliveries(ctx, DeliveryQuery{Status: "lost"})), ErrBadQuery},
		{second(r.Series(ctx, SeriesQuery{Since: epoch.AddDate(-1, 0, 0)})), ErrBadQuery},
		{second(r.Series(ctx, SeriesQuery{Since: epoch, Until: epoch.Add(-1)})), ErrBadQuery},
		{second(r.Series(ctx, SeriesQuery{Step: -1})), ErrBadQuery},
		{second(r.Series(ctx, SeriesQuery{Step: math.MaxInt64})), nil},
		{second(r.Event(ctx, "acme", "")), ErrNotFound},
		{second(r.Delivery(ctx, math.MaxUint64, "ep_a")), ErrNotFound},
		{second(r.Attempts(ctx, 1, "ep_a")), ErrNotFound},
	} {
		if !errors.Is(c.got, c.want) {
			t.Errorf("case %d: got %v, want %v", i, c.got, c.want)
		}
	}
	for _, cfg := range []Config{{}, {Dir: "d", Retention: -1}} {
		if _, err := New(DepsFrom(r.b), cfg); err == nil {
			t.Errorf("%+v was accepted", cfg)
		}
	}
	reg := prometheus.NewPedanticRegistry()
	must(New(DepsFrom(r.b), Config{Dir: "d", Metrics: reg}))
	if n := len(must(reg.Gather())); n != 4 {
		t.Errorf("%d metrics are registered", n)
	}
}

func FuzzCursor(f *testing.F) {
	f.Add(cursor{eventCursor, 7, ""}.String(), uint64(1), "ep_a")
	f.Add(cursor{deliveryCursor, math.MaxUint64, "ep_a"}.String(), uint64(math.MaxUint64), "\x00")
	f.Add("", uint64(0), "")
	f.Fuzz(func(t *testing.T, text string, seq uint64, endpoint string) {
		for _, kind := range []byte{eventCursor, deliveryCursor} {
			c, err := parseCursor(kind, text)
			if err == nil && (c.String() != text || c.seq == 0) || err != nil && !errors.Is(err, ErrBadCursor) {
				t.Fatalf("%q gave %+v, %v", text, c, err)
			}
		}
		want := cursor{deliveryCursor, max(seq, 1), "ep_" + endpoint}
		text = want.String()
		if got, err := parseCursor(deliveryCursor, text); err != nil || got != want {
			t.Fatalf("%+v came back as %+v, %v", want, got, err)
		}
		mistyped := []byte(text)
		mistyped[seq%uint64(len(text))] ^= 1
		if got, err := parseCursor(deliveryCursor, string(mistyped)); err == nil {
			t.Fatalf("%q, mistyped, gave %+v", text, got)
		}
	})
}
