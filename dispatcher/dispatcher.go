// Package dispatcher sends a region's deliveries: it pulls, paces, signs, sends, decides and records.
//
// A Dispatcher owns shards through leases. Each endpoint with work in an owned shard has a lane,
// which holds all its pacing and ordering as local state. A lane's session is one life of the
// endpoint's consumer. Results go through one recorder, and a delivery leaves its queue only once
// its result is stored.
package dispatcher

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"go.opentelemetry.io/otel/trace"
	"golang.org/x/time/rate"

	"github.com/outrider-webhooks/outrider/dispatcher/internal/send"
	"github.com/outrider-webhooks/outrider/egress"
	"github.com/outrider-webhooks/outrider/internal/broker"
	"github.com/outrider-webhooks/outrider/internal/lease"
	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/registry"
	"github.com/outrider-webhooks/outrider/internal/retry"
	"github.com/outrider-webhooks/outrider/internal/stream"
)

// Config holds a dispatcher's settings. Keys, Policy and Dialer are required.
type Config struct {
	// Region is whose endpoints to send to. Default: "default".
	Region string
	// Keys are the region's keys.
	Keys   registry.Keyring
	Policy *egress.Policy
	Dialer *egress.Dialer

	// ID names this dispatcher among its region's. One that restarts under its old id gets its
	// shards back at once. Default: a new id.
	ID string
	// Journal is the file for results that cannot reach the hub. Default: memory only, so a stop
	// during an outage repeats those requests.
	Journal string

	// MaxInFlight bounds requests, and so sockets. Each 64 KiB of a body counts as one more. Default: 4,096.
	MaxInFlight int
	// MaxPrefetch bounds the bytes of events that are pulled and not yet being sent. Default: 64 MiB.
	MaxPrefetch int64
	// MaxResponse is how much of an answer's body is read. Default: 64 KiB.
	MaxResponse int64
	// ConsumerRate is the most consumers to create in a second. Default: 2,000.
	ConsumerRate int
	// ConsumerIdle is how long an unused consumer is kept. Default: 1 minute.
	ConsumerIdle time.Duration
	// Sweep is how often the queues are checked for work whose hint was lost. Default: 10 seconds.
	Sweep time.Duration
	// FirstProbe is how long a newly suspended endpoint rests. Default: 30 seconds.
	FirstProbe time.Duration
	// Expiry is how long a delivery may be held before it is dead. Default: 7 days.
	Expiry time.Duration
	// DrainTimeout is how long a stop waits for requests in flight. Default: 15 seconds.
	DrainTimeout time.Duration

	// UserAgent defaults to "Outrider".
	UserAgent string
	// LogSuccesses is the share of successful attempts that are logged, from 0 to 1. Failures always are.
	LogSuccesses float64
	Log          *slog.Logger
	Metrics      prometheus.Registerer
	// Tracer, if set, gets a span for each attempt.
	Tracer trace.Tracer
}

// Dispatcher sends the deliveries of the shards that it owns.
type Dispatcher struct {
	b        *broker.Broker
	cfg      Config
	group    *lease.Group
	client   *send.Client
	capacity *capacity
	recorder *recorder
	meter    *meter

	creating   chan struct{} // bounds concurrent changes to consumers
	createRate *rate.Limiter
	calls      chan struct{} // bounds concurrent pings and fetches
	pings      pings
	prefetched atomic.Int64 // bytes
	setUp      atomic.Bool  // the hub has prepared the region

	// sending ends when a stop has waited long enough for requests, and storing a little later.
	sending, storing context.Context

	shards [model.Shards]atomic.Pointer[shard]
	freed  freedSet
}

