package service

import (
	"context"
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
func (a App) PortalAccess(ctx context.Context, life time.Duration, readOnly bool) (PortalAccess, error) {
	link, err := a.tenant.PortalLink(ctx, wire.PortalLinkInput{ExpiresIn: wire.Duration(life), ReadOnly: readOnly})
	if err != nil {
		return PortalAccess{}, err
	}
	session := &registry.Token{Kind: registry.TokenSession, Role: string(portalRole(readOnly)), Tenant: a.Tenant, ExpiresAt: link.ExpiresAt}
	if maker := a.tenant.by.token; maker != nil {
		session.Parent = maker.Hash
		session.RateLimit = maker.RateLimit
	}
	access := PortalAccess{Link: link, Token: newSecret()}
	return access, a.tenant.s.Auth.storeToken(ctx, access.Token, session)
}

// EndPortalAccess ends every portal link and session of the application. Its own token may not.
func (a App) EndPortalAccess(ctx context.Context) error {
	if err := a.tenant.by.mayManageTenants(); err != nil {
		return err
	}
	return a.tenant.s.Auth.revokeAll(ctx, func(t *registry.Token) bool { return t.Kind != registry.TokenAPI && t.Tenant == a.Tenant })
}

// Logout ends the token of a portal access or a portal session. It refuses any other, which would
// go on working.
func (a *Auth) Logout(ctx context.Context, p Principal) error {
	if p.token == nil || p.token.Kind != registry.TokenSession {
		return forbidden("only the token of a portal access can be logged out").WithHint("revoke an API token through /v1/tokens")
	}
	return a.EndSession(ctx, p)
}
