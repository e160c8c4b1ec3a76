package api

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"time"

	"github.com/outrider-webhooks/outrider/internal/api/wire"
	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/registry"
)

const (
	defaultLinkTime = 15 * time.Minute
	maxLinkTime     = 7 * 24 * time.Hour
	// maxLinks bounds what one tenant's token can make every hub hold in memory.
	maxLinks = 1000
	// sweepTokens is the most lapsed records that one request removes.
	sweepTokens = 100
)

// PortalLink makes a link that opens the tenant's portal. baseURL is from [Service.BaseURL].
func (t Tenant) PortalLink(ctx context.Context, baseURL string, in wire.PortalLinkInput) (wire.PortalLink, error) {
	life := cmp.Or(time.Duration(in.ExpiresIn), defaultLinkTime)
	link := &registry.Token{Kind: registry.TokenLink, Role: string(wire.RoleTenant), Tenant: t.name, Salt: rand.Text(),
		ExpiresAt: earlier(time.Now().UTC().Add(life), t.by.ExpiresAt)}
	switch maker := t.by.token; {
	case t.name == model.SystemTenant:
		return wire.PortalLink{}, forbidden("%s is for admins only; open the portal with an admin token", t.name)
	case life > maxLinkTime:
		return wire.PortalLink{}, invalid("expires_in", "is too long; use at most 7d")
	case maker == nil:
	case maker.Kind != registry.TokenAPI:
		return wire.PortalLink{}, forbidden("a portal session cannot extend itself; ask for a new link")
	default:
		link.Parent, link.RateLimit = maker.Hash, maker.RateLimit
	}
	if err := t.tidyLinks(ctx); err != nil {
		return wire.PortalLink{}, err
	}
	secret := newSecret()
	if err := t.s.storeToken(ctx, secret, link); err != nil {
		return wire.PortalLink{}, err
	}
	return wire.PortalLink{URL: baseURL + "/portal/enter?link=" + secret, ExpiresAt: link.ExpiresAt}, nil
}

// earlier returns t, or a bound that is set and before it.
func earlier(t, bound time.Time) time.Time {
	if !bound.IsZero() && bound.Before(t) {
		return bound
	}
	return t
}

// tidyLinks removes lapsed links and sessions, and refuses a tenant's token that has made too many.
func (t Tenant) tidyLinks(ctx context.Context) error {
	now := time.Now()
	sweep := t.s.swept.Swap(now.Unix()) != now.Unix()
	if !sweep && t.by.Role == wire.RoleAdmin {
		return nil
	}
	all, err := t.s.tokens.List()
	if err != nil {
		return err
	}
	removed, live := 0, 0
	for _, token := range all {
		switch {
		case token.Kind == registry.TokenAPI:
		case token.Expired(now) && sweep && removed < sweepTokens:
			if err := t.s.tokens.Delete(ctx, token.Hash); err != nil && !errors.Is(err, registry.ErrNotFound) {
				return err
			}
			removed++
		case token.Kind == registry.TokenLink && token.Tenant == t.name && !token.Expired(now):
			live++
		}
	}
	if live >= maxLinks && t.by.Role != wire.RoleAdmin {
		return conflict("the tenant has %d live portal links, which is the limit; use one of them, or wait for some to expire", maxLinks)
	}
	return nil
}
