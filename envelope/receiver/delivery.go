package receiver

import (
	"database/sql"
	"encoding/json"
	"fmt"
	"math"
	"net/http"
	"strings"
	"time"

	"github.com/outrider-webhooks/outrider/envelope"
	"github.com/outrider-webhooks/outrider/envelope/signature"
)

// Delivery is a verified webhook, as a [Handler] gets it.
type Delivery struct {
	// ID is the webhook-id, which is the same however often the event is sent.
	ID string
	// Event is the CloudEvent, whichever mode it came in. It is nil only for WebSub content.
	Event *envelope.Event
	// Body is the request's body or, from a batch, this event's member, byte for byte.
	Body []byte
	// Header holds Content-Type, Link, the trace context, webhook-id, webhook-timestamp, and the ce-*
	// and Outrider-* headers. Others may hold credentials and are not stored.
	Header http.Header
	// ReceivedAt is when the first copy arrived.
	ReceivedAt time.Time
	// Try counts the calls of the handler for this delivery, from 1. A crash may skip a number.
	Try int
	// Tx is set by a store from [NewSQLStore]. It is the transaction that marks the delivery as
	// handled, so what the handler writes through it happens exactly once. Do not commit it.
	Tx *sql.Tx

	store Store
}

const (
	recordVersion = 1
	maxIDBytes    = 255
)

// anySize takes any event: the body is bounded already, and how deep data may be is the sender's policy.
var anySize = envelope.Limits{MaxBytes: math.MaxInt, MaxDepth: math.MaxInt, MaxBatchEvents: math.MaxInt, MaxBatchBytes: math.MaxInt}

// record is a delivery as it is stored.
type record struct {
	Version    int         `json:"v"`
	ReceivedAt time.Time   `json:"received_at"`
	Header     http.Header `json:"header"`
	Body       []byte      `json:"body"`

	// tenants has what the request's headers say of its tenant, under any header_prefix.
	tenants []string
}

func newRecord(h http.Header, body []byte, now time.Time) record {
	rec := record{Version: recordVersion, ReceivedAt: now, Header: http.Header{}, Body: body}
	for name, values := range h {
		if isKept(strings.ToLower(name)) {
			rec.Header[name] = values
		}
		if strings.HasSuffix(name, "-Tenant") {
			rec.tenants = append(rec.tenants, h.Get(name))
		}
	}
	return rec
}

func isKept(header string) bool {
	switch header {
	case "content-type", "link", "traceparent", "tracestate", signature.HeaderID, signature.HeaderTimestamp:
		return true
	}
	return strings.HasPrefix(header, "ce-") || strings.HasPrefix(header, "outrider-")
}

func (rec record) encode() ([]byte, error) { return json.Marshal(rec) }

func decodeDelivery(stored []byte) (*Delivery, error) {
	var rec record
	if err := json.Unmarshal(stored, &rec); err != nil {
		return nil, fmt.Errorf("read the stored delivery: %w", err)
	}
	if rec.Version != recordVersion {
		return nil, fmt.Errorf("the delivery was stored in format %d and this release reads %d; upgrade", rec.Version, recordVersion)
	}
	return rec.delivery(true)
}

// delivery reads the record. With anyContent, a request that makes no claim to be a CloudEvent
// gives a delivery without one.
func (rec record) delivery(anyContent bool) (*Delivery, error) {
	d := &Delivery{ID: rec.Header.Get(signature.HeaderID), Body: rec.Body, Header: rec.Header, ReceivedAt: rec.ReceivedAt}
	if d.ID == "" || len(d.ID) > maxIDBytes || strings.ContainsFunc(d.ID, func(r rune) bool { return r <= ' ' || r > '~' }) {
		return nil, fmt.Errorf("%s: the header is required, and holds at most %d visible ASCII characters", signature.HeaderID, maxIDBytes)
	}
	events, _, err := anySize.FromHTTP(rec.Header, rec.Body)
	switch {
	case err == nil && len(events) == 1:
		d.Event = events[0]
	case !anyContent || rec.claimsToBeEvent():
		return nil, err
	}
	return d, nil
}

func (rec record) claimsToBeEvent() bool {
	return rec.Header.Get("ce-specversion") != "" ||
		strings.HasPrefix(strings.ToLower(rec.Header.Get("Content-Type")), "application/cloudevents")
}
