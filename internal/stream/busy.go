package stream

import (
	"time"
)

// Busy tells a loop when waiting for a larger batch is worth the delay. Each write to a stream has
// a fixed cost, so small batches at a high rate spend most of the CPU on that. At a low rate,
// waiting would save nothing.
type Busy struct {
	since        time.Time
	count, prior int
}

const (
	busyWindow = 100 * time.Millisecond
	busyCount  = 100 // 1,000 a second
)

// Add counts n items and reports whether they are coming at a high rate.
func (b *Busy) Add(n int) bool {
	if age := time.Since(b.since); age > 2*busyWindow {
		b.since, b.count, b.prior = time.Now(), 0, 0
	} else if age > busyWindow {
		b.since, b.count, b.prior = time.Now(), 0, b.count
	}
	busy := max(b.count, b.prior) >= busyCount
	b.count += n
	return busy
}
