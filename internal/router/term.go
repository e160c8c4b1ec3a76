package router

import (
	"cmp"
	"context"
	"errors"

	"golang.org/x/sync/errgroup"

	"github.com/outrider-webhooks/outrider/internal/broker"
	"github.com/outrider-webhooks/outrider/internal/lease"
	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/stream"
)

// term is the time for which this hub leads.
type term struct {
	*Router
	lease   *lease.Lease
	regions regions
	// spawn runs a job for the rest of the term. Its failure ends the term.
	spawn func(func(context.Context) error)
}

// lead stands by or leads until ctx ends.
func (r *Router) lead(ctx context.Context) error {
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	var fatal error
	err := r.b.Routers(r.cfg.ID).Run(ctx, func(ctx context.Context, held *lease.Lease) {
		t := &term{Router: r, lease: held}
		t.regions.open = map[string]*region{}
		err := t.run(ctx)
		switch {
		case ctx.Err() != nil:
		case errors.Is(err, stream.ErrRewound):
			r.cfg.Log.Warn("the router starts again", "cause", err)
		default:
			fatal = err
			stop()
		}
	})
	return cmp.Or(fatal, err)
}

func (t *term) run(ctx context.Context) error {
	t.metrics.active.Set(1)
	defer t.metrics.standBy()
	g, ctx := errgroup.WithContext(ctx)
	t.spawn = func(job func(context.Context) error) { g.Go(func() error { return job(ctx) }) }
	t.spawn(t.start)
	return g.Wait()
}

// start opens the regions, and then starts the term's jobs.
func (t *term) start(ctx context.Context) error {
	if err := t.openRegions(ctx); err != nil {
		return err
	}
	t.spawn(t.greet)
	if err := t.retry(ctx, "store the routers' position", func() error { return t.allowRouting(ctx) }); err != nil {
		return err
	}
	t.spawn(func(ctx context.Context) error {
		return t.b.Inbox.Follow(ctx, func(arrivals []broker.Arrival) error { return t.admit(ctx, arrivals) })
	})
	t.spawn(t.answerCollected)
	t.spawn(t.watch)
	if t.cfg.Lead != nil {
		t.spawn(func(ctx context.Context) error {
			t.cfg.Lead(ctx)
			return ctx.Err()
		})
	}
	return nil
}

// allowRouting stores the routing record if there is none. No hub routes without it, so nothing
// is routed before every region has been upgraded.
func (t *term) allowRouting(ctx context.Context) error {
	routing, err := t.b.Routing.Get(ctx)
	if err != nil || routing.Revision != 0 {
		return err
	}
	events, err := t.b.Events.Span(ctx)
	if err != nil {
		return err
	}
	_, err = t.b.Routing.Change(ctx, routing, func(r *model.Routing) error {
		r.Upgraded = cmp.Or(r.Upgraded, events.Last)
		return nil
	})
	return err
}

// retry repeats op, while the lease is held, until it succeeds or ctx ends.
func (t *term) retry(ctx context.Context, what string, op func() error) error {
	return t.retryWhile(ctx, t.lease.Held, what, op)
}
