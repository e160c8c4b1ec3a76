package router

import (
	"context"
	"errors"
	"time"

	"github.com/outrider-webhooks/outrider/internal/retry"
)

// errStalled ends the term of a router that stands still, so that another hub, or a fresh term, can try.
var errStalled = errors.New("the router has made no progress while events wait")

// watchProgress resigns and returns errStalled once events have waited for Config.StallAfter and no work was done.
// Time in which NATS does not answer is not counted: no other router could do better.
func (t *term) watchProgress(ctx context.Context) error {
	steps := t.steps.Load()
	since := time.Now()
	for retry.Sleep(ctx, t.cfg.StallAfter/6) {
		span, err := t.b.Events.Span(ctx)
		waiting := err == nil && span.Messages > 0 && span.Last > t.routes.recorded.load()
		if now := t.steps.Load(); !waiting || now != steps {
			steps = now
			since = time.Now()
		}
		if time.Since(since) >= t.cfg.StallAfter {
			// Whatever holds routing up may also keep the term from ending, so the lease goes first.
			t.cfg.Log.Error("giving up the router's lease", "cause", errStalled, "last_routed", t.routes.recorded.load())
			t.lease.Resign()
			return errStalled
		}
	}
	return ctx.Err()
}
