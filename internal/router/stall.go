package router

import (
	"context"
	"errors"
	"sync/atomic"
	"time"

	"github.com/outrider-webhooks/outrider/internal/retry"
)

// errStalled ends a pipeline that stands still, so that another hub, or a fresh pipeline, can try.
var errStalled = errors.New("the router has made no progress while events wait")

// pulse shows that a pipeline is at work.
type pulse struct {
	// reads rises as the pipeline gets through the stream of events, and rounds with each round.
	reads, rounds atomic.Uint64
	// busy is set during a round.
	busy atomic.Bool
}

// standstill times how long a counter has not changed although it should have.
type standstill struct {
	count uint64
	since time.Time
}

func (s *standstill) observe(count uint64, due bool) time.Duration {
	if !due || count != s.count || s.since.IsZero() {
		*s = standstill{count, time.Now()}
	}
	return time.Since(s.since)
}

// watchProgress returns errStalled once a round has lasted, or unread events have waited, for
// Config.StallAfter. Time in which NATS does not answer is not counted: no other router could do better.
func (p *pipeline) watchProgress(ctx context.Context) error {
	var reading, routing standstill
	for retry.Sleep(ctx, p.cfg.StallAfter/6) {
		span, err := p.b.Events.Span(ctx)
		through := p.recorder.through.Load()
		unread := reading.observe(p.pulse.reads.Load(), err == nil && span.Messages > 0 && span.Last > through)
		unfinished := routing.observe(p.pulse.rounds.Load(), err == nil && p.pulse.busy.Load())
		if max(unread, unfinished) >= p.cfg.StallAfter {
			p.cfg.Log.Error("giving up the router's lease", "cause", errStalled, "last_routed", through)
			return errStalled
		}
	}
	return ctx.Err()
}
