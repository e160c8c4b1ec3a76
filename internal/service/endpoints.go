package service

import (
	"context"
	"time"

	"github.com/outrider-webhooks/outrider/internal/api/wire"
	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/registry"
)

// Endpoints manages one tenant's endpoints and their signing keys. Wherever an operation takes an
// endpoint's id, it takes its uid too.
type Endpoints struct{ auditor }

// find returns one of the tenant's endpoints by its id or uid, with every change that any hub has
// stored so far. Another tenant's endpoint is reported as not found.
func (e Endpoints) find(ctx context.Context, id string) (*model.Endpoint, error) {
	if err := e.s.deps.Registry.Sync(ctx); err != nil {
		return nil, err
	}
	ep, ok := e.s.deps.Registry.TenantEndpoint(e.tenant, id)
	if !ok {
		return nil, notFound("endpoint", id).see(EndpointResource, e.tenant)
	}
	return ep, nil
}

// findEditable is find, but refuses a WebSub subscription, which only its subscriber may change.
func (e Endpoints) findEditable(ctx context.Context, id string) (*model.Endpoint, error) {
	ep, err := e.find(ctx, id)
	if err == nil && ep.WebSub != nil {
		return nil, conflict("this is a WebSub subscription").WithHint("change it by subscribing again, or delete it")
	}
	return ep, err
}

// Create stores a new endpoint. The result holds its secret, which cannot be read again.
func (e Endpoints) Create(ctx context.Context, in wire.EndpointInput) (wire.Endpoint, error) {
	return e.create(ctx, model.NewEndpoint(e.tenant), in)
}

// Check reports what Create would say of the settings, and stores nothing.
func (e Endpoints) Check(ctx context.Context, in wire.EndpointInput) (wire.Checked, error) {
	draft := model.NewEndpoint(e.tenant)
	_, change, err := e.prepare(ctx, &draft, in)
	return wire.Checked{Warnings: change.warnings}, err
}

// prepare applies in, and the operator's defaults, to a draft that began as model.NewEndpoint.
func (e Endpoints) prepare(ctx context.Context, draft *model.Endpoint, in wire.EndpointInput) (secrets model.Secrets, change edited, err error) {
	in = withDefaults(in, e.s.cfg.EndpointDefaults)
	if in.URL.Value == nil && (in.Mode.Value == nil || keyword(*in.Mode.Value) == wire.ModePush) {
		return secrets, change, invalid("url", "is required").WithHint(`send {"url": "https://example.com/hook"}`)
	}
	if err := e.s.deps.Registry.Sync(ctx); err != nil {
		return secrets, change, err
	}
	change, err = e.edit(ctx, in, draft, &secrets)
	return secrets, change, err
}

// create prepares a draft and stores it.
func (e Endpoints) create(ctx context.Context, draft model.Endpoint, in wire.EndpointInput) (wire.Endpoint, error) {
	secrets, change, err := e.prepare(ctx, &draft, in)
	if err != nil {
		return wire.Endpoint{}, err
	}
	if err := e.s.checkNotBeingDeleted(e.tenant); err != nil {
		return wire.Endpoint{}, err
	}
	ep, err := e.s.deps.Registry.Create(ctx, draft, secrets)
	if err := e.audit(ctx, "endpoint.created", draft.ID, "", err); err != nil {
		return wire.Endpoint{}, err
	}
	return e.changed(ctx, ep, change), nil
}

// Update changes the settings that in gives, all or none. The result holds a secret if the
// change made one.
func (e Endpoints) Update(ctx context.Context, id string, in wire.EndpointInput) (wire.Endpoint, error) {
	found, err := e.findEditable(ctx, id)
	if err != nil {
		return wire.Endpoint{}, err
	}
	var change edited
	ep, err := e.update(ctx, found.ID, func(ep *model.Endpoint, secrets *model.Secrets) (err error) {
		change, err = e.edit(ctx, in, ep, secrets)
		return err
	})
	if err != nil {
		return wire.Endpoint{}, err
	}
	return e.changed(ctx, ep, change), nil
}

// changed describes an endpoint after a write. It returns no error, because the caller would then
// never see a new secret that has already been stored.
func (e Endpoints) changed(ctx context.Context, ep *model.Endpoint, change edited) wire.Endpoint {
	if ep.Verify && e.s.deps.Verify != nil {
		e.s.deps.Verify(ctx, ep)
		if latest, ok := e.s.deps.Registry.Endpoint(ep.ID); ok {
			ep = latest
		}
	}
	view, err := e.s.view(ctx, ep)
	if err != nil {
		view = endpointView(ep, model.Secrets{}, model.Health{}, model.Backlog{}, time.Now())
		change.warnings.add("the change is stored, but the state and backlog shown here could not be read")
	}
	view.Secret = change.secret
	view.Warnings = change.warnings
	return view
}

// Get reads an endpoint and its state.
func (e Endpoints) Get(ctx context.Context, id string) (wire.Endpoint, error) {
	ep, err := e.find(ctx, id)
	if err != nil {
		return wire.Endpoint{}, err
	}
	return e.s.view(ctx, ep)
}

// List lists the tenant's endpoints and their states.
func (e Endpoints) List(ctx context.Context, page wire.Page) (list wire.List[wire.Endpoint], err error) {
	if err := e.s.deps.Registry.Sync(ctx); err != nil {
		return list, err
	}
	eps, next, err := paginate(e.s.deps.Registry.Endpoints(e.tenant), page, func(ep *model.Endpoint) string { return ep.ID })
	if err != nil {
		return list, err
	}
	list.NextCursor = next
	list.Items, err = e.s.views(ctx, eps)
	return list, err
}

// Delete removes an endpoint and cancels its queue.
func (e Endpoints) Delete(ctx context.Context, id string) error {
	found, err := e.find(ctx, id)
	if err != nil {
		return err
	}
	if err := e.audit(ctx, "endpoint.deleted", found.ID, "", e.s.deps.Registry.Delete(ctx, found.ID)); err != nil || !found.Poll {
		return err
	}
	return e.s.Auth.revokeAll(ctx, func(t *registry.Token) bool { return t.Endpoint == found.ID })
}

// Pause holds an endpoint's deliveries. Its events queue up.
func (e Endpoints) Pause(ctx context.Context, id string) (wire.Endpoint, error) {
	found, err := e.find(ctx, id)
	if err != nil {
		return wire.Endpoint{}, err
	}
	ep, err := e.s.deps.Registry.Pause(ctx, found.ID)
	if err := e.audit(ctx, "endpoint.paused", found.ID, "", err); err != nil {
		return wire.Endpoint{}, err
	}
	return e.s.view(ctx, ep)
}

// Resume lifts a pause, a suspension or a disabling, and closes the breaker.
func (e Endpoints) Resume(ctx context.Context, id string) (wire.Endpoint, error) {
	found, err := e.find(ctx, id)
	if err != nil {
		return wire.Endpoint{}, err
	}
	ep, err := e.s.deps.Registry.Resume(ctx, found.ID)
	if err := e.audit(ctx, "endpoint.resumed", found.ID, "", err); err != nil {
		return wire.Endpoint{}, err
	}
	return e.changed(ctx, ep, edited{}), nil
}
