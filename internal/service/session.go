package service

import (
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"time"

	"github.com/outrider-webhooks/outrider/internal/api/wire"
	"github.com/outrider-webhooks/outrider/internal/registry"
)

const sessionTime = 12 * time.Hour

// Session is a tenant's or an operator's sign-in to the portal.
type Session struct {
	// Secret is for the cookie. [Auth.Authenticate] takes it.
	Secret string
	Principal
}

// SignIn exchanges an admin's or a viewer's token for a session of twelve hours, so that no cookie holds the
// token. The session ends with the token.
func (a *Auth) SignIn(ctx context.Context, token string) (Session, error) {
	p, err := a.Authenticate(ctx, token)
	if err != nil {
		return Session{}, err
	}
	if err := p.mayInspect(); err != nil {
		return Session{}, err
	}
	session := Session{Secret: newSecret()}
	t := &registry.Token{Kind: registry.TokenSession, Role: string(p.Role), ExpiresAt: earlier(time.Now().UTC().Add(sessionTime), p.ExpiresAt)}
	switch maker := p.token; {
	case maker == nil:
		t.Salt = a.adminProof(session.Secret)
	case maker.Kind != registry.TokenAPI:
		return Session{}, forbidden("a portal session cannot extend itself").WithHint("use an admin token")
	default:
		t.Parent = maker.Hash
		t.RateLimit = maker.RateLimit
	}
	if err := a.tidyLinks(ctx, p, ""); err != nil {
		return Session{}, err
	}
	if err := a.storeToken(ctx, session.Secret, t); err != nil {
		return Session{}, err
	}
	session.Principal, err = a.Authenticate(ctx, session.Secret)
	return session, err
}

// adminProof is stored with a session to tie it to the configured admin token. It is an HMAC keyed
// by the session's secret, which is never stored, so it cannot be used to test guesses of the token.
func (a *Auth) adminProof(secret string) string {
	mac := hmac.New(sha256.New, []byte(secret))
	mac.Write([]byte(a.adminHash))
	return hex.EncodeToString(mac.Sum(nil))
}

// outlivedAdminToken reports whether t is a session of an admin token that has been replaced.
func (a *Auth) outlivedAdminToken(t *registry.Token, secret string) bool {
	return t.Kind == registry.TokenSession && t.Role == string(wire.RoleAdmin) && t.Parent == "" && t.Salt != a.adminProof(secret)
}

// RedeemLink exchanges the link parameter of a portal link for a session of twelve hours. A link
// works until it expires, since mail scanners and reloaded frames open it too, and always leads
// to the same session.
func (a *Auth) RedeemLink(ctx context.Context, secret string) (Session, error) {
	link, err := a.liveToken(ctx, secret, registry.HashToken(secret))
	if err != nil {
		return Session{}, err
	}
	if link == nil || link.Kind != registry.TokenLink {
		return Session{}, Errorf(Unauthenticated, "link", "is unknown or has expired").WithHint("ask for a new link")
	}
	mac := hmac.New(sha256.New, []byte(link.Salt))
	mac.Write([]byte(secret))
	session := Session{Secret: secretPrefix + hex.EncodeToString(mac.Sum(nil))}
	if t, err := a.tokens.Get(registry.HashToken(session.Secret)); err != nil || t.Expired(time.Now()) {
		t = &registry.Token{Kind: registry.TokenSession, Role: link.Role, Tenant: link.Tenant, Parent: link.Parent,
			Theme: link.Theme, ReturnURL: link.ReturnURL, User: link.User, RateLimit: link.RateLimit, ExpiresAt: time.Now().UTC().Add(sessionTime)}
		if maker, err := a.tokens.Get(link.Parent); err == nil {
			t.ExpiresAt = earlier(t.ExpiresAt, maker.ExpiresAt)
		}
		if err := a.storeToken(ctx, session.Secret, t); err != nil {
			return Session{}, err
		}
	}
	session.Principal, err = a.Authenticate(ctx, session.Secret)
	return session, err
}

// EndSession signs a portal session out. It does nothing to an API token.
func (a *Auth) EndSession(ctx context.Context, p Principal) error {
	if p.token == nil || p.token.Kind != registry.TokenSession {
		return nil
	}
	if err := a.tokens.Delete(ctx, p.token.Hash); !errors.Is(err, registry.ErrNotFound) {
		return err
	}
	return nil
}
