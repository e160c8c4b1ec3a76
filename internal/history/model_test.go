package history

import (
	"cmp"
	"fmt"
	"maps"
	"math/rand/v2"
	"net/http"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"testing"
	"time"

	"github.com/outrider-webhooks/outrider/internal/model"
)

// oracle answers from the whole of both streams, in the plainest way.
type oracle struct {
	routes   []model.Route
	outcomes []model.Outcome
}

// events returns the newest first.
func (m *oracle) events() []Event {
	bySeq := map[uint64]Event{}
	for _, r := range m.routes {
		all := slices.Concat(bySeq[r.Seq].Endpoints, r.Endpoints)
		slices.Sort(all)
		r.Endpoints = slices.Compact(all)
		bySeq[r.Seq] = r
	}
	return slices.SortedFunc(maps.Values(bySeq), func(a, b Event) int { return cmp.Compare(b.Seq, a.Seq) })
}

type modelDelivery struct {
	Delivery
	attempts []model.Attempt
	deaths   map[uint64]time.Time
	// unvouched is set if no hub has routed or replayed it. It is then counted, and not listed.
	unvouched bool
}

var precedence = []model.Status{model.StatusPending, model.StatusRetrying, model.StatusDead, model.StatusCancelled, model.StatusDelivered}

func (m *oracle) deliveries() (all []modelDelivery) {
	for _, e := range m.events() {
		outcomes := map[string][]model.Outcome{}
		for _, endpoint := range e.Endpoints {
			outcomes[endpoint] = nil
		}
		for _, o := range m.outcomes {
			if o.Seq == e.Seq && o.Tenant == e.Tenant {
				outcomes[o.Endpoint] = append(outcomes[o.Endpoint], o)
			}
		}
		for _, endpoint := range slices.Backward(slices.Sorted(maps.Keys(outcomes))) {
			all = append(all, m.delivery(e, endpoint, outcomes[endpoint]))
		}
	}
	return all
}

func (m *oracle) delivery(e Event, endpoint string, outcomes []model.Outcome) modelDelivery {
	d := modelDelivery{attempts: []model.Attempt{}, deaths: map[uint64]time.Time{}}
	d.unvouched = !slices.Contains(e.Endpoints, endpoint) && !slices.ContainsFunc(outcomes, func(o model.Outcome) bool { return o.Status == model.StatusPending })
	weight := func(o model.Outcome) []int {
		w := []int{int(o.Round), slices.Index(precedence, o.Status), 0}
		if o.Status == model.StatusRetrying {
			w[2] = o.Attempts
		}
		return w
	}
	best, count := model.Outcome{Status: model.StatusPending, At: e.At}, 0
	for _, o := range outcomes {
		if slices.Compare(weight(o), weight(best)) > 0 {
			best = o
		}
		count = max(count, o.Attempts)
		if o.Attempt.ID != "" && !slices.ContainsFunc(d.attempts, func(a model.Attempt) bool { return a.ID == o.Attempt.ID }) {
			d.attempts = append(d.attempts, o.Attempt)
		}
		if _, known := d.deaths[o.Round]; o.Status == model.StatusDead && !known {
			d.deaths[o.Round] = o.At
		}
	}
	slices.SortStableFunc(d.attempts, func(a, b model.Attempt) int { return a.At.Compare(b.At) })
	d.Delivery = Delivery{Tenant: e.Tenant, Endpoint: endpoint, Seq: e.Seq, EventID: e.ID, WebhookID: e.WebhookID, EventType: e.Type,
		Status: best.Status, Reason: best.Reason, Round: best.Round, Attempts: max(count, len(d.attempts)),
		NextAttempt: best.NextAttempt, CreatedAt: e.At, UpdatedAt: best.At}
	if n := len(d.attempts); n > 0 {
		d.LastStatusCode = d.attempts[n-1].StatusCode
	}
	for _, o := range m.outcomes {
		if o.Seq == 0 && o.Status == model.StatusCancelled && o.Tenant == e.Tenant && o.Endpoint == endpoint &&
			(d.Status == model.StatusPending || d.Status == model.StatusRetrying) {
			d.Status, d.Reason, d.NextAttempt = o.Status, o.Reason, time.Time{}
			if o.At.After(d.UpdatedAt) {
				d.UpdatedAt = o.At
			}
		}
	}
	return d
}

func is[T comparable](want T, have ...T) bool {
	var unset T
	return want == unset || slices.Contains(have, want)
}

func between(t, since, until time.Time) bool {
	return !t.Before(since) && (until.IsZero() || t.Before(until))
}

