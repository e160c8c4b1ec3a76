package router

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/outrider-webhooks/outrider/envelope"
	"github.com/outrider-webhooks/outrider/internal/broker"
	"github.com/outrider-webhooks/outrider/internal/model"
)

// alertSource is the CloudEvents source of Outrider's own alerts.
const alertSource = "outrider"

// admit accepts the events and alerts that arrived over NATS, and keeps the invalid ones apart.
func (t *term) admit(ctx context.Context, arrivals []broker.Arrival) error {
	if err := t.retry(ctx, "read the registry", func() error { return t.reg.Sync(ctx) }); err != nil {
		return err
	}
	var events []broker.Incoming
	for _, a := range arrivals {
		err := t.retry(ctx, "check an event from NATS", func() error {
			in, err := t.open(a)
			if refusal, ok := errors.AsType[*envelope.Error](err); ok {
				return t.reject(ctx, a, refusal)
			}
			events = append(events, in...)
			return err
		})
		if err != nil {
			return err
		}
	}
	return t.retry(ctx, "accept events from NATS", func() error {
		_, err := t.b.Events.Accept(ctx, events)
		return err
	})
}

func (t *term) reject(ctx context.Context, a broker.Arrival, cause error) error {
	if err := t.b.Inbox.Reject(ctx, broker.Rejection{Arrival: a, Reason: cause.Error()}); err != nil {
		return err
	}
	t.metrics.rejected.Inc()
	t.cfg.Log.Warn("set aside an invalid event from NATS", "subject", a.Subject, "reason", cause)
	return nil
}

// open returns the events that an arrival stands for, or an *envelope.Error if it is invalid.
func (t *term) open(a broker.Arrival) ([]broker.Incoming, error) {
	tenant, isEvent := a.Tenant()
	if !isEvent {
		return t.openAlert(a)
	}
	if tenant == model.SystemTenant {
		return nil, &envelope.Error{Field: "tenant", Reason: "is kept for Outrider's own alerts"}
	}
	if err := envelope.CheckTenant(tenant); err != nil {
		return nil, refusal(err)
	}
	ev, err := t.cfg.Limits.FromNATS(a.Header, a.Body)
	if err != nil {
		return nil, refusal(err)
	}
	if err = t.b.Events.Fits(ev); err == nil && t.cfg.Validate != nil {
		err = t.cfg.Validate(ev)
	}
	if err != nil {
		return nil, err
	}
	in := broker.Incoming{Tenant: tenant, Event: ev}
	for name, values := range a.Header {
		if strings.EqualFold(name, "traceparent") && len(values) > 0 && len(values[0]) <= 128 {
			in.Trace = values[0]
		}
	}
	return []broker.Incoming{in}, nil
}

// refusal makes sure that err is one.
func refusal(err error) *envelope.Error {
	if e, ok := errors.AsType[*envelope.Error](err); ok {
		return e
	}
	return &envelope.Error{Reason: err.Error()}
}

func (t *term) openAlert(a broker.Arrival) ([]broker.Incoming, error) {
	alert, err := model.Unmarshal[model.Alert](a.Body)
	if err == nil && !slices.Contains(model.AlertTypes, alert.Type) {
		err = fmt.Errorf("%q is no type of alert", alert.Type)
	}
	if err != nil {
		return nil, refusal(err)
	}
	data, err := alert.Data.JSON()
	if err != nil {
		return nil, refusal(err)
	}
	attrs := []envelope.Attribute{
		{Name: "id", Value: alert.ID}, {Name: "source", Value: alertSource}, {Name: "type", Value: alert.Type},
		{Name: "time", Value: cmp.Or(alert.At, a.At).UTC().Format(time.RFC3339Nano)}, {Name: "datacontenttype", Value: "application/json"},
	}
	if subject := cmp.Or(alert.Data.Endpoint, alert.Data.Region); subject != "" {
		attrs = append(attrs, envelope.Attribute{Name: "subject", Value: subject})
	}
	ev, err := envelope.Limits{}.Build(attrs, data)
	if err != nil {
		return nil, refusal(err)
	}
	if err := t.b.Events.Fits(ev); err != nil {
		return nil, err
	}
	if alert.Type == model.AlertDamaged {
		t.metrics.damage.Inc()
	}
	events := []broker.Incoming{{Tenant: model.SystemTenant, Event: ev, Alert: true}}
	// An edge may speak to a tenant only of that tenant's endpoints in its own region.
	ep, ok := t.reg.Endpoint(alert.Data.Endpoint)
	if ok && ep.Tenant == alert.Data.Tenant && ep.Tenant != model.SystemTenant && cmp.Or(a.Region(), ep.Region) == ep.Region &&
		len(t.reg.Subscribed(nil, ep.Tenant, alert.Type, true)) > 0 {
		events = append(events, broker.Incoming{Tenant: ep.Tenant, Event: ev, Alert: true})
	}
	return events, nil
}
