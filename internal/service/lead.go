package service

import (
	"context"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"github.com/outrider-webhooks/outrider/internal/retry"
)

// Lead does the work that one hub does for all, until ctx ends: it deletes tenants, and sends notices.
func (s *Service) Lead(ctx context.Context) {
	var wg sync.WaitGroup
	wg.Go(func() { s.repeat(ctx, "delete a tenant", time.Second, s.advanceDeletions) })
	if s.deps.Mail != nil {
		wg.Go(func() {
			s.repeat(ctx, "send notices", noticeEvery, func(ctx context.Context) (bool, error) { return false, s.sendNotices(ctx) })
		})
	}
	wg.Wait()
}

// repeat calls step at intervals, or at once if it has more to do. A slow step is taken less often.
func (s *Service) repeat(ctx context.Context, what string, interval time.Duration, step func(context.Context) (more bool, err error)) {
	warn := rate.Sometimes{Interval: time.Minute}
	for ctx.Err() == nil {
		began := time.Now()
		more, err := step(ctx)
		if err != nil && ctx.Err() == nil {
			warn.Do(func() { s.cfg.Log.Warn("cannot "+what+"; still trying", "error", err) })
		}
		if !more {
			retry.Sleep(ctx, max(interval, min(10*time.Since(began), time.Minute)))
		}
	}
}
