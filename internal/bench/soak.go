package bench

import (
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/outrider-webhooks/outrider/internal/retry"
)

// soak outlasts the dedupe window, whose ids are the last thing to level off.
func soak(t *trial) error {
	const rate = 1500
	const length = 12 * time.Minute
	f := flow{events: t.scaled(rate * int(length.Seconds())), endpoints: 10, rate: rate}
	p, l, err := f.setUp(t)
	if err != nil {
		return err
	}
	ctx, stop := context.WithCancel(t.ctx)
	interval := time.Duration(float64(length) * t.cfg.Scale / 12)
	samples := make(chan []string)
	go func() { samples <- sampleMemory(ctx, p, interval) }()
	t.Measurement, err = t.measureLoad(p, l)
	stop()
	t.addNote("MiB at each twelfth of the run: " + strings.Join(<-samples, " "))
	return err
}

// sampleMemory reads the memory at an interval until ctx ends.
func sampleMemory(ctx context.Context, p *process, interval time.Duration) []string {
	var samples []string
	for retry.Sleep(ctx, interval) {
		if u, err := p.usage(); err == nil {
			samples = append(samples, fmt.Sprintf("%.0f", u.memory))
		}
	}
	return samples
}
