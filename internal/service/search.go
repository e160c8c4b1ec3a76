package service

import (
	"context"
	"slices"

	"github.com/outrider-webhooks/outrider/internal/api/wire"
)

// This file finds things without being told their tenant. What belongs to a tenant that the
// principal does not reach is left out, so a page may be shorter than its limit.

// Deliveries lists the deliveries of one tenant, or with "" of all.
func (o Operator) Deliveries(ctx context.Context, tenant string, f wire.DeliveryFilter, page wire.Page) (wire.List[wire.Delivery], error) {
	if tenant != "" {
		if err := o.by.mayReach(tenant); err != nil {
			return wire.List[wire.Delivery]{}, err
		}
	}
	list, err := o.s.history(tenant).Deliveries(ctx, f, page)
	list.Items = slices.DeleteFunc(list.Items, func(d wire.Delivery) bool { return o.by.mayReach(d.Tenant) != nil })
	return list, err
}

// Delivery reads a delivery of any tenant.
func (o Operator) Delivery(ctx context.Context, id string) (wire.Delivery, error) {
	d, err := o.s.history("").Delivery(ctx, id)
	if err == nil && o.by.mayReach(d.Tenant) != nil {
		return wire.Delivery{}, notFound("delivery", id)
	}
	return d, err
}

// Events lists the events, of any tenant, that have an id or a webhook id.
func (o Operator) Events(ctx context.Context, id string, page wire.Page) (wire.List[wire.Event], error) {
	if id == "" {
		return wire.List[wire.Event]{}, invalid("id", "is required").WithHint("for other searches, list one tenant's events")
	}
	list, err := o.s.history("").Events(ctx, wire.EventFilter{ID: id}, page)
	list.Items = slices.DeleteFunc(list.Items, func(e wire.Event) bool { return o.by.mayReach(e.Tenant) != nil })
	return list, err
}

// Endpoint reads an endpoint of any tenant, by its id.
func (o Operator) Endpoint(ctx context.Context, id string) (wire.Endpoint, error) {
	if err := o.s.deps.Registry.Sync(ctx); err != nil {
		return wire.Endpoint{}, err
	}
	ep, ok := o.s.deps.Registry.Endpoint(id)
	if !ok || o.by.mayReach(ep.Tenant) != nil {
		return wire.Endpoint{}, notFound("endpoint", id)
	}
	return o.s.view(ctx, ep)
}
