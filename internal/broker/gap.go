package broker

import (
	"context"
	"errors"
	"fmt"

	"github.com/outrider-webhooks/outrider/internal/stream"
)

// isGap is true of a message of Events that only holds the place of an event that was lost.
func isGap(m stream.Message) bool { return len(m.Data) == 0 }

// fillLostEvents mends Events after a power cut took events that had been routed but not synced.
// New events would otherwise get the sequences of those, and the router would pass over them.
func (b *Broker) fillLostEvents(ctx context.Context) error {
	routing, err := b.Routing.Get(ctx)
	if err != nil {
		return err
	}
	lastRoute, err := b.Log.lastRoute(ctx)
	if err != nil && !errors.Is(err, ErrPositionLost) { // the position itself could be read
		return err
	}
	routed := max(routing.Highest(), lastRoute)
	span, err := b.Events.Span(ctx)
	if err != nil || span.Last >= routed {
		return err
	}
	b.conn.Log().Warn("the last events did not reach the disk before NATS stopped; those still queued will be sent, and none can be replayed",
		"events", routed-span.Last)
	if span.Messages == 0 {
		return b.Events.Prune(ctx, routed+1) // which also sets the next sequence
	}
	for last := span.Last; last < routed; last++ {
		if _, err := b.Events.stream.AppendAtomic(ctx, stream.Outgoing{Subject: acceptedSubject, After: &last}); err != nil {
			return fmt.Errorf("mark event %d as lost: %w", last+1, err)
		}
	}
	return nil
}
