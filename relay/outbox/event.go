package outbox

import (
	"bytes"
	"cmp"
	"database/sql"
	"encoding/json"
	"time"
	"unicode/utf8"

	"github.com/cloudevents/sdk-go/v2/event"

	"github.com/outrider-webhooks/outrider/envelope"
)

// Event is one row of the outbox. Only Tenant and Type are required.
type Event struct {
	// Tenant is the customer whose endpoints get the event.
	Tenant string
	// Type is what happened, such as "order.paid".
	Type string
	// Data reaches subscribers byte for byte.
	Data []byte
	// ContentType defaults to application/json, and Data must then be valid JSON.
	ContentType string

	// ID defaults to a random one. Within ten minutes, a second event of the same tenant, source and
	// id is dropped.
	ID string
	// Source defaults to a name for the outbox.
	Source string
	// Subject is what the event is about, such as an order's number.
	Subject string
	// PartitionKey groups the events that an ordered endpoint gets one at a time. Default: Subject.
	PartitionKey string
	// Traceparent is the W3C trace context of the work that caused the event.
	Traceparent string
	// Extensions is a JSON object of further attributes, such as {"apiversion":"2"}. It may also
	// hold time and dataschema.
	Extensions json.RawMessage
}

// FromCloudEvent turns an event of the CloudEvents SDK into a row. Its id and source may be unset.
func FromCloudEvent(tenant string, ce event.Event) (Event, error) {
	if ce.Context == nil || len(ce.FieldErrors) > 0 {
		_, err := envelope.FromCloudEvent(ce)
		return Event{}, err
	}
	e := Event{Tenant: tenant, Type: ce.Type(), Data: ce.Data(), ContentType: ce.DataContentType(),
		ID: ce.ID(), Source: ce.Source(), Subject: ce.Subject()}
	if e.ContentType == "" && ce.DataBase64 {
		e.ContentType = "application/octet-stream"
	}
	others := ce.Clone().Extensions()
	if others == nil {
		others = map[string]any{}
	}
	if at := ce.Time(); !at.IsZero() {
		others["time"] = at.Format(time.RFC3339Nano)
	}
	if schema := ce.DataSchema(); schema != "" {
		others["dataschema"] = schema
	}
	if len(others) == 0 {
		return e, nil
	}
	var err error
	e.Extensions, err = json.Marshal(others)
	return e, err
}

const columns = "tenant, type, data, data_binary, content_type, event_id, source, subject, partition_key, traceparent, extensions"

// values checks the event as the relay will, and returns a value for each of columns.
func (e Event) values(limits envelope.Limits) ([]any, error) {
	if err := envelope.CheckTenant(e.Tenant); err != nil {
		return nil, err
	}
	if e.Tenant == "_system" {
		return nil, &envelope.Error{Field: "tenant", Reason: "_system is kept for Outrider's own alerts; use another"}
	}
	extensions, err := envelope.ParseExtensions(e.Extensions)
	if err != nil {
		return nil, err
	}
	_, err = limits.Build(append(extensions,
		envelope.Attribute{Name: "id", Value: cmp.Or(e.ID, "to-come")},
		envelope.Attribute{Name: "source", Value: cmp.Or(e.Source, "to-come")},
		envelope.Attribute{Name: "type", Value: e.Type},
		envelope.Attribute{Name: "subject", Value: e.Subject},
		envelope.Attribute{Name: "datacontenttype", Value: cmp.Or(e.ContentType, "application/json")},
		envelope.Attribute{Name: "partitionkey", Value: e.PartitionKey},
		envelope.Attribute{Name: "traceparent", Value: e.Traceparent},
	), e.Data)
	if err != nil {
		return nil, err
	}
	var data, binary any
	if utf8.Valid(e.Data) && bytes.IndexByte(e.Data, 0) < 0 {
		data = orNull(string(e.Data))
	} else {
		binary = e.Data // a text column would refuse it
	}
	return []any{e.Tenant, e.Type, data, binary, orNull(e.ContentType), orNull(e.ID), orNull(e.Source),
		orNull(e.Subject), orNull(e.PartitionKey), orNull(e.Traceparent), orNull(string(e.Extensions))}, nil
}

func orNull(text string) sql.NullString { return sql.NullString{String: text, Valid: text != ""} }
