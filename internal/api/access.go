package api

import (
	"errors"
	"net/http"

	"github.com/outrider-webhooks/outrider/envelope"
	"github.com/outrider-webhooks/outrider/internal/api/wire"
	"github.com/outrider-webhooks/outrider/internal/model"
)

func forbidden(format string, args ...any) *wire.Problem {
	return refuse(http.StatusForbidden, "", format, args...)
}

// Tenant is one tenant's endpoints and history, opened for a principal that may manage them.
type Tenant struct {
	s    *Service
	by   Principal
	name string
}

// Tenant opens a tenant for an admin, or for that tenant's own token.
func (s *Service) Tenant(p Principal, name string) (Tenant, error) {
	if p.Role != wire.RoleAdmin && (p.Role != wire.RoleTenant || p.Tenant != name || name == model.SystemTenant) {
		return Tenant{}, forbidden("this %s token does not reach tenant %.128q; use that tenant's token or an admin token", p.Role, name)
	}
	return Tenant{s, p, name}, envelope.CheckTenant(name)
}

// Name is the tenant's name.
func (t Tenant) Name() string { return t.name }

// Operator is what only admins may see and do.
type Operator struct{ s *Service }

// Operator opens the operator's side for an admin.
func (s *Service) Operator(p Principal) (Operator, error) {
	if p.Role != wire.RoleAdmin {
		return Operator{}, forbidden("a %s token does not reach the operator's settings; use an admin token", p.Role)
	}
	return Operator{s}, nil
}

// mayPublish keeps tenants out: they are the subscribers, and must not get events of their own
// making signed.
func (p Principal) mayPublish(tenant string) error {
	switch {
	case p.Role != wire.RoleAdmin && p.Role != wire.RolePublisher:
		return forbidden("a %s token cannot post events; use a publisher or admin token", p.Role)
	case p.Tenant != "" && p.Tenant != tenant:
		return forbidden("this token posts events for tenant %q only; use another token", p.Tenant)
	case tenant == model.SystemTenant:
		return refuse(http.StatusForbidden, "tenant", "%s holds Outrider's own alerts; post to another tenant", tenant)
	}
	return envelope.CheckTenant(tenant)
}

// Reaches reports whether a request carries a token that may manage a tenant. A missing or wrong
// token is no error.
func (s *Service) Reaches(r *http.Request, tenant string) (bool, error) {
	p, err := s.authenticateRequest(r)
	if problem := (*wire.Problem)(nil); errors.As(err, &problem) && problem.Status == http.StatusUnauthorized {
		return false, nil
	} else if err != nil {
		return false, err
	}
	_, refusal := s.Tenant(p, tenant)
	return refusal == nil, nil
}
