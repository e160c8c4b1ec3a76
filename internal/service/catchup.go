package service

import (
	"context"
	"sync"
	"time"

	"github.com/outrider-webhooks/outrider/internal/registry"
)

// sharedSync lets any number of callers with unknown tokens cost NATS one request each syncPause.
type sharedSync struct {
	mu   sync.Mutex // guards the rest
	last time.Time
	next *syncRound // one that has not begun
}

type syncRound struct {
	done chan struct{} // closed once err is set
	err  error
}

const syncPause = 50 * time.Millisecond

// wait returns after a Sync that began after it was called.
func (g *sharedSync) wait(ctx context.Context, r *registry.Registry) error {
	g.mu.Lock()
	if g.next == nil {
		round := &syncRound{done: make(chan struct{})}
		g.next = round
		time.AfterFunc(syncPause-min(time.Since(g.last), syncPause), func() {
			g.mu.Lock()
			g.next, g.last = nil, time.Now()
			g.mu.Unlock()
			ctx, cancel := context.WithTimeout(context.Background(), 5*time.Second)
			defer cancel()
			round.err = r.Sync(ctx)
			close(round.done)
		})
	}
	round := g.next
	g.mu.Unlock()
	select {
	case <-round.done:
		return round.err
	case <-ctx.Done():
		return ctx.Err()
	}
}
