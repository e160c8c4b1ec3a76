// Package dispatcher sends a region's deliveries: it reads, paces, signs, sends, decides and records.
//
// A Dispatcher owns lanes through leases, and reads first attempts from them. Each endpoint with
// work has a sender, which holds all its pacing and ordering as local state. A delivery that
// cannot be finished soon moves to its endpoint's own queue, which the sender reads through a
// consumer of its own. Results go through one recorder, and a delivery is done only once its
// result is stored. sender.deliver tells the life of one delivery.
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
	// lanes back at once. Default: a new id.
	ID string
	// Journal is the file for results that cannot reach the hub. Default: memory only, so a stop
	// during an outage repeats those requests.
	Journal string

	// MaxInFlight bounds requests, and so sockets. Each 64 KiB of a body counts as one more. Default: 4,096.
	MaxInFlight int
	// MaxPrefetch bounds the bytes of events that are read and not yet being sent. Default: 64 MiB.
	MaxPrefetch int64
	// MaxResponse is how much of an answer's body is read. Default: 64 KiB.
	MaxResponse int64
	// ConsumerRate is the most consumers to create in a second. Default: 2,000.
	ConsumerRate int
	// ConsumerIdle is how long an idle endpoint's state is kept, and its consumer at most. Default: 1 minute.
	ConsumerIdle time.Duration
	// Sweep is how often the own queues are checked for work that no notice announced. Default: 10 seconds.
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
	// NATSDomain is the hub's JetStream domain, which [Connect] needs behind a leaf node.
	NATSDomain string

	// ownsBroker is set if Run is to close the broker.
	ownsBroker bool
}

// Dispatcher sends the deliveries of the lanes that it owns.
type Dispatcher struct {
	b         *broker.Broker
	cfg       Config
	group     *lease.Group
	client    *send.Client
	capacity  *capacity
	starter   *starter
	directory *directory
	recorder  *recorder
	movers    [broker.QueueStreams]*mover
	ledger    ledger
	reads     readReports
	meter     *meter

	// creating bounds concurrent changes to consumers, and reading the reads of stored state.
	creating, reading limiter
	createRate        *rate.Limiter
	calls             chan struct{} // bounds concurrent pings and fetches
	pings             pings
	prefetched        atomic.Int64 // bytes
	window            atomic.Int64 // see recordWindow
	setUp             atomic.Bool  // the hub has prepared the region
	hasEndpoints      atomic.Bool  // the region's endpoints have been read
	laneFault         atomic.Pointer[laneFault]

	// sending ends when a stop has waited long enough for requests, and storing a little later.
	sending, storing context.Context

	lanes [model.Lanes]atomic.Pointer[lane]
	freed freedSet
}

// laneFault is why a lane could not be read, and when.
type laneFault struct {
	err error
	at  time.Time
}

// limiter bounds how many calls of do run at once.
type limiter chan struct{}

func (l limiter) do(ctx context.Context, op func() error) error {
	select {
	case l <- struct{}{}:
		defer func() { <-l }()
		return op()
	case <-ctx.Done():
		return ctx.Err()
	}
}

// New is for Outrider's own commands; other programs call [Connect]. It checks cfg, and starts nothing.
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
		directory: newDirectory(), starter: newStarter(), createRate: rate.NewLimiter(rate.Limit(cfg.ConsumerRate), cfg.ConsumerRate),
		calls: make(chan struct{}, maxCalls),
	}
	d.reads.wake = make(chan struct{}, 1)
	d.recorder = newRecorder(d)
	for i := range d.movers {
		d.movers[i] = newMover(d, i)
	}
	return d, nil
}

// Ready returns nil if the dispatcher can work, and otherwise says what it is waiting for.
func (d *Dispatcher) Ready(ctx context.Context) error {
	if err := d.b.Connected(); err != nil {
		return err
	}
	if !d.setUp.Load() {
		return fmt.Errorf("waiting for a hub to set up region %s, or to upgrade it from an earlier release", d.cfg.Region)
	}
	if !d.hasEndpoints.Load() {
		return fmt.Errorf("waiting to read the region's streams; %s", d.permissionsHint())
	}
	if !d.group.Live() {
		return errors.New("waiting for JetStream to renew the leases")
	}
	if f := d.laneFault.Load(); f != nil && time.Since(f.at) < 5*time.Second {
		return fmt.Errorf("cannot read a lane: %w", f.err)
	}
	return d.cfg.Dialer.Ready(ctx)
}

