package dispatcher

import (
	"sync"
	"time"

	"github.com/outrider-webhooks/outrider/internal/model"
)

// faultPause is the rest after a fault of our own: NATS, the proxy or the lease.
const faultPause = 250 * time.Millisecond

// phase is what a sender is doing as a whole.
type phase uint8

const (
	phaseLoading  phase = iota // its endpoint, or its stored state, has yet to arrive
	phaseFenced                // an earlier owner of the lane still has requests under way
	phaseResting               // after a fault of ours, or while the lease is in doubt
	phaseActive                // it sends, as far as the endpoint's health and pace allow
	phaseParked                // the endpoint is deleted, or is moving to another region
	phaseStopping              // the lane is being handed over
	phaseRetired               // it has left its lane, and does nothing more
)

// sender is one endpoint in the hands of its lane's owner. It has no goroutine of its own:
// whatever happens changes its state under mu and calls step, which starts what that state calls
// for. Each request then runs in a goroutine, in deliver.
type sender struct {
	d       *Dispatcher
	lane    *lane
	queue   model.Queue
	retired chan struct{}
	memory  memory

	mu       sync.Mutex // guards the rest
	phase    phase
	fence    fence
	rest     rest
	turn     turn
	settings settings
	health   healthState
	pace     pace
	backlog  backlog
	own      ownQueue
	remover  remover
	schedule schedule
	trials   trials
	batcher  batcher
	poller   poller
	// sending counts requests in flight, and recording the results that are not yet stored.
	sending, recording int
	active             time.Time // when it last had anything to do

	timer *time.Timer
	alarm time.Time // when the timer fires
}

// rest is a pause that grows with each fault in a row.
type rest struct {
	faults int
	until  time.Time
}

func newSender(l *lane, endpoint string, how start) *sender {
	s := &sender{
		d: l.d, lane: l, queue: model.Queue{Region: l.d.cfg.Region, Shard: l.lease.Shard, Endpoint: endpoint},
		retired: make(chan struct{}), memory: memory{lane: l}, active: time.Now(),
	}
	s.settings = settings{s: s, stale: true, start: how}
	s.own = ownQueue{s: s, nextDue: never}
	s.remover = remover{s: s}
	s.trials = trials{s: s}
	s.batcher = batcher{s: s}
	s.poller = poller{s: s}
	s.health.doubt.since = s.active
	return s
}

// update makes a change and lets the sender act on it. It reports false, and changes nothing, if
// the sender has retired.
func (s *sender) update(change func()) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.phase == phaseRetired {
		return false
	}
	change()
	s.step(time.Now())
	return true
}

// step starts whatever is due, and sets the timer for the next thing that will be.
func (s *sender) step(now time.Time) {
	next := s.enterPhase(now)
	switch s.phase {
	case phaseActive:
		next = s.work(now)
	case phaseParked:
		s.leave()
	}
	next = earlier(next, s.poller.answer(now))
	next = earlier(next, s.tendLane(now))
	s.remover.start()
	s.pace.returnUnused(s.d.capacity)
	if s.turn == turnGranted {
		s.turn = turnNone
	}

	if at := s.retiresAt(); now.Before(at) {
		s.wakeAt(earlier(next, at))
	} else {
		s.retire()
	}
}

// enterPhase sets the phase, and returns when that may change by itself.
func (s *sender) enterPhase(now time.Time) time.Time {
	switch {
	case s.phase == phaseStopping:
		return never
	case now.Before(s.fence.until):
		s.phase = phaseFenced
		return s.fence.until
	case now.Before(s.rest.until):
		s.phase = phaseResting
		return s.rest.until
	case !s.lane.lease.Held():
		s.phase = phaseResting
		return now.Add(faultPause)
	}
	if current, again := s.settings.readEndpoint(now); !current {
		s.phase = phaseLoading
		return again
	}
	switch ep := s.settings.ep; {
	case ep.Deleted || ep.MoveTo != "":
		s.phase = phaseParked
	case !s.settings.readState():
		s.phase = phaseLoading
	default:
		s.phase = phaseActive
	}
	return never
}

// work sends what may be sent, and reads what soon will be. It returns when it next has something to do.
func (s *sender) work(now time.Time) time.Time {
	s.heedOwner(now)
	if !s.followOrderSetting() {
		return never
	}
	s.admitArrivals(now)
	s.trials.conclude(now)
	next := earlier(s.expire(now), s.launch(now))
	next = earlier(next, s.delay(now))
	return earlier(next, s.own.read(now))
}

// leave lets go of an endpoint that is deleted or moving. The hub takes its own queue from there.
func (s *sender) leave() {
	if s.own.session != nil {
		s.own.closeSession()
	}
	if s.settings.ep.Deleted {
		s.dropFromLane()
	} else {
		s.backlog.spilling = true
	}
}

func (s *sender) quiet() bool { return s.sending+s.recording == 0 }

// retiresAt is when the sender will have nothing left to do.
func (s *sender) retiresAt() time.Time {
	// An endpoint that is not in this region may never come, so its own queue keeps no sender.
	absent := s.phase == phaseLoading && (s.settings.ep == nil || s.settings.ep.Deleted)
	switch {
	case !s.quiet() || !s.own.atRest() || !s.remover.atRest() || s.settings.reading || s.turn == turnAsked && s.phase != phaseStopping:
		return never
	case len(s.poller.waiting) > 0:
		return never
	case s.phase == phaseStopping:
		return time.Time{}
	case s.backlog.firstInLane() != nil || s.phase == phaseFenced:
		return never
	case s.phase == phaseParked:
		return time.Time{}
	case s.own.session != nil || !absent && (s.own.unread || s.own.dormant > 0):
		return never
	}
	// Until then it keeps its signing keys, its OAuth2 token and its count of failures at hand.
	return later(s.active.Add(s.d.cfg.ConsumerIdle), earlier(s.health.Paced, s.active.Add(time.Hour)))
}

func (s *sender) retire() {
	if s.phase == phaseActive && len(s.schedule.retries) > 0 {
		s.forgetRetries() // it retires when that is recorded
		return
	}
	if s.own.session != nil {
		s.own.closeSession()
	}
	for _, it := range s.backlog.inLane {
		s.memory.release(it)
	}
	for _, it := range s.backlog.items { // one whose move was given up is no longer in inLane
		s.memory.release(it)
	}
	if s.settings.restored && s.phase != phaseParked {
		s.d.directory.setHealths(map[string]model.Health{s.queue.Endpoint: s.health.worthKeeping(s.settings.ep)})
	}
	s.phase = phaseRetired
	if s.timer != nil {
		s.timer.Stop()
	}
	s.lane.mu.Lock()
	delete(s.lane.senders, s.queue.Endpoint)
	s.lane.mu.Unlock()
	close(s.retired)
}

// wakeAt leaves a timer that fires sooner as it is, since resetting it at each step would cost more.
func (s *sender) wakeAt(at time.Time) {
	if at.Equal(never) || !s.alarm.IsZero() && !at.Before(s.alarm) {
		return
	}
	s.alarm = at
	if s.timer == nil {
		s.timer = time.AfterFunc(time.Until(at), func() { s.update(func() { s.alarm = time.Time{} }) })
	} else {
		s.timer.Reset(time.Until(at))
	}
}

// fault starts a rest after a failure that is not the subscriber's.
func (s *sender) fault(r *rest, what string, err error) {
	r.until = time.Now().Add(faultPause << min(r.faults, 2))
	r.faults++
	if s.lane.ctx.Err() == nil && s.d.sending.Err() == nil {
		s.d.meter.fault(what, s.queue.Endpoint, err)
	}
}
