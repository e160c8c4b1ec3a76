package broker

import (
	"bytes"
	"context"
	"errors"

	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/stream"
)

// The most deliveries, and about the most bytes, of one move.
const (
	MaxMove      = stream.MaxBatch - 1
	MaxMoveBytes = 4 << 20
)

// Mover moves deliveries from lanes to the own queues of one stream. Each move is one atomic batch
// that ends with the writer's progress, so a delivery is never both queued and open in its lane.
// It is for one goroutine at a time.
type Mover struct {
	conn    *stream.Conn
	stream  stream.Stream
	subject string
	last    uint64 // sequence of the last progress on subject
	unsure  bool   // a failed move may have been stored
}

// NewMover returns the mover of a writer, such as a run of a dispatcher, for the stream that has a lane's queues.
func (qs Queues) NewMover(region string, lane int, writer string) *Mover {
	return &Mover{conn: qs.conn, stream: qs.stream(model.Queue{Region: region, Shard: lane}), subject: movedSubject(region, lane, writer)}
}

// Move stores deliveries, and progress that counts them as done. It returns the position of the
// first; the others follow directly. After an error, the same call stores nothing twice.
func (m *Mover) Move(ctx context.Context, deliveries []model.Delivery, progress model.Progress) (uint64, error) {
	record := model.Encode(progress)
	if m.unsure {
		stored, err := m.stream.Last(ctx, m.subject)
		if err != nil && !errors.Is(err, stream.ErrNotFound) {
			return 0, err
		}
		m.last = stored.Seq
		m.unsure = false
		if bytes.Equal(stored.Data, record) {
			return m.last - uint64(len(deliveries)), nil
		}
	}
	// A page has an event's bytes once, and the queues once for each endpoint. The last of the reserve is for results.
	if err := m.conn.Space().Check(25); err != nil {
		return 0, err
	}
	msgs := make([]stream.Outgoing, 0, len(deliveries)+1)
	for i := range deliveries {
		msgs = append(msgs, deliveryMessage(&deliveries[i], queueSubject(deliveries[i].Queue)))
	}
	// Should a failed move be stored late, this condition keeps its repeat out.
	last, err := m.stream.AppendAtomic(ctx, append(msgs, stream.Outgoing{Subject: m.subject, Body: record, After: &m.last})...)
	if err != nil {
		m.unsure = true
		return 0, err
	}
	m.last = last
	return last - uint64(len(deliveries)), nil
}
