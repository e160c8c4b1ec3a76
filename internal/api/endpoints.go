package api

import (
	"context"
	"time"

	"github.com/outrider-webhooks/outrider/internal/api/wire"
	"github.com/outrider-webhooks/outrider/internal/model"
)

// find returns one of the tenant's endpoints, as of now on any hub. Another tenant's is not found.
func (t Tenant) find(ctx context.Context, id string) (*model.Endpoint, error) {
	if err := t.s.deps.Registry.Sync(ctx); err != nil {
		return nil, err
	}
	ep, ok := t.s.deps.Registry.Endpoint(id)
	if !ok || ep.Tenant != t.name {
		return nil, notFound("endpoint", id, "/v1/tenants/"+t.name+"/endpoints")
	}
	return ep, nil
}

// findEditable leaves out WebSub subscriptions, whose settings are their subscribers'.
func (t Tenant) findEditable(ctx context.Context, id string) (*model.Endpoint, error) {
	ep, err := t.find(ctx, id)
	if err == nil && ep.WebSub != nil {
		return nil, conflict("this is a WebSub subscription; change it by subscribing again, or delete it")
	}
	return ep, err
}

// CreateEndpoint stores a new endpoint. The answer holds its secret, this once.
func (t Tenant) CreateEndpoint(ctx context.Context, in wire.EndpointInput) (wire.Endpoint, error) {
	if in.URL.Value == nil {
		return wire.Endpoint{}, invalid("url", `is required; send {"url": "https://example.com/hook"}`)
	}
	if err := t.s.deps.Registry.Sync(ctx); err != nil {
		return wire.Endpoint{}, err
	}
	draft, secrets := model.NewEndpoint(t.name), model.Secrets{}
	change, err := t.edit(ctx, in, &draft, &secrets)
	if err != nil {
		return wire.Endpoint{}, err
	}
	ep, err := t.s.deps.Registry.Create(ctx, draft, secrets)
	if err != nil {
		return wire.Endpoint{}, err
	}
	return t.changed(ctx, ep, change), nil
}

// UpdateEndpoint changes the settings that in gives, all or none. The answer holds a secret if the
// change made one.
func (t Tenant) UpdateEndpoint(ctx context.Context, id string, in wire.EndpointInput) (wire.Endpoint, error) {
	if _, err := t.findEditable(ctx, id); err != nil {
		return wire.Endpoint{}, err
	}
	var change edited
	ep, err := t.s.deps.Registry.Update(ctx, id, func(ep *model.Endpoint, secrets *model.Secrets) (err error) {
		change, err = t.edit(ctx, in, ep, secrets)
		return err
	})
	if err != nil {
		return wire.Endpoint{}, err
	}
	return t.changed(ctx, ep, change), nil
}

// changed describes an endpoint after a write. It cannot fail, or a new secret would be lost.
func (t Tenant) changed(ctx context.Context, ep *model.Endpoint, change edited) wire.Endpoint {
	if ep.Verify && t.s.deps.Verify != nil {
		t.s.deps.Verify(ctx, ep)
		if latest, ok := t.s.deps.Registry.Endpoint(ep.ID); ok {
			ep = latest
		}
	}
	view, err := t.s.view(ctx, ep)
	if err != nil {
		view = endpointView(ep, model.Secrets{}, model.Health{}, model.Backlog{}, time.Now())
		change.warn("the change is stored, but the state and backlog shown here could not be read")
	}
	view.Secret, view.Warnings = change.secret, change.warnings
	return view
}

// Endpoint reads an endpoint and its state.
func (t Tenant) Endpoint(ctx context.Context, id string) (wire.Endpoint, error) {
	ep, err := t.find(ctx, id)
	if err != nil {
		return wire.Endpoint{}, err
	}
	return t.s.view(ctx, ep)
}

// Endpoints lists the tenant's endpoints and their states.
func (t Tenant) Endpoints(ctx context.Context, page wire.Page) (list wire.List[wire.Endpoint], err error) {
	if err := t.s.deps.Registry.Sync(ctx); err != nil {
		return list, err
	}
	eps, next, err := paginate(t.s.deps.Registry.Endpoints(t.name), page, func(ep *model.Endpoint) string { return ep.ID })
	if err != nil {
		return list, err
	}
	list.NextCursor = next
	list.Items, err = t.s.views(ctx, eps)
	return list, err
}

// DeleteEndpoint removes an endpoint and cancels its queue.
func (t Tenant) DeleteEndpoint(ctx context.Context, id string) error {
	if _, err := t.find(ctx, id); err != nil {
		return err
	}
	return t.s.deps.Registry.Delete(ctx, id)
}

// Pause holds an endpoint's deliveries. Its events queue up.
func (t Tenant) Pause(ctx context.Context, id string) (wire.Endpoint, error) {
	if _, err := t.find(ctx, id); err != nil {
		return wire.Endpoint{}, err
	}
	ep, err := t.s.deps.Registry.Pause(ctx, id)
	if err != nil {
		return wire.Endpoint{}, err
	}
	return t.s.view(ctx, ep)
}

// Resume lifts a pause, a suspension or a disabling, and closes the breaker.
func (t Tenant) Resume(ctx context.Context, id string) (wire.Endpoint, error) {
	if _, err := t.find(ctx, id); err != nil {
		return wire.Endpoint{}, err
	}
	ep, err := t.s.deps.Registry.Resume(ctx, id)
	if err != nil {
		return wire.Endpoint{}, err
	}
	return t.changed(ctx, ep, edited{}), nil
}
