package history

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/stream"
)

const (
	defaultLimit = 50
	maxLimit     = 1000
)

func pageSize(limit int) int {
	if limit <= 0 {
		return defaultLimit
	}
	return min(limit, maxLimit)
}

func newSearch(tenant, id string, since, until time.Time) search {
	q := search{last: math.MaxUint64, tenant: tenant, accepted: period{0, math.MaxInt64}}
	ceil := func(t time.Time) int64 { return t.Add(time.Microsecond - 1).UnixMicro() }
	if !since.IsZero() {
		q.accepted.From = ceil(since)
	}
	if !until.IsZero() {
		q.accepted.To = ceil(until) - 1
	}
	if id != "" {
		q.terms = []term{byID.of(id)}
	}
	return q
}

func searchSeq(seq uint64) search {
	return search{first: seq, last: seq, accepted: period{0, math.MaxInt64}}
}

// only returns the first item of a search, or ErrNotFound if it found none.
func only[T Event | Delivery | attemptPages](items []T, err error) (item T, _ error) {
	if err != nil || len(items) == 0 {
		return item, cmp.Or(err, ErrNotFound)
	}
	return items[0], nil
}

// Events lists events, newest first.
func (h *History) Events(ctx context.Context, q EventQuery) (List[Event], error) {
	s := newSearch(q.Tenant, q.ID, q.Since, q.Until)
	if q.Cursor != "" {
		after, err := parseCursor(eventCursor, q.Cursor)
		if err != nil {
			return List[Event]{}, err
		}
		s.last = after.seq - 1
	}
	if q.Tenant != "" {
		tenant := byTenant.of(q.Tenant)
		if q.Subject != "" {
			s.terms = append(s.terms, bySubject.of(q.Subject).within(tenant))
		}
		if q.Type != "" && !strings.HasSuffix(q.Type, "*") {
			s.terms = append(s.terms, byType.of(q.Type).within(tenant))
		}
		s.terms = append(s.terms, tenant)
	}
	var types []string
	if q.Type != "" {
		types = []string{q.Type}
	}
	s.withDeleted = q.WithDeleted
	limit := pageSize(q.Limit)
	items, err := collect(ctx, h, s, limit+1, func(items []Event, at *hit) []Event {
		if d := at.detail(); at.named(q.ID) && model.TypeMatches(types, d.typ) && (q.Subject == "" || q.Subject == d.subject) {
			return append(items, at.asEvent())
		}
		return items
	})
	if err != nil {
		return List[Event]{}, err
	}
	if len(items) <= limit {
		return List[Event]{Items: items}, nil
	}
	return List[Event]{Items: items[:limit], Next: cursor{eventCursor, items[limit-1].Seq, ""}.String()}, nil
}

// Event finds a tenant's event by its webhook id. If it was accepted again after the window for
// duplicates, this is the latest; Events lists them all.
func (h *History) Event(ctx context.Context, tenant, webhookID string) (Event, error) {
	if tenant == "" || webhookID == "" {
		return Event{}, ErrNotFound
	}
	return only(collect(ctx, h, newSearch(tenant, webhookID, time.Time{}, time.Time{}), 1, func(items []Event, at *hit) []Event {
		if at.detail().webhookID == webhookID {
			return append(items, at.asEvent())
		}
		return items
	}))
}

func (q *DeliveryQuery) search() (search, error) {
	s := newSearch(q.Tenant, q.EventID, q.Since, q.Until)
	s.status = rankOf(q.Status)
	if s.status == noRank && q.Status != "" {
		return s, fmt.Errorf("%w: %q is no status; use pending, retrying, delivered, dead or cancelled", ErrBadQuery, q.Status)
	}
	switch tenant, endpoint := byTenant.of(q.Tenant), byEndpoint.of(q.Endpoint); {
	case q.Tenant != "" && q.Endpoint != "":
		s.terms, s.owners = append(s.terms, endpoint.within(tenant)), []term{tenant, endpoint}
	case q.Tenant != "":
		s.terms, s.owners = append(s.terms, byDelivery.within(tenant)), []term{tenant}
	case q.Endpoint != "":
		s.terms, s.owners = append(s.terms, endpoint), []term{endpoint}
	}
	return s, nil
}

