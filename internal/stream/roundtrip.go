package stream

import (
	"cmp"
	"sync"
	"time"
)

// roundTripWindow is how long the quickest answer is remembered.
const roundTripWindow = 10 * time.Second

// roundTrip tracks the quickest recent answer of the JetStream API. The quickest shows the
// distance to the servers; the others also show how busy they are.
type roundTrip struct {
	mu                sync.Mutex // guards the rest
	since             time.Time
	current, previous time.Duration // the least of this window and of the one before
}

func (r *roundTrip) observe(took time.Duration, now time.Time) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if now.Sub(r.since) > roundTripWindow {
		r.since = now
		r.previous = cmp.Or(r.current, took)
		r.current = took
	}
	r.current = min(r.current, took)
}

// RoundTrip is how long a request to JetStream takes at best. It is zero before the first.
func (c *Conn) RoundTrip() time.Duration {
	r := &c.roundTrip
	r.mu.Lock()
	defer r.mu.Unlock()
	return min(r.current, r.previous)
}
