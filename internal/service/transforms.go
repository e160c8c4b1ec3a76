package service

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/outrider-webhooks/outrider/envelope"
	"github.com/outrider-webhooks/outrider/internal/api/wire"
	"github.com/outrider-webhooks/outrider/internal/expr"
	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/stream"
)

// Bodies shows the bodies of a tenant's requests: those that were sent, and those that a transform would make.
type Bodies struct {
	s       *Service
	history History
}

// Bodies shows the bodies of the tenant's requests.
func (t Tenant) Bodies() Bodies { return Bodies{s: t.s, history: t.History()} }

// transform runs an expression within the tenant's budget. failed is what a dispatcher would give as the reason for a dead letter.
func (b Bodies) transform(ctx context.Context, source string, event *envelope.Event) (out expr.Output, failed, err error) {
	turnErr := b.s.transforms.Do(ctx, b.history.tenant, func() {
		var transform *expr.Transform
		if transform, err = compileTransform(source); err == nil {
			out, failed = transform.Apply(event, len(event.Bytes()))
		}
	})
	return out, failed, firstError(turnErr, err)
}

// Preview runs a transform on a past event or on an example of the catalogue. It stores and sends nothing.
func (b Bodies) Preview(ctx context.Context, in wire.PreviewInput) (wire.Preview, error) {
	source := strings.TrimSpace(in.Transform)
	if source == "" {
		return wire.Preview{}, invalid("transform", "is required").WithHint("write an expression such as data, or one of %s", strings.Join(expr.Presets, ", "))
	}
	if err := checkContentType(in.ContentType); err != nil {
		return wire.Preview{}, err
	}
	event, err := b.previewed(ctx, in)
	if err != nil {
		return wire.Preview{}, err
	}
	out, failed, err := b.transform(ctx, source, event)
	view := wire.Preview{Outcome: "sent", EventID: event.ID(), EventType: event.Type()}
	switch {
	case err != nil:
		return wire.Preview{}, err
	case failed != nil:
		view.Outcome = "failed"
		view.Error = failed.Error()
	case out.Skip:
		view.Outcome = "skipped"
	default:
		hash := sha256.Sum256(out.Body)
		view.ContentType = out.ContentType(in.ContentType)
		view.PayloadSHA256 = hex.EncodeToString(hash[:])
		view.Body = wire.NewBody(out.Body)
	}
	return view, nil
}

func (b Bodies) previewed(ctx context.Context, in wire.PreviewInput) (*envelope.Event, error) {
	switch {
	case in.Type != "" && in.EventID != "":
		return nil, invalid("type", "is given with event_id").WithHint("give one of them")
	case in.Type != "":
		return b.s.exampleEvent(ctx, in.Type, "/outrider/example")
	}
	found, err := b.history.Events(ctx, wire.EventFilter{ID: in.EventID}, wire.Page{Limit: 1})
	switch {
	case err != nil:
		return nil, err
	case len(found.Items) == 0 && in.EventID == "":
		return nil, invalid("type", "is required, because the tenant has no event yet").see(EventTypeResource, "")
	case len(found.Items) == 0:
		return nil, notFound("event", in.EventID).see(EventResource, b.history.tenant)
	}
	return b.stored(ctx, found.Items[0].Sequence, found.Items[0].EndpointIDs)
}

func (b Bodies) stored(ctx context.Context, seq uint64, endpoints []string) (*envelope.Event, error) {
	stored, err := b.history.stored(ctx, seq, endpoints)
	if errors.Is(err, stream.ErrNotFound) {
		return nil, payloadGone()
	}
	if err != nil {
		return nil, err
	}
	return stored.Envelope()
}

// exampleEvent makes a new event of the example that the catalogue has for a type.
func (s *Service) exampleEvent(ctx context.Context, eventType, source string, more ...envelope.Attribute) (*envelope.Event, error) {
	if eventType == "" {
		return nil, invalid("type", "is required").see(EventTypeResource, "")
	}
	entry, err := s.EventType(ctx, eventType)
	if refusal, ok := errors.AsType[*Error](err); ok && refusal.Kind == NotFound {
		return nil, invalid("type", "%.80q is not in the catalogue", eventType).WithHint("%s", refusal.Hint).see(EventTypeResource, "")
	}
	if err != nil {
		return nil, err
	}
	data := []byte(entry.Example)
	if len(data) == 0 { // a schema may have one
		if data, err = (AppCatalogue{s: s}).example(ctx, eventType, 0); err != nil {
			return nil, err
		}
		if string(data) == "{}" {
			return nil, invalid("type", "has no example in the catalogue").WithHint("choose another, or have the operator add one")
		}
	}
	return s.cfg.Limits.Build(append([]envelope.Attribute{
		{Name: "id", Value: model.NewID("test_")}, {Name: "source", Value: source}, {Name: "type", Value: eventType},
		{Name: "time", Value: time.Now().UTC().Format(time.RFC3339Nano)}, {Name: "datacontenttype", Value: "application/json"},
	}, more...), data)
}

// Sent returns the body of one of a delivery's attempts, or with number 0 of the latest. For a batch
// it is this delivery's member.
//
// No body is stored. It is made again from the event and the attempt's transform, and checked
// against the attempt's hash, so it is gone when the event's payload is.
func (b Bodies) Sent(ctx context.Context, delivery string, number int) ([]byte, error) {
	d, err := b.history.findDelivery(ctx, delivery)
	if err != nil {
		return nil, err
	}
	attempts, err := b.history.attempts(ctx, d.Seq, d.Endpoint)
	if err != nil {
		return nil, err
	}
	attempts = slices.DeleteFunc(attempts, func(a model.Attempt) bool { return number != 0 && a.Number != number })
	if len(attempts) == 0 {
		return nil, Errorf(NotFound, "", "the delivery has had no such attempt")
	}
	attempt := attempts[len(attempts)-1]
	event, err := b.stored(ctx, d.Seq, []string{d.Endpoint})
	if err != nil {
		return nil, err
	}
	candidates := [][]byte{event.Bytes(), event.Data(), []byte("null")}
	if attempt.Transform != "" {
		out, _, err := b.transform(ctx, attempt.Transform, event)
		if err != nil {
			return nil, err
		}
		candidates = [][]byte{out.Body}
	}
	for _, body := range candidates {
		if sha256.Sum256(body) == attempt.SHA256 {
			return body, nil
		}
	}
	return nil, Errorf(Gone, "", "the body cannot be made again with the hash that the attempt recorded")
}
