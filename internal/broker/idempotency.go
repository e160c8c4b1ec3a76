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

	// A record is dropped after idempotencyAge, or sooner if the stream is at idempotencyBytes and
	// it is the oldest.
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
	cfg.MaxBytes = idempotencyBytes
	cfg.Discard = jetstream.DiscardOld
	return cfg
}

// Get reads a record from the leader. One that does not exist has no value.
func (i Idempotency) Get(ctx context.Context, name string) (stream.Entry, error) {
	return i.table().Get(ctx, name)
}

// Claim is Swap for the record of a request that has yet to run. It is refused on a full disk.
func (i Idempotency) Claim(ctx context.Context, e stream.Entry) (uint64, error) {
	if err := i.conn.CheckDisk(); err != nil {
		return 0, err
	}
	return i.Swap(ctx, e)
}

// Swap writes a record and returns its revision, or stream.ErrConflict if it is no longer at e's.
func (i Idempotency) Swap(ctx context.Context, e stream.Entry) (uint64, error) {
	return i.table().Swap(ctx, e)
}
