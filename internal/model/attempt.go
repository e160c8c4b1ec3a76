package model

import (
	"iter"
	"strings"
	"time"
)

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
	ReasonLost      = "lost"
	ReasonDeleted   = "endpoint_deleted"
	ReasonDiscarded = "discarded"
	// ReasonSkipped is for a delivery whose transform gave null.
	ReasonSkipped = "skipped"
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
	// Response is the first 4 KiB of the answer's body, decompressed and in UTF-8 where that is possible.
	Response []byte `json:"response"`
	// SHA256 is the hash of the request's body or, in a batch, of this delivery's member.
	SHA256 [32]byte `json:"sha256"`
	Region string   `json:"region"`

	// The fields below have their credentials masked. They are empty in the records of format 1.
	URL string `json:"url,omitzero"`
	// A stored success has no RequestHeader, and only request ids in its ResponseHeader.
	RequestHeader  HeaderLines `json:"request_header,omitzero"`
	ResponseHeader HeaderLines `json:"response_header,omitzero"`
	// RedirectTo is the absolute URL that a redirect named.
	RedirectTo string `json:"redirect_to,omitzero"`
	// Note tells of something irregular that did not decide the outcome.
	Note string `json:"note,omitzero"`
	// Lost has an ID if this request repeats one that was lost on a reused connection.
	Lost LostRequest `json:"lost,omitzero"`
	// Transform is the expression that made the body. With the event, it gives the same bytes again.
	Transform string `json:"transform,omitzero"`
	// BatchID and BatchSize describe the batch, if the request was one.
	BatchID   string `json:"batch_id,omitzero"`
	BatchSize int    `json:"batch_size,omitzero"`
}

// LostRequest is a request that was lost on a reused connection, and sent again at once. It is
// stored inside the attempt that repeated it, because it has no outcome of its own.
type LostRequest struct {
	ID       string        `json:"id"`
	At       time.Time     `json:"at"`
	Duration time.Duration `json:"duration"`
	Error    string        `json:"error"`
}

// LostAttempt returns a.Lost as the attempt before a. It has no ID if no request was lost.
func (a *Attempt) LostAttempt() Attempt {
	return Attempt{
		ID: a.Lost.ID, Number: a.Number - 1, At: a.Lost.At, Duration: a.Lost.Duration, Error: a.Lost.Error,
		SHA256: a.SHA256, Region: a.Region, URL: a.URL, Transform: a.Transform, BatchID: a.BatchID, BatchSize: a.BatchSize,
		Note: "it was sent again at once on a new connection, and used none of the retry schedule",
	}
}

// HeaderLines is an HTTP header as text, with a line "Name: value\n" for each field. In this form
// it costs the readers of the log, who seldom look at it, one allocation.
type HeaderLines string

// All yields each field's name and value.
func (h HeaderLines) All() iter.Seq2[string, string] {
	return func(yield func(name, value string) bool) {
		for line := range strings.Lines(string(h)) {
			name, value, _ := strings.Cut(strings.TrimSuffix(line, "\n"), ": ")
			if !yield(name, value) {
				return
			}
		}
	}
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
	c.string(&a.URL)
	c.string((*string)(&a.RequestHeader))
	c.string((*string)(&a.ResponseHeader))
	c.string(&a.RedirectTo)
	c.string(&a.Note)
	c.string(&a.Lost.ID)
	c.time(&a.Lost.At)
	c.duration(&a.Lost.Duration)
	c.string(&a.Lost.Error)
	c.string(&a.Transform)
	c.string(&a.BatchID)
	c.int(&a.BatchSize)
}