// Run sends until ctx ends. It then starts nothing more, hands its lanes over, and gives the
// requests in flight Config.DrainTimeout to finish. Those it has to cut off are not attempts.
func (d *Dispatcher) Run(ctx context.Context) error {
	if d.cfg.ownsBroker {
		defer d.b.Close()
	}
	var err error
	if d.recorder.journal, err = openJournal(d.cfg.Journal); err != nil {
		return err
	}
	defer d.recorder.journal.close(d.cfg.Log)

	running, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	var stopSending, stopStoring context.CancelFunc
	d.sending, stopSending = outlive(running, d.cfg.DrainTimeout)
	defer stopSending()
	d.storing, stopStoring = outlive(d.sending, 3*time.Second)
	var background sync.WaitGroup
	defer background.Wait()
	defer stopStoring()

	err = d.start(running)
	if err == nil {
		background.Go(func() { fail(d.followEndpoints(d.storing)) })
		err = d.awaitDirectory(running)
	}
	if err == nil {
		err = d.serve(running, &background)
	}
	if ctx.Err() != nil {
		return nil
	}
	return cmp.Or(context.Cause(running), err)
}

func (d *Dispatcher) serve(ctx context.Context, background *sync.WaitGroup) error {
	d.measureDistance()
	d.creating = make(limiter, d.b.Queues.ConsumerChanges())
	d.reading = make(limiter, d.recordWindow())
	stop, err := d.b.Control.OnFreed(d.cfg.Region, d.freedElsewhere)
	if err != nil {
		return err
	}
	defer stop()
	background.Go(func() {
		// It fails only when ctx ends.
		_ = retry.Do(ctx, d.meter.quiet, "report the expiry", func() error { return d.b.State.SetExpiry(ctx, d.cfg.Region, d.cfg.Expiry) })
	})
	background.Go(func() { d.recorder.run(d.storing) })
	background.Go(func() { d.client.Run(d.storing) })
	background.Go(func() { d.starter.run(d.storing) })
	background.Go(func() { d.reportReads(d.storing) })
	background.Go(func() { d.sweep(d.storing) })
	for _, m := range d.movers {
		background.Go(func() { m.run(d.storing) })
	}
	return d.group.Run(ctx, d.own)
}

// awaitDirectory returns once the dispatcher has the endpoints that its region had at the call.
func (d *Dispatcher) awaitDirectory(ctx context.Context) error {
	var position uint64
	err := retry.Do(ctx, d.cfg.Log, "read the region's endpoints", func() (err error) {
		position, err = d.b.Endpoints.Position(ctx, d.cfg.Region)
		if err != nil {
			return fmt.Errorf("%w; %s", err, d.permissionsHint())
		}
		return nil
	})
	for err == nil && !d.directory.hasReached(position) {
		retry.Sleep(ctx, 5*time.Millisecond)
		err = ctx.Err()
	}
	d.hasEndpoints.Store(err == nil)
	return err
}

// permissionsHint names the usual reason why a region that is open cannot be read. NATS does not
// answer a request that the user's permissions forbid.
func (d *Dispatcher) permissionsHint() string {
	return "if the NATS user's permissions are from an earlier release, write them again with: outrider permissions region " + d.cfg.Region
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

// start waits for a hub to open the region, checks the key, and replays the journal. That comes
// before any lease, so that nothing in the journal is sent again.
func (d *Dispatcher) start(ctx context.Context) error {
	var (
		keyID string
		fatal error
	)
	err := retry.Do(ctx, d.cfg.Log, "join region "+d.cfg.Region, func() (err error) {
		keyID, err = d.join(ctx)
		if errors.Is(err, model.ErrNewerFormat) {
			fatal, err = err, nil
		}
		return err
	})
	if err := cmp.Or(err, fatal); err != nil {
		return err
	}
	if _, ok := d.cfg.Keys.Find(keyID); !ok {
		return fmt.Errorf("the secrets of region %s are %w than this region key; get the right one on a hub with: outrider region-key %[1]s",
			d.cfg.Region, registry.ErrWrongKey)
	}
	d.setUp.Store(true)
	return d.recorder.replayJournal(ctx)
}

// join asks for the region to be opened, for about a second, and returns the id of its key.
func (d *Dispatcher) join(ctx context.Context) (keyID string, err error) {
	for range 20 {
		open, err := d.b.State.IsOpen(ctx, d.cfg.Region)
		if err != nil {
			return "", err
		}
		if open {
			return d.b.State.SealKey(ctx, d.cfg.Region)
		}
		if err := d.b.Control.Hello(d.cfg.Region); err != nil {
			return "", err
		}
		retry.Sleep(ctx, 50*time.Millisecond)
	}
	return "", errors.New("no hub of this release has set it up yet, or one is still upgrading its queues")
}
