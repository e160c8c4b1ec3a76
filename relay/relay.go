// Package relay moves committed rows from an outbox table into JetStream. A row leaves the table only
// after JetStream has confirmed it, and the rows of a key are stored in order.
//
// A [Relay] does the moving. An [Admin] creates the tables and tends the rows that were rejected.
// Services add rows with a plain INSERT, or with the package relay/outbox.
package relay

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"golang.org/x/sync/errgroup"

	"github.com/outrider-webhooks/outrider/envelope"
	"github.com/outrider-webhooks/outrider/internal/broker"
	"github.com/outrider-webhooks/outrider/internal/retry"
	"github.com/outrider-webhooks/outrider/relay/internal/store"
)

// Config describes a relay of one outbox.
type Config struct {
	Outbox Outbox
	// PollInterval is the time between polls while the table is empty. Default: 100 ms.
	PollInterval time.Duration
	// Lease is how long the other relays of a table wait for one that has gone silent. Default: 3 s.
	Lease time.Duration
	// Limits bounds an event. A row past them is rejected.
	Limits envelope.Limits
	// Validate, if set, checks each event. An *envelope.Error rejects its row; after any other
	// error the row is tried again. It is called from several goroutines.
	Validate func(*envelope.Event) error
	// NATSDomain is the hub's JetStream domain, which [Connect] needs behind a leaf node.
	NATSDomain string
	// Log defaults to slog.Default.
	Log *slog.Logger
	// Metrics, if set, receives the outrider_outbox_* metrics. Relays of different outboxes can share one.
	Metrics prometheus.Registerer
}

// Relay relays one outbox. Of the relays of a table one is active, and the others stand by.
type Relay struct {
	broker  *broker.Broker
	cfg     Config
	db      *database
	log     *slog.Logger
	metrics *metrics
	process string // in reports
	holder  string // of the lease
	// ownsBroker is set if Run is to close the broker.
	ownsBroker bool

	table  atomic.Pointer[store.Table] // as last inspected
	active atomic.Bool

	mu      sync.Mutex // guards the rest
	trouble error      // what keeps the relay from working
	said    string     // the trouble last logged
	saidAt  time.Time
}

var (
	errStarting = errors.New("starting")
	errStandby  = errors.New("another relay is active")
)

const (
	// drainTime is how long rows already read get to finish once reading has stopped.
	drainTime = 5 * time.Second
	// probation is how long a relay that failed while active must run before it counts as healthy again.
	probation = 2 * time.Second
)

// New is for Outrider's own commands; other programs call [Connect]. It checks cfg, and connects to nothing.
func New(b *broker.Broker, cfg Config) (*Relay, error) {
	cfg.PollInterval = cmp.Or(cfg.PollInterval, 100*time.Millisecond)
	cfg.Lease = cmp.Or(cfg.Lease, 3*time.Second)
	if cfg.Limits.MaxBytes <= 0 {
		cfg.Limits.MaxBytes = envelope.DefaultMaxBytes
	}
	if cfg.PollInterval < time.Millisecond {
		return nil, fmt.Errorf("the outbox poll interval is %s; make it 1ms or more", cfg.PollInterval)
	}
	if cfg.Lease < 100*time.Millisecond || cfg.Lease > store.MaxLease {
		return nil, fmt.Errorf("the outbox lease is %s; make it between 100ms and %s", cfg.Lease, store.MaxLease)
	}
	db, err := open(cfg.Outbox)
	if err != nil {
		return nil, err
	}
	host, _ := os.Hostname() // only a label
	r := &Relay{
		broker: b, cfg: cfg, db: db, trouble: errStarting,
		log:     cmp.Or(cfg.Log, slog.Default()).With("outbox", db.name),
		process: fmt.Sprintf("%s/%d", host, os.Getpid()),
	}
	r.holder = r.process + "/" + rand.Text()[:6]
	r.metrics, err = newMetrics(cfg.Metrics, db.name)
	if err != nil {
		return nil, errors.Join(err, db.store.Close())
	}
	return r, nil
}

// Ready returns nil if the relay is active or standing by, and otherwise says what it is waiting for.
func (r *Relay) Ready(context.Context) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.trouble
}

