package broker

import (
	"context"
	"fmt"
	"strconv"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
)

// isGap is true of a message of Events that only holds the place of an event that was lost.
func (m stored) isGap() bool { return len(m.Data) == 0 }

// fillLostEvents mends Events after a power cut took events that had been routed but not synced.
// New events would otherwise get the sequences of those, and the router would pass over them.
func (b *Broker) fillLostEvents(ctx context.Context) error {
	routed, err := b.LastRouted(ctx)
	if err != nil {
		return err
	}
	span, err := b.Span(ctx, Events)
	if err != nil || span.Last >= routed {
		return err
	}
	b.cfg.Log.Warn("the last events did not reach the disk before NATS stopped; those still queued will be sent, and none can be replayed",
		"events", routed-span.Last)
	if span.Messages == 0 {
		return b.purge(ctx, Events, "", routed+1) // which also sets the next sequence
	}
	for last := span.Last; last < routed; last++ {
		header := nats.Header{jetstream.ExpectedLastSeqHeader: {strconv.FormatUint(last, 10)}}
		if _, err := b.appendOne(ctx, outgoing{subject: acceptedSubject}, header); err != nil {
			return fmt.Errorf("mark event %d as lost: %w", last+1, err)
		}
	}
	return b.commit(Events)
}
