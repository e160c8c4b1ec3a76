package model

import (
	"cmp"

	"github.com/outrider-webhooks/outrider/envelope/signature"
)

// SignatureHMAC is the scheme that an endpoint describes itself, in its HMAC.
const SignatureHMAC = "hmac"

// HMAC describes a signature scheme of the owner's own. The key is the whole text of the secret.
type HMAC struct {
	Header   string `json:"header"`
	Hash     string `json:"hash"`
	Encoding string `json:"encoding"`
	// Prefix comes before the encoded signature, and Signed is the message. Both may hold placeholders.
	Prefix string `json:"prefix,omitempty"`
	Signed string `json:"signed"`
	// TimestampHeader, if set, repeats webhook-timestamp.
	TimestampHeader string `json:"timestamp_header,omitempty"`
}

// The placeholders of an HMAC.
const (
	PlaceID        = "{id}"
	PlaceTimestamp = "{timestamp}"
	PlaceURL       = "{url}"
	PlaceBody      = "{body}"
)

// KeyScheme is the scheme by whose rules the endpoint's secrets are made and checked. An HMAC has
// those of GitHub's scheme: the key is text, and only the newest signs.
func (e *Endpoint) KeyScheme() signature.Scheme {
	if e.Signature == SignatureHMAC {
		return signature.GitHub
	}
	return signature.Scheme(e.Signature)
}

// DeliveryHeaders are the names of the headers that describe a delivery.
type DeliveryHeaders struct {
	KeyIDs, EventType, Tenant, Attempt, AttemptID, Sequence, Test string
}

// All lists the names.
func (h DeliveryHeaders) All() []string {
	return []string{h.KeyIDs, h.EventType, h.Tenant, h.Attempt, h.AttemptID, h.Sequence, h.Test}
}

var defaultDeliveryHeaders = deliveryHeaders("")

// DeliveryHeaders returns the names under the endpoint's HeaderPrefix. The result must not be changed.
func (e *Endpoint) DeliveryHeaders() *DeliveryHeaders {
	if e.HeaderPrefix == "" {
		return defaultDeliveryHeaders
	}
	return deliveryHeaders(e.HeaderPrefix)
}

func deliveryHeaders(prefix string) *DeliveryHeaders {
	prefix = cmp.Or(prefix, "Outrider")
	return &DeliveryHeaders{
		KeyIDs: prefix + "-Key-Ids", EventType: prefix + "-Event-Type", Tenant: prefix + "-Tenant",
		Attempt: prefix + "-Attempt", AttemptID: prefix + "-Attempt-Id", Sequence: prefix + "-Sequence", Test: prefix + "-Test",
	}
}
