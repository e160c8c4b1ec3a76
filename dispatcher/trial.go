package dispatcher

import (
	"context"
	"math/rand/v2"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/outrider-webhooks/outrider/internal/broker"
	"github.com/outrider-webhooks/outrider/internal/model"
)

// This file chooses the requests to an endpoint that is in doubt, which are called trials. They
// vary, so that a run of bad deliveries is not taken for a bad endpoint.

const (
	// sampleSize is how many deliveries are read from all over the own queue for one trial.
	sampleSize = 16
	// maxCandidates bounds the deliveries in memory that are compared for one.
	maxCandidates = 256
)

// trials chooses a sender's trials, under that sender's lock.
type trials struct {
	s      *sender
	sample *sample
}

// sample holds deliveries of the own queue that no session has reached. It is good until the next request starts.
type sample struct {
	read       bool
	queued     []broker.Queued
	connection <-chan struct{}
	// moves is ownQueue.moves when the reading began.
	moves uint64
}

// hasSample reports whether a trial can be chosen now, and otherwise has a sample read.
// An ordered endpoint takes none, since only its session knows whose turn it is.
func (t *trials) hasSample(now time.Time) bool {
	s := t.s
	if s.backlog.ordered || !s.own.unread {
		return true
	}
	// A probe waits a moment for deliveries that are on their way from the lane, and longer if it
	// was brought forward for one of them.
	patience := laneWait
	if s.health.doubt.early {
		patience = maxLaneWait
	}
	if now.Sub(s.health.Probe) < patience {
		if s.own.moving > 0 {
			return false
		}
		if t.sample != nil && t.sample.moves != s.own.moves {
			t.sample = nil
		}
	}
	if t.sample != nil {
		return t.sample.read
	}
	// A delivery that is finished while the sample is read could be in it.
	if !s.quiet() || !s.remover.atRest() {
		return false
	}
	taken := &sample{connection: s.d.b.Dropped(), moves: s.own.moves}
	t.sample = taken
	go func() {
		var queued []broker.Queued
		// Without a sample, the trial is chosen from what is in memory.
		_ = s.d.reading.do(s.lane.ctx, func() (err error) {
			queued, err = t.readSample(s.lane.ctx)
			return err
		})
		s.update(func() {
			taken.read = true
			taken.queued = queued
		})
	}()
	return false
}

// readSample reads the newest delivery of the own queue, and others at even distances.
func (t *trials) readSample(ctx context.Context) ([]broker.Queued, error) {
	s := t.s
	queues := s.d.b.Queues
	head, err := queues.Head(ctx, s.queue)
	if err != nil {
		return nil, err
	}
	tail, err := queues.Tail(ctx, s.queue)
	if err != nil || head == 0 || tail < head {
		return nil, err
	}
	stride := (tail-head)/sampleSize + 1
	positions := []uint64{tail}
	for at := head + rand.N(stride); at < tail; at += stride {
		positions = append(positions, at)
	}
	found := make([][]broker.Queued, len(positions))
	var g errgroup.Group
	for i, at := range positions {
		g.Go(func() (err error) {
			found[i], err = queues.QueuedFrom(ctx, s.queue, at, 1)
			return err
		})
	}
	err = g.Wait()
	return slices.Concat(found...), err
}

// choose returns the delivery to try next. It may not be in the backlog yet.
func (t *trials) choose(now time.Time) *item {
	s := t.s
	b := &s.backlog
	items := spread(b.ready)
	if !b.ordered {
		for _, it := range spread(b.inLane[b.arrivals:]) {
			if it.stage == stageArrived && t.mayTry(it, now) {
				items = append(items, it)
			}
		}
	}
	if !b.ordered && t.sample != nil {
		for i := range t.sample.queued {
			q := &t.sample.queued[i]
			it := newItem(&q.Delivery)
			it.stage = stageForgotten
			it.delivery = &q.Delivery
			it.place = place{position: q.Position, connection: t.sample.connection}
			if t.mayTry(it, now) {
				items = append(items, it)
			}
		}
	}
	candidates := make([]candidate, len(items))
	for i, it := range items {
		if it.seq == s.schedule.asked {
			return it
		}
		candidates[i] = candidate{seq: it.seq, eventType: it.eventType, size: it.size, tried: s.schedule.retries[it.round].Last}
	}
	return items[s.health.pick(candidates)]
}

// spread returns the last of items, and others at even distances, up to maxCandidates.
func spread(items []*item) []*item {
	var some []*item
	for i := len(items) - 1; i >= 0; i -= len(items)/maxCandidates + 1 {
		some = append(some, items[i])
	}
	return some
}

// mayTry reports whether a delivery that is not in the backlog may be sent now.
func (t *trials) mayTry(it *item, now time.Time) bool {
	s := t.s
	_, finished := s.remover.finished[it.identity]
	if finished || s.lane.inherited.hasFinished(it.delivery) || s.backlog.items[it.identity] != nil {
		return false
	}
	return it.delivery.Revision <= s.settings.ep.Revision && !now.Before(s.schedule.due(it.round, s.settings.ep))
}

// hasUntried reports whether a delivery that has had no attempt may be waiting.
func (t *trials) hasUntried() bool {
	s := t.s
	b := &s.backlog
	if s.own.unread && !b.ordered {
		return true
	}
	return slices.ContainsFunc(b.ready, func(it *item) bool { return !s.schedule.retries[it.round].Last.After(s.health.doubt.since) })
}

// conclude suspends an endpoint that has refused enough deliveries, once it is clear that no other is left to try.
func (t *trials) conclude(now time.Time) {
	s := t.s
	before := s.health.health
	if before.doubt.refused < enoughDeliveries || before.Suspended || before.Disabled || s.sending > 0 || t.hasUntried() {
		return
	}
	s.health.health = before.refusing(before.doubt.refusal, now, s.d.cfg.FirstProbe)
	r := &result{Queue: s.queue}
	s.noteHealth(s.settings.ep, before, model.AlertSuspended, r, now)
	s.recordAlone(r)
	t.releaseRefused()
}

// releaseRefused ends the waits of the refused deliveries, once it is known that the fault was the endpoint's.
func (t *trials) releaseRefused() {
	s := t.s
	for of, retry := range s.schedule.retries {
		if retry.Refused != "" && !retry.Due.IsZero() {
			retry.Due = time.Time{}
			s.schedule.retries[of] = retry
			s.skipWait(of.seq)
		}
	}
}

// skipWait makes an event's retry due now.
func (s *sender) skipWait(seq uint64) {
	const remembered = 1000
	s.own.notice(0)
	urgent := s.schedule.urgent
	s.schedule.urgent = append(urgent[max(len(urgent)-remembered, 0):], seq)
	s.backlog.retryNow(seq)
}
