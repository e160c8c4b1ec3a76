package send

import (
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

// maxIdleTime stays under the five seconds after which common servers close an idle connection.
// A request that crosses their closing has to be sent again.
const maxIdleTime = 4 * time.Second

// pool keeps connections for reuse, by origin, most recently used last.
type pool struct {
	mu    sync.Mutex // guards the rest
	limit int
	count int
	idle  map[string][]*conn
}

// take returns a connection that the other side has not closed, or nil.
func (p *pool) take(key string) *conn {
	for {
		p.mu.Lock()
		conns := p.idle[key]
		if len(conns) == 0 {
			p.mu.Unlock()
			return nil
		}
		cn := conns[len(conns)-1]
		conns[len(conns)-1], p.idle[key] = nil, conns[:len(conns)-1]
		p.count--
		p.mu.Unlock()
		if time.Since(cn.idle) < maxIdleTime && silent(cn.socket) {
			return cn
		}
		cn.drop()
	}
}

func (p *pool) put(key string, cn *conn) {
	cn.idle = time.Now()
	p.mu.Lock()
	room := p.count < p.limit
	if room {
		p.count++
		p.idle[key] = append(p.idle[key], cn)
	}
	p.mu.Unlock()
	if !room {
		cn.drop()
	}
}

// prune closes the connections that have been idle since before a time.
func (p *pool) prune(before time.Time) {
	var old []*conn
	p.mu.Lock()
	for key, conns := range p.idle {
		n := 0
		for n < len(conns) && conns[n].idle.Before(before) {
			n++
		}
		old = append(old, conns[:n]...)
		if p.idle[key] = slices.Delete(conns, 0, n); n == len(conns) {
			delete(p.idle, key)
		}
	}
	p.count -= len(old)
	p.mu.Unlock()
	for _, cn := range old {
		cn.drop()
	}
}

func (p *pool) close() {
	p.mu.Lock()
	p.limit = 0
	p.mu.Unlock()
	p.prune(time.Now().Add(time.Hour))
}

const (
	// staleInARow is how many reused connections in a row may prove stale before a target does
	// without them for reusePause. A server that closes every connection unannounced would otherwise
	// be sent every request twice.
	staleInARow = 2
	reusePause  = 30 * time.Second
)

// reuse knows whether pooled connections work for one target. The zero value is ready.
type reuse struct {
	stale       atomic.Int32
	pausedUntil atomic.Pointer[time.Time]
}

func (r *reuse) paused(now time.Time) bool {
	until := r.pausedUntil.Load()
	return until != nil && now.Before(*until)
}

func (r *reuse) observe(a *Response) {
	switch {
	case !a.reused:
	case !a.stale():
		r.stale.Store(0)
	case r.stale.Add(1) >= staleInARow:
		r.pausedUntil.Store(new(time.Now().Add(reusePause)))
	}
}
