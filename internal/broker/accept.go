package broker

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/nats-io/nats.go"

	"github.com/outrider-webhooks/outrider/envelope"
	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/stream"
)

// Incoming is an event on its way in.
type Incoming struct {
	Tenant string
	Event  *envelope.Event
	// Trace is the traceparent of the request that brought the event, used if the event has none.
	Trace string
	// Alert is set on Outrider's own alerts.
	Alert bool
}

// Accepted says that an event is stored.
type Accepted struct {
	WebhookID string
	Seq       uint64
	// Duplicate is set if the tenant, source and id were seen inside the dedupe window.
	Duplicate bool
}

func (in Incoming) outgoing() stream.Outgoing {
	ev := in.Event
	e := model.Event{
		Tenant: in.Tenant, WebhookID: envelope.WebhookID(in.Tenant, ev.Source(), ev.ID()),
		ID: ev.ID(), Source: ev.Source(), Type: ev.Type(), Subject: ev.Subject(), Key: ev.Key(),
		APIVersion: ev.Attribute("apiversion"), Trace: cmp.Or(ev.Attribute("traceparent"), in.Trace),
		Alert: in.Alert, Padded: ev.Padded(),
	}
	return stream.Outgoing{Subject: acceptedSubject, ID: e.WebhookID, Head: e.Header(), Body: ev.Bytes()}
}

// Fits refuses, with an *envelope.Error, an event that the NATS server could not carry through
// every hop. Accept does the same, for the whole call.
func (e *Events) Fits(ev *envelope.Event) error {
	const overhead = 2048 // the records and headers that travel with it
	size := overhead + len(ev.Bytes()) + len(ev.ID()) + len(ev.Source()) + len(ev.Type()) + len(ev.Subject()) +
		len(ev.Key()) + len(ev.Attribute("apiversion")) + len(ev.Attribute("traceparent"))
	if limit := e.conn.MaxPayload(); limit > 0 && size > limit {
		return fmt.Errorf("%w: %w", nats.ErrMaxPayload, &envelope.Error{TooLarge: true, Reason: fmt.Sprintf(
			"the event takes %d bytes when stored, over the NATS server's max_payload of %d; set max_payload: 8MB there", size, limit)})
	}
	return nil
}

// Accept stores events in order. After an error a prefix of them may be stored, so calling again
// with the same events keeps their order.
func (e *Events) Accept(ctx context.Context, events []Incoming) ([]Accepted, error) {
	if err := e.conn.CheckIntake(); err != nil {
		return nil, err
	}
	msgs := make([]stream.Outgoing, len(events))
	for i, in := range events {
		if err := e.Fits(in.Event); err != nil {
			return nil, err
		}
		msgs[i] = in.outgoing()
	}
	acks, err := e.stream.AppendAcked(ctx, msgs, e.uncapped.Load())
	if err != nil {
		return nil, fmt.Errorf("store events: %w", err)
	}
	accepted := make([]Accepted, len(acks))
	for i, ack := range acks {
		accepted[i] = Accepted{WebhookID: msgs[i].ID, Seq: ack.Seq, Duplicate: ack.Duplicate}
	}
	return accepted, nil
}

// AcceptOne stores one event whose order against concurrent calls does not matter.
func (e *Events) AcceptOne(ctx context.Context, in Incoming) (Accepted, error) {
	if err := e.conn.CheckIntake(); err != nil {
		return Accepted{}, err
	}
	if err := e.Fits(in.Event); err != nil {
		return Accepted{}, err
	}
	m := in.outgoing()
	ack, err := e.writers.Append(ctx, m)
	if err != nil {
		return Accepted{}, fmt.Errorf("store the event: %w", err)
	}
	return Accepted{WebhookID: m.ID, Seq: ack.Seq, Duplicate: ack.Duplicate}, nil
}

// Ready returns nil if events can be accepted, and otherwise says what is in the way.
func (e *Events) Ready(ctx context.Context) error {
	if err := e.conn.CheckIntake(); err != nil {
		return err
	}
	_, err := e.Span(ctx)
	if errors.Is(err, stream.ErrNoStream) {
		return fmt.Errorf("%w; a hub creates it when it starts", err)
	}
	return err
}
