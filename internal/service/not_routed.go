package service

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/outrider-webhooks/outrider/internal/api/wire"
	"github.com/outrider-webhooks/outrider/internal/expr"
	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/registry"
)

// These bound the work of one read, and the length of its answer.
const (
	maxNotRouted     = 1000
	maxFiltersTried  = 100
	maxOperandsShown = 5
)

// ExplainedEvent is Event, with the reason for each of the tenant's endpoints that did not take it.
//
// Routing stores no reasons, which would cost every event. They are worked out here from the
// endpoints as they are now, and say so where that may not be how they were.
func (h History) ExplainedEvent(ctx context.Context, webhookID string) (wire.Event, error) {
	view, stored, err := h.event(ctx, webhookID)
	if err == nil {
		err = h.registry.Sync(ctx)
	}
	if err != nil {
		return wire.Event{}, err
	}
	routed := map[string]bool{}
	for _, id := range view.EndpointIDs {
		routed[id] = true
	}
	var own, subscriptions []*model.Endpoint
	for _, ep := range slices.Backward(h.registry.Endpoints(h.tenant)) {
		switch {
		case routed[ep.ID]:
		case ep.WebSub == nil:
			own = append(own, ep)
		default:
			subscriptions = append(subscriptions, ep)
		}
	}
	others := append(own, subscriptions...)
	view.NotRoutedOmitted = max(len(others)-maxNotRouted, 0)
	x := newRouteExplainer(h.tenant, view, stored)
	view.NotRouted = each(others[:len(others)-view.NotRoutedOmitted], x.explain)
	return view, nil
}

// routeExplainer says why endpoints did not take one event.
type routeExplainer struct {
	event *model.Event
	// input is nil if the payload is gone, and with it the event's version.
	input *expr.Input
	// tried has the result of each filter so far, by its text.
	tried map[string]routeReason
}

// routeReason is a reason of [wire.NotRouted] and its detail. The zero value means that the event is taken.
type routeReason struct{ code, detail string }

// newRouteExplainer takes the stored event, or nil if that is no longer kept.
func newRouteExplainer(tenant string, view wire.Event, stored *model.Event) *routeExplainer {
	x := &routeExplainer{event: stored, tried: map[string]routeReason{}}
	if stored == nil {
		isAlert := view.Source == "outrider" && strings.HasPrefix(view.Type, "outrider.")
		x.event = &model.Event{Tenant: tenant, Type: view.Type, At: view.AcceptedAt, Alert: isAlert}
	} else if parsed, err := stored.Envelope(); err == nil {
		x.input = expr.NewInput(parsed)
	}
	return x
}

func (x *routeExplainer) explain(ep *model.Endpoint) wire.NotRouted {
	view := wire.NotRouted{EndpointID: ep.ID, EndpointURL: ep.URL}
	if ep.CreatedAt.After(x.event.At) {
		view.Reason, view.Detail = "created_later", "the endpoint was created after the event was accepted"
		return view
	}
	view.ChangedSince = ep.UpdatedAt.After(x.event.At)
	reason := x.bySettings(ep)
	switch {
	case reason.code != "" && view.ChangedSince:
		reason.detail = "the endpoint has been changed since the event, and as it is now, " + reason.detail
	case reason.code != "":
	case view.ChangedSince:
		reason = routeReason{"changed", "the endpoint has been changed since the event, and would take it now; its earlier settings are not kept"}
	default:
		reason = routeReason{"unknown", "the endpoint would take the event now, and no change to it since then is on record"}
	}
	view.Reason, view.Detail = reason.code, reason.detail
	return view
}

func (x *routeExplainer) bySettings(ep *model.Endpoint) routeReason {
	ev := x.event
	switch registry.FindMismatch(ep, ev, ev.At) {
	case registry.NotAddressed:
		return routeReason{"type", "the event is an example that was sent to another endpoint"}
	case registry.TypeMismatch:
		return routeReason{"type", fmt.Sprintf("the type %q is not among its event types: %s", ev.Type, someOf(ep.EventTypes))}
	case registry.AlertNotNamed:
		return routeReason{"type", fmt.Sprintf("an alert goes only to endpoints that list its type, %q, by name", ev.Type)}
	case registry.VersionMismatch:
		return routeReason{"version", fmt.Sprintf("the event's apiversion is %.80q, and its api_version is %q", ev.APIVersion, ep.APIVersion)}
	case registry.LeaseEnded:
		return routeReason{"lease_ended", "its WebSub lease had ended"}
	}
	switch {
	case x.input == nil:
		return x.withoutPayload(ep)
	case ep.Filter != "":
		return x.byFilter(ep.Filter)
	}
	return routeReason{}
}

// withoutPayload names the settings that cannot be tried. If there is one, and the endpoint is as it
// was, that is the reason.
func (x *routeExplainer) withoutPayload(ep *model.Endpoint) routeReason {
	var reason routeReason
	switch {
	case ep.Filter != "" && ep.APIVersion != "":
		reason = routeReason{"unknown", fmt.Sprintf("its api_version %q or its filter %s", ep.APIVersion, ep.Filter)}
	case ep.Filter != "":
		reason = routeReason{"filter", "its filter " + ep.Filter}
	case ep.APIVersion != "":
		reason = routeReason{"version", fmt.Sprintf("its api_version %q", ep.APIVersion)}
	default:
		return reason
	}
	if ep.UpdatedAt.After(x.event.At) {
		reason.code = "unknown"
	}
	reason.detail = "it takes the type, which leaves " + reason.detail + "; the payload is no longer kept, so that cannot be tried again"
	return reason
}

func (x *routeExplainer) byFilter(source string) routeReason {
	reason, ok := x.tried[source]
	switch {
	case ok:
	case len(x.tried) >= maxFiltersTried:
		reason = routeReason{"filter", fmt.Sprintf("it takes the type and the version, which leaves its filter %s; only %d filters are tried again for one event", source, maxFiltersTried)}
	default:
		reason = tryFilter(source, x.input)
		x.tried[source] = reason
	}
	return reason
}

func tryFilter(source string, input *expr.Input) routeReason {
	passes := false
	filter, err := expr.CompileFilter(source)
	if err == nil {
		passes, err = filter.Match(input)
	}
	if passes {
		return routeReason{}
	}
	reason := routeReason{"filter", fmt.Sprintf("its filter %s is not true", source)}
	if err != nil {
		reason = routeReason{"filter_error", fmt.Sprintf("its filter %s fails with the error \"%.200s\"", source, err)}
	}
	operands := expr.FilterOperands(source, input)
	operands = operands[:min(len(operands), maxOperandsShown)]
	if len(operands) > 0 {
		reason.detail += ": " + strings.Join(each(operands, func(o expr.Operand) string { return o.Path + " is " + o.Value }), ", ")
	}
	mismatchedTypes := err != nil && strings.Contains(err.Error(), "no such overload")
	if i := slices.IndexFunc(operands, func(o expr.Operand) bool { return o.NumberAsText }); mismatchedTypes && i >= 0 {
		reason.detail += fmt.Sprintf("; to use it as a number, write double(%s)", operands[i].Path)
	}
	return reason
}

// someOf lists the first few names.
func someOf(names []string) string {
	const shown = 10
	if len(names) > shown {
		return fmt.Sprintf("%s and %d more", strings.Join(names[:shown], ", "), len(names)-shown)
	}
	return strings.Join(names, ", ")
}
