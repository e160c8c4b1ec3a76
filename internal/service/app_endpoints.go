package service

import (
	"context"
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/outrider-webhooks/outrider/envelope/signature"
	"github.com/outrider-webhooks/outrider/internal/api/wire"
	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/registry"
)

// svixTimeout and svixSchedule are those of Svix's own server.
const svixTimeout = 30 * time.Second

var svixSchedule = []time.Duration{5 * time.Second, 5 * time.Minute, 30 * time.Minute, 2 * time.Hour, 5 * time.Hour, 10 * time.Hour, 10 * time.Hour}

// AppEndpoint is an endpoint as the Svix API shows it.
type AppEndpoint struct {
	ID, UID     string
	URL         string
	Description string
	Metadata    map[string]string
	EventTypes  []string
	Channels    []string
	RateLimit   float64
	// Disabled means that new messages are not queued for the endpoint.
	Disabled             bool
	CreatedAt, UpdatedAt time.Time
}

// AppEndpointInput changes the members that it gives.
type AppEndpointInput struct {
	UID         wire.Opt[string]
	URL         wire.Opt[string]
	Description wire.Opt[string]
	Metadata    wire.Opt[map[string]string]
	EventTypes  wire.Opt[[]string]
	Channels    wire.Opt[[]string]
	// RateLimit becomes the application's if it is null.
	RateLimit wire.Opt[float64]
	Disabled  wire.Opt[bool]
	// Secret and Headers stay as they are if they are null.
	Secret  wire.Opt[string]
	Headers wire.Opt[map[string]string]
}

// AppEndpoints manages an application's endpoints. Wherever an operation takes an endpoint's id, it
// takes its uid too.
type AppEndpoints struct {
	native Endpoints
	app    Application
}

// Endpoints manages the application's endpoints.
func (a App) Endpoints() AppEndpoints {
	return AppEndpoints{native: a.tenant.Endpoints(), app: a.Application}
}

// appEndpointOf shares the endpoint's lists and maps, which must not be changed.
func appEndpointOf(ep *model.Endpoint) AppEndpoint {
	channels, _ := splitFilter(ep.Filter)
	return AppEndpoint{ID: ep.ID, UID: ep.UID, URL: ep.URL, Description: ep.Description, Metadata: ep.Metadata, EventTypes: ep.EventTypes,
		Channels: channels, RateLimit: ep.RateLimit, Disabled: ep.Muted, CreatedAt: ep.CreatedAt, UpdatedAt: ep.UpdatedAt}
}

// Get reads an endpoint.
func (e AppEndpoints) Get(ctx context.Context, id string) (AppEndpoint, error) {
	ep, err := e.native.find(ctx, id)
	if err != nil {
		return AppEndpoint{}, err
	}
	return appEndpointOf(ep), nil
}

// List returns every endpoint of the application, as of when that was opened.
func (e AppEndpoints) List() []AppEndpoint {
	return each(e.native.s.deps.Registry.Endpoints(e.app.Tenant), appEndpointOf)
}

// Create stores an endpoint that is sent to as Svix sends. id is empty unless one from another server
// is to be kept. Only an admin may give one, because ids are unique across tenants.
func (e AppEndpoints) Create(ctx context.Context, id string, in AppEndpointInput) (AppEndpoint, error) {
	if id == "" {
		id = model.NewKSUID(model.EndpointPrefix, time.Now())
	} else if err := e.checkGivenID(id); err != nil {
		return AppEndpoint{}, err
	}
	draft := model.NewEndpoint(e.app.Tenant)
	draft.ID = id
	draft.Shard = model.ShardFor(id)
	draft.RetryGone = true
	draft.ReadableSecret = true
	applyDisabled(in.Disabled, &draft)
	if !in.RateLimit.Given && e.app.EndpointRate != 0 {
		in.RateLimit = wire.Null[float64]()
	}
	settings, err := e.translate(in, &draft)
	if err != nil {
		return AppEndpoint{}, err
	}
	settings.Format = wire.Set(string(model.Plain))
	settings.Signature = wire.Set(string(signature.Svix))
	settings.Timeout = wire.Set(wire.Duration(svixTimeout))
	settings.RetrySchedule = wire.Set(each(svixSchedule, func(d time.Duration) wire.Duration { return wire.Duration(d) }))
	settings.RetryAll = wire.Set(true)
	if _, err := e.native.create(ctx, draft, settings); err != nil {
		return AppEndpoint{}, err
	}
	return e.Get(ctx, id)
}

func (e AppEndpoints) checkGivenID(id string) error {
	if e.native.by.Role != wire.RoleAdmin {
		return forbidden("only an admin may choose an endpoint's id")
	}
	if !model.IsID(model.EndpointPrefix, id) {
		return invalid("id", "%.64q is not an endpoint's id", id).WithHint("use %s and 27 letters and digits", model.EndpointPrefix)
	}
	if _, used := e.native.s.deps.Registry.Endpoint(id); used {
		return registry.ErrIDUsed
	}
	return nil
}

