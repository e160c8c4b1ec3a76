package service

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"net/url"
	"slices"
	"strings"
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
	// sweepTokens is the most expired records that one request removes.
	sweepTokens = 100
	// leadBackTime is how long an expired link is kept for its return URL.
	leadBackTime = time.Hour
)

// Link opens a tenant's portal until it expires.
type Link struct {
	// Secret is what [Auth.RedeemLink] takes.
	Secret    string
	ExpiresAt time.Time
}

// PortalLink makes a link that opens the tenant's portal.
func (t Tenant) PortalLink(ctx context.Context, in wire.PortalLinkInput) (Link, error) {
	life := cmp.Or(time.Duration(in.ExpiresIn), defaultLinkTime)
	link := &registry.Token{Kind: registry.TokenLink, Role: string(portalRole(in.ReadOnly)), Tenant: t.name, Salt: rand.Text(),
		Theme: keyword(in.Theme), ReturnURL: strings.TrimSpace(in.ReturnURL), User: in.User,
		ExpiresAt: earlier(time.Now().UTC().Add(life), t.by.ExpiresAt)}
	if err := checkLink(link); err != nil {
		return Link{}, err
	}
	switch maker := t.by.token; {
	case t.name == model.SystemTenant:
		return Link{}, forbidden("%s is for admins only", t.name).WithHint("open the portal with an admin token")
	case life > maxLinkTime:
		return Link{}, invalid("expires_in", "is too long").WithHint("use at most 7d")
	case maker == nil:
	case maker.Kind != registry.TokenAPI:
		return Link{}, forbidden("a portal session cannot extend itself").WithHint("ask for a new link")
	default:
		link.Parent = maker.Hash
		link.RateLimit = maker.RateLimit
	}
	if err := t.s.Auth.tidyLinks(ctx, t.by, t.name); err != nil {
		return Link{}, err
	}
	secret := newSecret()
	if err := t.s.Auth.storeToken(ctx, secret, link); err != nil {
		return Link{}, err
	}
	return Link{Secret: secret, ExpiresAt: link.ExpiresAt}, nil
}

func portalRole(readOnly bool) wire.Role {
	if readOnly {
		return wire.RoleViewer
	}
	return wire.RoleTenant
}

func checkLink(link *registry.Token) error {
	const maxReturnURL = 2048 // it has to fit in a cookie
	switch {
	case !slices.Contains([]string{"", "auto", "light", "dark"}, link.Theme):
		return invalid("theme", "%.32q is not a theme", link.Theme).WithHint("use light, dark or auto")
	case link.ReturnURL != "" && !IsPageURL(link.ReturnURL):
		return invalid("return_url", "is not the address of a page").WithHint("write it like https://app.example.com/settings")
	}
	return firstError(checkLine("return_url", link.ReturnURL, maxReturnURL), checkLine("user", link.User, maxName))
}

// IsPageURL reports whether a browser may be led to an address.
func IsPageURL(raw string) bool {
	u, err := url.Parse(raw)
	return err == nil && (u.Scheme == "https" || u.Scheme == "http") && u.Hostname() != "" && u.User == nil
}

// ExpiredLink returns what a link that no longer works asked of the portal, for a while after its end.
func (a *Auth) ExpiredLink(secret string) Presentation {
	link, err := a.tokens.Get(registry.HashToken(secret))
	if err != nil || link.Kind != registry.TokenLink {
		return Presentation{}
	}
	return Principal{token: link}.Presentation()
}

// earlier returns the earlier of t and bound. A zero bound means that there is none.
func earlier(t, bound time.Time) time.Time {
	if !bound.IsZero() && bound.Before(t) {
		return bound
	}
	return t
}

// tidyLinks removes expired links and sessions, and refuses a tenant's token that has made too many.
func (a *Auth) tidyLinks(ctx context.Context, by Principal, tenant string) error {
	now := time.Now()
	sweep := a.lastSweep.Swap(now.Unix()) != now.Unix()
	if !sweep && by.reachesAll() {
		return nil
	}
	all, err := a.tokens.List()
	if err != nil {
		return err
	}
	removed := 0
	live := 0
	for _, token := range all {
		switch {
		case token.Kind == registry.TokenAPI:
		case token.Expired(now) && token.ReturnURL != "" && token.Kind == registry.TokenLink && !token.Expired(now.Add(-leadBackTime)):
		case token.Expired(now) && sweep && removed < sweepTokens:
			if err := a.tokens.Delete(ctx, token.Hash); err != nil && !errors.Is(err, registry.ErrNotFound) {
				return err
			}
			removed++
		case token.Kind == registry.TokenLink && token.Tenant == tenant && !token.Expired(now):
			live++
		}
	}
	if live >= maxLinks && !by.reachesAll() {
		return conflict("the tenant has %d live portal links, which is the limit", maxLinks).
			WithHint("use one of them, or wait for some to expire")
	}
	return nil
}
