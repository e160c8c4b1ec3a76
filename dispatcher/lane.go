package dispatcher

import (
	"math"
	"sync"
	"time"

	"github.com/outrider-webhooks/outrider/dispatcher/internal/send"
	"github.com/outrider-webhooks/outrider/internal/lease"
	"github.com/outrider-webhooks/outrider/internal/model"
)

const (
	// faultPause is the rest after a fault of our own: NATS, the proxy or the lease.
	faultPause = 250 * time.Millisecond
	// recordWindow is how many results may await recording beyond an endpoint's cap. It lets
	// results be stored in batches, and bounds what a crash can cause to be sent twice.
	recordWindow = 32
	// brisk is the longest that an answer may take for its endpoint to count as answering.
	brisk = 5 * time.Second
	// readAhead is how much is pulled for an endpoint that answers in milliseconds.
	readAhead = 64
)

// lane is one endpoint in the hands of its shard's owner. It has no goroutine: whatever happens
// to it changes its state under mu and calls step, which starts whatever that state calls for.
type lane struct {
	d    *Dispatcher
	s    *shard
	q    model.Queue
	done chan struct{} // closed when the lane retires

	mu sync.Mutex // guards the rest

	// What it knows of the endpoint. ep is nil until the first load.
	ep       *model.Endpoint
	target   *send.Target
	revision uint64 // the oldest version of the endpoint that may be used
	stale    bool   // read the endpoint again
	behind   time.Time
	standing standing
	unsaved  bool // the stored health may still show a hold that the owner has lifted
	retries  map[round]model.Retry
	// succeeded is the last success, and lastFirst the latest first attempt of any retry.
	succeeded, lastFirst time.Time

	// What it knows of the queue while it has no session.
	work     bool      // there may be deliveries that can be sent
	known    uint64    // deliveries that wait for a retry, or behind one
	nextDue  time.Time // of the first of those
	oldest   time.Time // no later than the head was queued
	hurried  []uint64  // events whose retries are to skip their wait
	pinged   bool      // a ping has succeeded
	probeNow bool      // the owner has asked for a retry

	session *session
	busy    bool // a load, or the opening or closing of a session, is under way
	faults  int  // in a row

	sending, recording int
	ramp               int       // the cap while recovering; 0 when not
	rest               time.Time // end of a faultPause
	deadline           time.Time // by which every request started so far has ended
	active             time.Time // the last request, answer or delivery pulled
	progress           time.Time // the last answer, or the start of a lone request
	took               time.Duration
	answering, hanging bool
	timedOut           bool      // the last request did
	turn               time.Time // when the next may then start

	bar    lease.Draining // an earlier owner's requests
	barred time.Time      // until they are over

	claimed bool // a claim waits for capacity
	granted slot
	spare   *job // where step may leave one job for the goroutine that has just finished another

	timer             *time.Timer
	alarm             time.Time
	stopping, retired bool
}

// round identifies a delivery's schedule.
type round struct{ seq, round uint64 }

func newLane(s *shard, endpoint string) *lane {
	return &lane{d: s.d, s: s, q: model.Queue{Region: s.d.cfg.Region, Shard: s.lease.Shard, Endpoint: endpoint}, done: make(chan struct{})}
}

// update makes a change and lets the lane act on it.
func (l *lane) update(change func()) {
	l.mu.Lock()
	defer l.mu.Unlock()
	change()
	l.step()
}

func (l *lane) unbar() { l.barred = time.Time{} }

// step starts whatever is due, and sets the timer for the next thing that will be.
func (l *lane) step() {
	if !l.retired {
		l.wakeAt(l.advance(time.Now()))
	}
	if l.granted.units > 0 { // it was not needed after all
		l.d.capacity.release(l.granted)
		l.granted = slot{}
	}
}

func (l *lane) wakeAt(at time.Time) {
	if at.Equal(never) || !l.alarm.IsZero() && !at.Before(l.alarm) {
		return
	}
	if l.alarm = at; l.timer == nil {
		l.timer = time.AfterFunc(time.Until(at), func() { l.update(func() { l.alarm = time.Time{} }) })
	} else {
		l.timer.Reset(time.Until(at))
	}
}

// advance returns when it next has something to do, unless an event comes first.
func (l *lane) advance(now time.Time) time.Time {
	quiet := l.sending+l.recording == 0
	switch {
	case l.stopping:
		if quiet && !l.busy {
			l.retire()
		}
		return never
	case now.Before(l.barred):
		return l.barred
	case now.Before(l.rest):
		return l.rest
	case !l.s.lease.Held():
		return now.Add(faultPause)
	}
	current := l.ep != nil && l.ep.Revision >= l.revision
	if !l.busy && (!current || l.stale) {
		l.load()
	}
	if !current {
		return never
	}
	if l.pinged {
		l.recoverByPing(now)
	}
	if l.probeNow {
		l.probeNow, l.standing.Probe = false, time.Time{}
	}
	absent := l.ep.Deleted || l.ep.MoveTo != ""
	switch s := l.session; {
	case s == nil && (l.busy || l.recording > 0):
	case s == nil && absent:
		l.retire()
	case s == nil:
		return l.sleep(now)
	case !absent && !s.spent:
		return l.drive(s, now)
	case quiet && !l.busy:
		l.close(true)
	}
	return never
}

