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

// Tenant opens a tenant for an admin, or for that tenant's own token.
func (s *Service) Tenant(p Principal, name string) (Tenant, error) {
	if err := p.mayManage(name); err != nil {
		return Tenant{}, err
	}
	return Tenant{s: s, by: p, name: name}, nil
}

// Name is the tenant's name.
func (t Tenant) Name() string { return t.name }

// Endpoints manages the tenant's endpoints and their keys.
func (t Tenant) Endpoints() Endpoints { return Endpoints{s: t.s, by: t.by, tenant: t.name} }

// History reads what happened to the tenant's events.
func (t Tenant) History() History {
	deps := &t.s.deps
	return History{index: deps.History, events: deps.Broker.Events, dead: deps.Broker.Dead, registry: deps.Registry, tenant: t.name}
}

// Replays sends the tenant's deliveries again, or gives them up.
func (t Tenant) Replays() Replays {
	return Replays{s: t.s, endpoints: t.Endpoints(), history: t.History(), tenant: t.name}
}

// Topics manages the tenant's WebSub topics.
func (t Tenant) Topics() Topics { return Topics{s: t.s, tenant: t.name} }

// Operator is what only admins may see and do.
type Operator struct{ s *Service }

// Operator opens the operator's side for an admin.
func (s *Service) Operator(p Principal) (Operator, error) {
	if err := p.mayOperate(); err != nil {
		return Operator{}, err
	}
	return Operator{s}, nil
}

func (p Principal) mayManage(tenant string) error {
	own := p.Role == wire.RoleTenant && p.Tenant == tenant && tenant != model.SystemTenant
	if p.Role != wire.RoleAdmin && !own {
		return forbidden("this %s token does not reach tenant %.128q", p.Role, tenant).
			WithHint("use that tenant's token or an admin token")
	}
	return envelope.CheckTenant(tenant)
}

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
	case p.Role != wire.RoleAdmin && p.Role != wire.RolePublisher:
		return forbidden("a %s token cannot post events", p.Role).WithHint("use a publisher or admin token")
	case p.Tenant != "" && p.Tenant != tenant:
		return forbidden("this token posts events for tenant %q only", p.Tenant).WithHint("use another token")
	case tenant == model.SystemTenant:
		return Errorf(Forbidden, "tenant", "%s holds Outrider's own alerts", tenant).WithHint("post to another tenant")
	}
	return envelope.CheckTenant(tenant)
}
