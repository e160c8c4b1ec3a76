package bench

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"time"

	"github.com/outrider-webhooks/outrider/internal/retry"
)

// trial is one scenario under way. It owns the processes, sinks and directories that it starts.
type trial struct {
	Result
	ctx     context.Context
	cfg     Config
	closers []func() error
}

// run runs a scenario, and then stops what it started.
func (t *trial) run(scenario func(*trial) error) error {
	err := scenario(t)
	return errors.Join(err, t.close())
}

// scaled is a number of events at the run's scale.
func (t *trial) scaled(n int) int { return max(int(float64(n)*t.cfg.Scale), 10) }

// shrunk is a number of endpoints at the run's scale, which can lower it but not raise it.
func (t *trial) shrunk(n int) int { return min(t.scaled(n), n) }

// pause lets earlier work finish. A scale below 1 shortens it.
func (t *trial) pause(d time.Duration) {
	retry.Sleep(t.ctx, time.Duration(float64(d)*min(t.cfg.Scale, 1)))
}

func (t *trial) onClose(f func() error) { t.closers = append(t.closers, f) }

func (t *trial) close() error {
	var err error
	for _, f := range slices.Backward(t.closers) {
		err = errors.Join(err, f())
	}
	return err
}

func (t *trial) tempDir() (string, error) {
	dir, err := os.MkdirTemp(t.cfg.Dir, "outrider-bench-")
	if err != nil {
		return "", err
	}
	t.onClose(func() error { return os.RemoveAll(dir) })
	return dir, nil
}

// step shows what is being done, on a line that the next step overwrites.
func (t *trial) step(text string) {
	if t.cfg.Terminal {
		fmt.Fprintf(t.cfg.Progress, "\x1b[K      %s\r", text)
	}
}

func (t *trial) stepCount(done, total int, what string) {
	t.step(fmt.Sprintf("%d of %d %s", done, total, what))
}

// stallTime is how long a count may stand still before what it lacks counts as lost.
const stallTime = 2 * time.Minute

// awaitCount polls a number of deliveries until it reaches want. The state completes "deliveries
// were", as in "delivered".
func (t *trial) awaitCount(want int, state string, interval time.Duration, count func() (int, error)) error {
	defer t.step("")
	highest := 0
	rose := time.Now()
	for {
		n, err := count()
		if err == nil && n >= want {
			return nil
		}
		t.stepCount(n, want, state)
		if n > highest {
			highest = n
			rose = time.Now()
		}
		if time.Since(rose) > stallTime {
			return errors.Join(fmt.Errorf("only %d of %d deliveries were %s", highest, want, state), err)
		}
		if !retry.Sleep(t.ctx, interval) {
			return t.ctx.Err()
		}
	}
}
