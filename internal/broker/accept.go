package broker

import (
	"context"
	"fmt"
	"slices"

	"github.com/nats-io/nats.go"

	"github.com/outrider-webhooks/outrider/envelope"
	"github.com/outrider-webhooks/outrider/internal/model"
)

// maxOpenBatches keeps one connection well inside what a stream takes at once: 50 atomic batches,
// and an inbound queue of 100,000 messages or 128 MiB. Past those, the server refuses or drops.
const maxOpenBatches = 8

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

func (in Incoming) outgoing() outgoing {
	ev := in.Event
	e := model.Event{
		Tenant: in.Tenant, WebhookID: envelope.WebhookID(in.Tenant, ev.Source(), ev.ID()),
		ID: ev.ID(), Source: ev.Source(), Type: ev.Type(), Subject: ev.Subject(), Key: ev.Key(),
		APIVersion: ev.Attribute("apiversion"), Trace: orDefault(ev.Attribute("traceparent"), in.Trace),
		Alert: in.Alert, Padded: ev.Padded(),
	}
	return outgoing{subject: acceptedSubject, id: e.WebhookID, head: e.Header(), body: ev.Bytes()}
}

// Fits refuses, with an *envelope.Error, an event that the NATS server could not carry through
// every hop. Accept does the same, for the whole call.
func (b *Broker) Fits(ev *envelope.Event) error {
	const overhead = 2048 // the records and headers that travel with it
	size := overhead + len(ev.Bytes()) + len(ev.ID()) + len(ev.Source()) + len(ev.Type()) + len(ev.Subject()) +
		len(ev.Key()) + len(ev.Attribute("apiversion")) + len(ev.Attribute("traceparent"))
	if limit := b.conn().MaxPayload(); limit > 0 && int64(size) > limit {
		return fmt.Errorf("%w: %w", nats.ErrMaxPayload, &envelope.Error{TooLarge: true, Reason: fmt.Sprintf(
			"the event takes %d bytes when stored, over the NATS server's max_payload of %d; set max_payload: 8MB there", size, limit)})
	}
	return nil
}

// Accept stores events in order. After an error a prefix of them may be stored, so calling again
// with the same events keeps their order.
func (b *Broker) Accept(ctx context.Context, events []Incoming) ([]Accepted, error) {
	if err := b.room(); err != nil {
		return nil, err
	}
	msgs := make([]outgoing, len(events))
	for i, in := range events {
		if err := b.Fits(in.Event); err != nil {
			return nil, err
		}
		msgs[i] = in.outgoing()
	}
	accepted := make([]Accepted, 0, len(events))
	for len(msgs) > 0 {
		n := firstBatch(msgs)
		acks, err := b.acceptBatch(ctx, msgs[:n])
		if err != nil {
			return nil, fmt.Errorf("store events: %w", err)
		}
		for i, ack := range acks {
			accepted = append(accepted, Accepted{WebhookID: msgs[i].id, Seq: ack.Seq, Duplicate: ack.Duplicate})
		}
		msgs = msgs[n:]
	}
	if err := b.commit(Events); err != nil {
		return nil, fmt.Errorf("store events: %w", err)
	}
	return accepted, nil
}

// acceptBatch must learn which events are duplicates, which a fast batch does not tell.
func (b *Broker) acceptBatch(ctx context.Context, msgs []outgoing) ([]pubAck, error) {
	select {
	case b.batches <- struct{}{}:
		defer func() { <-b.batches }()
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	// A server in this process misses no message. Unless there is a cap that a smaller one may
	// still fit under, it also refuses every message after the first that it refuses.
	if b.cfg.InProcess != nil && b.uncapped.Load() && !b.syncsEach(Events) {
		acks, err := b.appendEach(ctx, msgs)
		if i := slices.IndexFunc(acks, func(ack pubAck) bool { return ack.Error != nil }); i >= 0 {
			return nil, acks[i].Error
		}
		return acks, err
	}
	// A few round trips to a server in this process cost less than staging a batch.
	if len(msgs) > 1 && (b.cfg.InProcess == nil || len(msgs) >= atomicWorthwhile) {
		if acks, err := b.appendAtomic(ctx, msgs); !hasCode(err, errCodeAtomicDuplicate) {
			return acks, err
		}
	}
	return b.appendInTurn(ctx, msgs)
}
