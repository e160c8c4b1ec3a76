// Package bench measures real outrider processes through their public surface: flags, the HTTP
// API and metrics. Rates are compared with a baseline taken in the same run, in which the same
// publishers post straight to the same sink. All traffic stays on the loopback interface.
package bench

import (
	"context"
	"errors"
	"fmt"
	"io"
	"runtime"
	"time"
)

// Config says what to measure.
type Config struct {
	// Binary is the outrider executable.
	Binary string
	// Scenarios holds names, "standard" or "all".
	Scenarios []string
	// Fsync holds the values of --fsync to run each scenario with.
	Fsync []string
	// Scale multiplies every scenario's events and its duration. Below 1 it also shrinks the number
	// of endpoints, except in the scenarios 1k, 10k and replicas-1k and in those that have only 10.
	Scale float64
	// Dir is where data directories are made. Default: the system's temporary directory.
	Dir string
	// ServeArgs are added to each serve command.
	ServeArgs []string
	// Progress gets a line for each step; on a Terminal it also gets a running count.
	Progress io.Writer
	Terminal bool
}

// Run measures each scenario. It fails if an event is missing, or reaches an ordered endpoint out
// of order.
func Run(ctx context.Context, cfg Config) (Report, error) {
	report := Report{OS: runtime.GOOS + "/" + runtime.GOARCH, Cores: runtime.NumCPU()}
	picked, err := pick(cfg.Scenarios)
	if err != nil {
		return report, err
	}
	r := runner{cfg: cfg}
	trials := len(picked) * len(cfg.Fsync)
	for _, s := range picked {
		for _, fsync := range cfg.Fsync {
			fmt.Fprintf(cfg.Progress, "[%d/%d] %s, --fsync %s\n", len(report.Results)+1, trials, s.about, fsync)
			result, err := r.run(ctx, s, fsync)
			if err != nil {
				return report, fmt.Errorf("%s, --fsync %s: %w", s.name, fsync, err)
			}
			report.Results = append(report.Results, result)
		}
	}
	report.compareWithReferences()
	return report, nil
}

// runner runs trials one after another, with baselines between those that need them.
type runner struct {
	cfg Config
	// lastBaseline was taken after the previous trial, so it is also the baseline before the next.
	// It is 0 if none was taken.
	lastBaseline float64
}

func (r *runner) run(ctx context.Context, s scenario, fsync string) (Result, error) {
	before := r.lastBaseline
	r.lastBaseline = 0
	if s.compared && before == 0 {
		rate, err := r.baseline(ctx)
		if err != nil {
			return Result{}, err
		}
		before = rate
	}
	t := &trial{ctx: ctx, cfg: r.cfg, Result: Result{Scenario: s.name, Fsync: fsync, Reference: s.reference}}
	if err := t.run(s.run); err != nil {
		return Result{}, err
	}
	if !s.compared || t.Skipped {
		return t.Result, nil
	}
	after, err := r.baseline(ctx)
	if err != nil {
		return Result{}, err
	}
	r.lastBaseline = after
	t.Baseline = (before + after) / 2
	t.Share = t.Rate / t.Baseline
	return t.Result, nil
}

// baseline is the rate at which the publishers reach the sink with nothing between them.
func (r *runner) baseline(ctx context.Context) (float64, error) {
	t := &trial{ctx: ctx, cfg: r.cfg}
	s, err := t.startSink(sinkConfig{})
	if err != nil {
		return 0, err
	}
	events := t.scaled(60_000)
	direct := load{tally: s.expect(events, 1), route: to(s.url(0, copyPath(0)), typeOf(0))}
	began := time.Now()
	err = direct.publish(ctx)
	rate := float64(events) / time.Since(began).Seconds()
	return rate, errors.Join(err, t.close())
}
