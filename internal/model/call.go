package model

import (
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
	Busy []uint64 `json:"busy,omitempty"`
	// Fault says why the dispatcher could not do it. It is never the subscriber's.
	Fault string `json:"fault,omitempty"`
}
