package model

import "time"

// Status is where a delivery stands.
type Status string

// The statuses of a delivery. The last three are final, until a replay starts a new round.
const (
	StatusPending   Status = "pending"
	StatusRetrying  Status = "retrying"
	StatusDelivered Status = "delivered"
	StatusDead      Status = "dead"
	StatusCancelled Status = "cancelled"
)

// Reasons for a status that are not an answer of the subscriber's.
const (
	ReasonExpired   = "expired"
	ReasonOverflow  = "overflow"
	ReasonDeleted   = "endpoint_deleted"
	ReasonDiscarded = "discarded"
)

// Outcome records a delivery's new status and, if a request led to it, that attempt.
//
// Outcomes may be stored twice, late, or before their event's Route. A delivery's status is that
// of its highest Round; within a round, delivered outranks cancelled, then dead, then retrying
// (where more Attempts win), then pending.
type Outcome struct {
	Tenant   string `json:"tenant,omitzero"`
	Endpoint string `json:"endpoint,omitzero"`
	// Seq is the event's. Zero, with StatusCancelled, stands for every delivery of the endpoint
	// that is pending or retrying, whenever its other records arrive.
	Seq uint64 `json:"seq,omitzero"`
	// Round is zero at first, and higher for each replay.
	Round  uint64    `json:"round,omitzero"`
	At     time.Time `json:"at,omitzero"`
	Status Status    `json:"status,omitzero"`
	Reason string    `json:"reason,omitzero"`
	// Attempts counts the requests so far, over all rounds.
	Attempts    int       `json:"attempts,omitzero"`
	NextAttempt time.Time `json:"next_attempt,omitzero"`
	// Attempt has no ID if no request was sent.
	Attempt Attempt `json:"attempt,omitzero"`
}

// Attempt is one request and its answer.
type Attempt struct {
	ID         string        `json:"id"`
	Number     int           `json:"number"`
	At         time.Time     `json:"at"`
	Duration   time.Duration `json:"duration"`
	StatusCode int           `json:"status_code"`
	Error      string        `json:"error"`
	// Response is the first 4 KiB of the answer's body.
	Response []byte `json:"response"`
	// SHA256 is the hash of the request's body.
	SHA256 [32]byte `json:"sha256"`
	Region string   `json:"region"`
}

func (o *Outcome) fields(c *codec) {
	c.string(&o.Tenant)
	c.string(&o.Endpoint)
	c.uint(&o.Seq)
	c.uint(&o.Round)
	c.time(&o.At)
	c.string((*string)(&o.Status))
	c.string(&o.Reason)
	c.int(&o.Attempts)
	c.time(&o.NextAttempt)
	a := &o.Attempt
	c.string(&a.ID)
	c.int(&a.Number)
	c.time(&a.At)
	c.duration(&a.Duration)
	c.int(&a.StatusCode)
	c.string(&a.Error)
	c.bytes(&a.Response)
	c.digest(&a.SHA256)
	c.string(&a.Region)
}
