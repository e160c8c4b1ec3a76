package broker

import (
	"cmp"
	"context"
	"errors"
	"strconv"
	"strings"
	"time"

	"github.com/nats-io/nats.go/jetstream"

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
	letters := make([]model.DeadLetter, 0, len(msgs))
	for _, m := range msgs {
		d, err := model.DecodeDelivery(q, m.Data)
		if errors.Is(err, model.ErrNewerFormat) {
			return nil, err
		}
		if err == nil {
			letters = append(letters, model.DeadLetter{Delivery: d, Position: m.Seq})
		}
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

const (
	// DefaultDeadRetention is that of a new installation.
	DefaultDeadRetention = 90 * 24 * time.Hour
	// deadRetentionKey holds the retention in the stream's metadata. The stream's own MaxAge would
	// remove letters all the time, and a backup starts again whenever one goes.
	deadRetentionKey = "outrider.retention"
)

// deadConfig keeps the limits that an operator has put on the stream, unless retention is given.
func (b *Broker) deadConfig(ctx context.Context, retention time.Duration) (jetstream.StreamConfig, error) {
	cfg := b.conn.Defaults(DeadStream, regionSubject("*", "dead.>"))
	cfg.MaxMsgsPerSubject = 1
	_, err := b.Dead.Span(ctx)
	switch {
	case errors.Is(err, stream.ErrNoStream):
		retention, err = cmp.Or(retention, DefaultDeadRetention), nil
	case err == nil && retention == 0:
		var have stream.Shape
		have, err = b.Dead.stream.Shape(ctx)
		cfg.MaxAge = have.Config.MaxAge
	}
	if retention != 0 {
		cfg.Metadata[deadRetentionKey] = retention.String()
	}
	return cfg, err
}

// Retention returns how long dead letters are kept, or 0 for ever.
func (dead Dead) Retention(ctx context.Context) (time.Duration, error) {
	shape, err := dead.stream.Shape(ctx)
	retention, _ := time.ParseDuration(shape.Config.Metadata[deadRetentionKey]) // none gives 0
	return cmp.Or(retention, shape.Config.MaxAge), err
}

// Prune removes the dead letters that are older than their retention. It waits until the oldest is
// over that by a hundredth, so that it is rare.
func (dead Dead) Prune(ctx context.Context) error {
	retention, err := dead.Retention(ctx)
	if err != nil || retention == 0 {
		return err
	}
	span, err := dead.Span(ctx)
	if err != nil || span.Messages == 0 || time.Since(span.FirstAt) < retention+retention/100 {
		return err
	}
	first, err := dead.stream.Since(ctx, time.Now().Add(-retention))
	if errors.Is(err, stream.ErrNotFound) {
		first.Seq, err = span.Last+1, nil
	}
	if err != nil {
		return err
	}
	return dead.stream.Purge(ctx, "", first.Seq)
}
