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
	"sync"
	"time"

	"golang.org/x/time/rate"

	"github.com/outrider-webhooks/outrider/envelope"
	"github.com/outrider-webhooks/outrider/internal/api/wire"
	"github.com/outrider-webhooks/outrider/internal/broker"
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
	if p.Role != wire.RoleAdmin && (p.Role != wire.RoleTenant || p.Tenant != name || name == broker.SystemTenant) {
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
	case tenant == broker.SystemTenant:
		return refuse(http.StatusForbidden, "tenant", "%s holds Outrider's own alerts; post to another tenant", tenant)
	}
	return envelope.CheckTenant(tenant)
}

// sharedSync lets any number of callers with unknown tokens cost NATS one request each syncPause.
type sharedSync struct {
	mu   sync.Mutex // guards the rest
	last time.Time
	next *syncRound // one that has not begun
}

type syncRound struct {
	done chan struct{} // closed once err is set
	err  error
}

const syncPause = 50 * time.Millisecond

// wait returns after a Sync that began after it was called.
func (g *sharedSync) wait(ctx context.Context, r *registry.Registry) error {
	g.mu.Lock()
	if g.next == nil {
		round := &syncRound{done: make(chan struct{})}
		g.next = round
		time.AfterFunc(syncPause-min(time.Since(g.last), syncPause), func() {
			g.mu.Lock()
			g.next, g.last = nil, time.Now()
			g.mu.Unlock()
			ctx, cancel := context.WithTimeout(context.Background(), 5*time.Second)
			defer cancel()
			round.err = r.Sync(ctx)
			close(round.done)
		})
	}
	round := g.next
	g.mu.Unlock()
	select {
	case <-round.done:
		return round.err
	case <-ctx.Done():
		return ctx.Err()
	}
}

// limiters holds a bucket for each token in use. A bucket holds one second's requests.
type limiters struct {
	mu      sync.Mutex // guards the rest
	buckets map[string]*rate.Limiter
	tidyAt  int
}

func (l *limiters) allow(token string, perSecond float64) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.buckets[token] == nil {
		if len(l.buckets) >= l.tidyAt { // a full bucket is as good as none
			used := map[string]*rate.Limiter{}
			for key, b := range l.buckets {
				if b.Tokens() < float64(b.Burst()) {
					used[key] = b
				}
			}
			l.buckets, l.tidyAt = used, 2*len(used)+1024
		}
		l.buckets[token] = rate.NewLimiter(rate.Limit(perSecond), int(math.Ceil(min(perSecond, 1e9))))
	}
	return l.buckets[token].Allow()
}
