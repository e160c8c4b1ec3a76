package service

import (
	"context"
	"sync"
	"time"

	"github.com/outrider-webhooks/outrider/internal/registry"
)

// sharedSync lets concurrent callers share one sync of the registry. Every unknown token needs a
// sync, so this keeps a flood of them down to one request to NATS every syncPause.
type sharedSync struct {
	mu   sync.Mutex // guards the rest
	last time.Time
	next *pendingSync // the sync that new callers join; it has not begun
}

type pendingSync struct {
	done chan struct{} // closed once err is set
	err  error
}

const syncPause = 50 * time.Millisecond

// wait returns after a Sync that began after it was called.
func (g *sharedSync) wait(ctx context.Context, r *registry.Registry) error {
	g.mu.Lock()
	if g.next == nil {
		pending := &pendingSync{done: make(chan struct{})}
		g.next = pending
		time.AfterFunc(syncPause-min(time.Since(g.last), syncPause), func() {
			g.mu.Lock()
			g.next = nil
			g.last = time.Now()
			g.mu.Unlock()
			ctx, cancel := context.WithTimeout(context.Background(), 5*time.Second)
			defer cancel()
			pending.err = r.Sync(ctx)
			close(pending.done)
		})
	}
	pending := g.next
	g.mu.Unlock()
	select {
	case <-pending.done:
		return pending.err
	case <-ctx.Done():
		return ctx.Err()
	}
}
