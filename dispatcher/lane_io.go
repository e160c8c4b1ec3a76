package dispatcher

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/outrider-webhooks/outrider/dispatcher/internal/send"
	"github.com/outrider-webhooks/outrider/internal/broker"
	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/registry"
)

// This file holds what a lane asks of NATS between requests. Each of load, open and close is
// called under the lane's lock, works in a goroutine, and reports back through update.

// maxReplicaLag is how long a lane waits for a version of its endpoint that a delivery names.
// After a restore from backups of different ages, that version may never come.
const maxReplicaLag = 10 * time.Second

// fault rests the lane after a failure that is not the subscriber's.
func (l *lane) fault(what string, err error) {
	l.faults++
	l.rest = time.Now().Add(faultPause << min(l.faults-1, 2))
	if l.s.ctx.Err() == nil && l.d.sending.Err() == nil {
		l.d.meter.fault(what, l.q.Endpoint, err)
	}
}

// load reads the endpoint, and the first time its stored state too.
func (l *lane) load() {
	l.busy, l.stale = true, false
	have, first := l.ep, l.ep == nil || l.ep.Deleted
	needTarget := l.target == nil
	go func() {
		var (
			state  model.State
			target *send.Target
			sealed error
		)
		ep, err := registry.Peek(l.s.ctx, l.d.b, l.q)
		if err == nil && first && !ep.Deleted {
			state, err = l.d.b.State.Get(l.s.ctx, l.q)
		}
		if err == nil && !first && ep.Revision < have.Revision {
			ep = have // a replica that is behind answered
		}
		if err == nil && !ep.Deleted && (first || needTarget || ep.Revision > have.Revision) {
			target, sealed = l.d.newTarget(ep)
		}
		l.update(func() {
			l.busy = false
			if err != nil {
				l.stale = true
				l.fault("read an endpoint", err)
				return
			}
			l.loaded(ep, state, first)
			if target != nil || sealed != nil {
				l.target = target
			}
			if sealed != nil { // its deliveries wait until a sweep finds that it can be opened
				l.d.meter.fault("use an endpoint's secrets", ep.ID, sealed)
			}
		})
	}()
}

func (d *Dispatcher) newTarget(ep *model.Endpoint) (*send.Target, error) {
	secrets, err := d.cfg.Keys.Open(ep)
	if err != nil {
		return nil, err
	}
	return d.client.NewTarget(ep, secrets)
}

func (l *lane) loaded(ep *model.Endpoint, state model.State, first bool) {
	now := time.Now()
	switch {
	case ep.Revision >= l.revision:
		l.behind = time.Time{}
	case l.behind.IsZero() || now.Sub(l.behind) < maxReplicaLag:
		if l.behind.IsZero() {
			l.behind = now
		}
		l.rest = now.Add(20 * time.Millisecond)
	default:
		ep.Revision = l.revision
	}
	if first && ep.Deleted && ep.Revision < l.revision {
		return // its state has not been read
	}
	if first {
		l.restore(ep, state)
	} else if ep.Revision != l.ep.Revision {
		l.edited(ep, now)
	}
	l.ep = ep
}

func (l *lane) restore(ep *model.Endpoint, state model.State) {
	l.standing.Health = ep.Current(state.Health)
	l.succeeded = state.Health.Succeeded
	if !state.Health.Since.IsZero() && !l.standing.probing() {
		l.reopened() // resumed while it had no lane
	}
	// A slow rate is stored. For the others it is enough to leave one gap after the last owner.
	switch rate := ep.Rate(); {
	case rate == 0:
		l.standing.Paced = time.Time{}
	case rate > 1:
		l.standing.Paced = l.s.since.Add(interval(rate))
	default:
		l.standing.Paced = earlier(l.standing.Paced, time.Now().Add(interval(rate)))
	}
	for _, r := range state.Retries {
		l.setRetry(r)
	}
}

