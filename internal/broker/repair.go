package broker

import (
	"context"
	"errors"
	"strings"

	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/stream"
)

// HasValues reports whether a stream's messages replace each other, so that RepairTable applies to it.
func HasValues(name stream.Name) bool {
	return IsTable(name) || IsDerived(name) || name == RoutingStream || name == idempotencyStream
}

// RepairTable takes the damaged values out of a table. One that can be made again, or done without,
// is emptied. No hub may be running.
func (b *Broker) RepairTable(ctx context.Context, name stream.Name) error {
	if !IsTable(name) {
		return b.Stream(name).Purge(ctx, "", 0)
	}
	// A relay's report would lose its expiry.
	return b.Stream(name).Rewrite(ctx, func(m stream.Message) bool { return !strings.HasPrefix(m.Subject, hubPrefix+"outbox.") })
}

// PassDamagedEnds appends an empty message to each stream that is followed to its end, if its last
// one cannot be read. A reader would otherwise wait for that one.
func (b *Broker) PassDamagedEnds(ctx context.Context) error {
	for name, subject := range map[stream.Name]string{
		registryStream: registryPrefix + "padding.end", RoutesStream: routesSubject, AttemptsStream: regionSubject(model.DefaultRegion, "attempts"),
	} {
		s := b.conn.Stream(name)
		span, err := s.Span(ctx)
		if err == nil && span.Messages > 0 {
			_, err = s.Get(ctx, span.Last)
		}
		if errors.Is(err, stream.ErrNotFound) {
			b.conn.Log().Error("the last record of a stream cannot be read; check the disk, and run: outrider doctor", "stream", name, "sequence", span.Last)
			err = s.Append(ctx, stream.Outgoing{Subject: subject})
		}
		if err != nil {
			return err
		}
	}
	return nil
}
