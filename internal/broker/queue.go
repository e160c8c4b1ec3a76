package broker

import (
	"context"
	"errors"
	"strconv"
	"sync"
	"time"

	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/stream"
)

// Queues holds the deliveries that wait for each endpoint.
type Queues struct {
	conn    *stream.Conn
	ballast ballast
}

// Linger is how long a busy writer should gather deliveries for each shard.
func (qs *Queues) Linger() time.Duration { return qs.conn.Stream(StreamOf(model.Queue{})).Linger() }

func deliveryMessage(d *model.Delivery, subject string) stream.Outgoing {
	return stream.Outgoing{Subject: subject, Head: d.Header(), Body: d.Event.Bytes}
}

// dedupeID is short because the server keeps each in memory. The end of an endpoint's id is
// random, and the stream already tells the shard. The event's time tells it from one that had its
// sequence and was lost in a power cut, and moved tells a queue's copy from its original.
func dedupeID(d *model.Delivery, moved uint64) string {
	id := strconv.AppendUint(make([]byte, 0, 48), d.Event.Seq, 36)
	id = append(append(id, '.'), d.Queue.Endpoint[max(len(d.Queue.Endpoint)-16, 0):]...)
	id = strconv.AppendUint(id, uint64(d.Event.At.UnixMilli())%(1<<24), 36)
	if d.Round != 0 || moved != 0 {
		id = strconv.AppendUint(append(id, '.'), d.Round, 36)
		id = strconv.AppendUint(append(id, '.'), moved, 36)
	}
	return string(id)
}

// Enqueue stores deliveries in their queues, each queue's in order, and wakes the dispatchers.
// It returns those that may not be stored; passing them again repeats none and keeps the order.
func (qs *Queues) Enqueue(ctx context.Context, deliveries []model.Delivery) ([]model.Delivery, error) {
	return qs.enqueue(ctx, deliveries, 0)
}

func (qs *Queues) enqueue(ctx context.Context, deliveries []model.Delivery, moved uint64) ([]model.Delivery, error) {
	type shard struct {
		msgs []stream.Outgoing
		err  error
	}
	shards := map[model.Queue]*shard{} // by queue without its endpoint
	shardOf := func(d *model.Delivery) model.Queue { return model.Queue{Region: d.Queue.Region, Shard: d.Queue.Shard} }
	for i := range deliveries {
		d := &deliveries[i]
		s := shards[shardOf(d)]
		if s == nil {
			s = new(shard)
			shards[shardOf(d)] = s
		}
		m := deliveryMessage(d, queueSubject(d.Queue))
		m.ID = dedupeID(d, moved)
		s.msgs = append(s.msgs, m)
	}
	var wg sync.WaitGroup
	for q, s := range shards {
		wg.Go(func() { s.err = qs.conn.Stream(StreamOf(q)).Append(ctx, qs.withBallast(q, s.msgs)...) })
	}
	wg.Wait()

	var (
		left  []model.Delivery
		err   error
		hints = map[model.Queue]uint64{}
	)
	for i := range deliveries {
		d := &deliveries[i]
		hints[d.Queue] = max(hints[d.Queue], d.Revision)
		if s := shards[shardOf(d)]; s.err != nil {
			left, err = append(left, *d), s.err
		}
	}
	if moved == 0 { // a queue that is being filled by a move is not open yet
		Control{qs.conn}.hintWork(hints)
	}
	return left, err
}

// Queued is a delivery in its queue.
type Queued struct {
	model.Delivery
	// Position is its sequence in the queue's stream.
	Position uint64
}

// Queued reads the delivery at a position of q, or returns ErrNotFound.
func (qs *Queues) Queued(ctx context.Context, q model.Queue, position uint64) (model.Delivery, error) {
	m, err := qs.conn.Stream(StreamOf(q)).Get(ctx, position)
	if err != nil {
		return model.Delivery{}, err
	}
	if m.Subject != queueSubject(q) {
		return model.Delivery{}, stream.ErrNotFound
	}
	return model.DecodeDelivery(q, m.Data)
}

// QueuedFrom reads up to limit of q's deliveries from a position on, without taking them.
func (qs *Queues) QueuedFrom(ctx context.Context, q model.Queue, position uint64, limit int) ([]Queued, error) {
	msgs, err := qs.conn.Stream(StreamOf(q)).Scan(ctx, queueSubject(q), position, limit)
	if err != nil {
		return nil, err
	}
	queued := make([]Queued, len(msgs))
	for i, m := range msgs {
		d, err := model.DecodeDelivery(q, m.Data)
		if err != nil {
			return nil, err
		}
		queued[i] = Queued{d, m.Seq}
	}
	return queued, nil
}

