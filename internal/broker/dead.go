package broker

import (
	"context"
	"strconv"
	"strings"

	"github.com/outrider-webhooks/outrider/internal/model"
)

// deadFilter matches dead letters from any region, since an endpoint may have moved.
func deadFilter(endpoint, seq string) string { return regionSubject("*", "dead."+endpoint+"."+seq) }

// Bury stores dead letters. A later one for the same delivery replaces the earlier.
func (b *Broker) Bury(ctx context.Context, deliveries []model.Delivery) error {
	msgs := make([]outgoing, len(deliveries))
	for i := range deliveries {
		d := &deliveries[i]
		msgs[i] = deliveryMessage(d, regionSubject(d.Queue.Region, "dead."+d.Queue.Endpoint+"."+strconv.FormatUint(d.Event.Seq, 10)))
	}
	return b.appendInOrder(ctx, Dead, msgs)
}

func (b *Broker) deadLetters(ctx context.Context, q model.Queue, seq string, position uint64, limit int) ([]model.DeadLetter, error) {
	msgs, err := b.scan(ctx, Dead, deadFilter(q.Endpoint, seq), position, limit)
	if err != nil {
		return nil, err
	}
	letters := make([]model.DeadLetter, len(msgs))
	for i, m := range msgs {
		d, err := model.DecodeDelivery(q, m.Data)
		if err != nil {
			return nil, err
		}
		letters[i] = model.DeadLetter{Delivery: d, Position: m.Seq}
	}
	return letters, nil
}

// DeadLetters reads up to limit of an endpoint's dead letters from a position on, oldest first.
func (b *Broker) DeadLetters(ctx context.Context, q model.Queue, position uint64, limit int) ([]model.DeadLetter, error) {
	return b.deadLetters(ctx, q, "*", position, limit)
}

// DeadLetter reads the dead letter of one event, or returns ErrNotFound.
func (b *Broker) DeadLetter(ctx context.Context, q model.Queue, seq uint64) (model.DeadLetter, error) {
	letters, err := b.deadLetters(ctx, q, strconv.FormatUint(seq, 10), 1, 1)
	if err != nil {
		return model.DeadLetter{}, err
	}
	if len(letters) == 0 {
		return model.DeadLetter{}, ErrNotFound
	}
	return letters[0], nil
}

// RemoveDeadLetter deletes the dead letter at a position.
func (b *Broker) RemoveDeadLetter(ctx context.Context, position uint64) error {
	return b.remove(ctx, Dead, position)
}

// RemoveDeadLetters deletes an endpoint's dead letters below a position (0: all of them).
func (b *Broker) RemoveDeadLetters(ctx context.Context, endpoint string, before uint64) error {
	return b.purge(ctx, Dead, deadFilter(endpoint, "*"), before)
}

// CountDeadLetters counts the dead letters of an endpoint, or with "*" of each endpoint that has any.
// Its cost grows with their number.
func (b *Broker) CountDeadLetters(ctx context.Context, endpoint string) (map[string]uint64, error) {
	counts, err := b.counts(ctx, Dead, deadFilter(endpoint, "*"))
	return byToken(counts, func(subject string) string {
		return lastToken(subject[:strings.LastIndexByte(subject, '.')])
	}), err
}
