package router

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/outrider-webhooks/outrider/internal/lease"
	"github.com/outrider-webhooks/outrider/internal/stream"
)

// regroupDelay lets the leases that change together do so before a pipeline is replaced.
const regroupDelay = 10 * time.Millisecond

// heldShare is a share of the tenants that this hub has the lease of.
type heldShare struct {
	lease *lease.Lease
	// ctx ends when the share is to be handed over. Closing free does that.
	ctx  context.Context
	free chan struct{}
}

// supervisor keeps one pipeline running for the shares that this hub holds. A pipeline's shares
// are fixed, so any change replaces it.
type supervisor struct {
	*Router
	changed chan struct{}

	mu   sync.Mutex // guards held
	held []heldShare
}

// routeShares takes part in the sharing of the tenants, and routes this hub's part, until ctx ends.
func (r *Router) routeShares(ctx context.Context) error {
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	s := &supervisor{Router: r, changed: make(chan struct{}, 1)}
	var leaseErr, fatal error
	left := make(chan struct{})
	go func() {
		defer close(left)
		leaseErr = r.b.Shares(r.cfg.ID).Run(ctx, s.own)
	}()
	for {
		select {
		case <-s.changed:
		case <-left:
			return cmp.Or(fatal, leaseErr)
		}
		if err := s.runPipeline(ctx); err != nil {
			fatal = err
			stop()
		}
	}
}

// own holds one share until no pipeline works on it any more.
func (s *supervisor) own(ctx context.Context, held *lease.Lease) {
	share := heldShare{lease: held, ctx: ctx, free: make(chan struct{})}
	s.mu.Lock()
	s.held = append(s.held, share)
	s.mu.Unlock()
	nudge(s.changed)
	defer context.AfterFunc(ctx, func() { nudge(s.changed) })()
	<-share.free
}

// regroup frees the shares that are to be handed over, and returns the leases of the others.
func (s *supervisor) regroup() []*lease.Lease {
	time.Sleep(regroupDelay)
	select {
	case <-s.changed:
	default:
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	var leases []*lease.Lease
	s.held = slices.DeleteFunc(s.held, func(share heldShare) bool {
		if share.ctx.Err() != nil || share.lease.Lost() {
			close(share.free)
			return true
		}
		leases = append(leases, share.lease)
		return false
	})
	return leases
}

// runPipeline routes the shares that are held now, until they change or the pipeline fails.
// It returns only an error that starting again would not cure.
func (s *supervisor) runPipeline(ctx context.Context) error {
	leases := s.regroup()
	s.metrics.shares.Set(float64(len(leases)))
	if len(leases) == 0 {
		return nil
	}
	defer nudge(s.changed)
	p := newPipeline(s.Router, leases)
	defer p.ended.Store(true)
	running, stop := context.WithCancelCause(ctx)
	defer stop(nil)
	done := make(chan struct{})
	go func() {
		defer close(done)
		p.run(running, stop)
	}()
	select {
	case <-s.changed:
		stop(nil)
	case <-running.Done():
	}
	err := context.Cause(running)
	if errors.Is(err, errStalled) {
		for _, held := range leases {
			held.Resign()
		}
		return nil
	}
	select {
	case <-done:
	case <-time.After(finishTime + time.Second): // it is stuck, and its successor will fence it
	}
	switch {
	case ctx.Err() != nil, errors.Is(err, context.Canceled):
		return nil
	case errors.Is(err, errSuperseded), errors.Is(err, stream.ErrRewound):
		s.cfg.Log.Warn("the router starts again", "cause", err)
		return nil
	}
	return err
}