// Dequeue removes a delivery that its consumer can no longer acknowledge. It checks what is at
// the position first, since a restored stream may hold something else there.
func (qs *Queues) Dequeue(ctx context.Context, q model.Queue, position, seq, round uint64) error {
	d, err := qs.Queued(ctx, q, position)
	if errors.Is(err, stream.ErrNotFound) || errors.Is(err, stream.ErrNoStream) || err == nil && (d.Event.Seq != seq || d.Round != round) {
		return nil
	}
	if err != nil {
		return err
	}
	return qs.conn.Stream(StreamOf(q)).Remove(ctx, position)
}

// MoveQueue moves up to limit deliveries from the head of one queue to the tail of another and
// returns how many. move identifies this move. Nothing may be consuming either queue.
func (qs *Queues) MoveQueue(ctx context.Context, from, to model.Queue, move uint64, limit int) (int, error) {
	queued, err := qs.QueuedFrom(ctx, from, 1, limit)
	if err != nil || len(queued) == 0 {
		return 0, err
	}
	deliveries := make([]model.Delivery, len(queued))
	for i, q := range queued {
		deliveries[i] = q.Delivery
		deliveries[i].Queue = to
	}
	if _, err := qs.enqueue(ctx, deliveries, move); err != nil {
		return 0, err
	}
	return len(queued), qs.conn.Stream(StreamOf(from)).Purge(ctx, queueSubject(from), queued[len(queued)-1].Position+1)
}

// DropQueue removes a queue with its consumer and its delivery state.
func (qs *Queues) DropQueue(ctx context.Context, q model.Queue) error {
	if err := qs.dropConsumers(ctx, q); err != nil && !errors.Is(err, stream.ErrNoStream) {
		return err
	}
	if err := qs.conn.Stream(StreamOf(q)).Purge(ctx, queueSubject(q), 0); err != nil && !errors.Is(err, stream.ErrNoStream) {
		return err
	}
	return stateTable(qs.conn, q.Region).Purge(ctx, endpointKeys(q.Endpoint))
}

// Backlog measures one queue.
func (qs *Queues) Backlog(ctx context.Context, q model.Queue) (model.Backlog, error) {
	counts, err := qs.conn.Stream(StreamOf(q)).Counts(ctx, queueSubject(q))
	backlog := model.Backlog{Count: counts[queueSubject(q)]}
	if errors.Is(err, stream.ErrNoStream) {
		return backlog, nil
	}
	if err != nil || backlog.Count == 0 {
		return backlog, err
	}
	head, err := qs.QueuedFrom(ctx, q, 1, 1)
	if len(head) > 0 {
		backlog.Oldest = head[0].QueuedAt
	}
	return backlog, err
}

// ShardBacklog measures all the queues of a shard together. Oldest may be early by the age of ballast.
func (qs *Queues) ShardBacklog(ctx context.Context, shard stream.Name) (model.Backlog, error) {
	span, err := qs.conn.Stream(shard).Span(ctx)
	var ballasts map[string]uint64
	if err == nil && span.Messages > 0 {
		ballasts, err = qs.conn.Stream(shard).Counts(ctx, regionSubject("*", "queue.*."+ballastEndpoint))
	}
	if errors.Is(err, stream.ErrNoStream) {
		return model.Backlog{}, nil
	}
	backlog := model.Backlog{Count: span.Messages, Oldest: span.FirstAt}
	for _, ballast := range ballasts {
		backlog.Count -= min(ballast, backlog.Count) // the server takes the two counts one after the other
	}
	return backlog, err
}

// ShardBacklogs counts the queued deliveries of each endpoint in a shard that has any.
func (qs *Queues) ShardBacklogs(ctx context.Context, region string, shard int) (map[string]uint64, error) {
	all := model.Queue{Region: region, Shard: shard, Endpoint: "*"}
	counts, err := qs.conn.Stream(StreamOf(all)).Counts(ctx, queueSubject(all))
	if err != nil && !errors.Is(err, stream.ErrNoStream) {
		return nil, err
	}
	backlogs := byToken(counts, stream.LastToken)
	delete(backlogs, ballastEndpoint)
	return backlogs, nil
}

func byToken(counts map[string]uint64, token func(subject string) string) map[string]uint64 {
	sums := make(map[string]uint64, len(counts))
	for subject, n := range counts {
		sums[token(subject)] += n
	}
	return sums
}