// sleep opens a session if one is needed now, and retires a lane that has nothing left to do.
func (l *lane) sleep(now time.Time) time.Time {
	if !l.work && l.known == 0 {
		if now.Before(l.standing.Paced) {
			return l.standing.Paced
		}
		l.retire()
		return never
	}
	due := l.nextDue
	if l.work {
		due = now
	}
	need := earlier(later(due, l.standing.opensAt(l.ep, now)), l.expiresAt(later(l.oldest, l.nextDueIfIdle())))
	if now.Before(need) {
		return need
	}
	l.open()
	return never
}

// nextDueIfIdle is when the first delivery becomes ready, if none is now. Only a ready one expires.
func (l *lane) nextDueIfIdle() time.Time {
	if l.work {
		return time.Time{}
	}
	return l.nextDue
}

// expiresAt is when a delivery queued at a given time has been held too long, or never.
func (l *lane) expiresAt(queued time.Time) time.Time {
	since := l.standing.heldSince(l.ep)
	if since.Equal(never) {
		return never
	}
	return later(queued, since).Add(l.d.cfg.Expiry)
}

// drive sends what may be sent, pulls what will soon be, and ends a session that is of no use.
func (l *lane) drive(s *session, now time.Time) time.Time {
	next := earlier(l.expire(s, now), l.launch(s, now))
	next = earlier(next, s.flushDelays(now))
	if want := l.wanted(); !s.pulling && len(s.ready) <= want/2 {
		s.pulling = true
		s.puller.Pull(want - len(s.ready))
	}
	if l.sending+l.recording > 0 || l.busy {
		return next
	}
	idle := l.active.Add(l.d.cfg.ConsumerIdle)
	if now.Before(idle) {
		return earlier(next, idle)
	}
	// A new session has to pull everything again, so one that holds much is kept while it can send.
	soon := now.Add(l.d.cfg.ConsumerIdle)
	if l.standing.opensAt(l.ep, now).Before(soon) && (len(s.ready) > 0 || len(s.items) > 1000) {
		return earlier(next, soon)
	}
	l.close(false)
	return never
}

// window is how many requests may be in flight.
func (l *lane) window() int {
	switch {
	case l.standing.probing():
		return 1
	case l.ramp > 0:
		return min(l.ramp, l.ep.MaxConcurrency)
	}
	return l.ep.MaxConcurrency
}

// wanted is how many deliveries to have ready.
func (l *lane) wanted() int {
	want := l.window() + 1
	if l.answering && l.took < 100*time.Millisecond && l.ramp == 0 && !l.standing.probing() {
		want = max(2*want, readAhead)
	}
	if rate := l.ep.Rate(); rate > 0 && rate < float64(want) {
		want = int(math.Ceil(rate)) + 1
	}
	return want
}

func (l *lane) canRecord() bool { return l.sending+l.recording < l.ep.MaxConcurrency+recordWindow }

// launch starts requests, and returns when the next may start if only time is in the way.
func (l *lane) launch(s *session, now time.Time) time.Time {
	for len(s.ready) > 0 && l.sending < l.window() && l.canRecord() && l.target != nil {
		if opens := l.standing.opensAt(l.ep, now); now.Before(opens) {
			return opens
		}
		if l.timedOut {
			if l.turn.IsZero() {
				l.turn = l.d.capacity.turnAfterTimeout(now)
			}
			if now.Before(l.turn) {
				return l.turn
			}
		}
		room, ok := l.room(s.ready[0], now)
		if !ok {
			break
		}
		l.turn = time.Time{}
		if rate := l.ep.Rate(); rate > 0 {
			// A late timer may be made up for, so that high rates are reached, but by 5 ms only.
			l.standing.Paced = later(l.standing.Paced, now.Add(-5*time.Millisecond)).Add(interval(rate))
		}
		l.start(job{session: s, item: s.take(0), slot: room, ep: l.ep, target: l.target, probe: l.standing.probing()}, now)
	}
	return never
}

func interval(rate float64) time.Duration {
	return time.Duration(min(1/rate, 365*24*3600) * float64(time.Second))
}

// room gets capacity for a request, or asks to be told when there is some.
func (l *lane) room(it *item, now time.Time) (slot, bool) {
	if granted := l.granted; granted.units > 0 {
		l.granted = slot{}
		return granted, true
	}
	stalled := l.sending > 0 && now.Sub(l.progress) > 2*l.took+time.Second
	c := claim{tenant: l.ep.Tenant, units: 1 + it.size/unitBytes, answering: l.answering && !stalled, first: l.sending == 0 && !l.hanging}
	if s, ok := l.d.capacity.acquire(c); ok || l.claimed {
		return s, ok
	}
	c.granted = func(s slot) { l.update(func() { l.claimed, l.granted = false, s }) }
	s, ok := l.d.capacity.acquire(c)
	l.claimed = !ok
	return s, ok
}

// expire gives up the ready deliveries that have been held too long, and returns when the next will have been.
func (l *lane) expire(s *session, now time.Time) time.Time {
	next := never
	if l.standing.heldSince(l.ep).Equal(never) {
		return next
	}
	for i := 0; i < len(s.ready) && l.canRecord(); {
		if at := l.expiresAt(s.ready[i].queued); now.Before(at) {
			next, i = earlier(next, at), i+1
		} else {
			l.start(job{session: s, item: s.take(i), ep: l.ep, expired: true}, now)
		}
	}
	return next
}

// retire takes the lane out of its shard. The next hint makes a new one.
func (l *lane) retire() {
	l.retired = true
	if l.timer != nil {
		l.timer.Stop()
	}
	if s := l.session; s != nil {
		s.puller.Abandon()
		s.discard()
		l.session = nil
	}
	l.s.mu.Lock()
	delete(l.s.lanes, l.q.Endpoint)
	l.s.mu.Unlock()
	close(l.done)
}
