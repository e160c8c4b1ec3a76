package service

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/outrider-webhooks/outrider/envelope"
	"github.com/outrider-webhooks/outrider/internal/api/wire"
	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/registry"
)

var roles = []wire.Role{wire.RoleAdmin, wire.RoleApp, wire.RoleViewer, wire.RolePublisher, wire.RoleTenant, wire.RolePoller}

func tokenView(t *registry.Token) wire.Token {
	return wire.Token{ID: t.ID, Role: wire.Role(t.Role), Tenant: t.Tenant, EndpointID: t.Endpoint, Description: t.Description,
		RateLimit: t.RateLimit, CreatedAt: t.CreatedAt, ExpiresAt: t.ExpiresAt}
}

func (a *Auth) storeToken(ctx context.Context, secret string, t *registry.Token) error {
	t.ID = model.NewID(registry.TokenPrefix)
	t.Hash = registry.HashToken(secret)
	t.CreatedAt = time.Now().UTC()
	return a.tokens.Put(ctx, t.Hash, t)
}

// CreateToken makes an API token. The result holds its secret, which cannot be read again.
func (o Operator) CreateToken(ctx context.Context, in wire.TokenInput) (wire.Token, error) {
	if err := o.by.mayOperate(); err != nil {
		return wire.Token{}, err
	}
	role := wire.Role(keyword(string(in.Role)))
	if role == wire.RoleTenant && in.EndpointID != "" {
		role = wire.RolePoller
	}
	switch {
	case !slices.Contains(roles, role):
		return wire.Token{}, invalid("role", "%.32q is not a role", role).WithHint("use admin, app, viewer, publisher, tenant or poller")
	case (role == wire.RolePoller) != (in.EndpointID != ""):
		return wire.Token{}, invalid("endpoint_id", "is for the role poller, which needs it").WithHint("give both, or neither")
	case (role == wire.RoleTenant || role == wire.RolePoller) && in.Tenant == "":
		return wire.Token{}, invalid("tenant", "is required for the role %s", role).WithHint("name the tenant that the token is for")
	case (role == wire.RoleAdmin || role == wire.RoleApp) && in.Tenant != "":
		return wire.Token{}, invalid("tenant", "an %s reaches every tenant", role).WithHint("leave this out, or use the role tenant")
	case in.Tenant == model.SystemTenant:
		return wire.Token{}, invalid("tenant", "%s is for admins only", in.Tenant).WithHint("use the role admin")
	case in.Tenant != "" && envelope.CheckTenant(in.Tenant) != nil:
		return wire.Token{}, invalid("tenant", "is not a tenant's name").WithHint("use 1 to 128 of A-Z a-z 0-9 _ . : @ -")
	}
	expires, err := expiry(in.ExpiresAt, in.ExpiresIn, time.Now())
	if err := firstError(err, checkRate(in.RateLimit), checkLine("description", in.Description, maxDescription)); err != nil {
		return wire.Token{}, err
	}
	t := &registry.Token{Role: string(role), Tenant: in.Tenant, Description: in.Description, RateLimit: in.RateLimit, ExpiresAt: expires}
	if role == wire.RolePoller {
		ep, err := Poller{endpoints: Endpoints{auditor{o.s, o.by, in.Tenant}}, id: in.EndpointID}.find(ctx)
		if err != nil {
			return wire.Token{}, err
		}
		t.Endpoint = ep.ID
	}
	view, err := o.s.Auth.issue(ctx, t)
	return view, o.audit(ctx, "token.created", t.ID, describeToken(t), err)
}

// issue stores an API token under a new secret, which the result holds.
func (a *Auth) issue(ctx context.Context, t *registry.Token) (wire.Token, error) {
	secret := newSecret()
	t.Kind = registry.TokenAPI
	if err := a.storeToken(ctx, secret, t); err != nil {
		return wire.Token{}, err
	}
	view := tokenView(t)
	view.Token = secret
	return view, nil
}

// revokeAll removes the tokens, links and sessions that match.
func (a *Auth) revokeAll(ctx context.Context, match func(*registry.Token) bool) error {
	all, err := a.tokens.List()
	if err != nil {
		return err
	}
	for _, t := range all {
		if !match(t) {
			continue
		}
		if err := a.tokens.Delete(ctx, t.Hash); err != nil && !errors.Is(err, registry.ErrNotFound) {
			return err
		}
	}
	return nil
}

func (o Operator) apiTokens(ctx context.Context) ([]*registry.Token, error) {
	if err := o.by.mayOperate(); err != nil {
		return nil, err
	}
	if err := o.s.deps.Registry.Sync(ctx); err != nil {
		return nil, err
	}
	all, err := o.s.Auth.tokens.List()
	return slices.DeleteFunc(all, func(t *registry.Token) bool { return t.Kind != registry.TokenAPI }), err
}

// Tokens lists the API tokens, expired ones too.
func (o Operator) Tokens(ctx context.Context, page wire.Page) (wire.List[wire.Token], error) {
	all, err := o.apiTokens(ctx)
	if err != nil {
		return wire.List[wire.Token]{}, err
	}
	tokens, next, err := paginate(all, page, func(t *registry.Token) string { return t.ID })
	return wire.List[wire.Token]{Items: each(tokens, tokenView), NextCursor: next}, err
}

// RevokeToken ends a token, and the portal links and sessions that it made.
func (o Operator) RevokeToken(ctx context.Context, id string) error {
	all, err := o.apiTokens(ctx)
	if err != nil {
		return err
	}
	i := slices.IndexFunc(all, func(t *registry.Token) bool { return t.ID == id })
	if i < 0 {
		// The message leaves id out, because the caller may have passed the secret by mistake.
		return Errorf(NotFound, "", "there is no token with that id").see(TokenResource, "")
	}
	return o.audit(ctx, "token.revoked", id, describeToken(all[i]), o.s.Auth.tokens.Delete(ctx, all[i].Hash))
}

func describeToken(t *registry.Token) string {
	if t.Tenant == "" {
		return "role " + t.Role
	}
	return "role " + t.Role + ", for " + t.Tenant
}
