package history

import (
	"cmp"
	"slices"

	"github.com/cespare/xxhash/v2"

	"github.com/outrider-webhooks/outrider/internal/model"
)

// rank is a status as a number. Of two outcomes in the same round, the one with the higher rank wins.
type rank uint8

const (
	noRank rank = iota
	pending
	retrying
	dead
	cancelled
	delivered
	ranks
)

var statuses = [ranks]model.Status{"", model.StatusPending, model.StatusRetrying, model.StatusDead, model.StatusCancelled, model.StatusDelivered}

// rankOf returns noRank for an unknown status.
func rankOf(s model.Status) rank { return rank(max(slices.Index(statuses[:], s), 0)) }

// deliveryState is a delivery's status according to one outcome.
type deliveryState struct {
	round    uint64
	rank     rank
	attempts int
	reason   string
	at, next int64
}

// outranks reports whether s replaces old, by the order that model.Outcome defines. Of two equal outcomes,
// the one stored first is kept.
func (s *deliveryState) outranks(old *deliveryState) bool {
	if order := cmp.Or(cmp.Compare(s.round, old.round), cmp.Compare(s.rank, old.rank)); order != 0 {
		return order > 0
	}
	return s.rank == retrying && s.attempts > old.attempts
}

// update is what the index keeps of an outcome. The rest is read from the stream when asked for.
type update struct {
	tenant, endpoint string
	seq              uint64
	deliveryState
	// page, line and stored are the outcome's place in its stream.
	page   uint64
	line   int
	stored int64
	// attempt is the hash of the attempt's id, or zero if no request was sent.
	attempt    uint64
	sent, took int64
	code       int
}

func newUpdate(page *model.Page[model.Outcome], line int) *update {
	o := &page.Records[line]
	u := &update{tenant: o.Tenant, endpoint: o.Endpoint, seq: o.Seq, page: page.Seq, line: line, stored: micros(page.At),
		deliveryState: deliveryState{round: o.Round, rank: rankOf(o.Status), attempts: o.Attempts, reason: o.Reason, at: micros(o.At), next: micros(o.NextAttempt)}}
	if u.at <= 0 {
		u.at = u.stored
	}
	if a := &o.Attempt; a.ID != "" {
		u.attempt, u.sent, u.took, u.code = xxhash.Sum64String(a.ID)|1, micros(a.At), max(a.Duration.Microseconds(), 0), a.StatusCode
		if u.sent <= 0 {
			u.sent = u.at
		}
	}
	return u
}

// key orders updates by event, and then as their stream does.
func (u *update) key() []byte {
	var e encoder
	e.fixed(u.seq)
	e.fixed(u.page)
	e.fixed(uint64(u.line))
	return e.buf
}

func (u *update) encode() []byte {
	var e encoder
	for _, s := range [...]string{u.tenant, u.endpoint, u.reason} {
		e.string(s)
	}
	for _, v := range [...]uint64{u.seq, u.round, uint64(u.rank), u.page, u.attempt} {
		e.uint(v)
	}
	for _, v := range [...]int64{int64(u.attempts), int64(u.line), int64(u.code), u.at, u.next, u.stored, u.sent, u.took} {
		e.int(v)
	}
	return e.buf
}

func decodeUpdate(value []byte) *update {
	d, u := decoder{rest: string(value)}, &update{}
	u.tenant, u.endpoint, u.reason = d.string(), d.string(), d.string()
	u.seq, u.round, u.rank, u.page, u.attempt = d.uint(), d.uint(), rank(d.uint()), d.uint(), d.uint()
	u.attempts, u.line, u.code = int(d.int()), int(d.int()), int(d.int())
	u.at, u.next, u.stored, u.sent, u.took = d.int(), d.int(), d.int(), d.int(), d.int()
	return u
}

// cancels holds, for each deleted endpoint, the outcome that cancelled all its open deliveries.
// It is applied to what is read, not to what is stored, so the order of arrival does not matter.
type cancels map[owner]cancel

type owner struct{ tenant, endpoint string }

type cancel struct {
	reason string
	at     int64
}

// add reports whether u is the endpoint's first.
func (c cancels) add(u *update) bool {
	_, known := c[owner{u.tenant, u.endpoint}]
	if !known {
		c[owner{u.tenant, u.endpoint}] = cancel{u.reason, u.at}
	}
	return !known
}

// apply returns the state of d, taking into account the deletion of its endpoint.
func (c cancels) apply(tenant string, d *delivery) deliveryState {
	s := d.deliveryState
	if s.rank <= retrying {
		if x, ok := c[owner{tenant, d.endpoint}]; ok {
			s.rank, s.reason, s.at, s.next = cancelled, x.reason, max(s.at, x.at), 0
		}
	}
	return s
}
