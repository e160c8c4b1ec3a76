package history

import (
	"context"
	"slices"
	"strings"
)

// search says which events to visit. The terms, status and owners only skip blocks that cannot match, so
// the visitor must still compare each event with the query.
type search struct {
	// first and last bound the sequences, inclusively.
	first, last uint64
	accepted    period
	tenant      string
	// terms must all be posted for a block.
	terms []term
	// status, unless noRank, must be marked for all of owners.
	status rank
	owners []term
	// withDeleted includes the events of deleted tenants.
	withDeleted bool
}

// hit is the event being visited. It is valid until the visit returns.
type hit struct {
	seq uint64
	*event
	gone cancels

	span    *spanTx
	number  int
	loaded  bool
	details [blockEvents]detail
}

func (at *hit) detail() *detail {
	if !at.loaded {
		decodeDetails(at.span.details.get(blockKey(at.number)), &at.details)
		at.loaded = true
	}
	return &at.details[at.seq%blockEvents]
}

// named reports whether id, unless empty, is the event's CloudEvents id or webhook id.
func (at *hit) named(id string) bool {
	return id == "" || at.detail().id == id || at.detail().webhookID == id
}

// The strings of a result are copied, so that one item does not keep its whole block in memory.
var own = strings.Clone

func (at *hit) asEvent() Event {
	d := at.detail()
	e := Event{Seq: at.seq, At: timeOf(at.at), Tenant: own(at.tenant), WebhookID: own(d.webhookID), ID: own(d.id),
		Source: own(d.source), Type: own(d.typ), Subject: own(d.subject), Size: d.size}
	copy(e.SHA256[:], d.sha256)
	for i := range at.deliveries {
		if at.deliveries[i].routed {
			e.Endpoints = append(e.Endpoints, own(at.deliveries[i].endpoint))
		}
	}
	return e
}

func (at *hit) asDelivery(d *delivery) Delivery {
	s, e := at.gone.apply(at.tenant, d), at.detail()
	if s.rank > retrying {
		s.next = 0
	}
	return Delivery{Tenant: own(at.tenant), Endpoint: own(d.endpoint), Seq: at.seq,
		EventID: own(e.id), WebhookID: own(e.webhookID), EventType: own(e.typ),
		Status: statuses[s.rank], Reason: own(s.reason), Round: s.round, Attempts: max(d.mostAttempts, len(d.pages())),
		NextAttempt: timeOf(s.next), LastStatusCode: d.lastCode, CreatedAt: timeOf(at.at), UpdatedAt: timeOf(s.at)}
}

// collect visits events, newest first, until visit has gathered limit items or more.
func collect[T Event | Delivery | attemptPages](ctx context.Context, h *History, q search, limit int, visit func([]T, *hit) []T) ([]T, error) {
	q.accepted.From = max(q.accepted.From, h.cutoff(), 1)
	if deleted := h.cfg.DeletedThrough; deleted != nil && q.tenant != "" && !q.withDeleted {
		q.first = max(q.first, deleted(q.tenant)+1)
	}
	var items []T
	err := h.read(ctx, func(c *catalog) error {
		items = []T{}
		for _, info := range slices.Backward(c.Spans) {
			if info.Number > q.last/spanEvents || info.Number < q.first/spanEvents || !info.Accepted.overlaps(q.accepted) {
				continue
			}
			err := h.files.readSpan(c, info, func(s *spanTx) {
				q.scan(ctx, &hit{span: s, gone: c.cancels}, func(at *hit) bool {
					if deleted := h.cfg.DeletedThrough; deleted == nil || q.withDeleted || at.seq > deleted(at.tenant) {
						items = visit(items, at)
					}
					return len(items) < limit
				})
			})
			if err != nil || len(items) >= limit {
				return err
			}
			if err := ctx.Err(); err != nil {
				return err
			}
		}
		return nil
	})
	return items, err
}

// scan visits the events of at's span until visit returns false or ctx ends.
func (q *search) scan(ctx context.Context, at *hit, visit func(*hit) bool) {
	s := at.span
	among := candidates(s.postings, q.terms)
	if among == (blockSet{}) {
		return
	}
	base := s.info.Number * spanEvents
	whole := q.accepted.contains(s.info.Accepted.From) && q.accepted.contains(s.info.Accepted.To)
	var b block
	for number, mark := range eachMark(s.marks, q.status, int(min(q.last-base, spanEvents-1)/blockEvents), &among) {
		start := base + uint64(number)*blockEvents
		if start+blockEvents-1 < q.first || ctx.Err() != nil {
			return
		}
		if q.status != noRank && !marksAll(mark, q.owners) ||
			!whole && !markedPeriod(s.marks.get(markKey(noRank, number))).overlaps(q.accepted) {
			continue
		}
		b.decode(s.blocks.get(blockKey(number)))
		at.number, at.loaded = number, false
		for slot := blockEvents - 1; slot >= 0; slot-- {
			at.seq, at.event = start+uint64(slot), &b[slot]
			if at.seq < q.first || at.seq > q.last || !q.accepted.contains(at.at) || q.tenant != "" && q.tenant != at.tenant {
				continue
			}
			if !visit(at) {
				return
			}
		}
	}
}
