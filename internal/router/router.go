// Package router turns accepted events into deliveries, and writes those to the regions' lanes.
//
// Every hub runs one. The tenants are divided into shares, and the hubs divide those among
// themselves by lease, so each tenant has one router, which keeps its events in order. A hub's
// pipeline routes its shares, and runs their replays, moves and cancellations.
//
// One hub also leads. For its term it does the work that is no tenant's: it admits what arrives
// over NATS, and for each region it copies the endpoints there, collects the
// results from there, and trims the lanes.
package router

import (
	"cmp"
	"context"
	"log/slog"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"golang.org/x/sync/errgroup"

	"github.com/outrider-webhooks/outrider/envelope"
	"github.com/outrider-webhooks/outrider/internal/broker"
	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/registry"
	"github.com/outrider-webhooks/outrider/internal/retry"
)

// Config holds a router's settings.
type Config struct {
	// ID names this hub. One that restarts under its old id routes again at once. Default: a new id.
	ID string
	// Limits and Validate check the events that arrive over NATS. Validate, if set, returns an
	// *envelope.Error to refuse one, and any other error to be asked again.
	Limits   envelope.Limits
	Validate func(*envelope.Event) error
	// Status, if set, tells a replay a delivery's status and attempts so far; a delivery that
	// never was has no status.
	Status func(ctx context.Context, seq uint64, endpoint string) (model.Status, int, error)
	// CatchUp, if set, is called before Status, to make it current.
	CatchUp func(context.Context) error
	// Route tells the tenant and the hash of an event whose bytes are no longer kept, or nothing if it
	// is unknown. It is needed if a region has an account of its own.
	Route func(ctx context.Context, seq uint64) (model.Route, error)
	// Lead, if set, runs while this hub leads.
	Lead func(context.Context)

	// MaxBacklog is the most deliveries that wait for one endpoint; more become dead letters. Default: 10,000,000.
	MaxBacklog uint64
	// Payloads is how long events are kept for reading and replay. Default: 30 days. If it is
	// negative, each is removed once it has been routed.
	Payloads time.Duration
	// Watch is how often backlogs, regions, keys and retention are looked at. Default: 5 seconds.
	Watch time.Duration
	// StallAfter is how long the router may stand still, with events waiting, before it gives up its leases. Default: 30 seconds.
	StallAfter time.Duration

	Log     *slog.Logger
	Metrics prometheus.Registerer
}

// Router is one hub's router.
type Router struct {
	b        *broker.Broker
	reg      *registry.Registry
	jobs     *registry.Collection[registry.Job]
	cfg      Config
	metrics  *metrics
	filters  filters
	censuses censuses
}

// New starts nothing. The registry must be running while the router is.
func New(b *broker.Broker, reg *registry.Registry, cfg Config) *Router {
	cfg.ID = cmp.Or(cfg.ID, model.NewID(""))
	cfg.MaxBacklog = cmp.Or(cfg.MaxBacklog, 10_000_000)
	cfg.Payloads = cmp.Or(cfg.Payloads, 30*24*time.Hour)
	cfg.Watch = cmp.Or(cfg.Watch, 5*time.Second)
	cfg.StallAfter = cmp.Or(cfg.StallAfter, 30*time.Second)
	cfg.Log = cmp.Or(cfg.Log, slog.Default())
	return &Router{b: b, reg: reg, jobs: registry.Jobs(reg), cfg: cfg, metrics: newMetrics(cfg.Metrics)}
}

// Run routes this hub's shares, and leads when it is its turn, until ctx ends. It fails only on a
// record that it cannot read.
func (r *Router) Run(ctx context.Context) error {
	g, ctx := errgroup.WithContext(ctx)
	g.Go(func() error { return r.lead(ctx) })
	g.Go(func() error { return r.routeShares(ctx) })
	g.Go(func() error {
		r.prune(ctx)
		return nil
	})
	return g.Wait()
}

// retryWhile repeats op until it succeeds or ctx ends. It leaves op alone while held returns false.
func (r *Router) retryWhile(ctx context.Context, held func() bool, what string, op func() error) error {
	return retry.Do(ctx, r.cfg.Log, what, func() error {
		if !held() {
			return broker.ErrLapsed
		}
		return op()
	})
}

// nudge fills a channel with one slot, unless it is full.
func nudge(wake chan struct{}) {
	select {
	case wake <- struct{}{}:
	default:
	}
}

// outlive returns a context that ends a while after parent.
func outlive(parent context.Context, by time.Duration) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancel(context.WithoutCancel(parent))
	stop := context.AfterFunc(parent, func() { time.AfterFunc(by, cancel) })
	return ctx, func() {
		stop()
		cancel()
	}
}
