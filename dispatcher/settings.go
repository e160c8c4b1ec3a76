package dispatcher

import (
	"errors"
	"slices"
	"time"

	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/stream"
)

const (
	// directoryLag is how long a sender waits for the directory to get a version of its endpoint,
	// before it asks the leader. absentWait is how long it then waits before it asks again.
	directoryLag = 100 * time.Millisecond
	absentWait   = 10 * time.Second
)

// settings is what a sender knows of its endpoint.
type settings struct {
	s *sender

	ep     *model.Endpoint // nil until the first is read
	target *target         // nil if the endpoint's secrets cannot be opened
	source model.Mark
	wanted uint64    // the oldest revision that may be used
	stale  bool      // the directory may have a newer one
	askAt  time.Time // when to ask the leader for the wanted revision

	start    start
	restored bool // the stored health and schedules have been applied
	reading  bool // a request for the endpoint or its state is under way
}

// readEndpoint reports whether the sender has a version of its endpoint that it may use, and if
// not, when to try again.
func (set *settings) readEndpoint(now time.Time) (current bool, again time.Time) {
	s := set.s
	if set.stale && set.ep == nil && !s.hasTurn(now) {
		return false, never
	}
	if set.stale {
		set.stale = false
		if c, ok := s.d.directory.endpoint(s.queue.Endpoint); ok {
			set.applyEndpoint(c, now)
		}
	}
	switch {
	case set.ep != nil && set.ep.Revision >= set.wanted:
		set.askAt = time.Time{}
		return true, never
	case set.reading:
		return false, never
	case set.askAt.IsZero():
		set.askAt = now.Add(directoryLag)
	case !now.Before(set.askAt):
		set.askLeader()
		return false, never
	}
	return false, set.askAt
}

// askLeader settles which version of the endpoint there is. The hub copies a version before any
// delivery names it, so one that is missing even there was lost in a restore, and the latest will do.
func (set *settings) askLeader() {
	s := set.s
	set.reading = true
	asked := set.wanted
	go func() {
		c, err := s.d.b.Endpoints.Get(s.lane.ctx, s.queue.Region, s.queue.Endpoint)
		s.update(func() {
			now := time.Now()
			set.reading = false
			if err != nil && !errors.Is(err, stream.ErrNotFound) {
				s.fault(&s.rest, "read an endpoint", err)
				return
			}
			if err == nil {
				set.applyEndpoint(c, now)
			}
			if set.ep == nil || set.ep.Deleted {
				set.askAt = now.Add(absentWait) // it may be on its way from another region
			} else if set.wanted == asked {
				set.ep.Revision = max(set.ep.Revision, asked)
			}
		})
	}()
}

func (set *settings) applyEndpoint(c model.EndpointCopy, now time.Time) {
	s := set.s
	if set.source.Covers(c.Source) {
		return
	}
	ep, err := c.Endpoint()
	if err != nil {
		s.d.meter.fault("read an endpoint", c.ID, err)
		return
	}
	old := set.ep
	set.ep, set.source, set.target = ep, c.Source, nil
	if ep.Deleted {
		return
	}
	if set.target, err = s.d.newTarget(ep); err != nil { // its deliveries wait for the next version
		s.d.meter.fault("use an endpoint's secrets", ep.ID, err)
	}
	if set.restored && !old.Deleted {
		s.edited(old, ep, now)
	}
}

// readState reports whether the endpoint's stored state has been applied, and otherwise reads it.
func (set *settings) readState() bool {
	s := set.s
	switch {
	case set.restored || set.reading:
	case set.start == atOnce:
		s.restore(model.State{Health: s.d.directory.health(s.queue.Endpoint)})
	default:
		set.reading = true
		go func() {
			var state model.State
			err := s.d.reading.do(s.lane.ctx, func() (err error) {
				state, err = s.d.b.State.Get(s.lane.ctx, s.queue)
				return err
			})
			s.update(func() {
				set.reading = false
				if err != nil {
					s.fault(&s.rest, "read an endpoint's state", err)
				} else if !set.ep.Deleted {
					s.restore(state)
				}
			})
		}()
	}
	return set.restored
}

func (s *sender) restore(state model.State) {
	ep := s.settings.ep
	s.settings.restored = true
	s.health.Health = ep.Current(state.Health)
	s.health.succeeded = state.Health.Succeeded
	if !state.Health.Since.IsZero() && !s.health.probing() {
		s.reopened() // it was resumed while it had no sender
	}
	// A slow rate is stored. For the others it is enough to leave one gap after the last owner.
	switch rate := ep.Rate(); {
	case rate == 0:
		s.health.Paced = time.Time{}
	case rate > 1:
		s.health.Paced = s.lane.since.Add(interval(rate))
	default:
		s.health.Paced = earlier(s.health.Paced, time.Now().Add(interval(rate)))
	}
	for _, r := range state.Retries {
		s.schedule.set(r)
	}
	s.health.doubt.owed = s.health.Probe // the last probe may have been an early one
	if state.Health.Suspended {
		s.trials.releaseRefused()
	}
	if slowed := s.health.Slowed(time.Now()); slowed > 0 {
		s.health.throttle = throttle{rate: slowed, slowed: s.health.SlowedAt}
	}
}

// edited applies a new version of the endpoint to what already waits.
func (s *sender) edited(old, ep *model.Endpoint, now time.Time) {
	wasHeld := !s.health.heldSince(old).Equal(never)
	s.health.Health = ep.Current(s.health.Health)
	if ep.Resumes != old.Resumes || ep.Target != old.Target {
		s.health.doubt = doubt{since: now}
		s.health.throttle = throttle{}
		s.pace.speed = speedUnknown
	}
	s.batcher.maxBytes = 0
	if rate := ep.Rate(); rate == 0 {
		s.health.Paced = time.Time{}
	} else {
		s.health.Paced = earlier(s.health.Paced, now.Add(interval(rate)))
	}
	if wasHeld && s.health.heldSince(ep).Equal(never) {
		s.reopened()
	}
	if !slices.Equal(ep.RetrySchedule, old.RetrySchedule) {
		s.own.reread()
	}
}

// followOrderSetting reports whether the backlog is kept as the endpoint's ordered setting asks.
// After a change it waits for the requests under way, and then sorts everything out anew.
func (s *sender) followOrderSetting() bool {
	ep := s.settings.ep
	if s.backlog.ordered != ep.Ordered {
		if !s.quiet() {
			return false
		}
		s.own.reread()
		s.backlog.rewind()
		s.backlog.ordered = ep.Ordered
	}
	s.backlog.window = ep.Window()
	return true
}

// reopened starts an endpoint that is back on one request at a time, oldest first.
func (s *sender) reopened() {
	s.pace.ramp = 1
	s.health.unsaved = true
	s.backlog.sortReady()
}
