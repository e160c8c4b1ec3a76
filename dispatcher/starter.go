package dispatcher

import (
	"context"
	"runtime"
	"sync"
	"time"
)

// recentSuccess is how long after a success an endpoint's requests start without a turn.
const recentSuccess = time.Second

// starter lets senders begin costly work a few at a time, as fast as the processors get through it.
//
// A first request costs a new connection, and a retry a new consumer. Thousands at one moment
// would put seconds of that in front of every healthy endpoint's next request. So they wait here,
// where tenants take turns, and an endpoint that has just succeeded need not wait at all.
type starter struct {
	wake  chan struct{}
	yield yield

	mu      sync.Mutex // guards the rest
	lines   map[startClass][]*sender
	turns   []startClass // those that have a line, next first
	waiting int
}

// startClass keeps a tenant's failing endpoints from standing in front of its others.
type startClass struct {
	tenant  string
	failing bool
}

// turn is a sender's place with the starter.
type turn uint8

const (
	turnNone turn = iota
	turnAsked
	turnGranted // for the length of one step
)

func newStarter() *starter {
	return &starter{wake: make(chan struct{}, 1), lines: map[startClass][]*sender{}}
}

// hasTurn reports whether the sender may begin costly work now, and otherwise asks for a turn.
func (s *sender) hasTurn(now time.Time) bool {
	if s.turn == turnGranted || now.Sub(s.health.succeeded) < recentSuccess {
		return true
	}
	if s.turn == turnNone {
		class := startClass{failing: len(s.schedule.retries) > 0}
		if ep := s.settings.ep; ep != nil {
			class.tenant = ep.Tenant
		} else if first := s.backlog.firstInLane(); first != nil {
			class.tenant = first.delivery.Event.Tenant
		}
		s.turn = turnAsked
		s.d.starter.add(class, s)
	}
	return false
}

func (st *starter) add(class startClass, s *sender) {
	st.mu.Lock()
	if len(st.lines[class]) == 0 {
		st.turns = append(st.turns, class)
	}
	st.lines[class] = append(st.lines[class], s)
	st.waiting++
	st.mu.Unlock()
	signal(st.wake)
}

// next returns the sender whose turn it is, or nil.
func (st *starter) next() *sender {
	st.mu.Lock()
	defer st.mu.Unlock()
	if st.waiting == 0 {
		return nil
	}
	class := st.turns[0]
	st.turns = st.turns[1:]
	line := st.lines[class]
	s := line[0]
	line[0] = nil
	if len(line) == 1 {
		delete(st.lines, class)
	} else {
		st.lines[class] = line[1:]
		st.turns = append(st.turns, class)
	}
	st.waiting--
	return s
}

// backedUp reports whether it is the processors that the dispatcher waits for.
func (st *starter) backedUp() bool {
	st.mu.Lock()
	defer st.mu.Unlock()
	return st.waiting > 256
}

func (st *starter) run(ctx context.Context) {
	for {
		select {
		case <-st.wake:
		case <-ctx.Done():
			return
		}
		group := runtime.GOMAXPROCS(0)
		for s, n := st.next(), 1; s != nil && ctx.Err() == nil; s, n = st.next(), n+1 {
			s.update(func() { s.turn = turnGranted })
			st.yield.count(1, 0)
			if n%group == 0 {
				st.pause(n/group%4 == 0)
			}
		}
	}
}

// pause waits for what can already run. While most turns lead to no success, it then stays away
// for several times as long, which leaves the processors idle for much of the time.
func (st *starter) pause(poll bool) {
	began := time.Now()
	runtime.Gosched()
	switch {
	case st.yield.isPoor():
		time.Sleep(min(2*time.Millisecond+4*time.Since(began), 50*time.Millisecond))
	case poll: // Go looks at the network only every 10 ms while any goroutine can run
		time.Sleep(100 * time.Microsecond)
	}
}

// yield compares the turns that were recently given with the successes that they led to.
type yield struct {
	mu               sync.Mutex // guards the rest
	halved           time.Time
	turns, successes int
}

func (y *yield) count(turns, successes int) {
	const halfLife = 500 * time.Millisecond
	y.mu.Lock()
	defer y.mu.Unlock()
	if lives := time.Since(y.halved) / halfLife; lives > 0 {
		y.halved = time.Now()
		y.turns >>= lives
		y.successes >>= lives
	}
	y.turns += turns
	y.successes += successes
}

func (y *yield) isPoor() bool {
	y.mu.Lock()
	defer y.mu.Unlock()
	return y.turns > 32+4*y.successes
}
