package service

import (
	"context"
	"errors"
	"time"

	"github.com/outrider-webhooks/outrider/internal/api/wire"
	"github.com/outrider-webhooks/outrider/internal/registry"
)

// PortalAccess lets an application's owner in.
type PortalAccess struct {
	Link Link
	// Token is a bearer token for the tenant. It expires with the link, and [Auth.EndSession] ends it.
	Token string
}

// PortalAccess makes a link to the application's portal, and a token for its part of the API.
func (a App) PortalAccess(ctx context.Context, life time.Duration) (PortalAccess, error) {
	link, err := a.tenant.PortalLink(ctx, wire.PortalLinkInput{ExpiresIn: wire.Duration(life)})
	if err != nil {
		return PortalAccess{}, err
	}
	session := &registry.Token{Kind: registry.TokenSession, Role: string(wire.RoleTenant), Tenant: a.Tenant, ExpiresAt: link.ExpiresAt}
	if maker := a.tenant.by.token; maker != nil {
		session.Parent = maker.Hash
		session.RateLimit = maker.RateLimit
	}
	access := PortalAccess{Link: link, Token: newSecret()}
	return access, a.tenant.s.Auth.storeToken(ctx, access.Token, session)
}

// EndPortalAccess ends every portal link and session of the application. Only an admin may.
func (a App) EndPortalAccess(ctx context.Context) error {
	if err := a.tenant.by.mayOperate(); err != nil {
		return err
	}
	tokens := a.tenant.s.Auth.tokens
	all, err := tokens.List()
	if err != nil {
		return err
	}
	for _, t := range all {
		if t.Kind == registry.TokenAPI || t.Tenant != a.Tenant {
			continue
		}
		if err := tokens.Delete(ctx, t.Hash); err != nil && !errors.Is(err, registry.ErrNotFound) {
			return err
		}
	}
	return nil
}

// Logout ends the token of a portal access or a portal session. It refuses any other, which would
// go on working.
func (a *Auth) Logout(ctx context.Context, p Principal) error {
	if p.token == nil || p.token.Kind != registry.TokenSession {
		return forbidden("only the token of a portal access can be logged out").WithHint("revoke an API token through /v1/tokens")
	}
	return a.EndSession(ctx, p)
}