// Deliveries lists deliveries: the newest event's first, and of one event the newest endpoint's.
func (h *History) Deliveries(ctx context.Context, q DeliveryQuery) (List[Delivery], error) {
	s, err := q.search()
	var after cursor
	if err == nil && q.Cursor != "" {
		after, err = parseCursor(deliveryCursor, q.Cursor)
		s.last = after.seq
	}
	if err != nil {
		return List[Delivery]{}, err
	}
	limit := pageSize(q.Limit)
	items, err := collect(ctx, h, s, limit+1, func(items []Delivery, at *hit) []Delivery {
		end := len(at.deliveries)
		if at.seq == after.seq {
			end, _ = at.find(after.endpoint)
		}
		for i := end - 1; i >= 0 && len(items) <= limit; i-- {
			d := &at.deliveries[i]
			if !d.unvouched && (q.Endpoint == "" || q.Endpoint == d.endpoint) &&
				(s.status == noRank || s.status == at.gone.apply(at.tenant, d).rank) && at.named(q.EventID) {
				items = append(items, at.asDelivery(d))
			}
		}
		return items
	})
	if err != nil {
		return List[Delivery]{}, err
	}
	if len(items) <= limit {
		return List[Delivery]{Items: items}, nil
	}
	last := &items[limit-1]
	return List[Delivery]{Items: items[:limit], Next: cursor{deliveryCursor, last.Seq, last.Endpoint}.String()}, nil
}

// EventAt finds an event by its sequence, whichever tenant it belongs to.
func (h *History) EventAt(ctx context.Context, seq uint64) (Event, error) {
	return only(collect(ctx, h, searchSeq(seq), 1, func(items []Event, at *hit) []Event { return append(items, at.asEvent()) }))
}

// Delivery finds a delivery, whichever tenant it belongs to.
func (h *History) Delivery(ctx context.Context, seq uint64, endpoint string) (Delivery, error) {
	return only(collect(ctx, h, searchSeq(seq), 1, func(items []Delivery, at *hit) []Delivery {
		if i, found := at.find(endpoint); found && !at.deliveries[i].unvouched {
			return append(items, at.asDelivery(&at.deliveries[i]))
		}
		return items
	}))
}

// attemptPages says where one delivery's attempts are.
type attemptPages struct {
	tenant string
	pages  []uint64
}

// Attempts returns a delivery's attempts, oldest first, whichever tenant it belongs to. They are
// read from their stream, so this needs NATS.
func (h *History) Attempts(ctx context.Context, seq uint64, endpoint string) ([]model.Attempt, error) {
	outcomes, err := h.AttemptOutcomes(ctx, seq, endpoint)
	if err != nil {
		return nil, err
	}
	attempts := make([]model.Attempt, len(outcomes))
	for i := range outcomes {
		attempts[i] = outcomes[i].Attempt
	}
	return attempts, nil
}

// AttemptOutcomes is Attempts with the outcome of each, which also gives its round.
func (h *History) AttemptOutcomes(ctx context.Context, seq uint64, endpoint string) ([]model.Outcome, error) {
	where, err := only(collect(ctx, h, searchSeq(seq), 1, func(items []attemptPages, at *hit) []attemptPages {
		if i, found := at.find(endpoint); found && !at.deliveries[i].unvouched {
			return append(items, attemptPages{own(at.tenant), at.deliveries[i].pages()})
		}
		return items
	}))
	if err != nil {
		return nil, err
	}
	found, seen := []model.Outcome{}, map[string]bool{"": true}
	for _, number := range slices.Compact(where.pages) {
		page, err := h.deps.Log.OutcomePage(ctx, number)
		// ErrNotFound means that the page has passed its retention, so its attempts are left out.
		if err != nil && !errors.Is(err, stream.ErrNotFound) {
			return nil, fmt.Errorf("read the attempts of %s: %w", model.DeliveryID(seq, endpoint), err)
		}
		for i := range page.Records {
			o := &page.Records[i]
			if o.Seq == seq && o.Endpoint == endpoint && o.Tenant == where.tenant && rankOf(o.Status) != noRank && !seen[o.Attempt.ID] {
				seen[o.Attempt.ID] = true
				// The copy lets the rest of the page be garbage collected.
				o.Attempt.Response = slices.Clone(o.Attempt.Response)
				found = append(found, *o)
			}
		}
	}
	slices.SortStableFunc(found, func(a, b model.Outcome) int { return a.Attempt.At.Compare(b.Attempt.At) })
	return found, nil
}
