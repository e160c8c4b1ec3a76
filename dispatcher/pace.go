package dispatcher

import (
	"math"
	"time"

	"github.com/outrider-webhooks/outrider/dispatcher/internal/send"
	"github.com/outrider-webhooks/outrider/internal/model"
)

const (
	// slowThreshold is the longest that an answer may take for its endpoint to count as answering.
	slowThreshold = 5 * time.Second
	// baseRecordWindow is how many results may await recording beyond an endpoint's cap. It lets
	// results be stored in batches, and bounds what a crash can cause to be sent twice.
	baseRecordWindow = 32
	// windowPerMillisecond is added for each millisecond of the round trip to NATS, so that a
	// distant dispatcher does not wait for the hub between requests.
	windowPerMillisecond = 4
)

// speed is what an endpoint's last answer says about the next.
type speed uint8

const (
	speedUnknown speed = iota
	speedAnswering
	speedSlow
	speedTimedOut
)

// pace is what decides how many requests a sender starts, and when.
type pace struct {
	speed        speed
	took         time.Duration // the last request
	answered     time.Time     // when that ended
	progress     time.Time     // the same, or the start of a lone request
	deadline     time.Time     // by which every request started so far has ended
	ramp         int           // the cap while recovering; 0 when not
	afterTimeout time.Time     // when the request after a timeout may start

	claimed bool // a claim waits for capacity
	granted slot
}

// observe takes a response into account.
func (p *pace) observe(response *send.Response, c class, limit int, now time.Time) {
	p.took, p.answered, p.progress = response.Duration, now, now
	switch {
	case response.TimedOut:
		p.speed = speedTimedOut
	case response.Duration > slowThreshold:
		p.speed = speedSlow
	default:
		p.speed = speedAnswering
	}
	if c == delivered && p.ramp > 0 {
		p.ramp++
		if p.ramp >= limit {
			p.ramp = 0
		}
	}
}

// returnUnused gives back capacity that was granted and is not needed after all.
func (p *pace) returnUnused(c *capacity) {
	c.release(p.granted)
	p.granted = slot{}
}

// recordWindow is how many results of one endpoint may await recording beyond its cap.
func (d *Dispatcher) recordWindow() int { return int(d.window.Load()) }

func (d *Dispatcher) measureDistance() {
	d.window.Store(baseRecordWindow + windowPerMillisecond*min(d.b.RoundTrip().Milliseconds(), 500))
}

// window is how many requests may be in flight.
func (s *sender) window() int {
	switch limit := s.settings.ep.MaxConcurrency; {
	case s.settings.ep.Poll:
		return limit
	case s.health.inDoubt(s.settings.ep):
		return 1
	case s.pace.ramp > 0:
		return min(s.pace.ramp, limit)
	default:
		return limit
	}
}

// wanted is how many deliveries to have ready.
func (s *sender) wanted() int {
	switch ep := s.settings.ep; {
	case ep.Poll:
		return 2 * max(s.poller.limit, sampleSize)
	case ep.Batched() && !s.health.inDoubt(ep):
		return max(2*ep.Batch.MaxEvents, min(ep.Batch.MaxEvents*(s.window()+1), 1000))
	}
	want := s.window() + 1
	if s.pace.speed == speedAnswering && s.pace.ramp == 0 && !s.health.inDoubt(s.settings.ep) {
		// Enough to go on for as long as the next pull takes, and the more the quicker it answers.
		pullTime := 20*time.Millisecond + 2*s.d.b.RoundTrip()
		want += min(2*want*int(pullTime/(s.pace.took+time.Millisecond)), 4*s.d.recordWindow())
	}
	if s.backlog.ordered && s.health.inDoubt(s.settings.ep) { // its trials are chosen from what is ready
		want = 2 * sampleSize
	}
	if s.backlog.ordered && len(s.backlog.items) >= want { // what it reads is mostly behind blocked keys
		want = max(want, 2*s.d.recordWindow())
	}
	if rate := s.settings.ep.Rate(); rate > 0 && rate < float64(want) && !s.backlog.ordered {
		want = int(math.Ceil(rate)) + 1
	}
	return want
}

func (s *sender) canRecord() bool {
	ep := s.settings.ep
	return s.sending+s.recording/ep.PerRequest() < ep.MaxConcurrency+max(s.d.recordWindow(), s.backlog.window)
}

