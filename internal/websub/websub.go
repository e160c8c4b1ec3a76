// Package websub is a W3C WebSub hub for the topics that tenants declare.
//
// It speaks the protocol: it reads requests, limits their rate and verifies each subscriber's intent.
// [service.Subscriptions] stores what has been verified. Until then a request is kept in memory only,
// so a stranger who has no working callback cannot make the hub store anything.
package websub

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"net/http"
	"strings"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/outrider-webhooks/outrider/egress"
	"github.com/outrider-webhooks/outrider/internal/api/wire"
	"github.com/outrider-webhooks/outrider/internal/broker"
	"github.com/outrider-webhooks/outrider/internal/keyedsem"
	"github.com/outrider-webhooks/outrider/internal/service"
	"github.com/outrider-webhooks/outrider/internal/web"
)

const (
	requestTimeout = 20 * time.Second
	sweepEvery     = 2 * time.Second
	drainTimeout   = 3 * time.Second
	// readsPerRequest is how much more often a client may read topics than ask the hub.
	readsPerRequest = 10
)

// Deps are the parts that the hub works on. The caller runs them.
type Deps struct {
	Service *service.Service
	// Control has a dispatcher send each request to a callback.
	Control broker.Control
	Policy  *egress.Policy
}

// Config holds the hub's limits, all of which are required.
type Config struct {
	// MaxLease is the longest lease, and the one granted if none is asked for.
	MaxLease time.Duration
	// MaxSubscriptions is for each topic, and MaxPending for the requests that await verification.
	MaxSubscriptions, MaxPending int
	// ClientRate and CallbackRate are the requests a minute from one address, and about one callback host.
	ClientRate, CallbackRate int
	// ClientHeader, if set, is where a reverse proxy puts the client's address.
	ClientHeader string
	Log          *slog.Logger
	Metrics      prometheus.Registerer
}

// Hub serves the hub's route and the topics' content.
type Hub struct {
	deps          Deps
	cfg           Config
	subscriptions *service.Subscriptions

	clients, hosts, readers *limiter
	pending                 *pendingRequests
	tasks                   chan task
	// These bound the calls under way, so that silent callbacks delay only their own host and sender.
	bySender, byHost, inAll *keyedsem.Semaphore

	logged atomic.Int64 // when a failure was last logged, in Unix seconds

	requests, verifications *prometheus.CounterVec
}

// New validates cfg and starts nothing.
func New(deps Deps, cfg Config) (*Hub, error) {
	if cfg.MaxLease < time.Second || min(cfg.MaxSubscriptions, cfg.MaxPending, cfg.ClientRate, cfg.CallbackRate) < 1 {
		return nil, errors.New("--websub-max-lease must be at least 1s, and the other --websub limits at least 1")
	}
	cfg.Log = cmp.Or(cfg.Log, slog.Default())
	counter := func(name, help, label string) *prometheus.CounterVec {
		return promauto.With(cfg.Metrics).NewCounterVec(prometheus.CounterOpts{Name: name, Help: help}, []string{label})
	}
	return &Hub{
		deps: deps, cfg: cfg, subscriptions: deps.Service.Subscriptions,
		clients: newLimiter(cfg.ClientRate), hosts: newLimiter(cfg.CallbackRate), readers: newLimiter(readsPerRequest * cfg.ClientRate),
		pending: newPendingRequests(cfg.MaxPending), tasks: make(chan task, cfg.MaxPending),
		bySender: keyedsem.New(16), byHost: keyedsem.New(8), inAll: keyedsem.New(64),
		requests: counter("outrider_websub_requests_total", "Requests to the WebSub hub, by status.", "status"),
		verifications: counter("outrider_websub_verifications_total",
			"Accepted WebSub requests, by result: subscribed, unsubscribed, unconfirmed, denied or fault.", "result"),
	}, nil
}

// Serves reports whether a path is the hub's or a topic's.
func Serves(path string) bool {
	return path == wire.HubPath || strings.HasPrefix(path, wire.HubPath+"/")
}

// ServeHTTP answers the paths that Serves names.
func (h *Hub) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	// A topic's content is a producer's text, served from the origin of the portal.
	w.Header().Set("Content-Security-Policy", "sandbox; default-src 'none'")
	w.Header().Set("X-Content-Type-Options", "nosniff")
	w.Header().Set("Cache-Control", "no-store")
	ctx, cancel := context.WithTimeout(r.Context(), requestTimeout)
	defer cancel()
	r = r.WithContext(ctx)
	if strings.TrimSuffix(r.URL.Path, "/") == wire.HubPath {
		h.serveHub(w, r)
	} else if err := h.serveTopic(w, r); err != nil {
		h.fail(w, err)
	}
}

func (h *Hub) baseURL(r *http.Request) string { return web.BaseURL(r, h.deps.Service.PublicURL()) }

// hasToken reports whether a request carries a token of the tenant's, or an admin's.
func (h *Hub) hasToken(r *http.Request, tenant string) (bool, error) {
	token, ok := web.BearerToken(r)
	if !ok {
		return false, nil
	}
	return h.deps.Service.Auth.Reaches(r.Context(), token, tenant)
}

// logFailure logs at most once a minute, so that strangers cannot flood the log with requests.
func (h *Hub) logFailure(message string, err error) {
	now := time.Now().Unix()
	last := h.logged.Load()
	if now-last >= 60 && h.logged.CompareAndSwap(last, now) {
		h.cfg.Log.Warn(message, "error", err)
	}
}