func modelBucket(q SeriesQuery, start time.Time, events []Event, deliveries []modelDelivery) Bucket {
	b, end := Bucket{Start: start}, start.Add(q.Step)
	for _, e := range events {
		if is(q.Tenant, e.Tenant) && is(q.Endpoint, e.Endpoints...) && between(e.At, start, end) {
			b.Events++
		}
	}
	for _, d := range deliveries {
		if !is(q.Tenant, d.Tenant) || !is(q.Endpoint, d.Endpoint) {
			continue
		}
		for _, a := range d.attempts {
			if between(a.At, start, end) {
				b.Attempts, b.Mean = b.Attempts+1, b.Mean+a.Duration
				if a.StatusCode == http.StatusOK {
					b.Successes++
				}
			}
		}
		for _, at := range d.deaths {
			if between(at, start, end) {
				b.Dead++
			}
		}
	}
	b.Failures, b.Mean = b.Attempts-b.Successes, (b.Mean / time.Duration(max(b.Attempts, 1))).Truncate(time.Microsecond)
	return b
}

// simulation makes up records, and compares an index's answers with the oracle's.
type simulation struct {
	*rig
	oracle
	rng *rand.Rand
	// planned holds every event. Their routes are recorded in any order, some twice, some never.
	planned []model.Route
}

func pick[T any](s *simulation, from ...T) T { return from[s.rng.IntN(len(from))] }

func (s *simulation) tenant() string   { return pick(s, "acme", "acme", "acme", "bolt", "cask") }
func (s *simulation) endpoint() string { return fmt.Sprint("ep_", s.rng.IntN(6)) }
func (s *simulation) moment() time.Time {
	return epoch.Add(time.Duration(s.rng.IntN(3*3600)) * time.Second)
}

func (s *simulation) plan() {
	seq, at := uint64(spanEvents-150), epoch
	for i := range 200 {
		seq, at = seq+pick[uint64](s, 1, 1, 1, 2, 9), at.Add(time.Duration(s.rng.IntN(100)-10)*time.Second)
		if i == 170 {
			seq += 3 * spanEvents
		}
		e := routeOf(seq, at, s.tenant())
		e.ID = fmt.Sprint("id-", s.rng.IntN(150))
		e.WebhookID, e.Type, e.Subject = "msg_"+e.Tenant+e.ID, pick(s, "a", "a", "b", "c"), pick(s, "", "x", "y", "z\xff")
		s.planned = append(s.planned, e)
	}
}

func (s *simulation) someRoutes() {
	var page []model.Route
	for range 1 + s.rng.IntN(20) {
		e := pick(s, s.planned...)
		for range s.rng.IntN(4) {
			e.Endpoints = append(e.Endpoints, s.endpoint())
		}
		page = append(page, e)
	}
	slices.SortFunc(page, func(a, b model.Route) int { return cmp.Compare(a.Seq, b.Seq) })
	s.routes = append(s.routes, page...)
	s.route(page...)
}

func (s *simulation) outcome() model.Outcome {
	e := pick(s, s.planned[:pick(s, 10, len(s.planned))]...)
	o := model.Outcome{Tenant: e.Tenant, Endpoint: s.endpoint(), Seq: e.Seq, Round: pick[uint64](s, 0, 0, 0, 1, 1<<40), At: s.moment(),
		Status: pick(s, precedence...), Reason: pick(s, "", "", model.ReasonExpired), Attempts: s.rng.IntN(4)}
	if o.Status == model.StatusRetrying {
		o.NextAttempt = s.moment()
	}
	if s.rng.IntN(4) > 0 {
		o.Attempt = model.Attempt{ID: model.NewID("att_"), Number: o.Attempts, At: s.moment(), StatusCode: pick(s, 0, 200, 200, 500),
			Duration: time.Duration(s.rng.IntN(5000)) * time.Millisecond, Response: []byte("ok"), Region: "eu"}
	}
	switch n := s.rng.IntN(200); {
	case n < 30 && len(s.outcomes) > 0:
		return pick(s, s.outcomes...)
	case n < 45:
		o.Tenant = s.tenant()
	case n < 47:
		o.Seq, o.Status, o.Reason = 0, model.StatusCancelled, model.ReasonDeleted
	case n < 49:
		o.Seq, o.Status = 0, model.StatusDead
	}
	return o
}

func (s *simulation) someOutcomes() {
	first := len(s.outcomes)
	for range 1 + s.rng.IntN(40) {
		s.outcomes = append(s.outcomes, s.outcome())
	}
	s.record(s.outcomes[first:]...)
}

// crash leaves the files as a kill does that falls after the spans' writes and before the catalog's.
func (s *simulation) crash() {
	s.sync()
	s.stop()
	path := filepath.Join(s.dir, catalogFile)
	before := must(os.ReadFile(path))
	s.start()
	s.someOutcomes()
	s.someRoutes()
	s.someOutcomes()
	s.sync()
	s.stop()
	s.ok(os.WriteFile(path, before, 0o600))
	s.start()
}

func (s *simulation) same(what, got, want any) {
	s.t.Helper()
	if !reflect.DeepEqual(got, want) {
		s.t.Fatalf("%+v:\n got %+v\nwant %+v", what, got, want)
	}
}

