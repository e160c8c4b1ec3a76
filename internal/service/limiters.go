package service

import (
	"math"
	"sync"

	"golang.org/x/time/rate"
)

// limiters holds a bucket for each token in use. A bucket holds one second's requests.
type limiters struct {
	mu      sync.Mutex // guards the rest
	buckets map[string]*rate.Limiter
	tidyAt  int // the number of buckets at which full ones are next dropped
}

func (l *limiters) allow(token string, perSecond float64) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.buckets[token] == nil {
		if len(l.buckets) >= l.tidyAt {
			// Drop the full buckets: a new one starts full, so nothing is lost.
			used := map[string]*rate.Limiter{}
			for key, b := range l.buckets {
				if b.Tokens() < float64(b.Burst()) {
					used[key] = b
				}
			}
			l.buckets = used
			l.tidyAt = 2*len(used) + 1024
		}
		l.buckets[token] = rate.NewLimiter(rate.Limit(perSecond), int(math.Ceil(min(perSecond, 1e9))))
	}
	return l.buckets[token].Allow()
}
