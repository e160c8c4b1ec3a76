package service

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/outrider-webhooks/outrider/internal/api/wire"
	"github.com/outrider-webhooks/outrider/internal/history"
	"github.com/outrider-webhooks/outrider/internal/model"
)

// statsTime is how far back an endpoint's counts go, unless they are told.
const statsTime = 28 * 24 * time.Hour

// Progress is where the delivery of a message to an endpoint stands.
type Progress struct {
	Status      model.Status
	NextAttempt time.Time
}

// Destination is an endpoint that a message was routed to.
type Destination struct {
	AppEndpoint
	Progress
}

// SentMessage is a message that was routed to an endpoint.
type SentMessage struct {
	Message
	Progress
}

// AppDeliveries follows an application's messages to its endpoints.
type AppDeliveries struct {
	history   History
	endpoints Endpoints
	replays   Replays
}

// Deliveries follows the application's messages to its endpoints.
func (a App) Deliveries() AppDeliveries {
	return AppDeliveries{history: a.tenant.History(), endpoints: a.tenant.Endpoints(), replays: a.tenant.Replays()}
}

func progressOf(d history.Delivery) Progress {
	return Progress{Status: d.Status, NextAttempt: d.NextAttempt.UTC()}
}

// deliveredMessage is a delivery's message without its content, and without its eventId.
func deliveredMessage(d history.Delivery) Message {
	return Message{ID: d.WebhookID, EventType: d.EventType, Timestamp: d.CreatedAt.UTC(), Seq: d.Seq, endpoints: []string{d.Endpoint}}
}

// scan visits an endpoint's deliveries, newest first, until visit reports that it is finished.
func (a AppDeliveries) scan(ctx context.Context, q history.DeliveryQuery, visit func(history.Delivery) (finished bool, err error)) error {
	q.Tenant = a.history.tenant
	q.Limit = cmp.Or(q.Limit, scanPage)
	for {
		found, err := a.history.index.Deliveries(ctx, q)
		if err != nil {
			return err
		}
		for _, d := range found.Items {
			if finished, err := visit(d); err != nil || finished {
				return err
			}
		}
		if found.Next == "" {
			return nil
		}
		q.Cursor = found.Next
	}
}

// Destinations returns the endpoints that a message was routed to and that still exist, in no order.
func (a AppDeliveries) Destinations(ctx context.Context, message string) ([]Destination, error) {
	h := a.history
	h.freshen(ctx)
	m, err := h.findMessage(ctx, message)
	if err != nil {
		return nil, err
	}
	var all []Destination
	for _, id := range m.endpoints {
		ep, exists := h.registry.TenantEndpoint(h.tenant, id)
		if !exists {
			continue
		}
		d, err := h.index.Delivery(ctx, m.Seq, id)
		if err != nil {
			return nil, err
		}
		all = append(all, Destination{appEndpointOf(ep), progressOf(d)})
	}
	return all, nil
}

// Messages lists what was routed to an endpoint, newest first. statuses may be empty, for all.
func (a AppDeliveries) Messages(ctx context.Context, endpoint string, statuses []model.Status, f MessageFilter, w Window) (Slice[SentMessage], error) {
	h := a.history
	ep, err := a.endpoints.find(ctx, endpoint)
	if err != nil {
		return Slice[SentMessage]{}, err
	}
	mark, err := h.messageMark(ctx, w)
	if err != nil {
		return Slice[SentMessage]{}, err
	}
	q := history.DeliveryQuery{Endpoint: ep.ID, Since: w.since(), Until: w.until()}
	if len(statuses) == 1 {
		q.Status = statuses[0]
	}
	if mark != 0 && !w.Backward {
		q.Cursor = history.DeliveriesBelow(mark, ep.ID)
	}
	page := newPager[SentMessage](w, mark)
	err = a.scan(ctx, q, func(d history.Delivery) (bool, error) {
		m := SentMessage{deliveredMessage(d), progressOf(d)}
		err := page.offer(d.Seq, d.WebhookID, &m, func() (bool, error) {
			if len(statuses) > 0 && !slices.Contains(statuses, d.Status) {
				return false, nil
			}
			return f.takesSent(ctx, h, &m.Message, w)
		})
		return page.finished, err
	})
	if err != nil {
		return Slice[SentMessage]{}, err
	}
	list := page.slice()
	list.Items, err = gather(ctx, list.Items, func(ctx context.Context, m SentMessage) (SentMessage, error) {
		err := h.loadContent(ctx, &m.Message)
		return m, err
	})
	return list, err
}

// Count returns the number of an endpoint's deliveries in each status. since and until may be zero.
func (a AppDeliveries) Count(ctx context.Context, endpoint string, since, until time.Time) (map[model.Status]int, error) {
	ep, err := a.endpoints.find(ctx, endpoint)
	if err != nil {
		return nil, err
	}
	if since.IsZero() {
		since = cmp.Or(until, time.Now()).Add(-statsTime)
	}
	a.history.freshen(ctx)
	counts := map[model.Status]int{}
	err = a.scan(ctx, history.DeliveryQuery{Endpoint: ep.ID, Since: since, Until: until, Limit: maxLimit}, func(d history.Delivery) (bool, error) {
		counts[d.Status]++
		return false, nil
	})
	return counts, err
}

// Resend sends a message again, now, to an endpoint that it was routed to.
func (a AppDeliveries) Resend(ctx context.Context, message, endpoint string) error {
	ep, err := a.endpoints.find(ctx, endpoint)
	if err != nil {
		return err
	}
	m, err := a.history.findMessage(ctx, message)
	if err != nil {
		return err
	}
	if _, err := a.history.index.Delivery(ctx, m.Seq, ep.ID); errors.Is(err, history.ErrNotFound) {
		return Errorf(NotFound, "", "the message was never sent to that endpoint").WithHint("replay its span of time through /v1")
	}
	_, err = a.replays.RetryDelivery(ctx, model.DeliveryID(m.Seq, ep.ID))
	return err
}

// Recover sends an endpoint's failed messages of a span of time again. until may be zero.
func (a AppDeliveries) Recover(ctx context.Context, endpoint string, since, until time.Time) (wire.Replay, error) {
	return a.replays.Start(ctx, endpoint, wire.ReplayInput{Status: string(model.StatusDead), Since: wire.Moment(since), Until: wire.Moment(until)})
}
