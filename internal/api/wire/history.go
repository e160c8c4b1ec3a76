package wire

import (
	"encoding/json"
	"time"
)

// Span bounds the time at which events were accepted.
type Span struct {
	Since Moment `query:"since" doc:"Inclusive: RFC 3339, a date, or a duration before now."`
	Until Moment `query:"until" doc:"Exclusive."`
}

// EventFilter selects events.
type EventFilter struct {
	ID      string `query:"id" doc:"The CloudEvents id or the webhook id."`
	Type    string `query:"type" doc:"A name, or a prefix such as order.*."`
	Subject string `query:"subject"`
	Span
}

// DeliveryFilter selects deliveries.
type DeliveryFilter struct {
	EndpointID string `query:"endpoint_id"`
	EventID    string `query:"event_id" doc:"The CloudEvents id or the webhook id."`
	Status     string `query:"status" doc:"pending, retrying, delivered, dead or cancelled."`
	Span
}

// Event is an accepted event.
type Event struct {
	Tenant           string      `json:"tenant"`
	WebhookID        string      `json:"webhook_id"`
	ID               string      `json:"id"`
	Source           string      `json:"source"`
	Type             string      `json:"type"`
	Subject          string      `json:"subject,omitempty"`
	Sequence         uint64      `json:"sequence"`
	AcceptedAt       time.Time   `json:"accepted_at"`
	Size             int         `json:"size"`
	PayloadSHA256    string      `json:"payload_sha256" doc:"Of the event in the CloudEvents JSON format."`
	EndpointIDs      []string    `json:"endpoint_ids" nullable:"false" doc:"Those that it was routed to."`
	NotRouted        []NotRouted `json:"not_routed,omitempty" doc:"Why each of the tenant's other endpoints did not take it. Deleted ones are left out. Not in lists."`
	NotRoutedOmitted int         `json:"not_routed_omitted,omitempty" doc:"How many endpoints are beyond the 1,000 in not_routed."`
	// Payload is written by [Event.AppendJSON] as it is. encoding/json would compact it.
	Payload json.RawMessage `json:"payload,omitempty" doc:"The stored bytes, while they are kept. Not in lists."`
}

// NotRouted says why an endpoint did not take an event.
type NotRouted struct {
	EndpointID   string `json:"endpoint_id"`
	EndpointURL  string `json:"endpoint_url" doc:"With any password masked."`
	Reason       string `json:"reason" enum:"type,version,filter,filter_error,lease_ended,created_later,changed,unknown"`
	Detail       string `json:"detail" doc:"The reason in words. For a filter, with its error and the values that it read."`
	ChangedSince bool   `json:"changed_since,omitempty" doc:"The endpoint has been changed since the event. The reason goes by its present settings."`
}

// AppendJSON encodes the event without touching its payload.
func (e Event) AppendJSON(dst []byte) ([]byte, error) {
	payload := e.Payload
	e.Payload = nil
	head, err := json.Marshal(e)
	if err != nil || len(payload) == 0 {
		return append(dst, head...), err
	}
	dst = append(append(dst, head[:len(head)-1]...), `,"payload":`...)
	return append(append(dst, payload...), '}'), nil
}

// ExportedEvent is a line of the export of events.
type ExportedEvent struct {
	Event
	// PayloadText is a string because the exact bytes may have line breaks.
	PayloadText string `json:"payload_text,omitempty" doc:"The stored bytes, if asked for and still kept."`
}

// Delivery is one event to one endpoint.
type Delivery struct {
	ID             string    `json:"id"`
	Tenant         string    `json:"tenant"`
	EndpointID     string    `json:"endpoint_id"`
	EventID        string    `json:"event_id"`
	WebhookID      string    `json:"webhook_id"`
	EventType      string    `json:"event_type"`
	Status         string    `json:"status" enum:"pending,retrying,delivered,dead,cancelled"`
	Reason         string    `json:"reason,omitempty"`
	Attempts       int       `json:"attempts"`
	LastStatusCode int       `json:"last_status_code,omitempty"`
	NextAttemptAt  time.Time `json:"next_attempt_at,omitzero"`
	CreatedAt      time.Time `json:"created_at"`
	UpdatedAt      time.Time `json:"updated_at"`
}

