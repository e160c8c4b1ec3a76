package broker

import (
	"context"
	"strconv"
	"strings"

	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/stream"
)

// Dead holds the dead letters, each with its own copy of the event.
type Dead struct{ stream stream.Stream }

// Span says how many dead letters are kept.
func (dead Dead) Span(ctx context.Context) (stream.Span, error) { return dead.stream.Span(ctx) }

// deadFilter matches dead letters from any region, since an endpoint may have moved.
func deadFilter(endpoint, seq string) string { return regionSubject("*", "dead."+endpoint+"."+seq) }

// Add stores dead letters. A later one for the same delivery replaces the earlier.
func (dead Dead) Add(ctx context.Context, deliveries []model.Delivery) error {
	msgs := make([]stream.Outgoing, len(deliveries))
	for i := range deliveries {
		d := &deliveries[i]
		msgs[i] = deliveryMessage(d, regionSubject(d.Queue.Region, "dead."+d.Queue.Endpoint+"."+strconv.FormatUint(d.Event.Seq, 10)))
	}
	return dead.stream.Append(ctx, msgs...)
}

func (dead Dead) scanLetters(ctx context.Context, q model.Queue, seq string, position uint64, limit int) ([]model.DeadLetter, error) {
	msgs, err := dead.stream.Scan(ctx, deadFilter(q.Endpoint, seq), position, limit)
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

// List reads up to limit of an endpoint's dead letters from a position on, oldest first.
func (dead Dead) List(ctx context.Context, q model.Queue, position uint64, limit int) ([]model.DeadLetter, error) {
	return dead.scanLetters(ctx, q, "*", position, limit)
}

// Get reads the dead letter of one event, or returns ErrNotFound.
func (dead Dead) Get(ctx context.Context, q model.Queue, seq uint64) (model.DeadLetter, error) {
	letters, err := dead.scanLetters(ctx, q, strconv.FormatUint(seq, 10), 1, 1)
	if err != nil {
		return model.DeadLetter{}, err
	}
	if len(letters) == 0 {
		return model.DeadLetter{}, stream.ErrNotFound
	}
	return letters[0], nil
}

// Remove deletes the dead letter at a position.
func (dead Dead) Remove(ctx context.Context, position uint64) error {
	return dead.stream.Remove(ctx, position)
}

// RemoveAll deletes an endpoint's dead letters below a position (0: all of them).
func (dead Dead) RemoveAll(ctx context.Context, endpoint string, before uint64) error {
	return dead.stream.Purge(ctx, deadFilter(endpoint, "*"), before)
}

// Count counts the dead letters of an endpoint, or with "*" of each endpoint that has any.
// Its cost grows with their number.
func (dead Dead) Count(ctx context.Context, endpoint string) (map[string]uint64, error) {
	counts, err := dead.stream.Counts(ctx, deadFilter(endpoint, "*"))
	return byToken(counts, func(subject string) string {
		return stream.LastToken(subject[:strings.LastIndexByte(subject, '.')])
	}), err
}
