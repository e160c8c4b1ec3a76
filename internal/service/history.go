package service

import (
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/outrider-webhooks/outrider/internal/api/wire"
	"github.com/outrider-webhooks/outrider/internal/broker"
	"github.com/outrider-webhooks/outrider/internal/history"
	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/registry"
	"github.com/outrider-webhooks/outrider/internal/stream"
)

// freshWait is how long a read waits for the router and the index before it returns what the
// index has so far.
const freshWait = 500 * time.Millisecond

// History reads one tenant's events, deliveries and attempts. With no tenant it lists and finds those of all.
type History struct {
	index    *history.History
	events   *broker.Events
	dead     broker.Dead
	registry *registry.Registry
	tenant   string
}

// freshen lets the index catch up with the events accepted so far.
func (h History) freshen(ctx context.Context) { h.index.Freshen(ctx, freshWait) }

func checkSpan(span wire.Span) (since, until time.Time, err error) {
	since = time.Time(span.Since)
	until = time.Time(span.Until)
	if !until.IsZero() && !since.Before(until) {
		err = invalid("until", "is not after since").WithHint("swap them, or leave it out")
	}
	return since, until, err
}

func eventView(e history.Event) wire.Event {
	return wire.Event{Tenant: e.Tenant, WebhookID: e.WebhookID, ID: e.ID, Source: e.Source, Type: e.Type, Subject: e.Subject, Sequence: e.Seq,
		AcceptedAt: e.At.UTC(), Size: e.Size, PayloadSHA256: hex.EncodeToString(e.SHA256[:]), EndpointIDs: append([]string{}, e.Endpoints...)}
}

func deliveryView(d history.Delivery) wire.Delivery {
	return wire.Delivery{ID: model.DeliveryID(d.Seq, d.Endpoint), Tenant: d.Tenant, EndpointID: d.Endpoint, EventID: d.EventID, WebhookID: d.WebhookID,
		EventType: d.EventType, Status: string(d.Status), Reason: d.Reason, Attempts: d.Attempts, LastStatusCode: d.LastStatusCode,
		NextAttemptAt: d.NextAttempt.UTC(), CreatedAt: d.CreatedAt.UTC(), UpdatedAt: d.UpdatedAt.UTC()}
}

// Events lists the tenant's events, without their payloads.
func (h History) Events(ctx context.Context, f wire.EventFilter, page wire.Page) (wire.List[wire.Event], error) {
	limit, limitErr := pageLimit(page)
	since, until, err := checkSpan(f.Span)
	if err := firstError(limitErr, err); err != nil {
		return wire.List[wire.Event]{}, err
	}
	if page.Cursor == "" {
		h.freshen(ctx)
	}
	found, err := h.index.Events(ctx, history.EventQuery{Tenant: h.tenant, ID: f.ID, Type: f.Type, Subject: f.Subject,
		Since: since, Until: until, Limit: limit, Cursor: page.Cursor})
	return wire.List[wire.Event]{Items: each(found.Items, eventView), NextCursor: found.Next}, err
}

// Event reads an event, with its payload while that is kept.
func (h History) Event(ctx context.Context, webhookID string) (wire.Event, error) {
	view, _, err := h.event(ctx, webhookID)
	return view, err
}

// event is Event that also returns the stored event, or nil if that is no longer kept.
func (h History) event(ctx context.Context, webhookID string) (wire.Event, *model.Event, error) {
	e, err := h.index.Event(ctx, h.tenant, webhookID)
	if errors.Is(err, history.ErrNotFound) {
		h.freshen(ctx)
		e, err = h.index.Event(ctx, h.tenant, webhookID)
	}
	if errors.Is(err, history.ErrNotFound) {
		return wire.Event{}, nil, Errorf(NotFound, "", "there is no event with the webhook id %.80q", webhookID).see(EventResource, h.tenant)
	}
	if err != nil {
		return wire.Event{}, nil, err
	}
	view := eventView(e)
	stored, err := h.stored(ctx, e.Seq, e.Endpoints)
	if errors.Is(err, stream.ErrNotFound) {
		return view, nil, nil
	}
	if err != nil {
		return wire.Event{}, nil, err
	}
	view.Payload = stored.Bytes
	return view, stored, nil
}

// payload reads an event's bytes.
func (h History) payload(ctx context.Context, seq uint64, endpoints []string) ([]byte, error) {
	stored, err := h.stored(ctx, seq, endpoints)
	if err != nil {
		return nil, err
	}
	return stored.Bytes, nil
}

// stored reads an event. If it has been pruned, it looks for the copy in a dead letter of one of the endpoints.
func (h History) stored(ctx context.Context, seq uint64, endpoints []string) (*model.Event, error) {
	stored, err := h.events.Get(ctx, seq)
	for _, id := range endpoints {
		if !errors.Is(err, stream.ErrNotFound) {
			break
		}
		var letter model.DeadLetter
		letter, err = h.dead.Get(ctx, model.Queue{Endpoint: id}, seq)
		stored = letter.Event
	}
	if err != nil {
		return nil, err
	}
	if stored.Tenant != h.tenant {
		return nil, stream.ErrNotFound
	}
	return stored, nil
}

func payloadGone() error {
	return Errorf(Gone, "", "the event's payload is no longer kept").WithHint("have its producer send it again")
}

