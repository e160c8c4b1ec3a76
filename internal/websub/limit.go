package websub

import (
	"fmt"
	"maps"
	"net/http"
	"net/netip"
	"strings"
	"sync"
	"time"

	"golang.org/x/time/rate"
)

// maxBuckets bounds a limiter's memory. Beyond it, new keys share one bucket.
const maxBuckets = 100_000

// limiter holds a bucket of one minute's requests for each key in use.
type limiter struct {
	perMinute int

	mu      sync.Mutex // guards the rest
	buckets map[string]*rate.Limiter
	tidied  time.Time
}

func newLimiter(perMinute int) *limiter {
	return &limiter{perMinute: perMinute, buckets: map[string]*rate.Limiter{}}
}

func (l *limiter) allow(key string, now time.Time) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if now.Sub(l.tidied) > time.Minute { // a full bucket is as good as none
		maps.DeleteFunc(l.buckets, func(_ string, b *rate.Limiter) bool { return b.TokensAt(now) >= float64(l.perMinute) })
		l.tidied = now
	}
	if l.buckets[key] == nil && len(l.buckets) >= maxBuckets {
		key = ""
	}
	if l.buckets[key] == nil {
		l.buckets[key] = rate.NewLimiter(rate.Limit(l.perMinute)/60, l.perMinute)
	}
	return l.buckets[key].AllowN(now, 1)
}

// check counts a request, and refuses it if the key is over its limit.
func (l *limiter) check(key, what string) error {
	if l.allow(key, time.Now()) {
		return nil
	}
	r := refuse(http.StatusTooManyRequests, "over the limit of %d requests a minute %s; slow down", l.perMinute, what)
	r.retryAfter = (60 + l.perMinute - 1) / l.perMinute
	return r
}

// clientOf names who sent a request. An IPv6 client has a whole /64 to itself. Of a proxy's header
// only the last entry counts: the client writes the others.
func clientOf(r *http.Request, header string) string {
	text := r.RemoteAddr
	if all := strings.Join(r.Header.Values(header), ","); all != "" {
		text = strings.TrimSpace(all[strings.LastIndexByte(all, ',')+1:])
	}
	addr, err := netip.ParseAddr(text)
	if err != nil {
		withPort, _ := netip.ParseAddrPort(text) // all that is no address counts as one client
		addr = withPort.Addr()
	}
	if addr = addr.Unmap(); addr.Is6() {
		return netip.PrefixFrom(addr, 64).Masked().String()
	}
	return addr.String()
}

// waitingRoom counts the requests that await verification. One sender may have only a share of them,
// or its silent callbacks would shut everybody else out.
type waitingRoom struct {
	limit, share int

	mu       sync.Mutex // guards the rest
	total    int
	bySender map[string]int
}

func newWaitingRoom(limit int) *waitingRoom {
	return &waitingRoom{limit: limit, share: max(limit/4, 16), bySender: map[string]int{}}
}

func (b *waitingRoom) enter(sender string) error {
	const retryAfter = 10
	b.mu.Lock()
	defer b.mu.Unlock()
	switch {
	case b.total >= b.limit:
		return &refusal{http.StatusServiceUnavailable, fmt.Sprintf("%d requests already await verification; try again", b.limit), retryAfter}
	case b.bySender[sender] >= b.share:
		return &refusal{http.StatusTooManyRequests, fmt.Sprintf("%d requests from this address await verification; slow down", b.share), retryAfter}
	}
	b.total++
	b.bySender[sender]++
	return nil
}

func (b *waitingRoom) leave(sender string) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.total--
	if b.bySender[sender]--; b.bySender[sender] == 0 {
		delete(b.bySender, sender)
	}
}
