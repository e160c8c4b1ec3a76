package history

import (
	"errors"
	"time"

	"github.com/outrider-webhooks/outrider/internal/model"
)

var (
	// ErrNotFound reports that there is no such record, or that its retention has passed.
	ErrNotFound = errors.New("not found in the history")
	// ErrBadCursor reports a cursor that no list of this kind gave out.
	ErrBadCursor = errors.New("the cursor is not one that this list gave out; start again without it")
	// ErrBadQuery reports a query that cannot be answered as it stands. The text says why.
	ErrBadQuery = errors.New("bad query")
	// ErrUnavailable reports that the index cannot be read now. It recovers by itself, so try again later.
	ErrUnavailable = errors.New("the history index is not available")
)

// List is one page of an answer, newest event first.
type List[T Event | Delivery] struct {
	// Items is never nil.
	Items []T
	// Next is the cursor of the following page, and empty on the last. Any hub accepts it.
	Next string
}

// Event is an accepted event without its payload. Endpoints are those that it was routed to.
type Event = model.Route

// EventQuery selects events. An empty field selects all.
type EventQuery struct {
	Tenant string
	// ID is the CloudEvents id or the webhook id.
	ID string
	// Type is a name, or a prefix such as "order.*".
	Type    string
	Subject string
	// WithDeleted includes the events that Config.DeletedThrough hides.
	WithDeleted bool
	// Since (inclusive) and Until (exclusive) bound the time of acceptance.
	Since, Until time.Time
	// Limit is the size of the page. Default: 50. At most 1,000.
	Limit  int
	Cursor string
}

// Delivery is where one event stands with one endpoint.
type Delivery struct {
	Tenant   string
	Endpoint string
	// Seq, EventID, WebhookID and EventType are the event's.
	Seq       uint64
	EventID   string
	WebhookID string
	EventType string

	Status model.Status
	Reason string
	// Round is zero at first, and higher for each replay.
	Round    uint64
	Attempts int
	// NextAttempt is zero unless one is scheduled.
	NextAttempt time.Time
	// LastStatusCode is the answer to the latest attempt, or zero if it got none.
	LastStatusCode int
	// CreatedAt is when the event was accepted, and UpdatedAt when the delivery got its status.
	CreatedAt, UpdatedAt time.Time
}

// DeliveryQuery selects deliveries. An empty field selects all.
type DeliveryQuery struct {
	Tenant   string
	Endpoint string
	// EventID is the CloudEvents id or the webhook id.
	EventID string
	Status  model.Status
	// Since (inclusive) and Until (exclusive) bound the time at which the event was accepted.
	Since, Until time.Time
	// Limit is the size of the page. Default: 50. At most 1,000.
	Limit  int
	Cursor string
}

// SeriesQuery selects the figures of a chart.
type SeriesQuery struct {
	// Tenant and Endpoint may be empty, for all.
	Tenant, Endpoint string
	// Since and Until are widened to whole steps. Defaults: an hour before Until, and now.
	Since, Until time.Time
	// Step is the width of a bucket, rounded up to whole minutes. Default: a minute. There may be
	// at most 2,000 buckets.
	Step time.Duration
}

// Bucket counts what happened in one step of time.
type Bucket struct {
	Start time.Time
	// Events counts accepted events; for an endpoint, those routed to it.
	Events int
	// Attempts is Successes plus Failures.
	Attempts, Successes, Failures int
	// Dead counts the deliveries that were given up.
	Dead int
	// Mean, P50 and P95 describe how long attempts took. The percentiles are estimates.
	Mean, P50, P95 time.Duration
}
