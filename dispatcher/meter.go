package dispatcher

import (
	"context"
	"log/slog"
	"math/rand/v2"
	"strings"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"go.opentelemetry.io/otel/trace"

	"github.com/outrider-webhooks/outrider/internal/model"
)

// meter is the dispatcher's log lines, metrics and spans. No label names a tenant or an endpoint.
type meter struct {
	log, quiet   *slog.Logger
	logSuccesses float64
	tracer       trace.Tracer

	attempts               map[class]prometheus.Counter
	retries, faults, moved prometheus.Counter
	dead                   *prometheus.CounterVec
	duration, latency      prometheus.Histogram

	inFlight, consumers, shards, journal prometheus.Gauge

	mu     sync.Mutex // guards logged
	logged map[string]time.Time
}

const (
	deadExhausted = "exhausted"
	deadUnshaped  = "transform"
)

func newMeter(cfg Config) *meter {
	f := promauto.With(cfg.Metrics)
	region := prometheus.Labels{"region": cfg.Region}
	counter := func(name, help string) prometheus.CounterOpts {
		return prometheus.CounterOpts{Name: name, Help: help, ConstLabels: region}
	}
	gauge := func(name, help string) prometheus.Gauge {
		return f.NewGauge(prometheus.GaugeOpts{Name: name, Help: help, ConstLabels: region})
	}
	histogram := func(name, help string, buckets ...float64) prometheus.Histogram {
		return f.NewHistogram(prometheus.HistogramOpts{Name: name, Help: help, ConstLabels: region, Buckets: buckets})
	}
	m := &meter{
		log: cfg.Log, quiet: slog.New(slog.DiscardHandler), logSuccesses: cfg.LogSuccesses, tracer: cfg.Tracer,
		attempts: map[class]prometheus.Counter{}, logged: map[string]time.Time{},
		retries: f.NewCounter(counter("outrider_retries_total", "Attempts after a delivery's first.")),
		faults:  f.NewCounter(counter("outrider_dispatcher_faults_total", "Failures of NATS, the proxy or the dispatcher itself, which cost no attempt.")),
		moved:   f.NewCounter(counter("outrider_deliveries_moved_total", "Deliveries that a dispatcher moved from a lane to their endpoint's own queue.")),
		dead:    f.NewCounterVec(counter("outrider_dead_letters_total", "Deliveries that a dispatcher gave up, by reason."), []string{"reason"}),
		duration: histogram("outrider_attempt_duration_seconds", "Time from the start of a request to the end of its answer.",
			.001, .005, .025, .1, .25, .5, 1, 2.5, 5, 10, 30, 60),
		latency: histogram("outrider_delivery_latency_seconds", "Time from the acceptance of an event, or its replay, to its delivery.",
			.0025, .005, .01, .025, .1, .25, 1, 5, 30, 120, 600, 3600, 86400),
		inFlight:  gauge("outrider_requests_in_flight", "Requests that await their answer."),
		consumers: gauge("outrider_consumers", "Endpoints that have a consumer."),
		shards:    gauge("outrider_shards_owned", "Shards whose lease this dispatcher holds: four for each lane."),
		journal:   gauge("outrider_journal_results", "Results in the journal that have not reached the hub."),
	}
	attempts := f.NewCounterVec(counter("outrider_attempts_total", "Requests sent, by what the answer meant."), []string{"result"})
	for _, c := range []class{delivered, failed, throttled, refused, gone, rejected} {
		m.attempts[c] = attempts.WithLabelValues(string(c))
	}
	for _, reason := range []string{deadExhausted, deadUnshaped, string(gone), string(rejected), model.ReasonExpired} {
		m.dead.WithLabelValues(reason)
	}
	return m
}

// observe counts and logs a result.
func (m *meter) observe(r *result) {
	d, o, a := r.delivery, r.Outcome, &r.Outcome.Attempt
	switch {
	case o.Status == model.StatusCancelled:
		return
	case a.ID == "" && (strings.HasPrefix(o.Reason, reasonTransform) || strings.HasPrefix(o.Reason, reasonNotJSON)):
		m.dead.WithLabelValues(deadUnshaped).Inc()
		// The reason may quote the event.
		m.log.Warn("delivery cannot be given its endpoint's form", "tenant", o.Tenant, "endpoint", o.Endpoint, "event", d.Event.ID, "delivery", d.ID())
		return
	case a.ID == "" && o.Reason != model.ReasonExpired:
		m.dead.WithLabelValues(deadExhausted).Inc()
		m.log.Warn("delivery given up", "tenant", o.Tenant, "endpoint", o.Endpoint, "event", d.Event.ID, "delivery", d.ID(), "reason", o.Reason)
		return
	case a.ID == "":
		m.dead.WithLabelValues(o.Reason).Inc()
		m.log.Warn("delivery expired", "tenant", o.Tenant, "endpoint", o.Endpoint, "event", d.Event.ID, "delivery", d.ID())
		return
	case r.exhausted:
		m.dead.WithLabelValues(deadExhausted).Inc()
	case o.Status == model.StatusDead:
		m.dead.WithLabelValues(string(r.class)).Inc()
	}
	if !r.inBatch {
		m.attempts[r.class].Inc()
		m.duration.Observe(a.Duration.Seconds())
	}
	if a.Number > 1 {
		m.retries.Inc()
	}
	level := slog.LevelWarn
	if r.class == delivered {
		since := d.Event.At
		if d.Round != 0 {
			since = d.QueuedAt
		}
		m.latency.Observe(o.At.Sub(since).Seconds())
		level = slog.LevelInfo
		if rand.Float64() >= m.logSuccesses {
			return
		}
	}
	attrs := append(make([]slog.Attr, 0, 9),
		slog.String("tenant", o.Tenant), slog.String("endpoint", o.Endpoint), slog.String("event", d.Event.ID),
		slog.String("webhook_id", d.Event.WebhookID), slog.Int("attempt", a.Number), slog.Int("status", a.StatusCode),
		slog.Duration("duration", a.Duration), slog.String("outcome", string(o.Status)))
	if a.Error != "" {
		attrs = append(attrs, slog.String("error", a.Error))
	}
	m.log.LogAttrs(context.Background(), level, "attempt", attrs...)
}

// fault counts a failure of ours. It logs each kind once in ten seconds, since an outage hits every sender.
func (m *meter) fault(what, endpoint string, err error) {
	m.faults.Inc()
	m.mu.Lock()
	due := time.Since(m.logged[what]) > 10*time.Second
	if due {
		m.logged[what] = time.Now()
	}
	m.mu.Unlock()
	if due {
		m.log.Warn("cannot "+what+"; no attempt is spent", "endpoint", endpoint, "error", err)
	}
}
