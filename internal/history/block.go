package history

import (
	"encoding/binary"
	"iter"
	"slices"
	"strings"

	"github.com/outrider-webhooks/outrider/internal/model"
)

const (
	blockEvents = 64
	spanBlocks  = 1 << blockBits
	blockBits   = 12
	spanEvents  = spanBlocks * blockEvents
)

// block holds the fields of 64 consecutive events that outcomes change. The fields that never change are
// stored apart, as details, so that applying an outcome rewrites few bytes.
type block [blockEvents]event

type event struct {
	// at is zero until the event's route has been read.
	at     int64
	tenant string
	// deliveries is in order of endpoint.
	deliveries []delivery
}

type delivery struct {
	endpoint string
	// routed is false if only a replay sent the event here.
	routed bool
	// unvouched is set while only a dispatcher has spoken of the delivery. Queries then leave it out.
	unvouched bool
	deliveryState
	// mostAttempts is the highest count that any outcome gave.
	mostAttempts int
	// lastSent and lastCode describe the latest attempt.
	lastSent int64
	lastCode int
	// facts lists what has been added to the tallies, so that a record that is read twice is counted once.
	// Each attempt is a fact, with the number of the page that holds it. So is becoming a dead letter,
	// once in each round, with page 0.
	facts string
}

func (e *event) find(endpoint string) (int, bool) {
	return slices.BinarySearchFunc(e.deliveries, endpoint, func(d delivery, s string) int { return strings.Compare(d.endpoint, s) })
}

// delivery finds or adds the delivery to an endpoint.
func (e *event) delivery(endpoint string) (d *delivery, added bool) {
	i, found := e.find(endpoint)
	if !found {
		e.deliveries = slices.Insert(e.deliveries, i, delivery{endpoint: endpoint, deliveryState: deliveryState{rank: pending, at: e.at}})
	}
	return &e.deliveries[i], !found
}

// eachFact yields the id and page of each fact.
func (d *delivery) eachFact() iter.Seq2[uint64, uint64] {
	return func(yield func(id, page uint64) bool) {
		for in := (decoder{rest: d.facts}); in.more(); {
			if !yield(in.fixed(), in.uint()) {
				return
			}
		}
	}
}

// learn adds a fact and reports whether it was new.
func (d *delivery) learn(id, page uint64) bool {
	for known := range d.eachFact() {
		if known == id {
			return false
		}
	}
	var buf [8 + binary.MaxVarintLen64]byte
	d.facts += string(binary.AppendUvarint(binary.BigEndian.AppendUint64(buf[:0], id), page))
	return true
}

// pages lists the pages of Attempts that hold the delivery's attempts, once for each attempt.
func (d *delivery) pages() (pages []uint64) {
	for _, page := range d.eachFact() {
		if page != 0 {
			pages = append(pages, page)
		}
	}
	return pages
}

// merge applies an outcome, and reports what in it has not been counted before.
func (d *delivery) merge(u *update) (attempt, death bool) {
	if u.outranks(&d.deliveryState) {
		d.deliveryState = u.deliveryState
	}
	d.mostAttempts = max(d.mostAttempts, u.attempts)
	attempt = u.attempt != 0 && d.learn(u.attempt, u.page)
	if attempt && u.sent >= d.lastSent {
		d.lastSent, d.lastCode = u.sent, u.code
	}
	// The ids of attempts are odd, so an even id cannot be mistaken for one.
	return attempt, u.rank == dead && d.learn(u.round<<1, 0)
}

// These flags are stored in one byte with a delivery's rank. They say which optional fields follow, so
// that the fields that most deliveries lack take no space.
const (
	rankMask      = 7
	flagRouted    = 1 << 3
	flagTried     = 1 << 4
	flagRare      = 1 << 5
	flagUnvouched = 1 << 6
)

func (b *block) encode(out *encoder) {
	var previous int64
	for slot := range b {
		e := &b[slot]
		if e.at == 0 {
			continue
		}
		out.uint(uint64(slot))
		out.int(e.at - previous)
		previous = e.at
		out.word(e.tenant)
		out.uint(uint64(len(e.deliveries)))
		for i := range e.deliveries {
			e.deliveries[i].encode(out, e.at)
		}
	}
}

func (d *delivery) encode(out *encoder, accepted int64) {
	flags := uint64(d.rank)
	if d.routed {
		flags |= flagRouted
	}
	if d.unvouched {
		flags |= flagUnvouched
	}
	if d.facts != "" {
		flags |= flagTried
	}
	if d.round != 0 || d.reason != "" || d.next != 0 || d.mostAttempts != d.attempts {
		flags |= flagRare
	}
	out.uint(flags)
	out.word(d.endpoint)
	out.int(d.at - accepted)
	out.int(int64(d.attempts))
	if flags&flagTried != 0 {
		out.string(d.facts)
		out.int(d.lastSent - d.at)
		out.int(int64(d.lastCode))
	}
	if flags&flagRare != 0 {
		out.uint(d.round)
		out.word(d.reason)
		out.int(d.next)
		out.int(int64(d.mostAttempts))
	}
}

// decode replaces b's content and reuses its memory.
func (b *block) decode(value []byte) {
	for slot := range b {
		b[slot] = event{deliveries: b[slot].deliveries[:0]}
	}
	in := decoder{rest: string(value), words: make([]string, 0, 2*blockEvents)}
	for at := int64(0); in.more(); {
		e := &b[in.uint()]
		at += in.int()
		e.at, e.tenant = at, in.word()
		n := int(in.uint())
		e.deliveries = slices.Grow(e.deliveries, n)[:n]
		for i := range e.deliveries {
			e.deliveries[i].decode(&in, at)
		}
	}
}

func (d *delivery) decode(in *decoder, accepted int64) {
	flags := in.uint()
	*d = delivery{endpoint: in.word(), routed: flags&flagRouted != 0, unvouched: flags&flagUnvouched != 0}
	d.rank, d.at, d.attempts = rank(flags&rankMask), accepted+in.int(), int(in.int())
	d.mostAttempts = d.attempts
	if flags&flagTried != 0 {
		d.facts, d.lastSent, d.lastCode = in.string(), d.at+in.int(), int(in.int())
	}
	if flags&flagRare != 0 {
		d.round, d.reason, d.next, d.mostAttempts = in.uint(), in.word(), in.int(), int(in.int())
	}
}

// detail is the part of an event that never changes. A block's details are only appended to.
type detail struct {
	webhookID, id, source, typ, subject, sha256 string
	size                                        int
}

func encodeDetail(out *encoder, r *model.Route) {
	out.uint(r.Seq % blockEvents)
	for _, s := range [...]string{r.WebhookID, r.ID, r.Source, r.Type, r.Subject} {
		out.string(s)
	}
	out.buf = append(out.buf, r.SHA256[:]...)
	out.int(int64(r.Size))
}

func decodeDetails(value []byte, details *[blockEvents]detail) {
	for in := (decoder{rest: string(value)}); in.more(); {
		slot := in.uint()
		details[slot] = detail{webhookID: in.string(), id: in.string(), source: in.string(), typ: in.string(),
			subject: in.string(), sha256: in.take(len(Event{}.SHA256)), size: int(in.int())}
	}
}
