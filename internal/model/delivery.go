package model

import (
	"fmt"
	"strconv"
	"time"
)

// Queue is where one endpoint's deliveries wait.
type Queue struct {
	Region   string `json:"region"`
	Shard    int    `json:"shard"`
	Endpoint string `json:"endpoint"`
}

// Delivery is one event on its way to one endpoint.
type Delivery struct {
	Queue Queue  `json:"queue,omitzero"`
	Event *Event `json:"event,omitzero"`
	// Revision is the endpoint's when the delivery was queued. No older one may send it.
	Revision uint64 `json:"revision,omitzero"`
	// Round is zero at first, and higher for each replay.
	Round uint64 `json:"round,omitzero"`
	// Attempts counts the requests of earlier rounds.
	Attempts int `json:"attempts,omitzero"`
	// QueuedAt is when this round began.
	QueuedAt time.Time `json:"queued_at,omitzero"`
}

// ID is the delivery's id in the API.
func (d *Delivery) ID() string { return DeliveryID(d.Event.Seq, d.Queue.Endpoint) }

// Outcome starts a record of the delivery's new status.
func (d *Delivery) Outcome(status Status, reason string, now time.Time) Outcome {
	return Outcome{Tenant: d.Event.Tenant, Endpoint: d.Queue.Endpoint, Seq: d.Event.Seq, Round: d.Round,
		At: now, Status: status, Reason: reason, Attempts: d.Attempts}
}

func (d *Delivery) fields(c *codec) {
	c.uint(&d.Event.Seq)
	c.time(&d.Event.At)
	c.uint(&d.Revision)
	c.uint(&d.Round)
	c.int(&d.Attempts)
	c.time(&d.QueuedAt)
}

// Header encodes what is stored in front of the event's bytes: the delivery's record and the event's.
func (d *Delivery) Header() []byte {
	return appendRecord(appendRecord(make([]byte, 0, 224), d), d.Event)
}

// DecodeDelivery reads a Header and the bytes that follow it.
func DecodeDelivery(q Queue, data []byte) (Delivery, error) {
	d := Delivery{Queue: q, Event: new(Event)}
	rest, err := readRecord(data, &d)
	if err == nil {
		d.Event.Bytes, err = readRecord(rest, d.Event)
	}
	if err != nil {
		return Delivery{}, fmt.Errorf("a delivery to %s: %w", q.Endpoint, err)
	}
	return d, nil
}

// DeadAlert is the alert for a delivery that has become a dead letter.
func (d *Delivery) DeadAlert(reason string, now time.Time) Alert {
	return Alert{ID: d.ID() + "/dead/" + strconv.FormatUint(d.Round, 10), Type: AlertDead, At: now, Data: AlertData{
		Tenant: d.Event.Tenant, Endpoint: d.Queue.Endpoint, Region: d.Queue.Region, Delivery: d.ID(),
		EventID: d.Event.ID, EventType: d.Event.Type, Reason: reason,
	}}
}

// DeadLetter is a delivery that was given up. Its Attempts count every round.
type DeadLetter struct {
	Delivery
	// Position is its sequence in the Dead stream.
	Position uint64
}

// Backlog is what waits in a queue, retries included.
type Backlog struct {
	Count uint64
	// Oldest is when the delivery at the head was queued.
	Oldest time.Time
}

// Add counts another backlog into b.
func (b *Backlog) Add(other Backlog) {
	b.Count += other.Count
	if !other.Oldest.IsZero() && (b.Oldest.IsZero() || other.Oldest.Before(b.Oldest)) {
		b.Oldest = other.Oldest
	}
}
