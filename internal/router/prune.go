package router

import (
	"context"
	"errors"
	"time"

	"golang.org/x/time/rate"

	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/retry"
)

// prune removes old events, dead letters and idempotency records until ctx ends. Every hub does it, and needs no lease:
// a full store renews none, and this is what frees it.
func (r *Router) prune(ctx context.Context) {
	warn := rate.Sometimes{Interval: time.Minute}
	for ok := true; ok; ok = retry.Sleep(ctx, r.cfg.Watch) {
		if err := errors.Join(r.pruneEvents(ctx), r.b.Dead.Prune(ctx), r.b.Idempotency.Prune(ctx)); err != nil && ctx.Err() == nil {
			warn.Do(func() { r.cfg.Log.Warn("cannot remove what has passed its retention; still trying", "error", err) })
		}
	}
}

// pruneEvents never removes an event that has not been routed.
func (r *Router) pruneEvents(ctx context.Context) error {
	routing, err := r.b.Routing.Get(ctx)
	if err != nil || routing.Revision == 0 { // an upgrade is under way
		return err
	}
	span, err := r.b.Events.Span(ctx)
	if err != nil {
		return err
	}
	before := routing.Floor(model.AllShares) + 1
	if r.cfg.Payloads > 0 {
		kept, err := r.b.Events.FirstSince(ctx, time.Now().Add(-r.cfg.Payloads))
		if err != nil {
			return err
		}
		before = min(before, kept)
	}
	if span.Messages == 0 || before <= span.First {
		return nil
	}
	return r.b.Events.Prune(ctx, before)
}
