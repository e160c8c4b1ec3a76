package service

import (
	"cmp"
	"context"
	"crypto/rand"
	"crypto/subtle"
	"encoding/hex"
	"errors"
	"math"
	"strings"
	"sync/atomic"
	"time"

	"github.com/outrider-webhooks/outrider/internal/api/wire"
	"github.com/outrider-webhooks/outrider/internal/registry"
)

// Principal is who is asking. The zero value may do nothing.
type Principal struct {
	Role wire.Role
	// Tenant is the one tenant that the token reaches. It is empty for an admin, and for a
	// publisher that reaches all.
	Tenant string
	// ExpiresAt is zero for a token that does not expire.
	ExpiresAt time.Time

	token *registry.Token // nil for the admin token of the Config
}

const (
	secretPrefix = "otr_"
	secretBytes  = 32
)

func newSecret() string {
	var raw [secretBytes]byte
	rand.Read(raw[:])
	return secretPrefix + hex.EncodeToString(raw[:])
}

// Auth checks tokens, and makes and ends the portal's links and sessions.
type Auth struct {
	registry  *registry.Registry
	tokens    *registry.Collection[registry.Token]
	adminHash string
	rateLimit float64 // for a token that has no limit of its own

	limiters  limiters
	catchUp   sharedSync
	lastSweep atomic.Int64 // when expired links and sessions were last removed, in Unix seconds
}

func newAuth(reg *registry.Registry, adminToken string, rateLimit float64) *Auth {
	return &Auth{registry: reg, tokens: registry.Tokens(reg), adminHash: registry.HashToken(adminToken), rateLimit: rateLimit}
}

// Authenticate returns the principal of a token or a portal session, and counts one request against
// its rate limit.
func (a *Auth) Authenticate(ctx context.Context, secret string) (Principal, error) {
	hash := registry.HashToken(secret)
	if subtle.ConstantTimeCompare([]byte(hash), []byte(a.adminHash)) == 1 {
		return Principal{Role: wire.RoleAdmin}, nil
	}
	t, err := a.liveToken(ctx, secret, hash)
	if err != nil {
		return Principal{}, err
	}
	if t == nil || t.Kind == registry.TokenLink {
		return Principal{}, Errorf(Unauthenticated, "", "the token is unknown, expired or revoked").WithHint("ask the operator for a new one")
	}
	// A session counts against the limit of the token that made it. Otherwise a token could get
	// more requests by making portal links.
	if limit := cmp.Or(t.RateLimit, a.rateLimit); limit > 0 && a.limiters.take(cmp.Or(t.Parent, hash), limit, 1) > 0 {
		p := Errorf(RateLimited, "", "the token is over its limit of %g requests a second", limit).
			WithHint("slow down, or post events in batches")
		p.RetryAfter = time.Duration(math.Ceil(min(1/limit, 3600))) * time.Second
		return Principal{}, p
	}
	return Principal{Role: wire.Role(t.Role), Tenant: t.Tenant, ExpiresAt: t.ExpiresAt, token: t}, nil
}

// liveToken returns the record of a secret, or nil if it is unknown, expired or revoked.
func (a *Auth) liveToken(ctx context.Context, secret, hash string) (*registry.Token, error) {
	if len(secret) != len(secretPrefix)+2*secretBytes || !strings.HasPrefix(secret, secretPrefix) {
		return nil, nil
	}
	t, err := a.tokens.Get(hash)
	if errors.Is(err, registry.ErrNotFound) { // another hub may just have made it
		if err = a.catchUp.wait(ctx, a.registry); err == nil {
			t, err = a.tokens.Get(hash)
		}
	}
	if err == nil && t.Parent != "" {
		_, err = a.tokens.Get(t.Parent)
	}
	if errors.Is(err, registry.ErrNotFound) || err == nil && (t.Expired(time.Now()) || a.outlivedAdminToken(t, secret)) {
		return nil, nil
	}
	return t, err
}

// Reaches reports whether a token may manage a tenant. An unknown token is no error.
func (a *Auth) Reaches(ctx context.Context, secret, tenant string) (bool, error) {
	p, err := a.Authenticate(ctx, secret)
	if IsKind(err, Unauthenticated) {
		return false, nil
	}
	if err != nil {
		return false, err
	}
	return p.mayReach(tenant) == nil && !p.ReadOnly(), nil
}

// Presentation is how the link of a portal session asked for the pages to look, and to lead back.
type Presentation struct{ Theme, ReturnURL string }

// Presentation is zero for anything but the session of a portal link.
func (p Principal) Presentation() Presentation {
	if p.token == nil {
		return Presentation{}
	}
	return Presentation{Theme: p.token.Theme, ReturnURL: p.token.ReturnURL}
}
