package dispatcher

import (
	"slices"
	"sync"
	"time"

	"github.com/outrider-webhooks/outrider/internal/expr"
)

// unitBytes makes a large request count as several, so that one limit bounds sockets and memory.
const unitBytes = 64 << 10

// The pools of a dispatcher's capacity. An endpoint that hangs can use only the first, so it
// competes with its like and never with the endpoints that answer.
const (
	poolOpen      = iota // any request
	poolAnswering        // requests to endpoints whose answers are coming in good time
	poolFirst            // the only request to an endpoint that is not known to hang
	pools
)

// claim asks for capacity for one request.
type claim struct {
	tenant string
	units  int
	// answering and first say which pools it may use beside the open one.
	answering, first bool
	// granted, if set, is called with a slot once there is capacity, should there be none now.
	granted func(slot)
}

// slot is the capacity that one request holds. The zero value is none.
type slot struct {
	tenant      string
	pool, units int
}

type pool struct {
	size, free int
	held       map[string]int     // by tenant
	waiting    map[string][]claim // by tenant, oldest first
	turns      []string           // the tenants that wait, next first
}

// capacity shares the dispatcher's requests in flight, and its time for transforms, among endpoints and tenants.
type capacity struct {
	transforms *expr.Budget

	mu    sync.Mutex // guards the rest
	pools [pools]pool
	turn  time.Time // the next that turnAfterTimeout gives
}

// timeoutGap spaces the requests to endpoints whose last one timed out. Requests that start
// together time out together, and thousands of new connections and retry records at one moment
// would take the CPU from the endpoints that answer.
const timeoutGap = 5 * time.Millisecond

// turnAfterTimeout reserves the time at which one such request may start.
func (c *capacity) turnAfterTimeout(now time.Time) time.Time {
	c.mu.Lock()
	defer c.mu.Unlock()
	turn := later(c.turn, now)
	c.turn = turn.Add(timeoutGap)
	return turn
}

func newCapacity(limit int) *capacity {
	c := &capacity{transforms: expr.NewBudget()}
	for i, size := range [pools]int{limit - 2*(limit/4), limit / 4, limit / 4} {
		c.pools[i] = pool{size: size, free: size, held: map[string]int{}, waiting: map[string][]claim{}}
	}
	return c
}

// take gives capacity if the tenant holds less than four times what is free. So a tenant alone gets
// four fifths of a pool, several get equal shares, and some is always left for a newcomer. A large
// request may overdraw the pool, or a steady flow of small ones would keep it waiting for ever.
func (p *pool) take(index int, c claim) (slot, bool) {
	units := min(c.units, max(p.size/8, 1))
	if p.held[c.tenant] >= 4*p.free {
		return slot{}, false
	}
	p.free -= units
	p.held[c.tenant] += units
	return slot{tenant: c.tenant, pool: index, units: units}, true
}

// used is the number of units that requests hold.
func (c *capacity) used() int {
	c.mu.Lock()
	defer c.mu.Unlock()
	used := 0
	for i := range c.pools {
		used += c.pools[i].size - c.pools[i].free
	}
	return used
}

// acquire returns a slot, or reports that there is no capacity and queues the claim.
func (c *capacity) acquire(want claim) (slot, bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	var last *pool
	for i, may := range [pools]bool{true, want.answering, want.first} {
		if may {
			last = &c.pools[i]
			if s, ok := last.take(i, want); ok {
				return s, true
			}
		}
	}
	if want.granted != nil {
		if len(last.waiting[want.tenant]) == 0 {
			last.turns = append(last.turns, want.tenant)
		}
		last.waiting[want.tenant] = append(last.waiting[want.tenant], want)
	}
	return slot{}, false
}

// release hands the capacity straight to those who wait, tenant by tenant, so nobody can jump the queue.
func (c *capacity) release(s slot) {
	if s.units == 0 {
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	p := &c.pools[s.pool]
	p.free += s.units
	p.held[s.tenant] -= s.units
	if p.held[s.tenant] == 0 {
		delete(p.held, s.tenant)
	}
	for i := 0; i < len(p.turns) && p.free > 0; {
		tenant := p.turns[i]
		queue := p.waiting[tenant]
		next, ok := p.take(s.pool, queue[0])
		if !ok {
			i++
			continue
		}
		go queue[0].granted(next) // the caller may hold a lock that it takes
		p.turns = slices.Delete(p.turns, i, i+1)
		if len(queue) == 1 {
			delete(p.waiting, tenant)
		} else {
			p.waiting[tenant], p.turns = queue[1:], append(p.turns, tenant)
		}
	}
}
