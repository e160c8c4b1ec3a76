package service

import (
	"github.com/outrider-webhooks/outrider/envelope"
	"github.com/outrider-webhooks/outrider/internal/api/wire"
	"github.com/outrider-webhooks/outrider/internal/model"
)

// Tenant is a principal's permission to manage one tenant. It gives a handle for each job.
type Tenant struct {
	s    *Service
	by   Principal
	name string
}

// Tenant opens a tenant for a principal that reaches it. An API must call [Principal.MayWrite] before
// any operation that is more than a read.
func (s *Service) Tenant(p Principal, name string) (Tenant, error) {
	if err := p.mayReach(name); err != nil {
		return Tenant{}, err
	}
	return Tenant{s: s, by: p, name: name}, nil
}

// Name is the tenant's name.
func (t Tenant) Name() string { return t.name }

// Endpoints manages the tenant's endpoints and their keys.
func (t Tenant) Endpoints() Endpoints { return Endpoints{t.auditor()} }

// History reads what happened to the tenant's events.
func (t Tenant) History() History {
	return t.s.history(t.name)
}

// history reads one tenant's events, or with "" those of all.
func (s *Service) history(tenant string) History {
	deps := &s.deps
	return History{index: deps.History, events: deps.Broker.Events, dead: deps.Broker.Dead, registry: deps.Registry, tenant: tenant}
}

func (t Tenant) auditor() auditor { return auditor{s: t.s, by: t.by, tenant: t.name} }

// Replays sends the tenant's deliveries again, or gives them up.
func (t Tenant) Replays() Replays {
	return Replays{s: t.s, endpoints: t.Endpoints(), history: t.History(), tenant: t.name}
}

// Topics manages the tenant's WebSub topics.
func (t Tenant) Topics() Topics { return Topics{t.auditor()} }

// Operator is what reaches across tenants. Each operation checks which of the operators' roles may use it.
type Operator struct{ auditor }

// Operator opens the operator's side for an admin, an app, or a viewer of all tenants.
func (s *Service) Operator(p Principal) (Operator, error) {
	if !p.reachesAll() {
		return Operator{}, forbidden("a %s token does not reach the operator's settings", p.Role).WithHint("use an admin token")
	}
	return Operator{auditor{s: s, by: p}}, nil
}

func (p Principal) reachesAll() bool {
	return p.Tenant == "" && (p.Role == wire.RoleAdmin || p.Role == wire.RoleApp || p.Role == wire.RoleViewer)
}

// ReadOnly reports whether the principal may change nothing.
func (p Principal) ReadOnly() bool { return p.Role == wire.RoleViewer }

// MayWrite refuses a principal that may only read.
func (p Principal) MayWrite() error {
	if p.ReadOnly() {
		return forbidden("this access is read-only, so nothing was changed")
	}
	return nil
}

// mayReach says whether a principal may read a tenant, and change it unless it is read-only.
func (p Principal) mayReach(tenant string) error {
	own := (p.Role == wire.RoleTenant || p.Role == wire.RoleViewer) && p.Tenant == tenant
	reaches := own || p.reachesAll()
	if !reaches || tenant == model.SystemTenant && p.mayInspect() != nil {
		return forbidden("this %s token does not reach tenant %.128q", p.Role, tenant).
			WithHint("use that tenant's token or an admin token")
	}
	return envelope.CheckTenant(tenant)
}

// mayManageTenants is for creating, listing and deleting them.
func (p Principal) mayManageTenants() error {
	if !p.reachesAll() {
		return forbidden("a %s token reaches one tenant at most", p.Role).WithHint("use an admin or app token")
	}
	return nil
}

// mayInspect is for reading the state of the whole installation.
func (p Principal) mayInspect() error {
	if p.Role == wire.RoleViewer && p.Tenant == "" {
		return nil
	}
	return p.mayOperate()
}

// mayOperate is for tokens, and for changing what is no tenant's.
func (p Principal) mayOperate() error {
	if p.Role != wire.RoleAdmin {
		return forbidden("a %s token does not reach the operator's settings", p.Role).WithHint("use an admin token")
	}
	return nil
}

// mayPublish refuses a tenant's token. Tenants are the subscribers, and one that could publish
// could have Outrider sign events that it made up.
func (p Principal) mayPublish(tenant string) error {
	switch {
	case p.Role != wire.RoleAdmin && p.Role != wire.RoleApp && p.Role != wire.RolePublisher:
		return forbidden("a %s token cannot post events", p.Role).WithHint("use a publisher or admin token")
	case p.Tenant != "" && p.Tenant != tenant:
		return forbidden("this token posts events for tenant %q only", p.Tenant).WithHint("use another token")
	case tenant == model.SystemTenant:
		return Errorf(Forbidden, "tenant", "%s holds Outrider's own alerts", tenant).WithHint("post to another tenant")
	}
	return envelope.CheckTenant(tenant)
}
