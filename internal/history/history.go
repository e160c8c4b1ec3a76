// Package history is each hub's searchable index of events, deliveries and attempts. It is built from the
// Routes and Attempts streams and holds nothing else, so any damage to its files is repaired by rebuilding
// them.
//
// Events are kept in order of sequence: 64 to a block, which is the unit of reading and writing,
// and 4,096 blocks to a span, which is one bbolt file. Postings (which blocks have this id, type or
// endpoint) and marks (whose deliveries in this block have that status) narrow a search to a few
// blocks. The catalog, one more file, lists the spans and says how far the streams have been read.
//
// Applying a record twice changes nothing, and the catalog is written last. So after a crash it is
// enough to read on from where the catalog says.
package history

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/outrider-webhooks/outrider/internal/broker"
	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/retry"
	"github.com/outrider-webhooks/outrider/internal/stream"
)

// buildTimeout is how long a query waits for an index that is being opened or built.
const buildTimeout = 5 * time.Second

// Deps are the parts of the broker that the index reads. It writes to none of them.
type Deps struct {
	// Events tells how far the router has to go.
	Events *broker.Events
	// Routing tells how far the routers are.
	Routing broker.Routing
	// Log gives the records that are indexed, and Routes and Attempts are the streams that hold them.
	Log              broker.Log
	Routes, Attempts stream.Stream
	// Dropped returns a channel that is closed the next time the connection drops.
	Dropped func() <-chan struct{}
}

// DepsFrom picks the index's handles from a broker.
func DepsFrom(b *broker.Broker) Deps {
	return Deps{
		Events:   b.Events,
		Log:      b.Log,
		Routing:  b.Routing,
		Routes:   b.Stream(broker.RoutesStream),
		Attempts: b.Stream(broker.AttemptsStream),
		Dropped:  b.Dropped,
	}
}

// streams returns the indexed streams, in the order of the constants routes and attempts.
func (d Deps) streams() [2]stream.Stream {
	return [2]stream.Stream{routes: d.Routes, attempts: d.Attempts}
}

// Config says where the index lives and how far back it goes.
type Config struct {
	// Dir holds the index and nothing else. It is created if need be, and one process uses it.
	Dir string
	// Retention counts from an event's acceptance. Default: broker.DefaultAttemptRetention.
	Retention time.Duration
	// DeletedThrough, if set, returns the sequence up to which a tenant's events belong to a deleted
	// tenant of that name, or 0. Queries leave those out.
	DeletedThrough func(tenant string) uint64
	// Log defaults to slog.Default.
	Log *slog.Logger
	// Metrics may be nil.
	Metrics prometheus.Registerer
}

// History is one hub's index. It is safe for concurrent use.
type History struct {
	deps    Deps
	cfg     Config
	now     func() time.Time
	files   files
	metrics metrics

	wake    chan struct{} // tells the indexer to look at syncing, suspect and damage
	syncing atomic.Int32  // calls of Sync that are waiting
	suspect atomic.Bool   // a stream seems not to be the one that was indexed

	mu      sync.Mutex    // guards the rest
	catalog *catalog      // as last stored; nil while there is none to trust
	damage  error         // why the index must be built again
	trouble error         // why indexing is not going on
	changed chan struct{} // closed, and replaced, when any of these changes
}

var errNotRunning = errors.New("the indexer is not running")

// New checks cfg and starts nothing.
func New(deps Deps, cfg Config) (*History, error) {
	switch {
	case deps.Events == nil || deps.Dropped == nil:
		return nil, errors.New("history: the broker's handles are required")
	case cfg.Dir == "":
		return nil, errors.New("history: a directory for the index is required")
	case cfg.Retention < 0:
		return nil, fmt.Errorf("history: the retention is %s; it must be positive", cfg.Retention)
	}
	cfg.Retention = cmp.Or(cfg.Retention, broker.DefaultAttemptRetention)
	cfg.Log = cmp.Or(cfg.Log, slog.Default())
	m, err := newMetrics(cfg.Metrics)
	if err != nil {
		return nil, fmt.Errorf("history: %w", err)
	}
	return &History{deps: deps, cfg: cfg, now: time.Now, files: files{dir: cfg.Dir}, metrics: m,
		wake: make(chan struct{}, 1), trouble: errNotRunning, changed: make(chan struct{})}, nil
}

// Ready returns nil if the index is complete and is following the streams, and otherwise says
// what is in the way.
func (h *History) Ready(context.Context) error {
	h.mu.Lock()
	defer h.mu.Unlock()
	c := h.catalog
	switch {
	case h.trouble != nil:
		return fmt.Errorf("%w: %w", ErrUnavailable, h.trouble)
	case c == nil:
		return fmt.Errorf("%w: it is about to be built from the streams", ErrUnavailable)
	case !c.Complete:
		return fmt.Errorf("%w: it is being built from the streams, and has read %d of %d messages",
			ErrUnavailable, c.Streams[routes].Seq+c.Streams[attempts].Seq, c.Streams[routes].End+c.Streams[attempts].End)
	}
	return nil
}

