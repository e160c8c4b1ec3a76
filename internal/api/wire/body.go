package wire

import "unicode/utf8"

// Body is the exact bytes of a request's body, inside JSON.
type Body struct {
	Text   string `json:"body" doc:"The exact bytes, if they are UTF-8."`
	Base64 []byte `json:"body_base64,omitempty" doc:"In place of body, if they are not."`
}

// NewBody wraps bytes.
func NewBody(raw []byte) Body {
	if utf8.Valid(raw) {
		return Body{Text: string(raw)}
	}
	return Body{Base64: raw}
}

// Bytes undoes NewBody.
func (b Body) Bytes() []byte {
	if b.Base64 != nil {
		return b.Base64
	}
	return []byte(b.Text)
}

// PreviewInput asks what a transform makes of an event.
type PreviewInput struct {
	Transform   string `json:"transform"`
	ContentType string `json:"content_type,omitempty"`
	EventID     string `json:"event_id,omitempty" doc:"A past event, by its id or its webhook id. Default: the tenant's latest."`
	Type        string `json:"type,omitempty" doc:"In place of event_id: the example of this type in the catalogue."`
}

// Preview is what an endpoint with a transform would do with an event.
type Preview struct {
	Outcome   string `json:"outcome" enum:"sent,skipped,failed"`
	Error     string `json:"error,omitempty" doc:"Why the delivery would be a dead letter."`
	EventID   string `json:"event_id"`
	EventType string `json:"event_type"`
	// The rest is set if the outcome is sent.
	ContentType   string `json:"content_type,omitempty"`
	PayloadSHA256 string `json:"payload_sha256,omitempty"`
	Body
}
