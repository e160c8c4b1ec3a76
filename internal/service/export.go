package service

import (
	"context"
	"errors"
	"iter"

	"github.com/outrider-webhooks/outrider/internal/api/wire"
	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/stream"
)

// everyPage yields the items of a whole list, holding one page at a time. An error ends it.
func everyPage[T any](read func(wire.Page) (wire.List[T], error)) iter.Seq2[T, error] {
	return func(yield func(T, error) bool) {
		for page := (wire.Page{Limit: maxLimit}); ; {
			list, err := read(page)
			if err != nil {
				yield(*new(T), err)
				return
			}
			for _, item := range list.Items {
				if !yield(item, nil) {
					return
				}
			}
			page.Cursor = list.NextCursor
			if page.Cursor == "" {
				return
			}
		}
	}
}

// ExportEvents yields every event that f selects, newest first.
func (h History) ExportEvents(ctx context.Context, f wire.EventFilter, payloads bool) iter.Seq2[wire.ExportedEvent, error] {
	return func(yield func(wire.ExportedEvent, error) bool) {
		for e, err := range everyPage(func(p wire.Page) (wire.List[wire.Event], error) { return h.Events(ctx, f, p) }) {
			var payload []byte
			if err == nil && payloads {
				payload, err = h.payload(ctx, e.Sequence, e.EndpointIDs)
				if errors.Is(err, stream.ErrNotFound) {
					err = nil
				}
			}
			if !yield(wire.ExportedEvent{Event: e, PayloadText: string(payload)}, err) || err != nil {
				return
			}
		}
	}
}

// ExportDeliveries yields every delivery that f selects, newest first.
func (h History) ExportDeliveries(ctx context.Context, f wire.DeliveryFilter) iter.Seq2[wire.Delivery, error] {
	return everyPage(func(p wire.Page) (wire.List[wire.Delivery], error) { return h.Deliveries(ctx, f, p) })
}

// ExportAttempts yields the attempts of every delivery that f selects, each delivery's oldest first.
func (h History) ExportAttempts(ctx context.Context, f wire.DeliveryFilter) iter.Seq2[wire.Attempt, error] {
	return func(yield func(wire.Attempt, error) bool) {
		for d, err := range h.ExportDeliveries(ctx, f) {
			var attempts []model.Attempt
			seq, endpoint, _ := model.ParseDeliveryID(d.ID)
			if err == nil && d.Attempts > 0 {
				attempts, err = h.attempts(ctx, seq, endpoint)
			}
			if err != nil {
				yield(wire.Attempt{}, err)
				return
			}
			for _, a := range attempts {
				if !yield(attemptView(d.ID, a), nil) {
					return
				}
			}
		}
	}
}
