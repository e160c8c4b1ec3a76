package api

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"iter"
	"net/http"
	"time"

	"github.com/outrider-webhooks/outrider/internal/api/wire"
	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/stream"
)

const (
	linesType  = "application/x-ndjson"
	exportTime = 6 * time.Hour
	// lineTime is how long a reader may stall before its export is dropped.
	lineTime = time.Minute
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
			if page.Cursor = list.NextCursor; page.Cursor == "" {
				return
			}
		}
	}
}

// ExportEvents yields every event that f selects, newest first.
func (t Tenant) ExportEvents(ctx context.Context, f wire.EventFilter, payloads bool) iter.Seq2[wire.ExportedEvent, error] {
	return func(yield func(wire.ExportedEvent, error) bool) {
		for e, err := range everyPage(func(p wire.Page) (wire.List[wire.Event], error) { return t.Events(ctx, f, p) }) {
			var payload []byte
			if err == nil && payloads {
				if payload, err = t.payload(ctx, e.Sequence, e.EndpointIDs); errors.Is(err, stream.ErrNotFound) {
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
func (t Tenant) ExportDeliveries(ctx context.Context, f wire.DeliveryFilter) iter.Seq2[wire.Delivery, error] {
	return everyPage(func(p wire.Page) (wire.List[wire.Delivery], error) { return t.Deliveries(ctx, f, p) })
}

// ExportAttempts yields the attempts of every delivery that f selects, each delivery's oldest first.
func (t Tenant) ExportAttempts(ctx context.Context, f wire.DeliveryFilter) iter.Seq2[wire.Attempt, error] {
	return func(yield func(wire.Attempt, error) bool) {
		for d, err := range t.ExportDeliveries(ctx, f) {
			var attempts []model.Attempt
			if seq, endpoint, _ := model.ParseDeliveryID(d.ID); err == nil && d.Attempts > 0 {
				attempts, err = t.s.deps.History.Attempts(ctx, seq, endpoint)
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

// jsonLines streams items. A failure after the first line breaks the connection, so that a short
// export cannot pass for a whole one.
func jsonLines[T any](s *Service, items iter.Seq2[T, error]) download {
	return func(w http.ResponseWriter) {
		out, control := bufio.NewWriterSize(w, 32<<10), http.NewResponseController(w)
		enc := json.NewEncoder(out)
		enc.SetEscapeHTML(false)
		w.Header().Set("Content-Type", linesType)
		var renewed time.Time // zero until the first line
		for item, err := range items {
			switch {
			case err != nil && renewed.IsZero():
				s.fail(w, err)
				return
			case err != nil:
				s.cfg.Log.Warn("an export was cut short", "error", err)
				panic(http.ErrAbortHandler)
			case renewed.IsZero():
				w.WriteHeader(http.StatusOK)
			}
			if now := time.Now(); now.Sub(renewed) > time.Second {
				renewed = now
				_ = control.SetWriteDeadline(now.Add(lineTime)) // where it cannot be set, there is none to outlast
			}
			if enc.Encode(item) != nil {
				return // the reader has gone
			}
		}
		if renewed.IsZero() {
			w.WriteHeader(http.StatusOK)
		}
		_ = out.Flush() // it fails only if the reader has gone
	}
}

// exactly answers with bytes as they are.
func exactly(contentType string, body []byte) download {
	return func(w http.ResponseWriter) {
		w.Header().Set("Content-Type", contentType)
		w.WriteHeader(http.StatusOK)
		_, _ = w.Write(body) // it fails only if the reader has gone
	}
}