// everyPage follows the cursors, and checks that only the last page is short and that it has none.
func everyPage[T Event | Delivery](s *simulation, limit int, list func(cursor string) (List[T], error)) (all []T) {
	for cursor := ""; ; {
		page, err := list(cursor)
		s.ok(err)
		if n := len(page.Items); n > limit || page.Next != "" && n < limit || cursor != "" && n == 0 || page.Items == nil {
			s.t.Fatalf("a page of %d items, with limit %d and next cursor %q", n, limit, page.Next)
		}
		all, cursor = append(all, page.Items...), page.Next
		if cursor == "" {
			return all
		}
	}
}

func (s *simulation) compare() {
	s.sync()
	ctx, events, counted := s.t.Context(), s.events(), s.deliveries()
	deliveries := slices.DeleteFunc(slices.Clone(counted), func(d modelDelivery) bool { return d.unvouched })
	for range 25 {
		e, never := pick(s, s.planned...), time.Time{}
		tenant, endpoint, id := pick(s, "", e.Tenant, s.tenant()), pick(s, "", s.endpoint()), pick(s, "", "", "", "", e.ID, e.WebhookID)
		since, until := pick(s, never, never, e.At, s.moment()), pick(s, never, never, pick(s, s.planned...).At)
		limit := pick(s, 3, 7, 50)

		eq := EventQuery{Tenant: tenant, ID: id, Type: pick(s, "", e.Type), Subject: pick(s, "", e.Subject), Since: since, Until: until, Limit: limit}
		var wantEvents []Event
		for _, e := range events {
			if is(tenant, e.Tenant) && is(id, e.ID, e.WebhookID) && is(eq.Type, e.Type) && is(eq.Subject, e.Subject) && between(e.At, since, until) {
				wantEvents = append(wantEvents, e)
			}
		}
		s.same(eq, everyPage(s, limit, func(c string) (List[Event], error) { eq.Cursor = c; return s.Events(ctx, eq) }), wantEvents)

		dq := DeliveryQuery{Tenant: tenant, Endpoint: endpoint, EventID: id, Status: pick(s, "", pick(s, precedence...)), Since: since, Until: until, Limit: limit}
		var want []Delivery
		for _, d := range deliveries {
			if is(tenant, d.Tenant) && is(endpoint, d.Endpoint) && is(id, d.EventID, d.WebhookID) && is(dq.Status, d.Status) && between(d.CreatedAt, since, until) {
				want = append(want, d.Delivery)
			}
		}
		s.same(dq, everyPage(s, limit, func(c string) (List[Delivery], error) { dq.Cursor = c; return s.Deliveries(ctx, dq) }), want)

		sq := SeriesQuery{Tenant: tenant, Endpoint: endpoint, Since: e.At, Until: e.At.Add(70 * time.Minute), Step: pick(s, 7*time.Minute, time.Hour)}
		for _, b := range must(s.Series(ctx, sq)) {
			b.P50, b.P95 = 0, 0
			s.same(sq, b, modelBucket(sq, b.Start, events, counted))
		}

		got, err := s.eventBySeq(ctx, e.Seq)
		if i := slices.IndexFunc(events, func(x Event) bool { return x.Seq == e.Seq }); i < 0 {
			s.same(e.Seq, err, ErrNotFound)
		} else {
			s.same(e.Seq, got, events[i])
			latest := slices.IndexFunc(events, func(x Event) bool { return x.WebhookID == e.WebhookID })
			s.same(e.WebhookID, must(s.Event(ctx, e.Tenant, e.WebhookID)), events[latest])
		}
		_, err = s.Event(ctx, "stranger", e.WebhookID)
		s.same("another tenant's event", err, ErrNotFound)
		if len(deliveries) > 0 {
			d := pick(s, deliveries...)
			s.same(d.Seq, must(s.Delivery(ctx, d.Seq, d.Endpoint)), d.Delivery)
			s.same(d.Delivery, must(s.Attempts(ctx, d.Seq, d.Endpoint)), d.attempts)
		}
	}
	s.same("rebuilds", s.rebuilds(), 0)
}

func TestAnswersMatchTheModel(t *testing.T) {
	t.Parallel()
	for seed := range uint64(3) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			t.Parallel()
			s := &simulation{rig: newRig(t), rng: rand.New(rand.NewPCG(seed, 1))}
			s.plan()
			s.start()
			for range 70 {
				switch n := s.rng.IntN(20); {
				case n < 6:
					s.someRoutes()
				case n < 12:
					s.someOutcomes()
				case n < 15:
					s.sync()
				case n < 16:
					s.start()
				case n < 18:
					s.crash()
				default:
					s.compare()
				}
			}
			s.compare()
			s.stop()
			s.ok(os.RemoveAll(s.dir))
			s.start()
			s.compare()
		})
	}
}