// launch starts requests, and returns when the next may start if only time is in the way.
func (s *sender) launch(now time.Time) time.Time {
	b, ep := &s.backlog, s.settings.ep
	for len(b.ready) > 0 && !b.spilling && s.sending < s.window() && s.canRecord() && s.settings.target != nil {
		if opens := s.health.opensAt(ep, now); now.Before(opens) {
			return opens
		}
		if s.pace.speed == speedTimedOut {
			if s.pace.afterTimeout.IsZero() {
				s.pace.afterTimeout = s.d.capacity.turnAfterTimeout(now)
			}
			if now.Before(s.pace.afterTimeout) {
				return s.pace.afterTimeout
			}
		}
		if ep.Poll && s.poller.next() == nil {
			break
		}
		trial := s.health.inDoubt(ep)
		if trial && !s.trials.hasSample(now) {
			break
		}
		items := b.ready[:1]
		batched := ep.Batched() && !trial
		if batched {
			var due time.Time
			if items, due = s.batcher.gather(now); items == nil {
				return due
			}
		}
		if s.pace.granted.units == 0 && !s.pace.claimed && !s.hasTurn(now) {
			break
		}
		if trial {
			items = []*item{s.trials.choose(now)}
		}
		it := items[0]
		if retry := s.schedule.retries[it.round]; s.health.outOfGrace(ep, retry) && !s.schedule.isUrgent(it.seq) {
			s.health.doubt.lostOne = s.health.doubt.refused > 0
			s.start(giveUp(b.takeItem(it, now), reasonExhausted+retry.Refused), now)
			continue
		}
		held, ok := s.acquire(items, now)
		if !ok {
			break
		}
		s.pace.afterTimeout = time.Time{}
		if rate := ep.Rate(); rate > 0 {
			// A late timer may be made up for, so that high rates are reached, but by 5 ms only.
			s.health.Paced = later(s.health.Paced, now.Add(-5*time.Millisecond)).Add(interval(rate))
		}
		s.health.throttle.started(now)
		j := jobFor(items...)
		j.slot = held
		j.probe = s.health.probing()
		j.trial = trial
		if batched {
			b.takeAll(items)
		} else {
			b.takeItem(it, now)
		}
		if ep.Poll {
			j.handout = s.poller.handOut(it, now)
		}
		s.start(j, now)
	}
	return never
}

func interval(rate float64) time.Duration {
	return time.Duration(min(1/rate, 365*24*3600) * float64(time.Second))
}

// acquire gets capacity for a request, or asks to be told when there is some.
func (s *sender) acquire(items []*item, now time.Time) (slot, bool) {
	p := &s.pace
	if granted := p.granted; granted.units > 0 {
		p.granted = slot{}
		return granted, true
	}
	size := 0
	for _, it := range items {
		size += it.size
	}
	stalled := s.sending > 0 && now.Sub(p.progress) > 2*p.took+time.Second
	c := claim{
		tenant: s.settings.ep.Tenant, units: 1 + s.settings.target.weight(size)/unitBytes,
		answering: p.speed == speedAnswering && !stalled, first: s.sending == 0 && p.speed <= speedAnswering,
	}
	if held, ok := s.d.capacity.acquire(c); ok || p.claimed {
		return held, ok
	}
	c.granted = func(granted slot) {
		if !s.update(func() { p.claimed, p.granted = false, granted }) {
			s.d.capacity.release(granted)
		}
	}
	held, ok := s.d.capacity.acquire(c)
	p.claimed = !ok
	return held, ok
}

// expiresAt is when a delivery queued at a given time has been held too long, or never.
func (s *sender) expiresAt(queued time.Time) time.Time {
	since := s.health.heldSince(s.settings.ep)
	if since.Equal(never) {
		return never
	}
	return later(queued, since).Add(s.d.cfg.Expiry)
}

// expire gives up the ready deliveries that have been held too long, and returns when the next will have been.
func (s *sender) expire(now time.Time) time.Time {
	next := never
	if earliest := s.expiresAt(time.Time{}); now.Before(earliest) {
		if len(s.backlog.ready) == 0 {
			return never
		}
		return earliest
	}
	for i := 0; i < len(s.backlog.ready) && s.canRecord(); {
		if at := s.expiresAt(s.backlog.ready[i].queued); now.Before(at) {
			next = earlier(next, at)
			i++
		} else {
			s.start(giveUp(s.backlog.take(i), model.ReasonExpired), now)
		}
	}
	return next
}

// fetchAhead reads the next deliveries of a key that were left out of memory. Over a long link,
// reading each when its turn comes would cost the key a round trip every time.
func (s *sender) fetchAhead(key string) {
	line := s.backlog.keys[key]
	if line == nil {
		return
	}
	for _, it := range line.items[:min(len(line.items), 2+s.backlog.window)] {
		if it.stage != stageGated || it.delivery != nil || it.fetching || !s.memory.mayKeep(it) {
			continue
		}
		it.fetching = true
		s.memory.count(it, countedQueued)
		position := it.place.position
		go func() {
			d, err := s.d.b.Queues.Queued(s.lane.ctx, s.queue, position)
			s.update(func() {
				// After a failure it is read when its turn comes.
				if err == nil && it.counted == countedQueued && identify(&d) == it.identity {
					it.delivery = &d
				}
			})
		}()
	}
}
