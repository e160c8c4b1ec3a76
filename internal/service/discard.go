package service

import (
	"context"
	"errors"
	"slices"
	"strconv"
	"time"

	"github.com/outrider-webhooks/outrider/internal/api/wire"
	"github.com/outrider-webhooks/outrider/internal/broker"
	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/retry"
	"github.com/outrider-webhooks/outrider/internal/stream"
)

const (
	// discardTime is for how long one request looks through a queue, and discardStep how much it reads at a time.
	discardTime = 20 * time.Second
	discardStep = 200
)

// Discard cancels an endpoint's waiting deliveries, or its dead letters, that match a filter. With
// many it stops after a while, and returns a cursor with which to go on.
func (r Replays) Discard(ctx context.Context, id string, in wire.DiscardInput) (wire.Discarded, error) {
	ep, err := r.endpoints.find(ctx, id)
	if err != nil {
		return wire.Discarded{}, err
	}
	since, until, err := checkSpan(wire.Span{Since: in.Since, Until: in.Until})
	if err != nil {
		return wire.Discarded{}, err
	}
	dead := keyword(in.Status) == string(model.StatusDead)
	if in.Status != "" && !dead {
		return wire.Discarded{}, invalid("status", `only "dead" can be discarded by status`).WithHint("leave it out for deliveries that wait")
	}
	if !dead && len(in.EventTypes) == 0 && since.IsZero() && until.IsZero() {
		return wire.Discarded{}, invalid("event_types", "is required without since or until").WithHint(`to discard all that waits, send {"event_types": ["*"]}`)
	}
	from := uint64(1)
	if in.Cursor != "" {
		from, err = strconv.ParseUint(in.Cursor, 10, 64)
		if err != nil {
			return wire.Discarded{}, badCursor()
		}
	}
	matches := func(ev *model.Event) bool {
		return model.TypeMatches(in.EventTypes, ev.Type) && !ev.At.Before(since) && (until.IsZero() || ev.At.Before(until))
	}
	discard, noun := r.discardWaiting, "waiting"
	if dead {
		discard, noun = r.discardDead, "dead"
	}
	done, next, err := discard(ctx, ep, from, matches)
	if next != 0 {
		done.NextCursor = strconv.FormatUint(next, 10)
	}
	if done.Discarded > 0 {
		err = firstError(err, r.endpoints.audit(ctx, "deliveries.discarded", ep.ID, strconv.Itoa(done.Discarded)+" "+noun, nil))
	}
	return done, err
}

func (r Replays) discardWaiting(ctx context.Context, ep *model.Endpoint, from uint64, matches func(*model.Event) bool) (_ wire.Discarded, next uint64, _ error) {
	d, err := r.beginDiscard(ctx, ep)
	if err != nil {
		return wire.Discarded{}, 0, err
	}
	next, err = d.scan(ctx, from, func(q *broker.Queued) (match, last bool) { return matches(q.Event), false })
	return wire.Discarded{Discarded: d.discarded, Sending: d.sending}, next, err
}

// discardOne cancels the waiting delivery of one event.
func (r Replays) discardOne(ctx context.Context, endpoint string, seq uint64) error {
	ep, err := r.endpoints.find(ctx, endpoint)
	if err != nil {
		return err
	}
	d, err := r.beginDiscard(ctx, ep)
	if err != nil {
		return err
	}
	likely, err := d.likelyPosition(ctx, seq)
	if err != nil {
		return err
	}
	// A retry or a replay may stand anywhere, so if it is not there, the search starts at the head.
	_, err = d.scan(ctx, likely, func(q *broker.Queued) (match, last bool) { return q.Event.Seq == seq, true })
	var next uint64
	if err == nil && d.discarded+d.sending == 0 {
		next, err = d.scan(ctx, 1, func(q *broker.Queued) (match, last bool) { return q.Event.Seq == seq, q.Event.Seq == seq })
	}
	switch {
	case err != nil || d.discarded > 0:
		return err
	case d.sending > 0:
		return conflict("the delivery is being sent").WithHint("try again when that attempt has ended")
	case next != 0:
		return conflict("the delivery was not found in the first part of a long queue").WithHint("discard by filter, with since and until around its event's time")
	}
	return conflict("the delivery is no longer waiting").WithHint("read it again for its status")
}