func (l *lane) setRetry(r model.Retry) {
	if l.retries == nil {
		l.retries = map[round]model.Retry{}
	}
	l.retries[round{r.Seq, r.Round}] = r
	l.lastFirst = later(l.lastFirst, r.First)
}

// edited applies a new version of the endpoint to what is already queued.
func (l *lane) edited(ep *model.Endpoint, now time.Time) {
	if ep.Deleted {
		return
	}
	old, wasHeld := l.ep, !l.standing.heldSince(l.ep).Equal(never)
	l.standing.Health = ep.Current(l.standing.Health)
	if ep.Resumes != old.Resumes || ep.Target != old.Target {
		l.standing.streak, l.hanging, l.timedOut = 0, false, false
	}
	if rate := ep.Rate(); rate == 0 {
		l.standing.Paced = time.Time{}
	} else {
		l.standing.Paced = earlier(l.standing.Paced, now.Add(interval(rate)))
	}
	if wasHeld && l.standing.heldSince(ep).Equal(never) {
		l.reopened()
	}
	// A new session sorts the queue out under the new rules.
	if ep.Ordered != old.Ordered || !slices.Equal(ep.RetrySchedule, old.RetrySchedule) {
		if l.work = true; l.session != nil {
			l.session.spent = true
		}
	}
}

// reopened starts an endpoint that is back on one request at a time, oldest first.
func (l *lane) reopened() {
	if l.ramp, l.unsaved = 1, true; l.session != nil {
		l.session.sortReady()
	}
}

// throttle bounds how many consumers are changed at once.
func (d *Dispatcher) throttle(ctx context.Context, change func() error) error {
	select {
	case d.creating <- struct{}{}:
		defer func() { <-d.creating }()
		return change()
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (l *lane) open() {
	l.busy = true
	s := &session{l: l, ordered: l.ep.Ordered, items: map[uint64]*item{}}
	go func() {
		var puller *broker.Puller
		err := l.d.createRate.Wait(l.s.ctx)
		if err == nil {
			err = l.d.throttle(l.s.ctx, func() (err error) {
				if !l.s.lease.Held() { // creating would delete the new owner's consumer
					return errors.New("the shard's lease has lapsed")
				}
				puller, err = l.d.b.Queues.NewPuller(l.s.ctx, l.q, s)
				return err
			})
		}
		l.update(func() {
			if l.busy = false; err != nil {
				l.fault("create a consumer", err)
				return
			}
			s.puller, l.session, l.active = puller, s, time.Now()
			l.d.meter.consumers.Inc()
		})
	}()
}

// close ends a session that has nothing in flight. With again, another is to follow at once.
func (l *lane) close(again bool) {
	s := l.session
	l.session, l.busy = nil, true
	l.known, l.nextDue, l.oldest = s.waiting()
	l.work = again || len(s.ready) > 0
	s.discard()
	go func() {
		var backlog model.Backlog
		err := l.d.throttle(l.s.ctx, func() error {
			if err := s.puller.Close(l.s.ctx); err != nil || again {
				return err
			}
			// Whatever was queued before the hints began to count is seen here.
			var err error
			backlog, err = l.d.b.Queues.Backlog(l.s.ctx, l.q)
			return err
		})
		s.puller.Abandon()
		l.update(func() {
			l.busy = false
			l.work = l.work || err != nil || backlog.Count > l.known
			if !l.work && backlog.Count == 0 {
				l.known = 0
				l.forgetRetries()
			}
		})
	}()
}

// forgetRetries removes the schedules that outlived their deliveries, as a late hand-in can leave.
func (l *lane) forgetRetries() {
	if len(l.retries) == 0 {
		return
	}
	r := &result{Queue: l.q}
	for _, retry := range l.retries {
		r.Changes = append(r.Changes, model.StateChange{Endpoint: l.q.Endpoint, Retry: &retry, Over: true})
	}
	l.retries = nil
	l.record(r)
}
