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
	if now.Sub(l.tidied) > time.Minute {
		// Drop the full buckets: a new one starts full, so nothing is lost.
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

// clientOf returns the key by which a request's sender is limited: its IPv4 address, or its IPv6 /64.
// Only the last entry of a proxy's header counts, because the client can forge the others.
func clientOf(r *http.Request, header string) string {
	text := r.RemoteAddr
	if all := strings.Join(r.Header.Values(header), ","); all != "" {
		text = strings.TrimSpace(all[strings.LastIndexByte(all, ',')+1:])
	}
	addr, err := netip.ParseAddr(text)
	if err != nil {
		withPort, _ := netip.ParseAddrPort(text) // every unparsable value counts as the same client
		addr = withPort.Addr()
	}
	addr = addr.Unmap()
	if addr.Is6() {
		return netip.PrefixFrom(addr, 64).Masked().String()
	}
	return addr.String()
}

// pendingRequests counts the requests that await verification. One sender may have only a share of them,
// or its silent callbacks would shut everybody else out.
type pendingRequests struct {
	limit, share int

	mu       sync.Mutex // guards the rest
	total    int
	bySender map[string]int
}

func newPendingRequests(limit int) *pendingRequests {
	return &pendingRequests{limit: limit, share: max(limit/4, 16), bySender: map[string]int{}}
}

func (p *pendingRequests) enter(sender string) error {
	const retryAfter = 10
	p.mu.Lock()
	defer p.mu.Unlock()
	switch {
	case p.total >= p.limit:
		return &refusal{http.StatusServiceUnavailable, fmt.Sprintf("%d requests already await verification; try again", p.limit), retryAfter}
	case p.bySender[sender] >= p.share:
		return &refusal{http.StatusTooManyRequests, fmt.Sprintf("%d requests from this address await verification; slow down", p.share), retryAfter}
	}
	p.total++
	p.bySender[sender]++
	return nil
}

func (p *pendingRequests) leave(sender string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.total--
	p.bySender[sender]--
	if p.bySender[sender] == 0 {
		delete(p.bySender, sender)
	}
}
