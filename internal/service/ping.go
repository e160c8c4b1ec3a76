package service

import (
	"context"
	"encoding/json"
	"time"

	"github.com/outrider-webhooks/outrider/envelope"
	"github.com/outrider-webhooks/outrider/internal/api/wire"
	"github.com/outrider-webhooks/outrider/internal/model"
)

const (
	// callMargin is what a dispatcher is given beyond the endpoint's own timeout.
	callMargin = 15 * time.Second
	// PingTimeout is long enough for [Endpoints.Ping] on any endpoint.
	PingTimeout = model.MaxTimeout + 2*callMargin
)

// call sends a request to an endpoint's dispatcher. If the dispatcher cannot serve it, only an admin
// is told why, because the reason may name an internal proxy.
func (e Endpoints) call(ctx context.Context, ep *model.Endpoint, c model.Call, timeout time.Duration) (model.Response, error) {
	c.Queue = ep.Queue()
	c.Revision = ep.Revision
	response, err := e.s.deps.Broker.Control.Call(ctx, c, timeout)
	if response.Fault != "" {
		e.s.cfg.Log.Warn("a dispatcher could not serve a call", "endpoint", ep.ID, "error", err)
		if e.by.Role == wire.RoleAdmin {
			return response, FromText(Unavailable, "", err.Error())
		}
		err = Errorf(Unavailable, "", "Outrider cannot send just now, or too many pings or pulls are under way").WithHint("try again shortly")
	}
	return response, err
}

// findPingable is findEditable for an endpoint that may be sent to at once.
func (e Endpoints) findPingable(ctx context.Context, id string) (*model.Endpoint, error) {
	ep, err := e.findEditable(ctx, id)
	if err == nil && ep.Verify && ep.Consent == nil {
		return nil, conflict("nothing is sent before the subscriber consents to the handshake").
			WithHint("have it answer the OPTIONS request, or set verify to false")
	}
	return ep, err
}

// Test is Ping with the catalogue's example of a type, whatever the endpoint's event types and
// filter. For an endpoint that is polled the event is queued, and the attempt has only a note.
//
// A tenant's token may do this, although it may not publish, because the payload is the operator's.
func (e Endpoints) Test(ctx context.Context, id string, in wire.TestInput) (wire.Attempt, error) {
	ep, err := e.findPingable(ctx, id)
	if err != nil {
		return wire.Attempt{}, err
	}
	event, err := e.s.exampleEvent(ctx, in.Type, model.TestSource+ep.ID, envelope.Attribute{Name: "test", Value: "true"})
	if err != nil {
		return wire.Attempt{}, err
	}
	if !ep.Poll {
		return e.sendNow(ctx, ep, event)
	}
	_, err = Publisher{intake: e.s.intake, limits: e.s.cfg.Limits, tenant: e.tenant}.Publish(ctx, event, "")
	return wire.Attempt{At: time.Now().UTC(), Region: ep.Region, Note: "it is queued for the next pull"}, err
}

// Ping sends one signed event at once, outside the queue and the history. A subscriber's
// failure is reported in the attempt, not as an error.
func (e Endpoints) Ping(ctx context.Context, id string) (wire.Attempt, error) {
	ep, err := e.findPingable(ctx, id)
	if err != nil {
		return wire.Attempt{}, err
	}
	if ep.Poll {
		return wire.Attempt{}, conflict("an endpoint that is polled has no URL to ping").WithHint("send it a test event")
	}
	data, err := json.Marshal(model.AlertData{Tenant: e.tenant, Endpoint: ep.ID})
	if err != nil {
		return wire.Attempt{}, err
	}
	now := time.Now().UTC()
	event, err := envelope.Limits{}.Build([]envelope.Attribute{
		{Name: "id", Value: model.NewID("ping_")}, {Name: "source", Value: "/outrider"}, {Name: "type", Value: model.PingType},
		{Name: "time", Value: now.Format(time.RFC3339Nano)}, {Name: "datacontenttype", Value: "application/json"},
	}, data)
	if err != nil {
		return wire.Attempt{}, err
	}
	return e.sendNow(ctx, ep, event)
}

func (e Endpoints) sendNow(ctx context.Context, ep *model.Endpoint, event *envelope.Event) (wire.Attempt, error) {
	response, err := e.call(ctx, ep, model.Call{Ping: &model.Event{
		At: time.Now().UTC(), Tenant: e.tenant, WebhookID: envelope.WebhookID(e.tenant, event.Source(), event.ID()),
		ID: event.ID(), Source: event.Source(), Type: event.Type(), Bytes: event.Bytes(), Padded: event.Padded(),
	}}, ep.Timeout+callMargin)
	return attemptView("", response.Attempt), err
}
