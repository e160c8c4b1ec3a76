package broker

import (
	"context"
	"errors"
	"fmt"
	"time"
)

// Route records that an event was accepted and which endpoints it was queued for. It outlives
// the event's payload.
type Route struct {
	Seq       uint64
	At        time.Time
	Tenant    string
	WebhookID string
	ID        string
	Source    string
	Type      string
	Subject   string
	Size      int
	SHA256    [32]byte
	Endpoints []string
}

func (r *Route) fields(c *codec) {
	c.uint(&r.Seq)
	c.time(&r.At)
	for _, s := range [...]*string{&r.Tenant, &r.WebhookID, &r.ID, &r.Source, &r.Type, &r.Subject} {
		c.string(s)
	}
	c.int(&r.Size)
	c.digest(&r.SHA256)
	c.strings(&r.Endpoints)
}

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

// Page is one message of Routes or Attempts: records that were stored together.
type Page[T any] struct {
	// Seq and At are the message's place in its stream.
	Seq     uint64
	At      time.Time
	Records []T
}

// pageBytes is where a page is closed. A reader fetches a whole page to get one record.
const pageBytes = 64 << 10

type recordOf[T any] interface {
	*T
	record
}

func encodePages[T any, P recordOf[T]](subject string, records []T) []outgoing {
	var msgs []outgoing
	for len(records) > 0 {
		page := make([]byte, 0, min(pageBytes, 256*len(records)))
		for ; len(records) > 0 && len(page) < pageBytes; records = records[1:] {
			page = appendRecord(page, P(&records[0]))
		}
		msgs = append(msgs, outgoing{subject: subject, body: page})
	}
	return msgs
}

func decodePage[T any, P recordOf[T]](m stored) (Page[T], error) {
	page := Page[T]{Seq: m.Seq, At: m.Time.UTC(), Records: make([]T, 0, countRecords(m.Data))}
	for rest := m.Data; len(rest) > 0; {
		page.Records = append(page.Records, *new(T))
		var err error
		if rest, err = readRecord(rest, P(&page.Records[len(page.Records)-1])); err != nil {
			return Page[T]{}, fmt.Errorf("message %d on %s: %w", m.Seq, m.Subject, err)
		}
	}
	return page, nil
}

func followPages[T any, P recordOf[T]](ctx context.Context, b *Broker, s Stream, from uint64, handle func([]Page[T]) error) error {
	return b.follow(ctx, s, from, followPageBatch, func(msgs []delivered) error {
		pages := make([]Page[T], len(msgs))
		for i, m := range msgs {
			page, err := decodePage[T, P](m.stored)
			if errors.Is(err, ErrNewerFormat) {
				return err
			}
			if err != nil { // an edge can write here, and must not be able to stop the readers
				b.cfg.Log.Error("skipped a record that cannot be read", "stream", s, "error", err)
				page = Page[T]{Seq: m.Seq, At: m.Time.UTC()}
			}
			pages[i] = page
		}
		return handle(pages)
	})
}

func readPage[T any, P recordOf[T]](ctx context.Context, b *Broker, s Stream, req apiRequest) (Page[T], error) {
	m, err := b.get(ctx, s, req)
	if err != nil {
		return Page[T]{}, err
	}
	return decodePage[T, P](m)
}

// RecordRoutes stores routes, which must be in order of sequence.
func (b *Broker) RecordRoutes(ctx context.Context, routes []Route) error {
	return b.appendInOrder(ctx, Routes, encodePages(routesSubject, routes))
}

// LastRouted returns the sequence of the last event that has been routed, or 0.
func (b *Broker) LastRouted(ctx context.Context) (uint64, error) {
	page, err := readPage[Route](ctx, b, Routes, apiRequest{LastFor: routesSubject})
	if errors.Is(err, ErrNotFound) || err == nil && len(page.Records) == 0 {
		return 0, nil
	}
	if err != nil {
		return 0, err
	}
	return page.Records[len(page.Records)-1].Seq, nil
}

// FollowRoutes hands over the pages of Routes from sequence from on, until ctx ends or handle fails.
// After a change of router, an event's route may be there twice.
func (b *Broker) FollowRoutes(ctx context.Context, from uint64, handle func([]Page[Route]) error) error {
	return followPages[Route](ctx, b, Routes, from, handle)
}

// RecordOutcomes stores the outcomes of a region's deliveries.
func (b *Broker) RecordOutcomes(ctx context.Context, region string, outcomes []Outcome) error {
	return b.appendInOrder(ctx, Attempts, encodePages(regionSubject(region, "attempts"), outcomes))
}

// FollowOutcomes hands over the pages of Attempts from sequence from on, until ctx ends or handle fails.
func (b *Broker) FollowOutcomes(ctx context.Context, from uint64, handle func([]Page[Outcome]) error) error {
	return followPages[Outcome](ctx, b, Attempts, from, handle)
}

// OutcomePage reads one page of Attempts.
func (b *Broker) OutcomePage(ctx context.Context, seq uint64) (Page[Outcome], error) {
	return readPage[Outcome](ctx, b, Attempts, apiRequest{Seq: seq})
}
