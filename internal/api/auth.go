package api

import (
	"cmp"
	"context"
	"crypto/rand"
	"crypto/subtle"
	"encoding/hex"
	"errors"
	"math"
	"net/http"
	"strings"
	"time"

	"github.com/outrider-webhooks/outrider/internal/api/wire"
	"github.com/outrider-webhooks/outrider/internal/registry"
)

// Principal is who is asking. The zero value may do nothing.
type Principal struct {
	Role wire.Role
	// Tenant confines a tenant's token, and perhaps a publisher's.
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

func unauthorized(format string, args ...any) *wire.Problem {
	return refuse(http.StatusUnauthorized, "Authorization", format, args...)
}

// Authenticate finds whose token or portal session a secret is, and counts one request against
// its rate limit.
func (s *Service) Authenticate(ctx context.Context, secret string) (Principal, error) {
	hash := registry.HashToken(secret)
	if subtle.ConstantTimeCompare([]byte(hash), []byte(s.adminHash)) == 1 {
		return Principal{Role: wire.RoleAdmin}, nil
	}
	t, err := s.liveToken(ctx, secret, hash)
	if err != nil {
		return Principal{}, err
	}
	if t == nil || t.Kind == registry.TokenLink {
		return Principal{}, unauthorized("the token is unknown, expired or revoked; ask the operator for a new one")
	}
	// A session spends its maker's allowance, or links would be a way round the limit.
	if limit := cmp.Or(t.RateLimit, s.cfg.RateLimit); limit > 0 && !s.limiters.allow(cmp.Or(t.Parent, hash), limit) {
		p := refuse(http.StatusTooManyRequests, "", "the token is over its limit of %g requests a second; slow down, or post events in batches", limit)
		p.RetryAfter = int(math.Ceil(min(1/limit, 3600)))
		return Principal{}, p
	}
	return Principal{Role: wire.Role(t.Role), Tenant: t.Tenant, ExpiresAt: t.ExpiresAt, token: t}, nil
}

// liveToken returns nil if the secret stands for nothing now.
func (s *Service) liveToken(ctx context.Context, secret, hash string) (*registry.Token, error) {
	if len(secret) != len(secretPrefix)+2*secretBytes || !strings.HasPrefix(secret, secretPrefix) {
		return nil, nil
	}
	t, err := s.tokens.Get(hash)
	if errors.Is(err, registry.ErrNotFound) { // another hub may just have made it
		if err = s.catchUp.wait(ctx, s.deps.Registry); err == nil {
			t, err = s.tokens.Get(hash)
		}
	}
	if err == nil && t.Parent != "" {
		_, err = s.tokens.Get(t.Parent)
	}
	if errors.Is(err, registry.ErrNotFound) || err == nil && (t.Expired(time.Now()) || s.outlivedAdminToken(t, secret)) {
		return nil, nil
	}
	return t, err
}

// authenticateRequest is Authenticate with a request's bearer token.
func (s *Service) authenticateRequest(r *http.Request) (Principal, error) {
	scheme, secret, _ := strings.Cut(r.Header.Get("Authorization"), " ")
	if secret = strings.TrimSpace(secret); !strings.EqualFold(scheme, "Bearer") || secret == "" {
		return Principal{}, unauthorized("there is no bearer token; add -H 'Authorization: Bearer TOKEN'")
	}
	return s.Authenticate(r.Context(), secret)
}
