package history

import (
	"crypto/sha256"
	"fmt"
	"math/rand/v2"
	"os"
	"runtime"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/outrider-webhooks/outrider/internal/model"
)

const benchDeliveries = 1_000_000

// load is a million deliveries of a busy tenant, at 20,000 a second. One in 100,000 is dead, and a
// quiet tenant has only the very first event.
type load struct {
	endpoints []string
	fanOut    int
	// oldest is the busy tenant's first event.
	oldest model.Route
}

func (l *load) record(r *rig) {
	rng := rand.New(rand.NewPCG(1, 2))
	r.route(routeOf(1, epoch, "quiet", "ep_quiet"))
	var routes []model.Route
	var outcomes []model.Outcome
	for n, seq := 0, uint64(2); n < benchDeliveries; seq++ {
		e := routeOf(seq, epoch.Add(time.Duration(n)*50*time.Microsecond), "busy")
		e.ID, e.Subject = fmt.Sprintf("%036x", rng.Uint64()), fmt.Sprint("order/", seq)
		e.WebhookID = fmt.Sprintf("msg_%.13x", sha256.Sum256([]byte(e.ID)))
		for first := rng.IntN(len(l.endpoints)); len(e.Endpoints) < l.fanOut; n++ {
			endpoint := l.endpoints[(first+len(e.Endpoints))%len(l.endpoints)]
			o := answered(e, endpoint, model.StatusDelivered, 200)
			if n%100_000 == 0 {
				o.Status, o.Attempt.StatusCode = model.StatusDead, 400
			}
			e.Endpoints, outcomes = append(e.Endpoints, endpoint), append(outcomes, o)
		}
		if seq == 2 {
			e.Type = "order.refunded"
			l.oldest = e
		}
		routes = append(routes, e)
		if len(outcomes) >= 200 {
			r.route(routes...)
			r.record(outcomes...)
			routes, outcomes = routes[:0], outcomes[:0]
		}
	}
}

// cpu is the processor time that the process has used, the NATS server's included.
func cpu() float64 {
	for _, family := range must(prometheus.DefaultGatherer.Gather()) {
		if family.GetName() == "process_cpu_seconds_total" {
			return family.GetMetric()[0].GetCounter().GetValue()
		}
	}
	return 0
}

func (l *load) benchmarkBuild(b *testing.B, r *rig) {
	runtime.GC()
	before := cpu()
	for b.Loop() {
		r.stop()
		r.ok(os.RemoveAll(r.dir))
		r.start()
		r.sync()
	}
	b.ReportMetric((cpu()-before)*1e6/benchDeliveries/float64(b.N), "cpu-µs/delivery")
	var index int64
	for _, path := range r.spanFiles() {
		index += must(os.Stat(path)).Size()
	}
	streams := must(r.streamSpans(b.Context()))
	b.ReportMetric(float64(index)/benchDeliveries, "index-B/delivery")
	b.ReportMetric(float64(streams[routes].Bytes+streams[attempts].Bytes)/benchDeliveries, "stream-B/delivery")
}

func (l *load) benchmarkQueries(b *testing.B, r *rig) {
	ctx, e := b.Context(), l.oldest
	run := func(name string, want int, query func() int) {
		b.Run(name, func(b *testing.B) {
			for b.Loop() {
				if got := query(); got != want {
					b.Fatalf("%d items, want %d", got, want)
				}
			}
		})
	}
	events := func(name string, want int, q EventQuery) {
		run("events/"+name, want, func() int { return len(must(r.Events(ctx, q)).Items) })
	}
	deliveries := func(name string, want int, q DeliveryQuery) {
		run("deliveries/"+name, want, func() int { return len(must(r.Deliveries(ctx, q)).Items) })
	}
	run("event", l.fanOut, func() int { return len(must(r.Event(ctx, "busy", e.WebhookID)).Endpoints) })
	run("delivery", 1, func() int { return must(r.Delivery(ctx, e.Seq, e.Endpoints[0])).Attempts })
	run("attempts", 1, func() int { return len(must(r.Attempts(ctx, e.Seq, e.Endpoints[0]))) })
	run("series", 1440, func() int {
		return len(must(r.Series(ctx, SeriesQuery{Tenant: "busy", Endpoint: e.Endpoints[0], Since: epoch, Until: epoch.Add(24 * time.Hour)})))
	})
	events("all", 50, EventQuery{Tenant: "busy"})
	events("id", 1, EventQuery{Tenant: "busy", ID: e.ID})
	events("unknown_id", 0, EventQuery{Tenant: "busy", ID: "unknown"})
	events("type", 50, EventQuery{Tenant: "busy", Type: "order.paid"})
	events("rare_type", 1, EventQuery{Tenant: "busy", Type: e.Type})
	events("subject", 1, EventQuery{Tenant: "busy", Subject: e.Subject})
	events("until", 50, EventQuery{Tenant: "busy", Until: epoch.Add(time.Second)})
	events("quiet_tenant", 1, EventQuery{Tenant: "quiet", Type: "order.paid"})
	deliveries("all", 50, DeliveryQuery{Tenant: "busy"})
	deliveries("event_id", l.fanOut, DeliveryQuery{Tenant: "busy", EventID: e.ID})
	deliveries("endpoint", 50, DeliveryQuery{Tenant: "busy", Endpoint: e.Endpoints[0]})
	deliveries("delivered", 50, DeliveryQuery{Tenant: "busy", Status: model.StatusDelivered})
	deliveries("dead", 10, DeliveryQuery{Tenant: "busy", Status: model.StatusDead})
	deliveries("none_pending", 0, DeliveryQuery{Tenant: "busy", Endpoint: e.Endpoints[0], Status: model.StatusPending})
	deliveries("quiet_tenant", 1, DeliveryQuery{Tenant: "quiet"})
	deliveries("quiet_delivered", 0, DeliveryQuery{Tenant: "quiet", Status: model.StatusDelivered})
	events("rare_prefix", 1, EventQuery{Tenant: "busy", Type: e.Type + "*"})
	events("any_tenant_id", 1, EventQuery{ID: e.ID})
	deliveries("any_tenant", 50, DeliveryQuery{})
	deliveries("any_tenant_event_id", l.fanOut, DeliveryQuery{EventID: e.ID})
	deliveries("any_tenant_endpoint", 50, DeliveryQuery{Endpoint: e.Endpoints[0]})
	deliveries("any_tenant_dead", 10, DeliveryQuery{Status: model.StatusDead})
	deliveries("any_tenant_until", 50, DeliveryQuery{Until: epoch.Add(time.Second)})
}

// BenchmarkMillion builds the index of a million deliveries, and times the first page of each list.
func BenchmarkMillion(b *testing.B) {
	for _, shape := range []struct{ endpoints, fanOut int }{{10, 1}, {10, 10}, {10_000, 1}} {
		b.Run(fmt.Sprintf("endpoints=%d,fanout=%d", shape.endpoints, shape.fanOut), func(b *testing.B) {
			r, l := newRig(b), &load{fanOut: shape.fanOut}
			for range shape.endpoints {
				l.endpoints = append(l.endpoints, model.NewID(model.EndpointPrefix))
			}
			l.record(r)
			b.Run("build", func(b *testing.B) { l.benchmarkBuild(b, r) })
			r.start()
			r.sync()
			l.benchmarkQueries(b, r)
		})
	}
}
