package datadir

import (
	"context"
	"fmt"
	"os"
	"strings"
	"time"
)

const (
	clockFile = "last-run"
	// maxJump is the most that the clock may differ from the last run's. A wrong clock that is far
	// ahead would have NATS and the history delete everything as too old.
	maxJump = 366 * 24 * time.Hour
)

// CheckClock fails if the time is implausibly far from that of the last run.
func (d *Dir) CheckClock() error {
	text, _ := os.ReadFile(d.File(clockFile)) // there is none before the first run
	last, err := time.Parse(time.RFC3339, strings.TrimSpace(string(text)))
	if err == nil && time.Since(last).Abs() > maxJump {
		return fmt.Errorf("the clock says %s, and this data directory was last used on %s; set the clock, or if it is right, start once with --accept-clock, "+
			"which deletes whatever has passed its retention", time.Now().UTC().Format(time.DateOnly), last.Format(time.DateOnly))
	}
	return nil
}

// KeepClock notes the time now and each hour, until ctx ends.
func (d *Dir) KeepClock(ctx context.Context) error {
	for {
		_ = writeAtomically(d.File(clockFile), time.Now().UTC().Format(time.RFC3339)+"\n") // on a full disk, the earlier time will do
		select {
		case <-time.After(time.Hour):
		case <-ctx.Done():
			return nil
		}
	}
}
