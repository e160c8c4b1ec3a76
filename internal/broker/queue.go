package broker

import (
	"context"
	"errors"
	"strconv"
	"sync"

	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/stream"
)

// Queues holds the endpoints' own queues. An endpoint has one while it is slow, failing, held or behind.
type Queues site

func (qs Queues) stream(q model.Queue) stream.Stream {
	return qs.accounts.region(q.Region).Stream(queuesStream(q.Region, q.Lane()))
}

// Enqueue stores deliveries in their own queues, each queue's in order. Their dispatchers learn of
// them from a notice in the lane. It returns those that may not be stored; passing them again
// repeats none and keeps the order.
func (qs Queues) Enqueue(ctx context.Context, deliveries []model.Delivery) ([]model.Delivery, error) {
	return qs.enqueue(ctx, deliveries, 0)
}

func (qs Queues) enqueue(ctx context.Context, deliveries []model.Delivery, moved uint64) ([]model.Delivery, error) {
	type write struct {
		deliveries []model.Delivery
		msgs       []stream.Outgoing
		err        error
	}
	writes := map[stream.Stream]*write{}
	for _, d := range deliveries {
		s := qs.stream(d.Queue)
		if writes[s] == nil {
			writes[s] = new(write)
		}
		m := deliveryMessage(&d, queueSubject(d.Queue))
		m.ID = dedupeID(&d, moved)
		w := writes[s]
		w.deliveries = append(w.deliveries, d)
		w.msgs = append(w.msgs, m)
	}
	var wg sync.WaitGroup
	for s, w := range writes {
		wg.Go(func() { w.err = s.Append(ctx, w.msgs...) })
	}
	wg.Wait()
	var (
		left []model.Delivery
		err  error
	)
	for _, w := range writes {
		if w.err != nil {
			left = append(left, w.deliveries...)
			err = w.err
		}
	}
	return left, err
}

func deliveryMessage(d *model.Delivery, subject string) stream.Outgoing {
	return stream.Outgoing{Subject: subject, Head: d.Header(), Body: d.Event.Bytes}
}

// dedupeID is short because the server keeps each in memory. The end of an endpoint's id is
// random, and tells endpoints apart. The event's time tells it from one that had its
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

// Queued is a delivery in its queue.
type Queued struct {
	model.Delivery
	// Position is its sequence in the queue's stream.
	Position uint64
}

// Queued reads the delivery at a position of q, or returns ErrNotFound.
func (qs Queues) Queued(ctx context.Context, q model.Queue, position uint64) (model.Delivery, error) {
	m, err := qs.stream(q).Get(ctx, position)
	if err != nil {
		return model.Delivery{}, err
	}
	if m.Subject != queueSubject(q) {
		return model.Delivery{}, stream.ErrNotFound
	}
	return model.DecodeDelivery(q, m.Data)
}

// QueuedFrom reads up to limit of q's deliveries from a position on, without taking them.
func (qs Queues) QueuedFrom(ctx context.Context, q model.Queue, position uint64, limit int) ([]Queued, error) {
	var queued []Queued
	for len(queued) == 0 {
		msgs, err := qs.stream(q).Scan(ctx, queueSubject(q), position, limit)
		if err != nil || len(msgs) == 0 {
			return nil, err
		}
		for _, m := range msgs {
			d, err := model.DecodeDelivery(q, m.Data)
			if errors.Is(err, model.ErrNewerFormat) {
				return nil, err
			}
			if err == nil { // a puller sets the others aside
				queued = append(queued, Queued{d, m.Seq})
			}
			position = m.Seq + 1
		}
	}
	return queued, nil
}

// MoveQueue moves up to limit deliveries from the head of one queue to the tail of another and
// returns how many. move identifies this move. Nothing may be consuming either queue.
func (qs Queues) MoveQueue(ctx context.Context, from, to model.Queue, move uint64, limit int) (int, error) {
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
	return len(queued), qs.stream(from).Purge(ctx, queueSubject(from), queued[len(queued)-1].Position+1)
}

func byToken(counts map[string]uint64, token func(subject string) string) map[string]uint64 {
	sums := make(map[string]uint64, len(counts))
	for subject, n := range counts {
		sums[token(subject)] += n
	}
	return sums
}

// Head returns the position of q's first delivery, or 0 if it is empty. The leader answers.
func (qs Queues) Head(ctx context.Context, q model.Queue) (uint64, error) {
	return position(qs.stream(q).Next(ctx, queueSubject(q), 1))
}

// Tail is Head for the last delivery.
func (qs Queues) Tail(ctx context.Context, q model.Queue) (uint64, error) {
	return position(qs.stream(q).Last(ctx, queueSubject(q)))
}

func position(m stream.Message, err error) (uint64, error) {
	if errors.Is(err, stream.ErrNotFound) {
		return 0, nil
	}
	return m.Seq, err
}

// Remove takes the delivery at a position out of q.
func (qs Queues) Remove(ctx context.Context, q model.Queue, position uint64) error {
	return qs.stream(q).Remove(ctx, position)
}

// RemoveBelow takes all deliveries below a position out of q.
func (qs Queues) RemoveBelow(ctx context.Context, q model.Queue, position uint64) error {
	return qs.stream(q).Purge(ctx, queueSubject(q), max(position, 1))
}

// RemoveFinished is Remove for a position that was learnt long ago. It checks what is there
// first, since a stream that lost its end may hold something else.
func (qs Queues) RemoveFinished(ctx context.Context, region string, f model.Finished) error {
	f.Queue.Region = region
	d, err := qs.Queued(ctx, f.Queue, f.Position)
	if errors.Is(err, stream.ErrNotFound) || err == nil && !f.Matches(&d) {
		return nil
	}
	if err != nil {
		return err
	}
	return qs.Remove(ctx, f.Queue, f.Position)
}

// Drop removes a queue with its endpoint's delivery state.
func (qs Queues) Drop(ctx context.Context, q model.Queue) error {
	if err := qs.stream(q).Purge(ctx, queueSubject(q), 0); err != nil {
		return err
	}
	return stateTable(qs.accounts, q.Region).Purge(ctx, endpointKeys(q.Endpoint))
}

// Counts returns the length of each own queue of a lane that is not empty, by endpoint. The leader answers.
func (qs Queues) Counts(ctx context.Context, region string, lane int) (map[string]uint64, error) {
	all := model.Queue{Region: region, Shard: lane, Endpoint: "*"}
	counts, err := qs.stream(all).Counts(ctx, queueSubject(all))
	return byToken(counts, stream.LastToken), err
}

// backlog measures the queues in q's stream that match filter. It also returns each endpoint's count.
func (qs Queues) backlog(ctx context.Context, q model.Queue, filter string) (model.Backlog, map[string]uint64, error) {
	var backlog model.Backlog
	counts, err := qs.stream(q).Counts(ctx, filter)
	if err != nil || len(counts) == 0 {
		return backlog, nil, err
	}
	for _, n := range counts {
		backlog.Count += n
	}
	head, err := qs.stream(q).Scan(ctx, filter, 1, 1)
	if len(head) > 0 {
		first, _ := model.DecodeDelivery(q, head[0].Data) // one that is damaged has no age
		backlog.Oldest = first.QueuedAt
	}
	return backlog, byToken(counts, stream.LastToken), err
}
