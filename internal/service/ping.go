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

// call asks an endpoint's dispatcher for something. Only an admin is told its fault, which may
// name a proxy.
func (e Endpoints) call(ctx context.Context, ep *model.Endpoint, c model.Call, timeout time.Duration) (model.Response, error) {
	c.Queue, c.Revision = ep.Queue(), ep.Revision
	answer, err := e.s.deps.Broker.Control.Call(ctx, c, timeout)
	if answer.Fault != "" {
		e.s.cfg.Log.Warn("a dispatcher could not serve a call", "endpoint", ep.ID, "error", err)
		if e.by.Role == wire.RoleAdmin {
			return answer, FromText(Unavailable, "", err.Error())
		}
		err = Errorf(Unavailable, "", "Outrider cannot send just now, or another ping is under way").WithHint("try again shortly")
	}
	return answer, err
}

// Ping sends one signed test event at once, outside the queue and the history. A subscriber's
// failure is in the attempt, and is no error.
func (e Endpoints) Ping(ctx context.Context, id string) (wire.Attempt, error) {
	ep, err := e.findEditable(ctx, id)
	if err != nil {
		return wire.Attempt{}, err
	}
	if ep.Verify && ep.Consent == nil {
		return wire.Attempt{}, conflict("nothing is sent before the subscriber consents to the handshake").
			WithHint("have it answer the OPTIONS request, or set verify to false")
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
	answer, err := e.call(ctx, ep, model.Call{Ping: &model.Event{
		At: now, Tenant: e.tenant, WebhookID: envelope.WebhookID(e.tenant, event.Source(), event.ID()),
		ID: event.ID(), Source: event.Source(), Type: event.Type(), Bytes: event.Bytes(),
	}}, ep.Timeout+callMargin)
	return attemptView("", answer.Attempt), err
}
