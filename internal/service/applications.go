package service

import (
	"cmp"
	"context"
	"encoding/base32"
	"errors"
	"maps"
	"strings"
	"time"

	"github.com/outrider-webhooks/outrider/envelope"
	"github.com/outrider-webhooks/outrider/internal/api/wire"
	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/registry"
)

// ApplicationPrefix starts every application's id.
const ApplicationPrefix = "app_"

// Application is a tenant as the Svix API shows it.
type Application struct {
	ID  string
	UID string
	// Tenant is the uid that the application was created with, if that can name a tenant, and
	// otherwise its id. It never changes.
	Tenant   string
	Name     string
	Metadata map[string]string
	// EndpointRate is the rate limit of the endpoints that are given none.
	EndpointRate         float64
	CreatedAt, UpdatedAt time.Time
}

// ApplicationInput changes the members that it gives.
type ApplicationInput struct {
	UID          wire.Opt[string]
	Name         wire.Opt[string]
	Metadata     wire.Opt[map[string]string]
	EndpointRate wire.Opt[float64]
}

// Applications finds and manages applications. Each method checks what its principal may do.
type Applications struct {
	s     *Service
	store *registry.Applications
}

// Applications returns the entry to the rules behind the Svix API. Keep the result, which caches
// what it reads.
func (s *Service) Applications() *Applications {
	return &Applications{s: s, store: registry.NewApplications(s.deps.Registry)}
}

// tenantEncoding turns the name of a tenant that was not made as an application into an id, and back.
var tenantEncoding = base32.StdEncoding.WithPadding(base32.NoPadding)

// applicationOf shares the record's metadata, which must not be changed.
func applicationOf(t *registry.Tenant) Application {
	app := Application{ID: t.Application.ID, UID: t.Application.UID, Tenant: t.ID, Name: cmp.Or(t.Name, t.ID), Metadata: t.Metadata,
		EndpointRate: t.Application.EndpointRate, CreatedAt: t.CreatedAt, UpdatedAt: t.UpdatedAt}
	if app.ID == "" {
		app.ID = ApplicationPrefix + tenantEncoding.EncodeToString([]byte(t.ID))
		app.UID = t.ID
	}
	return app
}

// lookUp finds an application in memory by its id or uid, or returns registry.ErrNotFound.
func (a *Applications) lookUp(idOrUID string) (Application, error) {
	t, err := a.store.ByAlias(idOrUID)
	if errors.Is(err, registry.ErrNotFound) {
		t, err = a.withoutAliases(idOrUID)
	}
	if err != nil {
		return Application{}, err
	}
	return applicationOf(t), nil
}

// withoutAliases finds a tenant that has never been written through the Svix API.
func (a *Applications) withoutAliases(idOrName string) (*registry.Tenant, error) {
	t, err := a.store.ByTenant(idOrName)
	if encoded, isID := strings.CutPrefix(idOrName, ApplicationPrefix); isID && errors.Is(err, registry.ErrNotFound) {
		if name, decodeErr := tenantEncoding.DecodeString(encoded); decodeErr == nil {
			t, err = a.store.ByTenant(string(name))
		}
	}
	if err == nil && (t.Application.ID != "" || t.ID == model.SystemTenant) {
		return nil, registry.ErrNotFound
	}
	return t, err
}

// find returns an application with every change that any hub has stored so far. One that the
// principal's token is not for is reported as not found.
func (a *Applications) find(ctx context.Context, p Principal, idOrUID string) (Application, error) {
	if err := a.s.deps.Registry.Sync(ctx); err != nil {
		return Application{}, err
	}
	app, err := a.lookUp(idOrUID)
	if errors.Is(err, registry.ErrNotFound) || err == nil && p.Tenant != "" && p.Tenant != app.Tenant {
		return Application{}, notFound("application", idOrUID)
	}
	return app, err
}

// App is a principal's permission to manage one application. It gives a handle for each job.
type App struct {
	Application
	tenant Tenant
}

// Open opens an application, by its id or uid, for an admin or for its tenant's own token.
func (a *Applications) Open(ctx context.Context, p Principal, idOrUID string) (App, error) {
	app, err := a.find(ctx, p, idOrUID)
	if err != nil {
		return App{}, err
	}
	tenant, err := a.s.Tenant(p, app.Tenant)
	return App{Application: app, tenant: tenant}, err
}

// List returns every application, in no order.
func (a *Applications) List(ctx context.Context, p Principal) ([]Application, error) {
	if err := p.mayManageTenants(); err != nil {
		return nil, err
	}
	if err := a.s.deps.Registry.Sync(ctx); err != nil {
		return nil, err
	}
	tenants, err := a.store.List()
	apps := make([]Application, 0, len(tenants))
	for _, t := range tenants {
		if t.ID != model.SystemTenant {
			apps = append(apps, applicationOf(t))
		}
	}
	return apps, err
}

