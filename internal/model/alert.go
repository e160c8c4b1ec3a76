package model

import (
	"encoding/json"
	"time"
)

// The types of Outrider's own events.
const (
	AlertSuspended      = "outrider.endpoint.suspended"
	AlertDisabled       = "outrider.endpoint.disabled"
	AlertResumed        = "outrider.endpoint.resumed"
	AlertBreakerOpened  = "outrider.endpoint.breaker_opened"
	AlertDead           = "outrider.delivery.dead"
	AlertKeyExpiring    = "outrider.key.expiring"
	AlertOutboxRejected = "outrider.outbox.rejected"
	AlertRegionUnserved = "outrider.region.unserved"
	AlertAbandoned      = "outrider.endpoint.abandoned"
	AlertDamaged        = "outrider.storage.damaged"
	// PingType is the type of a test event. It is sent on request only, and is no alert.
	PingType = "outrider.ping"
)

// AlertTypes lists the types that an alert can have.
var AlertTypes = []string{AlertSuspended, AlertDisabled, AlertResumed, AlertBreakerOpened, AlertDead,
	AlertKeyExpiring, AlertOutboxRejected, AlertRegionUnserved, AlertAbandoned, AlertDamaged}

// Alert becomes an event of the system tenant.
type Alert struct {
	// ID names the change, so that raising it twice gives one event.
	ID   string    `json:"id"`
	Type string    `json:"type"`
	At   time.Time `json:"at,omitzero"`
	Data AlertData `json:"data"`
}

// AlertData is the data of an alert's event. An alert with a tenant and an endpoint also goes to
// that tenant's endpoints that list its type.
type AlertData struct {
	Tenant    string    `json:"tenant,omitempty"`
	Endpoint  string    `json:"endpoint_id,omitempty"`
	Delivery  string    `json:"delivery_id,omitempty"`
	EventID   string    `json:"event_id,omitempty"`
	EventType string    `json:"event_type,omitempty"`
	Key       string    `json:"key_id,omitempty"`
	ExpiresAt time.Time `json:"expires_at,omitzero"`
	Region    string    `json:"region,omitempty"`
	Outbox    string    `json:"outbox,omitempty"`
	Row       string    `json:"row,omitempty"`
	Reason    string    `json:"reason,omitempty"`
}

// JSON is the data as its event carries it.
func (d AlertData) JSON() ([]byte, error) { return json.Marshal(d) }