// Sync returns once the index holds what the streams held at the call. While it waits, the
// indexer writes without its usual delay.
func (h *History) Sync(ctx context.Context) error {
	// The catalog is read before the streams are measured, so that it is never ahead of those
	// measurements.
	before, _ := h.current()
	ends, err := h.streamSpans(ctx)
	if err != nil {
		return err
	}
	stale := ""
	if before != nil && before.follows(ends) != nil {
		stale = before.ID
		h.suspect.Store(true)
	}
	h.syncing.Add(1)
	defer h.syncing.Add(-1)
	_, err = h.await(ctx, func(c *catalog) bool {
		if c.ID != stale && c.Streams[routes].holds(ends[routes]) && c.Streams[attempts].holds(ends[attempts]) {
			return true
		}
		h.poke()
		return false
	})
	return err
}

// Freshen lets the index catch up with the events accepted so far. It waits at most timeout for the
// router, and as long again for the indexer. It then gives up, because slightly stale results are better
// than a slow query.
func (h *History) Freshen(ctx context.Context, timeout time.Duration) {
	routing, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	span, err := h.deps.Events.Span(routing)
	for pause := time.Millisecond; err == nil; pause = min(2*pause, 50*time.Millisecond) {
		var record broker.StoredRouting
		record, err = h.deps.Routing.Get(routing)
		if record.Through(model.AllShares) >= span.Last && !hasBriefLag(record.Behind, span.Last) || !retry.Sleep(routing, pause) {
			break
		}
	}
	indexing, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	_ = h.Sync(indexing) // the query that follows reports an index that cannot be used
}

// hasBriefLag reports whether an event up to a sequence only waits for its tenant's next turn.
// A tenant that is really behind is not waited for, since that would slow everybody's queries.
func hasBriefLag(lags []model.Lag, through uint64) bool {
	now := time.Now()
	return slices.ContainsFunc(lags, func(lag model.Lag) bool { return lag.From <= through && !lag.Noticeable(now) })
}

func (h *History) streamSpans(ctx context.Context) (spans [2]stream.Span, err error) {
	for i, s := range h.deps.streams() {
		spans[i], err = s.Span(ctx)
		if err != nil {
			return spans, fmt.Errorf("ask for the end of %s: %w", streamNames[i], err)
		}
	}
	return spans, nil
}

func (h *History) poke() {
	select {
	case h.wake <- struct{}{}:
	default:
	}
}

func (h *History) current() (*catalog, <-chan struct{}) {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.catalog, h.changed
}

// update runs change under the lock and wakes those who wait. A damaged index is never shown.
func (h *History) update(change func()) {
	h.mu.Lock()
	defer h.mu.Unlock()
	change()
	if h.damage != nil {
		h.catalog = nil
	}
	close(h.changed)
	h.changed = make(chan struct{})
}

func (h *History) damaged() error {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.damage
}

// await waits for a complete index for which enough returns true. Queries never see a partly built index,
// which would lack accepted events and show delivered ones as pending.
func (h *History) await(ctx context.Context, enough func(*catalog) bool) (*catalog, error) {
	for {
		c, changed := h.current()
		if c != nil && c.Complete && enough(c) {
			return c, nil
		}
		select {
		case <-changed:
		case <-ctx.Done():
			why := cmp.Or(h.Ready(ctx), fmt.Errorf("%w: it is behind the streams", ErrUnavailable))
			return nil, fmt.Errorf("%w (%w)", why, ctx.Err())
		}
	}
}

// read runs a query. If that meets damage, the index is built again and the query starts over.
func (h *History) read(ctx context.Context, query func(*catalog) error) error {
	timeout, cancel := context.WithTimeout(ctx, buildTimeout)
	defer cancel()
	for {
		c, err := h.await(timeout, func(*catalog) bool { return true })
		if err != nil {
			return err
		}
		err = query(c)
		var bad *spanError
		if !errors.As(err, &bad) {
			return err
		}
		if !errors.Is(err, errDamaged) {
			return fmt.Errorf("%w: %w", ErrUnavailable, err)
		}
		h.update(func() {
			if now := h.catalog; now != nil && now.ID == c.ID {
				// A span that is no longer listed expired during the query, which is no damage.
				if _, kept := now.span(bad.number); kept {
					h.damage = err
				}
			}
		})
		h.poke()
	}
}

// Retention is how long the index keeps an event.
func (h *History) Retention() time.Duration { return h.cfg.Retention }

// cutoff is the time, in microseconds, before which events have expired.
func (h *History) cutoff() int64 { return h.now().Add(-h.cfg.Retention).UnixMicro() }