// Run relays until ctx ends, waiting out any failure. It then finishes the rows it has read, hands
// over to the next relay and closes its connections. Call it once.
func (r *Relay) Run(ctx context.Context) error {
	var reporting sync.WaitGroup
	reporting.Go(func() { r.report(ctx) })

	const shortest, longest = 50 * time.Millisecond, time.Second
	var doubt, pause time.Duration
	for retry.Sleep(ctx, pause) {
		began := time.Now()
		table, err := r.claim(ctx)
		if err == nil {
			err, doubt = r.lead(ctx, table, doubt), probation
		}
		switch {
		case ctx.Err() != nil:
		case errors.Is(err, errStandby):
			r.setTrouble(nil)
			pause, doubt = r.cfg.Lease/6, 0
		default:
			r.metrics.failures.Inc()
			r.setTrouble(err)
			r.db.store.Disconnect()
			pause = min(max(2*pause, shortest), longest)
			if time.Since(began) > store.Timeout {
				pause = shortest
			}
		}
	}
	reporting.Wait()
	if r.ownsBroker {
		r.broker.Close()
	}
	return r.db.store.Close()
}

// claim returns the table once this relay may work on it. A relay that cannot reach NATS leaves the
// lease to one that can.
func (r *Relay) claim(ctx context.Context) (*store.Table, error) {
	table, err := r.db.inspect(ctx, r.cfg.Limits.MaxBytes)
	if err != nil {
		return nil, err
	}
	r.table.Store(table)
	if err := r.broker.Events.Ready(ctx); err != nil {
		return nil, notStored(err)
	}
	return table, r.renew(ctx)
}

func (r *Relay) renew(ctx context.Context) error {
	held, err := r.db.backend.Lead(ctx, r.holder, r.cfg.Lease)
	if err == nil && !held {
		return errStandby
	}
	return err
}

// notStored marks a failure of NATS, so that it is not taken for one of the database.
func notStored(err error) error { return store.WithHint(err, "rows wait in the outbox meanwhile") }

// recheckEvery is how soon a migration that changes the table is noticed.
const recheckEvery = 5 * time.Second

// lead relays until something fails, the lease is lost or ctx ends, and gives up the lease.
func (r *Relay) lead(ctx context.Context, table *store.Table, doubt time.Duration) error {
	defer r.resign(ctx)
	if err := table.CheckRemove(ctx); err != nil {
		return err
	}
	r.active.Store(true)
	defer r.active.Store(false)

	group, ctx := errgroup.WithContext(ctx)
	started := func() {
		group.Go(func() error {
			if retry.Sleep(ctx, doubt) {
				r.setTrouble(nil)
				r.log.Info("relaying", "mode", r.db.mode)
			}
			return nil
		})
	}
	group.Go(func() error { return repeat(ctx, r.cfg.Lease/3, r.renew) })
	group.Go(func() error { return repeat(ctx, time.Second, r.retryRequeued) })
	group.Go(func() error {
		return repeat(ctx, recheckEvery, func(ctx context.Context) error {
			if err := table.CheckUnchanged(ctx); err != nil {
				return err
			}
			return r.db.backend.Check(ctx, table)
		})
	})
	group.Go(func() error { return r.pipe(ctx, table, started) })
	err := group.Wait()
	if errors.Is(err, errStandby) {
		r.log.Info("standing by: another relay has taken over")
	}
	return err
}

func (r *Relay) resign(ctx context.Context) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), time.Second)
	defer cancel()
	if err := r.db.backend.Resign(ctx, r.holder); err != nil {
		r.log.Debug("the lease is left to lapse", "error", err)
	}
}

// read feeds sink with rows until ctx ends or something fails. It calls started once no row that
// commits can be missed.
func (r *Relay) read(ctx context.Context, table *store.Table, sink store.Sink, started func()) error {
	if r.db.mode == WAL {
		return r.db.postgres.Tail(ctx, table, sink, started, r.log)
	}
	started()
	if r.db.mode == Notify {
		return r.db.postgres.Listen(ctx, table, sink, r.cfg.PollInterval)
	}
	return table.Poll(ctx, sink, r.cfg.PollInterval, nil)
}

func repeat(ctx context.Context, pause time.Duration, do func(context.Context) error) error {
	for retry.Sleep(ctx, pause) {
		if err := do(ctx); err != nil {
			return err
		}
	}
	return ctx.Err()
}

// setTrouble records what is wrong, or nil. It logs a new fault, and a lasting one once a minute.
func (r *Relay) setTrouble(err error) {
	err = r.db.store.Explain(err)
	r.mu.Lock()
	defer r.mu.Unlock()
	r.trouble = err
	if err == nil {
		r.said = ""
		return
	}
	quiet := time.Minute
	if r.said != err.Error() {
		quiet = 3 * time.Second // some errors differ each time, by a port or a process id
	}
	if time.Since(r.saidAt) > quiet {
		r.log.Warn("cannot relay; still trying", "error", err)
		r.said, r.saidAt = err.Error(), time.Now()
	}
}
