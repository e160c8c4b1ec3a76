package model

import (
	"bytes"
	"net/http"
	"time"
)

// Call asks the dispatcher that owns an endpoint's shard to do one thing now.
type Call struct {
	Queue Queue `json:"queue"`
	// Revision is the oldest version of the endpoint that may serve the call.
	Revision uint64 `json:"revision,omitempty"`

	// Ping is an event to sign and send once, outside the queue.
	Ping *Event `json:"ping,omitempty"`
	// RetryNow is the sequence of an event whose retry is to be sent now.
	RetryNow uint64 `json:"hurry,omitempty"`
	// Park is answered once nothing more is under way for an endpoint that is moving.
	Park bool `json:"park,omitempty"`
	// LeaveLane is answered once what the endpoint had in its lane is finished or in its own queue.
	LeaveLane bool `json:"leave_lane,omitempty"`
	// Discard lists deliveries of the own queue to cancel.
	Discard []Discard `json:"discard,omitempty"`
	// Fetch is a request to send as it is. The endpoint need not exist.
	Fetch *Fetch `json:"fetch,omitempty"`
	// Pull asks for deliveries of an endpoint that is polled.
	Pull *Pull `json:"pull,omitempty"`
	// Ack has the receipts of pulled deliveries that the subscriber has taken. Return has those of
	// deliveries that never reached it, which then count as not sent.
	Ack    []string `json:"ack,omitempty"`
	Return []string `json:"return,omitempty"`
}

// Pull asks for up to Limit deliveries, and waits up to Wait for the first.
type Pull struct {
	Limit int           `json:"limit"`
	Wait  time.Duration `json:"wait,omitempty"`
}

// Pulled is a delivery that has been handed to a Pull.
type Pulled struct {
	// Receipt is the id of the attempt.
	Receipt    string    `json:"receipt"`
	DeliveryID string    `json:"delivery_id"`
	WebhookID  string    `json:"webhook_id"`
	Type       string    `json:"type"`
	Attempt    int       `json:"attempt"`
	ExpiresAt  time.Time `json:"expires_at"`
	// Header and Body are those of the request that an endpoint with a URL would get.
	Header HeaderLines `json:"header"`
	Body   []byte      `json:"-"`
	// Size is the length of Body in an encoded Response.
	Size int `json:"size"`
}

// Discard names a delivery in an own queue.
type Discard struct {
	Seq      uint64    `json:"seq"`
	Round    uint64    `json:"round,omitempty"`
	EventAt  time.Time `json:"event_at"`
	Position uint64    `json:"position"`
	// Attempts counts the requests of its earlier rounds.
	Attempts int `json:"attempts,omitempty"`
}

// Fetch is a request without a body that the hub needs sent from the edge, under the egress policy.
type Fetch struct {
	Method string      `json:"method"`
	URL    string      `json:"url,omitempty"`
	Header http.Header `json:"header,omitempty"`
	// AsEndpoint sends it to the endpoint's own URL, with its headers and credentials.
	AsEndpoint bool `json:"as_endpoint,omitempty"`
}

// Response is a dispatcher's reply to a Call.
type Response struct {
	// Attempt describes the request of a Ping or a Fetch, and Header the response of a Fetch.
	Attempt Attempt     `json:"attempt,omitzero"`
	Header  http.Header `json:"header,omitempty"`
	// Busy has the positions of a Discard that were not cancelled, because they are being sent.
	Busy   []uint64 `json:"busy,omitempty"`
	Pulled []Pulled `json:"pulled,omitempty"`
	// Unknown has the receipts of an Ack that stand for no delivery that awaits one.
	Unknown []string `json:"unknown,omitempty"`
	// Fault says why the dispatcher could not do it. It is never the subscriber's.
	Fault string `json:"fault,omitempty"`
}

// Encode writes the response as a line of JSON, followed by the bodies of Pulled. In base64, the
// largest event might not fit in a NATS message.
func (r Response) Encode() ([]byte, error) {
	for i := range r.Pulled {
		r.Pulled[i].Size = len(r.Pulled[i].Body)
	}
	encoded, err := Marshal(r)
	if len(r.Pulled) > 0 {
		encoded = append(encoded, '\n')
	}
	for _, p := range r.Pulled {
		encoded = append(encoded, p.Body...)
	}
	return encoded, err
}

// DecodeResponse undoes Encode.
func DecodeResponse(data []byte) (Response, error) {
	line, bodies, _ := bytes.Cut(data, []byte("\n"))
	r, err := Unmarshal[Response](line)
	if err != nil {
		return Response{}, err
	}
	for i, p := range r.Pulled {
		if p.Size < 0 || p.Size > len(bodies) {
			return Response{}, errDamaged
		}
		r.Pulled[i].Body = bodies[:p.Size]
		bodies = bodies[p.Size:]
	}
	return r, nil
}
