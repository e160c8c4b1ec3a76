package broker

import (
	"context"
	"errors"
	"slices"
	"sync/atomic"
	"time"

	"github.com/outrider-webhooks/outrider/envelope"
	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/stream"
)

// Events is the stream of accepted events.
type Events struct {
	conn     *stream.Conn
	stream   stream.Stream
	writers  *stream.Group
	uncapped atomic.Bool // the stream is known to have no limit on its bytes
}

func newEvents(conn *stream.Conn) *Events {
	s := conn.Stream(EventsStream)
	return &Events{conn: conn, stream: s, writers: s.Group()}
}

// Span says which events are kept.
func (e *Events) Span(ctx context.Context) (stream.Span, error) { return e.stream.Span(ctx) }

// decodeEvent fails on whatever a hub or a relay would not have stored.
func decodeEvent(m stream.Message) (*model.Event, error) {
	e, err := model.DecodeEvent(m.Seq, m.Time, m.Data)
	if err == nil && e.Tenant != model.SystemTenant {
		err = envelope.CheckTenant(e.Tenant)
	}
	return e, err
}

// decodeEvents leaves out what is no event. Follow reports that.
func decodeEvents(msgs []stream.Message) []*model.Event {
	events := make([]*model.Event, 0, len(msgs))
	for _, m := range msgs {
		if e, err := decodeEvent(m); err == nil {
			events = append(events, e)
		}
	}
	return events
}

// Get reads one event. It returns ErrNotFound once the payload's retention has passed.
func (e *Events) Get(ctx context.Context, seq uint64) (*model.Event, error) {
	if seq == 0 {
		return nil, stream.ErrNotFound
	}
	m, err := e.stream.Get(ctx, seq)
	if err != nil {
		return nil, err
	}
	event, err := decodeEvent(m)
	if err != nil {
		return nil, stream.ErrNotFound
	}
	return event, nil
}

// From reads up to limit events from sequence from on. It returns none at the end, which
// in a cluster may be a moment behind the leader's.
func (e *Events) From(ctx context.Context, from uint64, limit int) ([]*model.Event, error) {
	for {
		msgs, err := e.stream.ScanDirect(ctx, acceptedSubject, from, limit)
		if err != nil || len(msgs) == 0 {
			return nil, err
		}
		if events := decodeEvents(msgs); len(events) > 0 {
			return events, nil
		}
		from = msgs[len(msgs)-1].Seq + 1
	}
}

// Between reads up to limit of the events from sequence first to last. It also returns the sequence
// at which to go on, which is past last if there are no more.
func (e *Events) Between(ctx context.Context, first, last uint64, limit int) (events []*model.Event, next uint64, err error) {
	msgs, err := e.stream.ScanDirect(ctx, acceptedSubject, first, int(min(uint64(limit), last-first+1)))
	if err == nil && len(msgs) == 0 { // a replica that is behind may have answered
		msgs, err = e.stream.Scan(ctx, acceptedSubject, first, 1)
	}
	if err != nil {
		return nil, first, err
	}
	if len(msgs) == 0 {
		return nil, last + 1, nil
	}
	next = msgs[len(msgs)-1].Seq + 1
	return decodeEvents(slices.DeleteFunc(msgs, func(m stream.Message) bool { return m.Seq > last })), next, nil
}

// FirstSince returns the sequence of the first event accepted at or after t, or of the
// next one to come.
func (e *Events) FirstSince(ctx context.Context, t time.Time) (uint64, error) {
	span, err := e.stream.Span(ctx)
	if err != nil || span.Messages == 0 {
		return span.Last + 1, err
	}
	if !t.After(span.FirstAt) {
		return span.First, nil
	}
	if t.After(time.Now().AddDate(1, 0, 0)) { // and perhaps past what the server can count
		return span.Last + 1, nil
	}
	m, err := e.stream.Since(ctx, t)
	if errors.Is(err, stream.ErrNotFound) {
		return span.Last + 1, nil
	}
	return m.Seq, err
}

// Follow hands over the events from sequence from on, in order, until ctx ends or handle fails. For a
// message that is no event it gives one without a tenant, and the message among the junk.
func (e *Events) Follow(ctx context.Context, from uint64, handle func(events []*model.Event, junk []Rejection) error) error {
	return e.stream.Follow(ctx, stream.FollowConfig{From: from}, func(msgs []stream.Message) error {
		events := make([]*model.Event, len(msgs))
		var unreadable []Rejection
		for i, m := range msgs {
			event, err := decodeEvent(m)
			if err != nil {
				event = &model.Event{Seq: m.Seq}
				if !isGap(m) {
					unreadable = append(unreadable, junk(m, err))
				}
			}
			events[i] = event
		}
		return handle(events, unreadable)
	})
}

// Prune removes the events below sequence before.
func (e *Events) Prune(ctx context.Context, before uint64) error {
	return e.stream.Purge(ctx, "", max(before, 1))
}
