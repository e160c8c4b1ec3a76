// Package websub is a W3C WebSub hub for the topics that tenants declare.
//
// A verified subscription is an endpoint, so its deliveries share every queue, retry and record
// with the others. Until it is verified a request lives in memory only: a stranger who has no
// working callback cannot make the hub store anything.
package websub

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/outrider-webhooks/outrider/egress"
	"github.com/outrider-webhooks/outrider/internal/api/wire"
	"github.com/outrider-webhooks/outrider/internal/broker"
	"github.com/outrider-webhooks/outrider/internal/history"
	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/registry"
	"github.com/outrider-webhooks/outrider/internal/retry"
)

const (
	requestTime = 20 * time.Second
	sweepEvery  = 2 * time.Second
	drainTime   = 3 * time.Second
	// readsPerRequest is how much more often a client may read topics than ask the hub.
	readsPerRequest = 10
)

// Deps are the parts that the hub works on. The caller runs them.
type Deps struct {
	Broker   *broker.Broker
	Registry *registry.Registry
	History  *history.History
	Policy   *egress.Policy
	// Reaches reports whether a request carries a token of a tenant's, or an admin's.
	Reaches func(r *http.Request, tenant string) (bool, error)
	// BaseURL is the address at which the sender of a request knows this server.
	BaseURL func(*http.Request) string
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
	deps   Deps
	cfg    Config
	topics *registry.Collection[registry.Topic]

	clients, hosts, readers *limiter
	pending                 *waitingRoom
	errands                 chan errand
	// These bound the calls under way, so that silent callbacks delay only their own host and sender.
	bySender, byHost, inAll *slots
	byTopic                 *slots // held from counting a topic's subscriptions to adding one

	scans  scans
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
		deps: deps, cfg: cfg, topics: registry.Topics(deps.Registry),
		clients: newLimiter(cfg.ClientRate), hosts: newLimiter(cfg.CallbackRate), readers: newLimiter(readsPerRequest * cfg.ClientRate),
		pending: newWaitingRoom(cfg.MaxPending), errands: make(chan errand, cfg.MaxPending),
		bySender: newSlots(16), byHost: newSlots(8), inAll: newSlots(64), byTopic: newSlots(1),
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
	ctx, cancel := context.WithTimeout(r.Context(), requestTime)
	defer cancel()
	if r = r.WithContext(ctx); strings.TrimSuffix(r.URL.Path, "/") == wire.HubPath {
		h.serveHub(w, r)
	} else if err := h.serveTopic(w, r); err != nil {
		h.fail(w, err)
	}
}

// errand is work that involves a callback. Those with the same key run in the order of their arrival.
type errand struct {
	key string
	run func(context.Context)
}

// Run verifies requests and ends subscriptions whose time has come, until ctx ends. Requests that
// have been accepted then get a few seconds more.
func (h *Hub) Run(ctx context.Context) error {
	working, abandon := context.WithCancel(context.WithoutCancel(ctx))
	defer abandon()
	var (
		wg   sync.WaitGroup
		last sync.Map // by key, a channel that is closed when its latest errand is over
	)
	wg.Go(func() {
		subscriptions := h.deps.Registry.Select(func(ep *model.Endpoint) bool { return ep.WebSub != nil })
		for retry.Sleep(ctx, sweepEvery) {
			if err := h.tidy(ctx, subscriptions()); err != nil && ctx.Err() == nil {
				h.logFailure("cannot tidy WebSub subscriptions; still trying", err)
			}
		}
	})
	for ctx.Err() == nil || len(h.errands) > 0 {
		select {
		case <-ctx.Done():
		case e := <-h.errands:
			over := make(chan struct{})
			before, queued := last.Swap(e.key, over)
			wg.Go(func() {
				defer close(over)
				defer last.CompareAndDelete(e.key, over)
				if queued {
					<-before.(chan struct{})
				}
				e.run(working)
			})
		}
	}
	defer time.AfterFunc(drainTime, abandon).Stop()
	wg.Wait()
	return nil
}

// logFailure logs at most once a minute, since strangers decide how often things are tried.
func (h *Hub) logFailure(message string, err error) {
	if now, then := time.Now().Unix(), h.logged.Load(); now-then >= 60 && h.logged.CompareAndSwap(then, now) {
		h.cfg.Log.Warn(message, "error", err)
	}
}

// visible returns a topic, or nil if there is none that the caller may know of.
func (h *Hub) visible(ref topicRef, withToken bool) (*registry.Topic, error) {
	topic, err := h.topics.Get(registry.TopicName(ref.tenant, ref.name))
	if errors.Is(err, registry.ErrNotFound) || err == nil && !topic.Public && !withToken {
		return nil, nil
	}
	return topic, err
}

// noTopic is all that is said of a topic that is absent or private, so as not to tell which.
const noTopic = "there is no such topic, or it needs its tenant's token"
