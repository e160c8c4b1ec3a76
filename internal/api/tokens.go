package api

import (
	"cmp"
	"context"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"net/http"
	"slices"
	"time"

	"github.com/outrider-webhooks/outrider/envelope"
	"github.com/outrider-webhooks/outrider/internal/api/wire"
	"github.com/outrider-webhooks/outrider/internal/broker"
	"github.com/outrider-webhooks/outrider/internal/registry"
)

const (
	defaultLinkTime = 15 * time.Minute
	maxLinkTime     = 7 * 24 * time.Hour
	sessionTime     = 12 * time.Hour
	// maxLinks bounds what one tenant's token can make every hub hold in memory.
	maxLinks = 1000
	// sweepTokens is the most lapsed records that one request removes.
	sweepTokens = 100
)

func tokenView(t *registry.Token) wire.Token {
	return wire.Token{ID: t.ID, Role: wire.Role(t.Role), Tenant: t.Tenant, Description: t.Description,
		RateLimit: t.RateLimit, CreatedAt: t.CreatedAt, ExpiresAt: t.ExpiresAt}
}

func (s *Service) storeToken(ctx context.Context, secret string, t *registry.Token) error {
	t.ID, t.Hash, t.CreatedAt = broker.NewID(registry.TokenPrefix), registry.HashToken(secret), time.Now().UTC()
	return s.tokens.Put(ctx, t.Hash, t)
}

// CreateToken makes an API token. The answer holds its secret, this once.
func (o Operator) CreateToken(ctx context.Context, in wire.TokenInput) (wire.Token, error) {
	role := wire.Role(keyword(string(in.Role)))
	switch {
	case role != wire.RoleAdmin && role != wire.RolePublisher && role != wire.RoleTenant:
		return wire.Token{}, invalid("role", "%.32q is not a role; use admin, publisher or tenant", role)
	case role == wire.RoleTenant && in.Tenant == "":
		return wire.Token{}, invalid("tenant", "is required for the role tenant; name the tenant that the token is for")
	case role == wire.RoleAdmin && in.Tenant != "":
		return wire.Token{}, invalid("tenant", "an admin reaches every tenant; leave this out, or use the role tenant")
	case in.Tenant == broker.SystemTenant:
		return wire.Token{}, invalid("tenant", "%s is for admins only; use the role admin", in.Tenant)
	case in.Tenant != "" && envelope.CheckTenant(in.Tenant) != nil:
		return wire.Token{}, invalid("tenant", "is not a tenant's name; use 1 to 128 of A-Z a-z 0-9 _ . : @ -")
	}
	expires, err := expiry(in.ExpiresAt, in.ExpiresIn, time.Now())
	if err := firstError(err, checkRate(in.RateLimit), checkLine("description", in.Description, maxDescription)); err != nil {
		return wire.Token{}, err
	}
	secret, t := newSecret(), &registry.Token{Kind: registry.TokenAPI, Role: string(role), Tenant: in.Tenant,
		Description: in.Description, RateLimit: in.RateLimit, ExpiresAt: expires}
	if err := o.s.storeToken(ctx, secret, t); err != nil {
		return wire.Token{}, err
	}
	view := tokenView(t)
	view.Token = secret
	return view, nil
}

func (o Operator) apiTokens(ctx context.Context) ([]*registry.Token, error) {
	if err := o.s.deps.Registry.Sync(ctx); err != nil {
		return nil, err
	}
	all, err := o.s.tokens.List()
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
	if i < 0 { // id is not repeated, since it may be the secret itself
		return refuse(http.StatusNotFound, "", "there is no token with that id; GET /v1/tokens lists the ids, which start with %s", registry.TokenPrefix)
	}
	return o.s.tokens.Delete(ctx, all[i].Hash)
}

// PortalLink makes a link that opens the tenant's portal. baseURL is from [Service.BaseURL].
func (t Tenant) PortalLink(ctx context.Context, baseURL string, in wire.PortalLinkInput) (wire.PortalLink, error) {
	life := cmp.Or(time.Duration(in.ExpiresIn), defaultLinkTime)
	link := &registry.Token{Kind: registry.TokenLink, Role: string(wire.RoleTenant), Tenant: t.name, Salt: rand.Text(),
		ExpiresAt: earlier(time.Now().UTC().Add(life), t.by.ExpiresAt)}
	switch maker := t.by.token; {
	case t.name == broker.SystemTenant:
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

// Session is a tenant's stay in the portal.
type Session struct {
	// Secret is for the cookie. [Service.Authenticate] takes it.
	Secret string
	Principal
}

// RedeemLink exchanges the link parameter of a portal link for a session of twelve hours. A link
// works until it expires, since mail scanners and reloaded frames open it too, and always leads
// to the same session.
func (s *Service) RedeemLink(ctx context.Context, secret string) (Session, error) {
	link, err := s.liveToken(ctx, secret, registry.HashToken(secret))
	if err != nil {
		return Session{}, err
	}
	if link == nil || link.Kind != registry.TokenLink {
		return Session{}, refuse(http.StatusUnauthorized, "link", "is unknown or has expired; ask for a new link")
	}
	mac := hmac.New(sha256.New, []byte(link.Salt))
	mac.Write([]byte(secret))
	session := Session{Secret: secretPrefix + hex.EncodeToString(mac.Sum(nil))}
	if t, err := s.tokens.Get(registry.HashToken(session.Secret)); err != nil || t.Expired(time.Now()) {
		t = &registry.Token{Kind: registry.TokenSession, Role: link.Role, Tenant: link.Tenant, Parent: link.Parent,
			RateLimit: link.RateLimit, ExpiresAt: time.Now().UTC().Add(sessionTime)}
		if maker, err := s.tokens.Get(link.Parent); err == nil {
			t.ExpiresAt = earlier(t.ExpiresAt, maker.ExpiresAt)
		}
		if err := s.storeToken(ctx, session.Secret, t); err != nil {
			return Session{}, err
		}
	}
	session.Principal, err = s.Authenticate(ctx, session.Secret)
	return session, err
}

// EndSession signs a portal session out. It does nothing to an API token.
func (s *Service) EndSession(ctx context.Context, p Principal) error {
	if p.token == nil || p.token.Kind != registry.TokenSession {
		return nil
	}
	if err := s.tokens.Delete(ctx, p.token.Hash); !errors.Is(err, registry.ErrNotFound) {
		return err
	}
	return nil
}
