package model

import (
	"fmt"
	"time"

	"github.com/outrider-webhooks/outrider/envelope"
)

// Event is an accepted event: its bytes, and what routing and sending need without parsing them.
type Event struct {
	// Seq rises in order of acceptance. It and At are given by the Events stream.
	Seq uint64    `json:"seq,omitzero"`
	At  time.Time `json:"at,omitzero"`

	Tenant     string `json:"tenant,omitzero"`
	WebhookID  string `json:"webhook_id,omitzero"`
	ID         string `json:"id,omitzero"`
	Source     string `json:"source,omitzero"`
	Type       string `json:"type,omitzero"`
	Subject    string `json:"subject,omitzero"`
	APIVersion string `json:"api_version,omitzero"`
	// Key orders the event: its partitionkey, else its subject.
	Key string `json:"key,omitzero"`
	// Trace is the producer's traceparent.
	Trace string `json:"trace,omitzero"`
	// Alert marks Outrider's own alerts, whose failed deliveries raise no further alert.
	Alert  bool `json:"alert,omitzero"`
	Padded bool `json:"padded,omitzero"`
	// Bytes is the event in the CloudEvents JSON format, exactly as a subscriber gets it.
	Bytes []byte `json:"bytes,omitzero"`
}

func (e *Event) fields(c *codec) {
	for _, s := range [...]*string{&e.Tenant, &e.WebhookID, &e.ID, &e.Source, &e.Type, &e.Subject, &e.APIVersion, &e.Key, &e.Trace} {
		c.string(s)
	}
	c.bool(&e.Alert)
	c.bool(&e.Padded)
}

// Envelope parses the event's bytes.
func (e *Event) Envelope() (*envelope.Event, error) { return envelope.Restore(e.Bytes, e.Padded) }

// Header encodes what is stored in front of the event's bytes.
func (e *Event) Header() []byte { return appendRecord(make([]byte, 0, 192), e) }

// DecodeEvent reads a Header and the bytes that follow it. seq and at are its place in the stream of events.
func DecodeEvent(seq uint64, at time.Time, data []byte) (*Event, error) {
	e := &Event{Seq: seq, At: at.UTC()}
	body, err := readRecord(data, e)
	if err != nil {
		return nil, fmt.Errorf("event %d: %w", seq, err)
	}
	e.Bytes = body
	return e, nil
}