// Attempt is one request and its response.
type Attempt struct {
	ID              string            `json:"id"`
	DeliveryID      string            `json:"delivery_id,omitempty" doc:"Absent for a ping."`
	Number          int               `json:"number"`
	At              time.Time         `json:"at"`
	StatusCode      int               `json:"status_code" doc:"0 if there was no answer."`
	DurationMS      int64             `json:"duration_ms"`
	Error           string            `json:"error,omitempty"`
	Note            string            `json:"note,omitempty" doc:"Something irregular that did not decide the outcome, such as a malformed header."`
	URL             string            `json:"url,omitempty" doc:"Where the request went, with credentials masked."`
	RequestHeaders  map[string]string `json:"request_headers,omitempty" doc:"Up to 4 KiB, with credentials and the endpoint's own headers masked. Not kept for a delivery's success."`
	ResponseHeaders map[string]string `json:"response_headers,omitempty" doc:"Up to 4 KiB, with credentials masked. A delivery's success keeps only request ids."`
	RedirectTo      string            `json:"redirect_to,omitempty" doc:"The absolute URL that a redirect named. It was not followed."`
	ResponseBody    string            `json:"response_body" doc:"The first 4 KiB, decompressed, as text."`
	PayloadSHA256   string            `json:"payload_sha256" doc:"Of the request's body or, in a batch, of this delivery's member."`
	Transform       string            `json:"transform,omitempty" doc:"The expression that made the body."`
	BatchID         string            `json:"batch_id,omitempty" doc:"The webhook-id of the request, if that was a batch."`
	BatchSize       int               `json:"batch_size,omitempty"`
	Region          string            `json:"region"`
}

// SeriesQuery selects the figures of a chart.
type SeriesQuery struct {
	EndpointID string `query:"endpoint_id"`
	Step       Step   `query:"step" doc:"Whole minutes. Default 1m, over the last hour."`
	Span
}

// Step is a duration in a query, where huma would read a bare Duration as an integer.
type Step struct{ Duration }

// Series is figures over time, oldest first.
type Series struct {
	Buckets []Bucket `json:"buckets" nullable:"false"`
}

// Bucket counts what happened in one step of time.
type Bucket struct {
	Start     time.Time `json:"start"`
	Events    int       `json:"events"`
	Attempts  int       `json:"attempts"`
	Successes int       `json:"successes"`
	Failures  int       `json:"failures"`
	Dead      int       `json:"dead"`
	MeanMS    float64   `json:"mean_ms" doc:"How long attempts took."`
	P50MS     float64   `json:"p50_ms" doc:"An estimate."`
	P95MS     float64   `json:"p95_ms" doc:"An estimate."`
}

// ReplayInput says what to send again. It needs Status or Since.
type ReplayInput struct {
	Status  string    `json:"status,omitempty" enum:"dead" doc:"Only dead letters. Without it, every event that the endpoint matches now."`
	Since   Moment    `json:"since,omitzero" doc:"Inclusive: RFC 3339, a date, or a duration before now."`
	Until   Moment    `json:"until,omitzero" doc:"Exclusive."`
	Pending bool      `json:"pending,omitempty" doc:"Also queue those that show as pending or retrying, for a queue that has been lost."`
	At      time.Time `json:"at,omitzero" doc:"When to start. Default: now."`
}

// TestInput asks for a test event.
type TestInput struct {
	Type string `json:"type" doc:"A type that has an example in the catalogue."`
}

// DiscardInput chooses among an endpoint's waiting deliveries, or among its dead letters.
type DiscardInput struct {
	Status     string   `json:"status,omitempty" enum:"dead" doc:"Dead letters: all of them, unless a filter is given. Without it, deliveries that are pending or retrying."`
	EventTypes []string `json:"event_types,omitempty" doc:"Names, or prefixes such as order.*. Default: all, if since or until is given."`
	Since      Moment   `json:"since,omitzero" doc:"Of the event's acceptance, inclusive: RFC 3339, a date, or a duration before now."`
	Until      Moment   `json:"until,omitzero" doc:"Exclusive."`
	Cursor     string   `json:"cursor,omitempty" doc:"The next_cursor of the answer before."`
}

// Discarded says what a discard by filter has done.
type Discarded struct {
	Discarded  int    `json:"discarded"`
	Sending    int    `json:"sending" doc:"Deliveries that match, and were left because their requests are under way."`
	NextCursor string `json:"next_cursor,omitempty" doc:"Set if the queue is too long for one request. Send the same again with this as cursor."`
}

// Replay is a replay job and its progress.
type Replay struct {
	ID         string    `json:"id"`
	EndpointID string    `json:"endpoint_id"`
	Status     string    `json:"status,omitempty" doc:"As it was asked for."`
	Since      time.Time `json:"since,omitzero"`
	Until      time.Time `json:"until,omitzero"`
	At         time.Time `json:"at,omitzero"`
	State      string    `json:"state" enum:"scheduled,running,done,cancelled"`
	Total      uint64    `json:"total" doc:"Known once it runs."`
	Scanned    uint64    `json:"scanned" doc:"Counts up to total."`
	Replayed   uint64    `json:"replayed" doc:"Deliveries queued."`
	CreatedAt  time.Time `json:"created_at"`
	FinishedAt time.Time `json:"finished_at,omitzero"`
}
