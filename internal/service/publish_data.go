package service

import (
	"cmp"
	"context"
	"time"

	"github.com/outrider-webhooks/outrider/envelope"
	"github.com/outrider-webhooks/outrider/internal/api/wire"
	"github.com/outrider-webhooks/outrider/internal/model"
)

// DefaultSource is the source of an event whose producer names none.
const DefaultSource = "/outrider/api"

// DefaultAttributes are the id, source and time of an event whose producer sends no CloudEvent.
// id may be empty, for a new one.
func DefaultAttributes(id string) []envelope.Attribute {
	if id == "" {
		id = model.NewID("evt_")
	}
	return []envelope.Attribute{
		{Name: "id", Value: id},
		{Name: "source", Value: DefaultSource},
		{Name: "time", Value: time.Now().UTC().Format(time.RFC3339Nano)},
	}
}

// Data is an event given as a type and bytes.
type Data struct {
	// ID makes a repeat a duplicate, within the dedupe window. Default: a new one.
	ID   string
	Type string
	// ContentType defaults to application/json. Bytes that it declares to be JSON must be valid.
	ContentType string
	Bytes       []byte
	// Attributes are any others, such as subject. They cannot be id, source or time.
	Attributes []envelope.Attribute
}

// PublishData is Publish for a producer that has no CloudEvent. An endpoint in the plain format
// gets exactly d.Bytes.
func (p Publisher) PublishData(ctx context.Context, d Data, traceparent string) (wire.Accepted, error) {
	attrs := append(DefaultAttributes(d.ID),
		envelope.Attribute{Name: "type", Value: d.Type},
		envelope.Attribute{Name: "datacontenttype", Value: cmp.Or(d.ContentType, "application/json")})
	event, err := p.limits.Build(append(attrs, d.Attributes...), d.Bytes)
	if err != nil {
		return wire.Accepted{}, err
	}
	return p.Publish(ctx, event, traceparent)
}
