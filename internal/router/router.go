// Package router turns accepted events into deliveries, and writes those to the regions' lanes.
//
// Every hub runs one, and a lease makes one of them active, which is what keeps events in order.
// The active router also does the rest that must not race with routing: it admits what arrives
// over NATS, replays, moves and cancels queues, and prunes old events. For each region it copies
// the endpoints there, collects the results from there, and trims the lanes.
package router

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"golang.org/x/sync/errgroup"

	"github.com/outrider-webhooks/outrider/envelope"
	"github.com/outrider-webhooks/outrider/internal/broker"
	"github.com/outrider-webhooks/outrider/internal/lease"
	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/registry"
	"github.com/outrider-webhooks/outrider/internal/retry"
	"github.com/outrider-webhooks/outrider/internal/stream"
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

	// MaxBacklog is the most deliveries that wait for one endpoint; more become dead letters. Default: 10,000,000.
	MaxBacklog uint64
	// Payloads is how long events are kept for reading and replay. Default: 30 days. If it is
	// negative, each is removed once it has been routed.
	Payloads time.Duration
	// Watch is how often backlogs, regions, keys and retention are looked at. Default: 5 seconds.
	Watch time.Duration
	// StallAfter is how long the router may stand still, with events waiting, before it gives up its lease. Default: 30 seconds.
	StallAfter time.Duration

	Log     *slog.Logger
	Metrics prometheus.Registerer
}

// Router is one hub's router.
type Router struct {
	b       *broker.Broker
	reg     *registry.Registry
	jobs    *registry.Collection[registry.Job]
	cfg     Config
	metrics *metrics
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

// Run stands by or routes until ctx ends. It fails only on a record that it cannot read.
func (r *Router) Run(ctx context.Context) error {
	ctx, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	var fatal error
	err := r.b.Routers(r.cfg.ID).Run(ctx, func(ctx context.Context, held *lease.Lease) {
		t := &term{Router: r, lease: held, filters: map[string]*registry.Filter{}}
		t.routes.wake = make(chan struct{}, 1)
		t.regions.open = map[string]*region{}
		err := t.run(ctx)
		switch {
		case ctx.Err() != nil, errors.Is(err, errStalled):
		case errors.Is(err, stream.ErrRewound):
			r.cfg.Log.Warn("the router starts again", "cause", err)
		default:
			fatal = err
			fail(err)
		}
	})
	return cmp.Or(fatal, err)
}

// term is the time for which this router is the active one.
type term struct {
	*Router
	lease   *lease.Lease
	routes  routeLog
	steps   atomic.Uint64 // rises with each piece of work that routing does
	rate    stream.Busy   // belongs to the goroutine that routes
	regions regions
	// finishedEarly has, after an upgrade, the ids of deliveries that are finished and yet to be routed.
	finishedEarly atomic.Pointer[map[string]bool]
	// spawn runs a job for the rest of the term. Its failure ends the term.
	spawn func(func(context.Context) error)

	// queues is held from looking an endpoint up to writing its queue. So nothing is ever queued
	// behind a cancellation or a move. It also guards the rest.
	queues  sync.Mutex
	filters map[string]*registry.Filter // by source
}

func (t *term) run(ctx context.Context) error {
	t.metrics.active.Set(1)
	defer t.metrics.standBy()
	g, ctx := errgroup.WithContext(ctx)
	t.spawn = func(job func(context.Context) error) { g.Go(func() error { return job(ctx) }) }
	t.spawn(t.start)
	return g.Wait()
}

// start finds where the last router stopped, and starts the term's jobs.
func (t *term) start(ctx context.Context) error {
	err := t.retry(ctx, "find the last routed event", func() error {
		last, err := t.b.Log.LastRouted(ctx)
		t.routes.queued.Store(last)
		t.routes.recorded.raise(last)
		return err
	})
	if err == nil {
		err = t.openRegions(ctx)
	}
	if err != nil {
		return err
	}
	stopped := make(chan struct{})
	t.spawn(func(ctx context.Context) error { return t.recordRoutes(ctx, stopped) })
	t.spawn(func(ctx context.Context) error {
		defer close(stopped)
		return t.b.Events.Follow(ctx, t.routes.queued.Load()+1, func(events []*model.Event) error { return t.route(ctx, events) })
	})
	t.spawn(func(ctx context.Context) error {
		return t.b.Inbox.Follow(ctx, func(arrivals []broker.Arrival) error { return t.admit(ctx, arrivals) })
	})
	t.spawn(func(ctx context.Context) error { return t.whenChanged(ctx, "replay", t.runJobs) })
	t.spawn(func(ctx context.Context) error {
		return t.whenChanged(ctx, "move or cancel a queue", newSettler(t).settleAll)
	})
	t.spawn(t.greet)
	t.spawn(t.watch)
	t.spawn(t.watchProgress)
	return nil
}

var errLapsed = errors.New("the router's lease has lapsed")

// retry repeats op, while the lease is held, until it succeeds or ctx ends.
func (t *term) retry(ctx context.Context, what string, op func() error) error {
	return retry.Do(ctx, t.cfg.Log, what, func() error {
		if !t.lease.Held() {
			return errLapsed
		}
		return op()
	})
}

// whenChanged calls work again at once if it says that there is more, and otherwise after each
// change to the registry, or a second.
func (t *term) whenChanged(ctx context.Context, what string, work func(context.Context) (more bool, err error)) error {
	for {
		changed, more := t.reg.Changed(), false
		err := t.retry(ctx, what, func() (err error) {
			more, err = work(ctx)
			return err
		})
		if err != nil {
			return err
		}
		if more && ctx.Err() == nil {
			continue
		}
		select {
		case <-changed:
		case <-time.After(time.Second):
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}
