package relay

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"

	"github.com/outrider-webhooks/outrider/envelope"
	"github.com/outrider-webhooks/outrider/internal/broker"
	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/relay/internal/store"
)

// checkRow returns a row's event, or the reason that the row is invalid. An error means that the row could
// not be checked, and should be tried again.
func (r *Relay) checkRow(row *store.Row) (in broker.Incoming, reason string, err error) {
	event, err := toEvent(row, r.cfg.Limits)
	if err == nil {
		err = r.broker.Events.Fits(event)
	}
	if err != nil {
		return in, err.Error(), nil
	}
	if r.cfg.Validate != nil {
		err := r.cfg.Validate(event)
		if _, invalid := errors.AsType[*envelope.Error](err); invalid {
			return in, cmp.Or(err.Error(), "the event is invalid"), nil
		}
		if err != nil {
			return in, "", notStored(fmt.Errorf("check an event against its schema: %w", err))
		}
	}
	return broker.Incoming{Tenant: row.Tenant, Event: event}, "", nil
}

// scratch holds a row's data as bytes for as long as it takes Build to copy it.
var scratch = sync.Pool{New: func() any { return new([]byte) }}

// toEvent builds a row's event. The same row always gives the same bytes.
func toEvent(row *store.Row, limits envelope.Limits) (*envelope.Event, error) {
	if err := envelope.CheckTenant(row.Tenant); err != nil {
		return nil, err
	}
	switch size := max(row.Omitted, int64(len(row.Data)+len(row.DataBinary))); {
	case row.Tenant == model.SystemTenant:
		return nil, fmt.Errorf("tenant: %s is kept for Outrider's own alerts; use another", model.SystemTenant)
	case size > int64(limits.MaxBytes):
		return nil, fmt.Errorf("data: %d bytes is over the limit of %d; send a reference to the data instead, or raise the limit", size, limits.MaxBytes)
	case row.Data != "" && row.DataBinary != "":
		return nil, errors.New("data and data_binary are both set; keep one")
	}
	buffer := scratch.Get().(*[]byte)
	defer scratch.Put(buffer)
	*buffer = append((*buffer)[:0], cmp.Or(row.Data, row.DataBinary)...)
	data := *buffer
	contentType := cmp.Or(row.ContentType, "application/json")
	if row.ContentType == "" && row.DataBinary != "" && !json.Valid(data) {
		contentType = "application/octet-stream"
	}
	attrs := append(make([]envelope.Attribute, 0, 9),
		envelope.Attribute{Name: "id", Value: cmp.Or(row.EventID, row.UID)},
		envelope.Attribute{Name: "source", Value: row.Source},
		envelope.Attribute{Name: "type", Value: row.Type},
		envelope.Attribute{Name: "subject", Value: row.Subject},
		envelope.Attribute{Name: "datacontenttype", Value: contentType},
		envelope.Attribute{Name: "partitionkey", Value: row.PartitionKey},
		envelope.Attribute{Name: "traceparent", Value: row.Traceparent},
	)
	if row.Extensions != "" {
		extensions, err := envelope.ParseExtensions([]byte(row.Extensions))
		if err != nil {
			return nil, err
		}
		attrs = append(attrs, extensions...)
	}
	// The producer's own time and sequence come first.
	if !has(attrs, "time") && row.CreatedAt != "" {
		at, err := row.Time()
		if err != nil {
			return nil, err
		}
		attrs = append(attrs, envelope.Attribute{Name: "time", Value: at.Format("2006-01-02T15:04:05.999999999Z")})
	}
	if !has(attrs, "sequence") {
		attrs = append(attrs, envelope.Attribute{Name: "sequence", Value: padded(row.Sequence)})
	}
	return limits.Build(attrs, data)
}

func has(attrs []envelope.Attribute, name string) bool {
	return slices.ContainsFunc(attrs, func(a envelope.Attribute) bool { return a.Name == name })
}

// padded adds leading zeros so that a number sorts as text, which is how CloudEvents compares sequences. A
// value that is not a number gives no sequence.
func padded(number string) string {
	const zeros = "00000000000000000000"
	if number == "" || len(number) > len(zeros) || strings.ContainsFunc(number, func(r rune) bool { return r < '0' || r > '9' }) {
		return ""
	}
	return zeros[len(number):] + number
}
