package broker

import (
	"context"
	"strconv"
	"strings"
	"time"
)

// DeadLetter is a delivery that was given up. Its Attempts count every round.
type DeadLetter struct {
	Delivery
	// Position is its sequence in the Dead stream.
	Position uint64
}

// deadFilter matches dead letters from any region, since an endpoint may have moved.
func deadFilter(endpoint, seq string) string { return regionSubject("*", "dead."+endpoint+"."+seq) }

// Bury stores dead letters. A later one for the same delivery replaces the earlier.
func (b *Broker) Bury(ctx context.Context, deliveries []Delivery) error {
	msgs := make([]outgoing, len(deliveries))
	for i := range deliveries {
		d := &deliveries[i]
		msgs[i] = d.outgoing(regionSubject(d.Queue.Region, "dead."+d.Queue.Endpoint+"."+strconv.FormatUint(d.Event.Seq, 10)))
	}
	return b.appendInOrder(ctx, Dead, msgs)
}

func (b *Broker) deadLetters(ctx context.Context, q Queue, seq string, position uint64, limit int) ([]DeadLetter, error) {
	msgs, err := b.scan(ctx, Dead, deadFilter(q.Endpoint, seq), position, limit)
	if err != nil {
		return nil, err
	}
	letters := make([]DeadLetter, len(msgs))
	for i, m := range msgs {
		d, err := decodeDelivery(q, m.Data)
		if err != nil {
			return nil, err
		}
		letters[i] = DeadLetter{d, m.Seq}
	}
	return letters, nil
}

// DeadLetters reads up to limit of an endpoint's dead letters from a position on, oldest first.
func (b *Broker) DeadLetters(ctx context.Context, q Queue, position uint64, limit int) ([]DeadLetter, error) {
	return b.deadLetters(ctx, q, "*", position, limit)
}

// DeadLetter reads the dead letter of one event, or returns ErrNotFound.
func (b *Broker) DeadLetter(ctx context.Context, q Queue, seq uint64) (DeadLetter, error) {
	letters, err := b.deadLetters(ctx, q, strconv.FormatUint(seq, 10), 1, 1)
	if err != nil {
		return DeadLetter{}, err
	}
	if len(letters) == 0 {
		return DeadLetter{}, ErrNotFound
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

// DeadAlert is the alert for a delivery that has become a dead letter.
func (d *Delivery) DeadAlert(reason string, now time.Time) Alert {
	return Alert{ID: d.ID() + "/dead/" + strconv.FormatUint(d.Round, 10), Type: AlertDead, At: now, Data: AlertData{
		Tenant: d.Event.Tenant, Endpoint: d.Queue.Endpoint, Region: d.Queue.Region, Delivery: d.ID(),
		EventID: d.Event.ID, EventType: d.Event.Type, Reason: reason,
	}}
}
