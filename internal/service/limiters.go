package service

import (
	"math"
	"sync"
	"time"

	"golang.org/x/time/rate"
)

// limiters holds a bucket for each key in use. A bucket holds what may be taken in one second.
type limiters struct {
	mu      sync.Mutex // guards the rest
	buckets map[string]*rate.Limiter
	tidyAt  int // the number of buckets at which full ones are next dropped
}

// take takes n from a key's bucket and returns 0, or returns the seconds until that is not empty.
// A bucket may go into debt, so that a batch of any size can pass.
func (l *limiters) take(key string, perSecond float64, n int) (wait float64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	bucket := l.buckets[key]
	if bucket == nil || bucket.Limit() != rate.Limit(perSecond) {
		l.tidy()
		bucket = rate.NewLimiter(rate.Limit(perSecond), int(math.Ceil(min(perSecond, 1e9))))
		l.buckets[key] = bucket
	}
	now := time.Now()
	if tokens := bucket.TokensAt(now); tokens < 1 {
		return (1 - tokens) / perSecond
	}
	for ; n > 0; n -= bucket.Burst() {
		bucket.ReserveN(now, min(n, bucket.Burst()))
	}
	return 0
}

// tidy drops the full buckets now and then. A new one starts full, so nothing is lost.
func (l *limiters) tidy() {
	if len(l.buckets) < l.tidyAt {
		return
	}
	used := map[string]*rate.Limiter{}
	for key, b := range l.buckets {
		if b.Tokens() < float64(b.Burst()) {
			used[key] = b
		}
	}
	l.buckets = used
	l.tidyAt = 2*len(used) + 1024
}
