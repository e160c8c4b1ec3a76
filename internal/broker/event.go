package broker

import (
	"context"
	"errors"
	"time"

	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/retry"
)

func decodeEvents(msgs []stored) ([]*model.Event, error) {
	events := make([]*model.Event, 0, len(msgs))
	for _, m := range msgs {
		if m.isGap() {
			continue
		}
		e, err := model.DecodeEvent(m.Seq, m.Time, m.Data)
		if err != nil {
			return nil, err
		}
		events = append(events, e)
	}
	return events, nil
}

// Event reads one event. It returns ErrNotFound once the payload's retention has passed.
func (b *Broker) Event(ctx context.Context, seq uint64) (*model.Event, error) {
	if seq == 0 {
		return nil, ErrNotFound
	}
	m, err := b.get(ctx, Events, apiRequest{Seq: seq})
	if err != nil {
		return nil, err
	}
	if m.isGap() {
		return nil, ErrNotFound
	}
	return model.DecodeEvent(m.Seq, m.Time, m.Data)
}

// EventsFrom reads up to limit events from sequence from on. It returns none at the end, which
// in a cluster may be a moment behind the leader's.
func (b *Broker) EventsFrom(ctx context.Context, from uint64, limit int) ([]*model.Event, error) {
	for {
		msgs, err := b.scanDirect(ctx, Events, acceptedSubject, from, limit)
		if err != nil || len(msgs) == 0 {
			return nil, err
		}
		if events, err := decodeEvents(msgs); err != nil || len(events) > 0 {
			return events, err
		}
		from = msgs[len(msgs)-1].Seq + 1
	}
}

// FirstEventSince returns the sequence of the first event accepted at or after t, or of the
// next one to come.
func (b *Broker) FirstEventSince(ctx context.Context, t time.Time) (uint64, error) {
	span, err := b.Span(ctx, Events)
	if err != nil || span.Messages == 0 {
		return span.Last + 1, err
	}
	if !t.After(span.FirstAt) {
		return span.First, nil
	}
	if t.After(time.Now().AddDate(1, 0, 0)) { // and perhaps past what the server can count
		return span.Last + 1, nil
	}
	m, err := b.get(ctx, Events, apiRequest{Start: &t})
	if errors.Is(err, ErrNotFound) {
		return span.Last + 1, nil
	}
	return m.Seq, err
}

// FollowEvents hands over the events from sequence from on, in order, until ctx ends or handle fails.
func (b *Broker) FollowEvents(ctx context.Context, from uint64, handle func([]*model.Event) error) error {
	return b.follow(ctx, Events, from, followBatch, func(msgs []delivered) error {
		all := make([]stored, len(msgs))
		for i, m := range msgs {
			all[i] = m.stored
		}
		events, err := decodeEvents(all)
		if err != nil || len(events) == 0 {
			return err
		}
		// The server hands an event out before it is synced. If that one were lost after it had
		// been routed, the next to be accepted would get its sequence.
		if err := retry.Do(ctx, b.cfg.Log, "sync events", func() error { return b.commit(Events) }); err != nil {
			return err
		}
		return handle(events)
	})
}

// PruneEvents removes the events below sequence before.
func (b *Broker) PruneEvents(ctx context.Context, before uint64) error {
	return b.purge(ctx, Events, "", max(before, 1))
}
