// Package registry keeps what users configure: endpoints, event types, tokens, topics and jobs.
// The truth is one table in JetStream; each hub holds a copy in memory that follows it.
package registry

import (
	"context"
	"errors"
	"log/slog"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/outrider-webhooks/outrider/internal/broker"
	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/stream"
)

// ErrNotFound reports that there is no such record.
var ErrNotFound = errors.New("not found")

// Config holds the registry's settings.
type Config struct {
	// Master encrypts secrets with its first key, and decrypts them with any.
	Master Keyring
	// MaxEndpoints is the limit for each tenant, WebSub subscriptions aside. Default: 1,000.
	MaxEndpoints int
	Log          *slog.Logger
}

// Registry is one hub's view of the table. Reads come from memory and may be a moment behind
// another hub's write; Sync closes that gap. A write returns once this view shows it.
type Registry struct {
	b         *broker.Broker
	table     stream.Table
	cfg       Config
	settings  *Collection[Tenant]
	deletions *Collection[Deletion]
	regions   sync.Map       // regions that this process has set up
	admit     [64]sync.Mutex // by tenant: held from counting a tenant's endpoints to adding one
	// complete is set while Sync has nothing to ask: no other process can write, and each write of
	// this one waits until the view shows it. failed ends that, since a write that failed may yet be stored.
	complete, failed atomic.Bool

	mu        sync.RWMutex // guards the rest
	revision  uint64
	advanced  chan struct{} // closed, and replaced, when revision rises
	endpoints map[string]*model.Endpoint
	tenants   map[string]*tenant
	leaving   map[string]*model.Endpoint         // those being deleted or moved
	records   map[string]map[string]stream.Entry // everything else, by kind and key
}

// New returns an empty view. Run fills it.
func New(b *broker.Broker, cfg Config) (*Registry, error) {
	if len(cfg.Master) == 0 {
		return nil, errors.New("registry: a master key is required")
	}
	if cfg.MaxEndpoints == 0 {
		cfg.MaxEndpoints = 1000
	}
	if cfg.Log == nil {
		cfg.Log = slog.Default()
	}
	r := &Registry{
		b: b, table: b.Registry, cfg: cfg, advanced: make(chan struct{}),
		endpoints: map[string]*model.Endpoint{}, tenants: map[string]*tenant{}, leaving: map[string]*model.Endpoint{},
		records: map[string]map[string]stream.Entry{},
	}
	r.settings = NewCollection[Tenant](r, "tenant")
	r.deletions = NewCollection[Deletion](r, "deletion")
	return r, nil
}

// Run follows the table until ctx ends. It fails only on a record that it cannot read.
func (r *Registry) Run(ctx context.Context) error {
	err := r.table.Follow(ctx, r.apply)
	if ctx.Err() == nil {
		return err
	}
	return nil
}

func (r *Registry) apply(entries []stream.Entry) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, e := range entries {
		switch kind, rest, _ := strings.Cut(e.Key, "."); {
		case kind == endpointKind:
			if err := r.applyEndpoint(rest, e); err != nil {
				return err
			}
		case len(e.Value) == 0:
			delete(r.records[kind], e.Key)
		case r.records[kind] == nil:
			r.records[kind] = map[string]stream.Entry{e.Key: e}
		default:
			r.records[kind][e.Key] = e
		}
		r.revision = e.Revision
	}
	close(r.advanced)
	r.advanced = make(chan struct{})
	return nil
}

// Changed returns a channel that is closed at the next change to any record.
func (r *Registry) Changed() <-chan struct{} {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return r.advanced
}

// Sync returns once this view shows every write that had been confirmed when it was called.
func (r *Registry) Sync(ctx context.Context) error {
	if r.complete.Load() && !r.failed.Load() {
		return nil
	}
	revision, err := r.table.Revision(ctx)
	if err == nil {
		err = r.reach(ctx, revision)
	}
	r.complete.Store(err == nil && r.b.Exclusive())
	return err
}

func (r *Registry) reach(ctx context.Context, revision uint64) error {
	for {
		r.mu.RLock()
		reached, advanced := r.revision >= revision, r.advanced
		r.mu.RUnlock()
		if reached {
			return nil
		}
		select {
		case <-advanced:
		case <-time.After(20 * time.Second):
			return errors.New("the registry is not keeping up with NATS")
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// swap writes entries by compare-and-swap, and waits until this view shows them.
func (r *Registry) swap(ctx context.Context, entries ...stream.Entry) (uint64, error) {
	revision, err := r.table.Swap(ctx, entries...)
	if err == nil {
		err = r.reach(ctx, revision)
	}
	if err != nil {
		r.complete.Store(false)
	}
	if err != nil && !errors.Is(err, stream.ErrConflict) {
		r.failed.Store(true)
	}
	return revision, err
}

// retry repeats a read-change-write that lost a race.
func (r *Registry) retry(ctx context.Context, op func() error) error {
	for {
		if err := r.Sync(ctx); err != nil {
			return err
		}
		if err := op(); !errors.Is(err, stream.ErrConflict) {
			return err
		}
	}
}
