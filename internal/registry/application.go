package registry

import (
	"context"
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/stream"
)

// Application is what the Svix API keeps of a tenant beyond its name and metadata.
type Application struct {
	// ID and UID are aliases of the tenant. UID may be empty.
	ID  string `json:"id"`
	UID string `json:"uid,omitempty"`
	// EndpointRate is the rate limit of the endpoints that are given none.
	EndpointRate float64 `json:"endpoint_rate,omitempty"`
}

// ErrAliasTaken reports that an application's id or uid already names another tenant.
var ErrAliasTaken = errors.New("another application has that id or uid")

// aliasKind names the records that lead from an application's id or uid to its tenant. They are
// written in one batch with the tenant's settings, which keeps them unique across hubs.
const aliasKind = "alias"

// Applications finds and stores tenants by the ids and uids of the Svix API.
type Applications struct {
	r       *Registry
	aliases *Collection[string]
}

// NewApplications returns the applications of a registry.
func NewApplications(r *Registry) *Applications {
	return &Applications{r: r, aliases: NewCollection[string](r, aliasKind)}
}

// ByAlias returns the settings of the tenant that has an id or uid, or ErrNotFound.
func (a *Applications) ByAlias(alias string) (*Tenant, error) {
	tenant, err := a.aliases.Get(alias)
	if err != nil {
		return nil, err
	}
	return a.r.Tenants().Get(*tenant)
}

// ByTenant returns a tenant's settings. For a tenant that has endpoints and no stored settings it
// returns the defaults, and for one that has neither, ErrNotFound.
func (a *Applications) ByTenant(name string) (*Tenant, error) {
	stored, err := a.r.Tenants().Get(name)
	if !errors.Is(err, ErrNotFound) {
		return stored, err
	}
	a.r.mu.RLock()
	defer a.r.mu.RUnlock()
	t := a.r.tenants[name]
	if t == nil {
		return nil, ErrNotFound
	}
	created := t.endpoints[0].CreatedAt
	return &Tenant{ID: name, CreatedAt: created, UpdatedAt: created}, nil
}

// List returns every tenant that ByTenant knows, in no order.
func (a *Applications) List() ([]*Tenant, error) {
	all, err := a.r.Tenants().List()
	if err != nil {
		return nil, err
	}
	a.r.mu.RLock()
	names := maps.Clone(a.r.tenants)
	a.r.mu.RUnlock()
	for _, t := range all {
		delete(names, t.ID)
	}
	for name := range names {
		t, err := a.ByTenant(name)
		if errors.Is(err, ErrNotFound) {
			continue
		}
		if err != nil {
			return nil, err
		}
		all = append(all, t)
	}
	return all, nil
}

// Change stores what change makes of a tenant's settings, together with its aliases. change is given
// a shallow copy of what ByTenant returns, or nil. It returns nil to delete the settings, and may be
// called more than once.
func (a *Applications) Change(ctx context.Context, name string, change func(*Tenant) (*Tenant, error)) (*Tenant, error) {
	var changed *Tenant
	err := a.r.retry(ctx, func() error {
		record, err := a.r.table.Get(ctx, recordKey(a.r.Tenants().kind, name))
		if err != nil {
			return err
		}
		// The view must show this revision of the record before it is read from there.
		if err := a.r.reach(ctx, record.Revision); err != nil {
			return err
		}
		var current *Tenant
		var before Application
		switch shared, err := a.ByTenant(name); {
		case err == nil:
			current = new(*shared)
			before = shared.Application
		case !errors.Is(err, ErrNotFound):
			return err
		}
		changed, err = change(current)
		if err != nil {
			return err
		}
		return a.write(ctx, record, name, before, changed)
	})
	return changed, err
}

// write replaces a tenant's record, or deletes it if t is nil, and moves its aliases.
func (a *Applications) write(ctx context.Context, record stream.Entry, name string, before Application, t *Tenant) error {
	var after Application
	record.Value = nil
	if t != nil {
		after = t.Application
		t.UpdatedAt = time.Now().UTC()
		value, err := model.Marshal(t)
		if err != nil {
			return err
		}
		record.Value = value
	}
	held := []string{before.ID, before.UID}
	wanted := []string{after.ID, after.UID}
	entries := []stream.Entry{record}
	for _, alias := range slices.Concat(held, wanted) {
		if alias == "" || slices.Contains(held, alias) == slices.Contains(wanted, alias) {
			continue
		}
		e, err := a.r.table.Get(ctx, recordKey(aliasKind, alias))
		if err != nil {
			return err
		}
		switch {
		case slices.Contains(held, alias):
			e.Value = nil
		case len(e.Value) > 0:
			return ErrAliasTaken
		default:
			e.Value, err = model.Marshal(name)
			if err != nil {
				return err
			}
		}
		entries = append(entries, e)
	}
	_, err := a.r.swap(ctx, entries...)
	return err
}
