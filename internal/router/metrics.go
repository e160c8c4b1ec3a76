package router

import (
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/outrider-webhooks/outrider/internal/model"
)

// metrics are the router's. Only the leading hub sets the gauges other than shares, so a sum over hubs is right.
type metrics struct {
	routed, queued, overflow, rejected, filterErrors, damage prometheus.Counter

	active, shares, unrouted, dead                                      prometheus.Gauge
	behind, backlog, backlogAge, dispatchers, open, suspended, disabled *prometheus.GaugeVec
	spooled, suspension                                                 *prometheus.GaugeVec
	junk                                                                *prometheus.CounterVec
}

func newMetrics(reg prometheus.Registerer) *metrics {
	f := promauto.With(reg)
	counter := func(name, help string) prometheus.Counter {
		return f.NewCounter(prometheus.CounterOpts{Name: name, Help: help})
	}
	gauge := func(name, help string) prometheus.Gauge {
		return f.NewGauge(prometheus.GaugeOpts{Name: name, Help: help})
	}
	byRegion := func(name, help string) *prometheus.GaugeVec {
		return f.NewGaugeVec(prometheus.GaugeOpts{Name: name, Help: help}, []string{"region"})
	}
	return &metrics{
		routed:       counter("outrider_events_routed_total", "Events that have been matched against the endpoints."),
		queued:       counter("outrider_deliveries_queued_total", "Deliveries put into a queue, replays included."),
		overflow:     counter("outrider_overflow_total", "Deliveries that became dead letters because their endpoint's backlog was full."),
		rejected:     counter("outrider_nats_events_rejected_total", "Invalid events from NATS that were set aside."),
		filterErrors: counter("outrider_filter_errors_total", "Filters that gave no answer for an event, which then does not match."),
		active:       gauge("outrider_router_active", "1 on the hub that leads."),
		shares:       gauge("outrider_router_shares", "Shares of the tenants that this hub routes, of 64."),
		behind:       f.NewGaugeVec(prometheus.GaugeOpts{Name: "outrider_tenants_behind", Help: "Tenants whose events wait to be routed."}, []string{"cause"}),
		unrouted:     gauge("outrider_events_unrouted", "Events accepted and not yet routed."),
		dead:         gauge("outrider_dead_letters", "Dead letters that are kept."),
		backlog:      byRegion("outrider_backlog", "Queued deliveries, retries included."),
		backlogAge:   byRegion("outrider_backlog_age_seconds", "Age of the oldest queued delivery."),
		dispatchers:  byRegion("outrider_dispatchers", "Dispatchers that are renewing their leases."),
		spooled:      byRegion("outrider_spooled_pages", "Pages of deliveries that wait in the hub's account, because their region takes none."),
		junk:         f.NewCounterVec(prometheus.CounterOpts{Name: "outrider_region_junk_total", Help: "Records from a region that were unreadable, or not its to write."}, []string{"region"}),
		suspension:   byRegion("outrider_longest_suspension_seconds", "How long the endpoint that has been suspended longest has been so."),
		damage:       counter("outrider_damage_total", "Alerts of stored data that was damaged or lost."),
		open:         byRegion("outrider_breakers_open", "Endpoints whose breaker is open."),
		suspended:    byRegion("outrider_endpoints_suspended", "Endpoints that are suspended."),
		disabled:     byRegion("outrider_endpoints_disabled", "Endpoints that are disabled."),
	}
}

// setRouting shows how far routing is, given the sequence of the last accepted event.
func (m *metrics) setRouting(routing *model.Routing, last uint64) {
	m.unrouted.Set(float64(routing.Unrouted(last)))
	behind := map[model.LagCause]float64{}
	now := time.Now()
	for _, lag := range routing.Behind {
		if lag.Noticeable(now) {
			behind[lag.Cause]++
		}
	}
	for _, cause := range model.LagCauses {
		m.behind.WithLabelValues(string(cause)).Set(behind[cause])
	}
}

// standBy clears what only the leading hub knows.
func (m *metrics) standBy() {
	for _, g := range []prometheus.Gauge{m.active, m.unrouted, m.dead} {
		g.Set(0)
	}
	for _, v := range append(m.ofRegions(), m.behind) {
		v.Reset()
	}
}

func (m *metrics) ofRegions() []*prometheus.GaugeVec {
	return []*prometheus.GaugeVec{m.backlog, m.backlogAge, m.dispatchers, m.open, m.suspended, m.disabled, m.spooled, m.suspension}
}

func (m *metrics) forgetRegion(name string) {
	for _, v := range m.ofRegions() {
		v.DeleteLabelValues(name)
	}
}
