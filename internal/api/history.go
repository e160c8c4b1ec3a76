package api

import (
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/outrider-webhooks/outrider/internal/api/wire"
	"github.com/outrider-webhooks/outrider/internal/history"
	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/stream"
)

// freshWait is how long a read waits for the router and the index before it answers from what is there.
const freshWait = 500 * time.Millisecond

// freshen lets the history catch up with the events accepted so far.
func (s *Service) freshen(ctx context.Context) { s.deps.History.Freshen(ctx, freshWait) }

func checkSpan(span wire.Span) (since, until time.Time, err error) {
	since, until = time.Time(span.Since), time.Time(span.Until)
	if !until.IsZero() && !since.Before(until) {
		err = invalid("until", "is not after since; swap them, or leave it out")
	}
	return since, until, err
}

func eventView(e history.Event) wire.Event {
	return wire.Event{WebhookID: e.WebhookID, ID: e.ID, Source: e.Source, Type: e.Type, Subject: e.Subject, Sequence: e.Seq,
		AcceptedAt: e.At.UTC(), Size: e.Size, PayloadSHA256: hex.EncodeToString(e.SHA256[:]), EndpointIDs: append([]string{}, e.Endpoints...)}
}

func deliveryView(d history.Delivery) wire.Delivery {
	return wire.Delivery{ID: model.DeliveryID(d.Seq, d.Endpoint), EndpointID: d.Endpoint, EventID: d.EventID, WebhookID: d.WebhookID,
		EventType: d.EventType, Status: string(d.Status), Reason: d.Reason, Attempts: d.Attempts, LastStatusCode: d.LastStatusCode,
		NextAttemptAt: d.NextAttempt.UTC(), CreatedAt: d.CreatedAt.UTC(), UpdatedAt: d.UpdatedAt.UTC()}
}

func attemptView(delivery string, a model.Attempt) wire.Attempt {
	return wire.Attempt{ID: a.ID, DeliveryID: delivery, Number: a.Number, At: a.At.UTC(), StatusCode: a.StatusCode,
		DurationMS: a.Duration.Milliseconds(), Error: a.Error, ResponseBody: strings.ToValidUTF8(string(a.Response), "\ufffd"),
		PayloadSHA256: hex.EncodeToString(a.SHA256[:]), Region: a.Region}
}

// Events lists the tenant's events, without their payloads.
func (t Tenant) Events(ctx context.Context, f wire.EventFilter, page wire.Page) (wire.List[wire.Event], error) {
	limit, limitErr := pageLimit(page)
	since, until, err := checkSpan(f.Span)
	if err := firstError(limitErr, err); err != nil {
		return wire.List[wire.Event]{}, err
	}
	if page.Cursor == "" {
		t.s.freshen(ctx)
	}
	found, err := t.s.deps.History.Events(ctx, history.EventQuery{Tenant: t.name, ID: f.ID, Type: f.Type, Subject: f.Subject,
		Since: since, Until: until, Limit: limit, Cursor: page.Cursor})
	return wire.List[wire.Event]{Items: each(found.Items, eventView), NextCursor: found.Next}, err
}

// Event reads an event, with its payload while that is kept.
func (t Tenant) Event(ctx context.Context, webhookID string) (wire.Event, error) {
	e, err := t.s.deps.History.Event(ctx, t.name, webhookID)
	if errors.Is(err, history.ErrNotFound) {
		t.s.freshen(ctx)
		e, err = t.s.deps.History.Event(ctx, t.name, webhookID)
	}
	if errors.Is(err, history.ErrNotFound) {
		return wire.Event{}, refuse(http.StatusNotFound, "", "there is no event with the webhook id %.80q; to look for a CloudEvents id, GET /v1/tenants/%s/events?id=ID", webhookID, t.name)
	}
	if err != nil {
		return wire.Event{}, err
	}
	view := eventView(e)
	if view.Payload, err = t.payload(ctx, e.Seq, e.Endpoints); errors.Is(err, stream.ErrNotFound) {
		err = nil
	}
	return view, err
}

// payload reads an event's bytes, from a dead letter of one of the endpoints if they are kept
// nowhere else.
func (t Tenant) payload(ctx context.Context, seq uint64, endpoints []string) ([]byte, error) {
	stored, err := t.s.deps.Broker.Events.Get(ctx, seq)
	for _, id := range endpoints {
		if !errors.Is(err, stream.ErrNotFound) {
			break
		}
		var letter model.DeadLetter
		letter, err = t.s.deps.Broker.Dead.Get(ctx, model.Queue{Endpoint: id}, seq)
		stored = letter.Event
	}
	if err != nil {
		return nil, err
	}
	if stored.Tenant != t.name {
		return nil, stream.ErrNotFound
	}
	return stored.Bytes, nil
}

