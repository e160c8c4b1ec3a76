package broker

import (
	"context"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/outrider-webhooks/outrider/internal/stream"
)

const (
	idempotencyStream = stream.Name("OUTRIDER_IDEMPOTENCY")
	idempotencyPrefix = "outrider.idempotency."

	// A record is dropped after idempotencyAge, or sooner if the stream is over idempotencyBytes and
	// it is among the oldest.
	idempotencyAge   = 24 * time.Hour
	idempotencyBytes = 128 << 20
)

// Idempotency holds a record for each request that came with an idempotency key. No hub keeps a
// copy in memory.
type Idempotency struct{ conn *stream.Conn }

func (i Idempotency) table() stream.Table {
	return i.conn.Stream(idempotencyStream).Table(idempotencyPrefix)
}

func (i Idempotency) config() jetstream.StreamConfig {
	cfg := i.table().Config()
	cfg.MaxAge = idempotencyAge
	return cfg
}

// Get reads a record from the leader. One that does not exist has no value.
func (i Idempotency) Get(ctx context.Context, name string) (stream.Entry, error) {
	return i.table().Get(ctx, name)
}

// Claim is Swap for the record of a request that has yet to run. It is refused on a full disk.
func (i Idempotency) Claim(ctx context.Context, e stream.Entry) (uint64, error) {
	if err := i.conn.CheckIntake(); err != nil {
		return 0, err
	}
	return i.Swap(ctx, e)
}

// Swap writes a record and returns its revision, or stream.ErrConflict if it is no longer at e's.
func (i Idempotency) Swap(ctx context.Context, e stream.Entry) (uint64, error) {
	return i.table().Swap(ctx, e)
}

// Prune keeps the stream near its size. The stream's own MaxBytes would reserve that much on the server.
func (i Idempotency) Prune(ctx context.Context) error {
	s := i.conn.Stream(idempotencyStream)
	span, err := s.Span(ctx)
	if err != nil || span.Bytes <= idempotencyBytes {
		return err
	}
	kept := (span.Last - span.First) * (idempotencyBytes * 7 / 8) / span.Bytes
	return s.Purge(ctx, "", span.Last-kept)
}