// discarding is one request's work on an endpoint's own queue.
type discarding struct {
	endpoints Endpoints
	queues    broker.Queues
	ep        *model.Endpoint
	// tail is the last position that it looks at, so that it ends however fast events arrive.
	tail               uint64
	deadline           time.Time
	discarded, sending int
}

// beginDiscard has the endpoint's dispatcher move what waits in the lane to the own queue.
func (r Replays) beginDiscard(ctx context.Context, ep *model.Endpoint) (*discarding, error) {
	if ep.MoveTo != "" {
		return nil, conflict("the endpoint is moving to region %s", ep.MoveTo).WithHint("try again when it has arrived")
	}
	d := &discarding{endpoints: r.endpoints, queues: r.s.deps.Broker.Queues, ep: ep, deadline: time.Now().Add(discardTime)}
	_, err := r.endpoints.call(ctx, ep, model.Call{LeaveLane: true}, callMargin)
	if err == nil {
		d.tail, err = d.queues.Tail(ctx, ep.Queue())
	}
	return d, err
}

// likelyPosition bisects the queue for an event, as if that were in order of sequence.
func (d *discarding) likelyPosition(ctx context.Context, seq uint64) (uint64, error) {
	low, high := uint64(1), d.tail
	for low < high {
		middle := low + (high-low)/2
		found, err := d.queues.QueuedFrom(ctx, d.ep.Queue(), middle, 1)
		if err != nil {
			return 0, err
		}
		if len(found) > 0 && found[0].Event.Seq < seq {
			low = found[0].Position + 1
		} else {
			high = middle
		}
	}
	return low, nil
}

// scan cancels the deliveries that match, from a position to the one that look calls the last. It
// returns the position at which to go on if time has run out, and otherwise 0.
func (d *discarding) scan(ctx context.Context, from uint64, look func(*broker.Queued) (match, last bool)) (next uint64, err error) {
	for last := false; !last && from <= d.tail; {
		if time.Now().After(d.deadline) {
			return from, nil
		}
		queued, err := d.queues.QueuedFrom(ctx, d.ep.Queue(), from, discardStep)
		if err != nil || len(queued) == 0 {
			return 0, err
		}
		var targets []model.Discard
		for i := 0; i < len(queued) && !last; i++ {
			q := &queued[i]
			var match bool
			match, last = look(q)
			if match && q.Position <= d.tail {
				targets = append(targets, model.Discard{Seq: q.Event.Seq, Round: q.Round, EventAt: q.Event.At, Position: q.Position, Attempts: q.Attempts})
			}
			from = q.Position + 1
		}
		if err := d.cancel(ctx, targets); err != nil {
			return 0, err
		}
	}
	return 0, nil
}

// cancel has the dispatcher cancel deliveries. It waits a little for those that are being sent.
func (d *discarding) cancel(ctx context.Context, targets []model.Discard) error {
	for giveUp := time.Now().Add(2 * time.Second); len(targets) > 0; {
		response, err := d.endpoints.call(ctx, d.ep, model.Call{Discard: targets}, callMargin)
		if err != nil {
			return err
		}
		d.discarded += len(targets) - len(response.Busy)
		if len(response.Busy) > 0 && !retry.Sleep(ctx, 100*time.Millisecond) {
			return ctx.Err()
		}
		var waiting []model.Discard
		for _, target := range targets {
			if !slices.Contains(response.Busy, target.Position) {
				continue
			}
			_, err := d.queues.Queued(ctx, d.ep.Queue(), target.Position)
			if err == nil {
				waiting = append(waiting, target)
			} else if !errors.Is(err, stream.ErrNotFound) {
				return err
			}
		}
		targets = waiting
		if time.Now().After(giveUp) {
			d.sending += len(targets)
			break
		}
	}
	return nil
}