func payloadGone() error {
	return refuse(http.StatusGone, "", "the event's payload is no longer kept; have its producer send it again")
}

// EventPayload returns an event's exact bytes, in the CloudEvents JSON format.
func (t Tenant) EventPayload(ctx context.Context, webhookID string) ([]byte, error) {
	e, err := t.Event(ctx, webhookID)
	if err == nil && e.Payload == nil {
		err = payloadGone()
	}
	return e.Payload, err
}

var statuses = []model.Status{model.StatusPending, model.StatusRetrying, model.StatusDelivered, model.StatusDead, model.StatusCancelled}

func checkEndpointID(id string) error {
	if id != "" && !model.IsID(model.EndpointPrefix, id) {
		return invalid("endpoint_id", "%.64q is not an endpoint's id; use one from the list of endpoints, which start with %s", id, model.EndpointPrefix)
	}
	return nil
}

// Deliveries lists the tenant's deliveries.
func (t Tenant) Deliveries(ctx context.Context, f wire.DeliveryFilter, page wire.Page) (wire.List[wire.Delivery], error) {
	status := model.Status(keyword(f.Status))
	if status != "" && !slices.Contains(statuses, status) {
		return wire.List[wire.Delivery]{}, invalid("status", "%.32q is not a status; use pending, retrying, delivered, dead or cancelled", status)
	}
	limit, limitErr := pageLimit(page)
	since, until, err := checkSpan(f.Span)
	if err := firstError(limitErr, err, checkEndpointID(f.EndpointID)); err != nil {
		return wire.List[wire.Delivery]{}, err
	}
	if page.Cursor == "" {
		t.s.freshen(ctx)
	}
	found, err := t.s.deps.History.Deliveries(ctx, history.DeliveryQuery{Tenant: t.name, Endpoint: f.EndpointID, EventID: f.EventID,
		Status: status, Since: since, Until: until, Limit: limit, Cursor: page.Cursor})
	return wire.List[wire.Delivery]{Items: each(found.Items, deliveryView), NextCursor: found.Next}, err
}

// findDelivery does not find another tenant's.
func (t Tenant) findDelivery(ctx context.Context, id string) (history.Delivery, error) {
	if seq, endpoint, ok := model.ParseDeliveryID(id); ok {
		t.s.freshen(ctx)
		d, err := t.s.deps.History.Delivery(ctx, seq, endpoint)
		if err == nil && d.Tenant == t.name || err != nil && !errors.Is(err, history.ErrNotFound) {
			return d, err
		}
	}
	return history.Delivery{}, notFound("delivery", id, "/v1/tenants/"+t.name+"/deliveries")
}

// Delivery reads one delivery.
func (t Tenant) Delivery(ctx context.Context, id string) (wire.Delivery, error) {
	d, err := t.findDelivery(ctx, id)
	if err != nil {
		return wire.Delivery{}, err
	}
	return deliveryView(d), nil
}

// DeliveryPayload returns the exact bytes of a delivery's event. Unlike a webhook id, a delivery
// tells a late duplicate from the first event.
func (t Tenant) DeliveryPayload(ctx context.Context, id string) ([]byte, error) {
	d, err := t.findDelivery(ctx, id)
	if err != nil {
		return nil, err
	}
	payload, err := t.payload(ctx, d.Seq, []string{d.Endpoint})
	if errors.Is(err, stream.ErrNotFound) {
		err = payloadGone()
	}
	return payload, err
}

// Attempts lists a delivery's attempts.
func (t Tenant) Attempts(ctx context.Context, id string, page wire.Page) (list wire.List[wire.Attempt], err error) {
	d, err := t.findDelivery(ctx, id)
	if err != nil {
		return list, err
	}
	attempts, err := t.s.deps.History.Attempts(ctx, d.Seq, d.Endpoint)
	if err != nil {
		return list, err
	}
	attempts, list.NextCursor, err = paginate(attempts, page, func(a model.Attempt) string { return fmt.Sprintf("%010d%s", a.Number, a.ID) })
	list.Items = each(attempts, func(a model.Attempt) wire.Attempt { return attemptView(id, a) })
	return list, err
}
