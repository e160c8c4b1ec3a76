// Package retry waits and repeats, for the parts that never give up on a dependency.
package retry

import (
	"context"
	"fmt"
	"log/slog"
	"time"
)

// Sleep waits for d and reports whether ctx is still live.
func Sleep(ctx context.Context, d time.Duration) bool {
	t := time.NewTimer(d)
	defer t.Stop()
	select {
	case <-ctx.Done():
		return false
	case <-t.C:
		return true
	}
}

// Do calls op until it succeeds or ctx ends. It logs the first failure, and then one a minute.
func Do(ctx context.Context, log *slog.Logger, what string, op func() error) error {
	var logged time.Time
	for pause := 25 * time.Millisecond; ; pause = min(2*pause, 500*time.Millisecond) {
		err := op()
		if err == nil {
			return nil
		}
		if ctx.Err() == nil && time.Since(logged) > time.Minute {
			log.Warn("cannot "+what+"; still trying", "error", err)
			logged = time.Now()
		}
		if !Sleep(ctx, pause) {
			return fmt.Errorf("%s: %w (last failure: %w)", what, ctx.Err(), err)
		}
	}
}