// Update changes the settings that in gives, all or none. Enabling a disabled endpoint also lifts a
// suspension.
func (e AppEndpoints) Update(ctx context.Context, id string, in AppEndpointInput) (AppEndpoint, error) {
	found, err := e.native.findEditable(ctx, id)
	if err != nil {
		return AppEndpoint{}, err
	}
	reg := e.native.s.deps.Registry
	ep, err := e.native.update(ctx, found.ID, func(ep *model.Endpoint, secrets *model.Secrets) error {
		settings, err := e.translate(in, ep)
		if err != nil {
			return err
		}
		applyDisabled(in.Disabled, ep)
		_, err = e.native.edit(ctx, settings, ep, secrets)
		return err
	})
	if err == nil && ep.Muted && in.Disabled.Given && !isTrue(in.Disabled) {
		ep, err = reg.Resume(ctx, ep.ID)
	}
	if err != nil {
		return AppEndpoint{}, err
	}
	return appEndpointOf(ep), nil
}

func isTrue(o wire.Opt[bool]) bool { return o.Value != nil && *o.Value }

// applyDisabled mutes an endpoint if disabled is true. Only Registry.Resume undoes that.
func applyDisabled(disabled wire.Opt[bool], ep *model.Endpoint) {
	if !isTrue(disabled) {
		return
	}
	ep.Muted = true
	if ep.PausedAt.IsZero() {
		ep.PausedAt = time.Now().UTC()
	}
}

// translate checks a change of ep by the rules that only the Svix API has, and gives it in native terms.
func (e AppEndpoints) translate(in AppEndpointInput, ep *model.Endpoint) (wire.EndpointInput, error) {
	out := wire.EndpointInput{UID: in.UID, URL: in.URL, Description: in.Description, Metadata: in.Metadata,
		EventTypes: in.EventTypes, RateLimit: in.RateLimit}
	if in.RateLimit.Given && in.RateLimit.Value == nil && e.app.EndpointRate != 0 {
		out.RateLimit = wire.Set(e.app.EndpointRate)
	}
	if in.Headers.Value != nil {
		out.Headers = in.Headers
	}
	if secret := in.Secret.Value; secret != nil {
		out.Secret = in.Secret
		if err := checkSymmetric("secret", *secret); err != nil {
			return out, err
		}
	}
	if uid := in.UID.Value; uid != nil {
		if err := checkOwnName("uid", *uid, model.EndpointPrefix); err != nil {
			return out, err
		}
	}
	if names := in.EventTypes.Value; names != nil {
		if err := e.checkRegistered(*names, ep.EventTypes); err != nil {
			return out, err
		}
	}
	if !in.Channels.Given {
		return out, nil
	}
	var channels []string
	in.Channels.Apply(&channels, nil)
	if in.Channels.Value != nil && len(channels) == 0 {
		return out, emptyList("channels")
	}
	_, rest := splitFilter(ep.Filter)
	if filter := joinFilter(channels, rest); filter != ep.Filter {
		out.Filter = wire.Set(filter)
	}
	return out, checkLabels("channels", channels, maxChannels)
}

// checkRegistered requires each name to be in the catalogue and not archived. Those in kept stay
// valid, so that archiving a type does not block other edits.
func (e AppEndpoints) checkRegistered(names, kept []string) error {
	if len(names) == 0 {
		return emptyList("event_types")
	}
	for i, name := range names {
		if slices.Contains(kept, name) || slices.Contains(model.AlertTypes, name) {
			continue
		}
		t, err := e.native.s.types.Get(name)
		if errors.Is(err, registry.ErrNotFound) || err == nil && t.Archived {
			return invalid(IndexPath("event_types", i), "%.80q is not an event type, or is archived", name).WithHint("create it first")
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// followRate gives a new rate of the application's to the endpoints that had its old one.
func (e AppEndpoints) followRate(ctx context.Context, rate float64) error {
	reg := e.native.s.deps.Registry
	for _, ep := range reg.Endpoints(e.app.Tenant) {
		if ep.RateLimit == rate || ep.RateLimit != e.app.EndpointRate || ep.WebSub != nil {
			continue
		}
		_, err := reg.Update(ctx, ep.ID, func(ep *model.Endpoint, _ *model.Secrets) error {
			ep.RateLimit = rate
			return nil
		})
		if err != nil && !errors.Is(err, registry.ErrNotFound) {
			return err
		}
	}
	return nil
}

// Delete removes an endpoint and cancels its queue.
func (e AppEndpoints) Delete(ctx context.Context, id string) error { return e.native.Delete(ctx, id) }

// SetHeaders replaces an endpoint's static headers.
func (e AppEndpoints) SetHeaders(ctx context.Context, id string, headers map[string]string) error {
	_, err := e.Update(ctx, id, AppEndpointInput{Headers: wire.Set(maps.Clone(headers))})
	return err
}