// New checks cfg and starts nothing.
func New(b *broker.Broker, cfg Config) (*Dispatcher, error) {
	cfg.Region = cmp.Or(cfg.Region, model.DefaultRegion)
	if err := model.CheckRegion(cfg.Region); err != nil {
		return nil, err
	}
	if len(cfg.Keys) == 0 || cfg.Policy == nil || cfg.Dialer == nil {
		return nil, errors.New("dispatcher: Keys, Policy and Dialer are required")
	}
	cfg.ID = cmp.Or(cfg.ID, model.NewID(""))
	cfg.MaxInFlight = cmp.Or(cfg.MaxInFlight, 4096)
	cfg.MaxPrefetch = cmp.Or(cfg.MaxPrefetch, 64<<20)
	cfg.MaxResponse = cmp.Or(cfg.MaxResponse, 64<<10)
	cfg.ConsumerRate = cmp.Or(cfg.ConsumerRate, 2000)
	cfg.ConsumerIdle = cmp.Or(cfg.ConsumerIdle, time.Minute)
	cfg.Sweep = cmp.Or(cfg.Sweep, 10*time.Second)
	cfg.FirstProbe = cmp.Or(cfg.FirstProbe, 30*time.Second)
	cfg.Expiry = cmp.Or(cfg.Expiry, 7*24*time.Hour)
	cfg.DrainTimeout = cmp.Or(cfg.DrainTimeout, 15*time.Second)
	cfg.UserAgent = cmp.Or(cfg.UserAgent, "Outrider")
	cfg.Log = cmp.Or(cfg.Log, slog.Default())
	switch {
	case cfg.MaxInFlight < 4:
		return nil, errors.New("the limit on requests in flight must be at least 4, to leave room for endpoints that answer")
	case cfg.ConsumerRate < 0:
		return nil, errors.New("the rate of creating consumers must be above 0")
	case cfg.LogSuccesses < 0 || cfg.LogSuccesses > 1:
		return nil, errors.New("the share of successes to log must be from 0 to 1")
	}
	d := &Dispatcher{
		b: b, cfg: cfg, group: b.Dispatchers(cfg.Region, cfg.ID), capacity: newCapacity(cfg.MaxInFlight), meter: newMeter(cfg),
		client: send.NewClient(send.Config{
			Policy: cfg.Policy, Dialer: cfg.Dialer, UserAgent: cfg.UserAgent, MaxResponse: cfg.MaxResponse, MaxIdle: cfg.MaxInFlight / 2,
		}),
		creating: make(chan struct{}, b.Queues.ConsumerChanges()), createRate: rate.NewLimiter(rate.Limit(cfg.ConsumerRate), cfg.ConsumerRate),
		calls: make(chan struct{}, maxCalls),
	}
	d.recorder = &recorder{d: d, wake: make(chan struct{}, 1), urge: make(chan struct{}, 1)}
	return d, nil
}

// Ready returns nil if the dispatcher can work, and otherwise says what it is waiting for.
func (d *Dispatcher) Ready(ctx context.Context) error {
	if err := d.b.Connected(); err != nil {
		return err
	}
	if !d.setUp.Load() {
		return fmt.Errorf("waiting for a hub to set up region %s", d.cfg.Region)
	}
	if !d.group.Live() {
		return errors.New("waiting for JetStream to renew the shard leases")
	}
	return d.cfg.Dialer.Ready(ctx)
}

// Run sends until ctx ends. It then starts nothing more, hands its shards over, and gives the
// requests in flight Config.DrainTimeout to finish. Those it has to cut off are not attempts.
func (d *Dispatcher) Run(ctx context.Context) error {
	var err error
	if d.recorder.journal, err = openJournal(d.cfg.Journal); err != nil {
		return err
	}
	defer d.recorder.journal.close(d.cfg.Log)

	var stopSending, stopStoring context.CancelFunc
	d.sending, stopSending = outlive(ctx, d.cfg.DrainTimeout)
	defer stopSending()
	d.storing, stopStoring = outlive(d.sending, 3*time.Second)
	var background sync.WaitGroup
	defer background.Wait()
	defer stopStoring()

	if err := d.start(ctx); err != nil {
		if ctx.Err() != nil {
			return nil
		}
		return err
	}
	stopHints, err := d.b.Control.OnHints(d.cfg.Region, d.hinted)
	if err != nil {
		return err
	}
	defer stopHints()
	background.Go(func() { d.recorder.run(d.storing) })
	background.Go(func() { d.client.Run(d.storing) })
	background.Go(func() { d.sweep(d.storing) })
	return d.group.Run(ctx, d.own)
}

// outlive returns a context that ends a while after parent.
func outlive(parent context.Context, by time.Duration) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancel(context.WithoutCancel(parent))
	stop := context.AfterFunc(parent, func() {
		retry.Sleep(ctx, by)
		cancel()
	})
	return ctx, func() { stop(); cancel() }
}

// start waits for the region to exist, checks the key, and hands in the journal. That comes
// before any lease, so that nothing in the journal is sent again.
func (d *Dispatcher) start(ctx context.Context) error {
	var keyID string
	err := retry.Do(ctx, d.cfg.Log, "join region "+d.cfg.Region, func() (err error) {
		for range 10 {
			if keyID, err = d.b.State.SealKey(ctx, d.cfg.Region); !errors.Is(err, stream.ErrNotFound) {
				return err
			}
			if err := d.b.Control.Hello(d.cfg.Region); err != nil {
				return err
			}
			retry.Sleep(ctx, 100*time.Millisecond)
		}
		return errors.New("no hub has set it up yet")
	})
	if err != nil {
		return err
	}
	if _, ok := d.cfg.Keys.Find(keyID); !ok {
		return fmt.Errorf("the secrets of region %s are %w than this region key; get the right one on a hub with: outrider region-key %[1]s",
			d.cfg.Region, registry.ErrWrongKey)
	}
	d.setUp.Store(true)
	return d.recorder.handIn(ctx)
}