// EventPayload returns an event's exact bytes, in the CloudEvents JSON format.
func (h History) EventPayload(ctx context.Context, webhookID string) ([]byte, error) {
	e, err := h.Event(ctx, webhookID)
	if err == nil && e.Payload == nil {
		err = payloadGone()
	}
	return e.Payload, err
}

var statuses = []model.Status{model.StatusPending, model.StatusRetrying, model.StatusDelivered, model.StatusDead, model.StatusCancelled}

func checkEndpointID(id string) error {
	if id != "" && !model.IsID(model.EndpointPrefix, id) {
		return invalid("endpoint_id", "%.64q is not an endpoint's id", id).
			WithHint("use one from the list of endpoints, which start with %s", model.EndpointPrefix)
	}
	return nil
}

// Deliveries lists the tenant's deliveries.
func (h History) Deliveries(ctx context.Context, f wire.DeliveryFilter, page wire.Page) (wire.List[wire.Delivery], error) {
	status := model.Status(keyword(f.Status))
	if status != "" && !slices.Contains(statuses, status) {
		return wire.List[wire.Delivery]{}, invalid("status", "%.32q is not a status", status).WithHint("use pending, retrying, delivered, dead or cancelled")
	}
	limit, limitErr := pageLimit(page)
	since, until, err := checkSpan(f.Span)
	if err := firstError(limitErr, err, checkEndpointID(f.EndpointID)); err != nil {
		return wire.List[wire.Delivery]{}, err
	}
	if page.Cursor == "" {
		h.freshen(ctx)
	}
	found, err := h.index.Deliveries(ctx, history.DeliveryQuery{Tenant: h.tenant, Endpoint: f.EndpointID, EventID: f.EventID,
		Status: status, Since: since, Until: until, Limit: limit, Cursor: page.Cursor})
	return wire.List[wire.Delivery]{Items: each(found.Items, deliveryView), NextCursor: found.Next}, err
}

// findDelivery reads a delivery. Another tenant's is reported as not found.
func (h History) findDelivery(ctx context.Context, id string) (history.Delivery, error) {
	if seq, endpoint, ok := model.ParseDeliveryID(id); ok {
		h.freshen(ctx)
		d, err := h.index.Delivery(ctx, seq, endpoint)
		if err == nil && (d.Tenant == h.tenant || h.tenant == "") || err != nil && !errors.Is(err, history.ErrNotFound) {
			return d, err
		}
	}
	return history.Delivery{}, notFound("delivery", id).see(DeliveryResource, h.tenant)
}

// Delivery reads one delivery.
func (h History) Delivery(ctx context.Context, id string) (wire.Delivery, error) {
	d, err := h.findDelivery(ctx, id)
	if err != nil {
		return wire.Delivery{}, err
	}
	return deliveryView(d), nil
}

// DeliveryPayload returns the exact bytes of a delivery's event. An event that is posted again after
// the dedupe window has the same webhook id, so only the delivery's id says which copy was sent.
func (h History) DeliveryPayload(ctx context.Context, id string) ([]byte, error) {
	d, err := h.findDelivery(ctx, id)
	if err != nil {
		return nil, err
	}
	payload, err := h.payload(ctx, d.Seq, []string{d.Endpoint})
	if errors.Is(err, stream.ErrNotFound) {
		err = payloadGone()
	}
	return payload, err
}

// Attempts lists a delivery's attempts.
func (h History) Attempts(ctx context.Context, id string, page wire.Page) (list wire.List[wire.Attempt], err error) {
	d, err := h.findDelivery(ctx, id)
	if err != nil {
		return list, err
	}
	attempts, err := h.attempts(ctx, d.Seq, d.Endpoint)
	if err != nil {
		return list, err
	}
	attempts, list.NextCursor, err = paginate(attempts, page, func(a model.Attempt) string { return fmt.Sprintf("%010d%s", a.Number, a.ID) })
	list.Items = each(attempts, func(a model.Attempt) wire.Attempt { return attemptView(id, a) })
	return list, err
}

// countedFailures is the most dead letters, or retries, that [History.Failures] counts.
const countedFailures = 100

// Failures is what is amiss with an endpoint's deliveries.
type Failures struct {
	// Dead and Retrying count up to a hundred. MoreDead is set if there are more.
	Dead, Retrying int
	MoreDead       bool
	// Latest is the one of them that failed last. It is zero if there is none.
	Latest wire.Delivery
}

// Failures reads an endpoint's dead letters and retries, as far as the index has come.
func (h History) Failures(ctx context.Context, endpoint string) (f Failures, err error) {
	for _, status := range []model.Status{model.StatusDead, model.StatusRetrying} {
		found, err := h.index.Deliveries(ctx, history.DeliveryQuery{Tenant: h.tenant, Endpoint: endpoint, Status: status, Limit: countedFailures})
		if err != nil {
			return Failures{}, err
		}
		if status == model.StatusDead {
			f.Dead = len(found.Items)
			f.MoreDead = found.Next != ""
		} else {
			f.Retrying = len(found.Items)
		}
		for _, d := range found.Items {
			if d.UpdatedAt.After(f.Latest.UpdatedAt) {
				f.Latest = deliveryView(d)
			}
		}
	}
	return f, nil
}