func uidTaken() *Error {
	return Errorf(Conflict, "uid", "another application has that uid").WithHint("choose another, or change that application")
}

// Create stores a new application. id is empty unless one from another server is to be kept; in that
// case a tenant that has the uid as its name, and is no application yet, becomes this one.
func (a *Applications) Create(ctx context.Context, p Principal, id string, in ApplicationInput) (Application, error) {
	if err := p.mayManageTenants(); err != nil {
		return Application{}, err
	}
	if id != "" && !isApplicationID(id) {
		return Application{}, invalid("id", "%.64q is not an application's id", id).WithHint("use %s and letters and digits", ApplicationPrefix)
	}
	adopts := id != ""
	id = cmp.Or(id, model.NewKSUID(ApplicationPrefix, time.Now()))
	name := id
	if uid := in.UID.Value; uid != nil && envelope.CheckTenant(*uid) == nil && *uid != model.SystemTenant {
		name = *uid
	}
	create := func(t *registry.Tenant) (*registry.Tenant, error) {
		switch {
		case t == nil:
			t = &registry.Tenant{ID: name, CreatedAt: time.Now().UTC()}
		case t.Application.ID != "":
			return nil, errNameTaken
		case !adopts:
			return nil, uidTaken()
		}
		t.Application.ID = id
		return t, a.apply(in, t)
	}
	stored, err := a.store.Change(ctx, name, create)
	// The tenant may be that of an application which has since changed its uid.
	if errors.Is(err, errNameTaken) && name != id {
		name = id
		stored, err = a.store.Change(ctx, name, create)
	}
	return storedApplication(stored, auditor{a.s, p, name}.audit(ctx, "tenant.saved", name, "", err))
}

var errNameTaken = errors.New("the tenant is another application")

func storedApplication(t *registry.Tenant, err error) (Application, error) {
	if errors.Is(err, registry.ErrAliasTaken) || errors.Is(err, errNameTaken) {
		return Application{}, uidTaken()
	}
	if err != nil {
		return Application{}, err
	}
	return applicationOf(t), nil
}

func isApplicationID(id string) bool {
	rest, ok := strings.CutPrefix(id, ApplicationPrefix)
	return ok && rest != "" && len(id) <= maxName && !strings.ContainsFunc(rest, func(r rune) bool { return !isAlphanumeric(r) })
}

// apply makes a change to a tenant's settings, and checks the result.
func (a *Applications) apply(in ApplicationInput, t *registry.Tenant) error {
	previousUID := t.Application.UID
	in.UID.Apply(&t.Application.UID, "")
	in.Name.Apply(&t.Name, "")
	in.Metadata.Apply(&t.Metadata, nil)
	in.EndpointRate.Apply(&t.Application.EndpointRate, 0)
	t.Metadata = maps.Clone(t.Metadata)
	if in.Name.Given && t.Name == "" {
		return invalid("name", "is required").WithHint("give the customer's name")
	}
	if uid := t.Application.UID; in.UID.Value != nil && (uid != previousUID || uid == "") {
		if err := checkOwnName("uid", uid, ApplicationPrefix); err != nil {
			return err
		}
		if other, err := a.lookUp(uid); err == nil && other.Tenant != t.ID {
			return uidTaken()
		}
	}
	return firstError(checkRate(t.Application.EndpointRate), checkTenantInput(wire.TenantInput{Name: t.Name, Metadata: t.Metadata}))
}

// Update changes an application. Its tenant keeps its name when the uid changes.
func (a *Applications) Update(ctx context.Context, p Principal, idOrUID string, in ApplicationInput) (Application, error) {
	if err := p.mayManageTenants(); err != nil {
		return Application{}, err
	}
	before, err := a.Open(ctx, p, idOrUID)
	if err != nil {
		return Application{}, err
	}
	app, err := storedApplication(a.store.Change(ctx, before.Tenant, func(t *registry.Tenant) (*registry.Tenant, error) {
		if t == nil {
			return nil, registry.ErrNotFound
		}
		if t.Application.ID == "" {
			t.Application = registry.Application{ID: before.ID, UID: before.UID}
		}
		return t, a.apply(in, t)
	}))
	if err := before.tenant.auditor().audit(ctx, "tenant.saved", before.Tenant, "", err); err != nil {
		return Application{}, err
	}
	return app, before.Endpoints().followRate(ctx, app.EndpointRate)
}

// Delete removes an application as [Operator.DeleteTenant] does.
func (a *Applications) Delete(ctx context.Context, p Principal, idOrUID string) error {
	operator, err := a.s.Operator(p)
	if err != nil {
		return err
	}
	app, err := a.Open(ctx, p, idOrUID)
	if err == nil {
		_, err = operator.DeleteTenant(ctx, app.Tenant)
	}
	return err
}

// Ready returns nil if messages can be accepted.
func (a *Applications) Ready(ctx context.Context) error { return a.s.deps.Broker.Events.Ready(ctx) }
