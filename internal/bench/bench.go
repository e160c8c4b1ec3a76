// Package bench measures a real `outrider serve` process against a baseline taken in the same
// run: the same publishers posting straight to the same sink.
package bench

import (
	"context"
	"errors"
	"fmt"
	"io"
	"runtime"
	"slices"
	"strings"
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
	// Scale multiplies every scenario's events, endpoints aside, and its duration.
	Scale float64
	// Dir is where data directories are made. Default: the system's temporary directory.
	Dir string
	// ServeArgs are added to each serve command.
	ServeArgs []string
	// Progress gets a line for each step; on a Terminal it also gets a running count.
	Progress io.Writer
	Terminal bool
}

// Report is the outcome of a run.
type Report struct {
	OS      string   `json:"os"`
	Cores   int      `json:"cores"`
	Results []Result `json:"results"`
}

// Result is one scenario at one value of --fsync. Figures that a scenario does not take are zero.
type Result struct {
	Scenario   string `json:"scenario"`
	Fsync      string `json:"fsync"`
	Deliveries int    `json:"deliveries,omitempty"`
	Duplicates int64  `json:"duplicates"`
	// Rate is deliveries a second, from the first post to the last arrival.
	Rate float64 `json:"rate,omitempty"`
	// Baseline is the mean of the direct rates just before and just after.
	Baseline float64 `json:"baseline,omitempty"`
	Share    float64 `json:"share_of_baseline,omitempty"`
	P50      float64 `json:"p50_ms,omitempty"`
	P99      float64 `json:"p99_ms,omitempty"`
	// CPU is that of the serve process alone.
	CPU        float64 `json:"cpu_us_per_delivery,omitempty"`
	IdleMemory float64 `json:"idle_mib,omitempty"`
	PeakMemory float64 `json:"peak_mib,omitempty"`
	Note       string  `json:"note,omitempty"`
	Skipped    bool    `json:"skipped,omitempty"`
}

type scenario struct {
	name, about string
	standard    bool
	// compared scenarios are set against the baseline.
	compared bool
	run      func(*trial) error
}

var scenarios = []scenario{
	{"post", "one HTTP post per event, spread over 10 endpoints", true, true, flow{events: 50_000, endpoints: 10}.run},
	{"fanout", "each event to 10 endpoints", true, true, flow{events: 10_000, endpoints: 10, fanOut: true}.run},
	{"outbox", "a PostgreSQL outbox backlog, spread over 10 endpoints", true, true, outbox},
	{"1k", "spread over 1,000 endpoints", true, true, flow{events: 50_000, endpoints: 1000}.run},
	{"10k", "spread over 10,000 endpoints", true, true, flow{events: 100_000, endpoints: 10_000}.run},
	{"latency", "100 events a second", true, false, latency},
	{"idle", "a restart with 100,000 idle endpoints", false, false, idle},
	{"proxy", "post, through a separate egress proxy", false, true, flow{events: 50_000, endpoints: 10, proxy: true}.run},
	{"tls", "post, to TLS subscribers", false, true, flow{events: 50_000, endpoints: 10, tls: true}.run},
	{"large", "post, with 256 KiB events", false, false, flow{events: 2000, endpoints: 10, size: 256 << 10}.run},
	{"replicas", "post, on three NATS servers", false, true, flow{events: 20_000, endpoints: 10, cluster: true}.run},
	{"replicas-1k", "1k, on three NATS servers", false, true, flow{events: 20_000, endpoints: 1000, cluster: true}.run},
	{"isolation", "latency beside 200 endpoints that hang and 1,000,000 queued; then kill -9", false, false, isolation},
	{"soak", "1,500 events a second for 12 minutes", false, false, soak},
}

// Describe lists the scenarios.
func Describe() string {
	var b strings.Builder
	for _, s := range scenarios {
		mark := ""
		if s.standard {
			mark = " (standard)"
		}
		fmt.Fprintf(&b, "  %-12s %s%s\n", s.name, s.about, mark)
	}
	return b.String()
}

// ErrUnknownScenario reports a name that Describe does not list.
var ErrUnknownScenario = errors.New("unknown scenario")

func pick(names []string) ([]scenario, error) {
	var picked []scenario
	for _, name := range names {
		before := len(picked)
		for _, s := range scenarios {
			if strings.EqualFold(name, s.name) || name == "all" || name == "standard" && s.standard {
				picked = append(picked, s)
			}
		}
		if len(picked) == before {
			return nil, fmt.Errorf("%w %q; choose standard, all, or from:\n%s", ErrUnknownScenario, name, Describe())
		}
	}
	return picked, nil
}

// Run measures each scenario. It fails if any event does not arrive.
func Run(ctx context.Context, cfg Config) (Report, error) {
	report := Report{OS: runtime.GOOS + "/" + runtime.GOARCH, Cores: runtime.NumCPU()}
	picked, err := pick(cfg.Scenarios)
	if err != nil {
		return report, err
	}
	var last float64 // the baseline after the previous trial, which is also before the next
	for i, s := range picked {
		for j, fsync := range cfg.Fsync {
			fmt.Fprintf(cfg.Progress, "[%d/%d] %s, --fsync %s\n", i*len(cfg.Fsync)+j+1, len(picked)*len(cfg.Fsync), s.about, fsync)
			if s.compared && last == 0 {
				if last, err = baseline(ctx, cfg); err != nil {
					return report, err
				}
			}
			t := &trial{ctx: ctx, cfg: cfg, Result: Result{Scenario: s.name, Fsync: fsync}}
			if err := errors.Join(s.run(t), t.close()); err != nil {
				return report, fmt.Errorf("%s, --fsync %s: %w", s.name, fsync, err)
			}
			before := last
			if last = 0; s.compared && !t.Skipped {
				if last, err = baseline(ctx, cfg); err != nil {
					return report, err
				}
				t.Baseline = (before + last) / 2
				t.Share = t.Rate / t.Baseline
			}
			report.Results = append(report.Results, t.Result)
		}
	}
	return report, nil
}

// baseline is the rate at which the publishers reach the sink with nothing between them.
func baseline(ctx context.Context, cfg Config) (float64, error) {
	t := &trial{ctx: ctx, cfg: cfg}
	events := t.scaled(60_000)
	s, err := t.sink(events, 1, false)
	if err != nil {
		return 0, err
	}
	began := time.Now()
	err = publish(ctx, s, events, 0, eventSize, func(int) (url, kind string) { return s.url + "/0", "bench.0" })
	return float64(events) / time.Since(began).Seconds(), errors.Join(err, t.close())
}

// trial is one scenario under way.
type trial struct {
	Result
	ctx     context.Context
	cfg     Config
	closers []func() error
}

func (t *trial) scaled(n int) int { return max(int(float64(n)*t.cfg.Scale), 10) }

func (t *trial) onClose(f func() error) { t.closers = append(t.closers, f) }

func (t *trial) close() (err error) {
	for _, f := range slices.Backward(t.closers) {
		err = errors.Join(err, f())
	}
	return err
}

// step shows what is being done, on a line that the next step overwrites.
func (t *trial) step(format string, args ...any) {
	if t.cfg.Terminal {
		fmt.Fprintf(t.cfg.Progress, "\x1b[K      "+format+"\r", args...)
	}
}
