// Package api is Outrider's HTTP API and the rules behind it.
//
// The rules are plain methods, which the portal calls too. [Service.Authenticate] turns a token
// into a [Principal]; [Service.Tenant] and [Service.Operator] turn that into the handle whose
// methods it may call, so no method can be reached without its check. A refusal is a
// [*wire.Problem], and [Service.Problem] makes one of any other error.
package api

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"net/url"
	"strings"
	"sync/atomic"

	"github.com/danielgtaylor/huma/v2"
	"github.com/prometheus/client_golang/prometheus"
	"go.opentelemetry.io/otel/trace"
	"golang.org/x/sync/semaphore"

	"github.com/outrider-webhooks/outrider/egress"
	"github.com/outrider-webhooks/outrider/envelope"
	"github.com/outrider-webhooks/outrider/internal/broker"
	"github.com/outrider-webhooks/outrider/internal/history"
	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/registry"
)

// Deps are the parts that the API works on. The caller runs them.
type Deps struct {
	Broker   *broker.Broker
	Registry *registry.Registry
	History  *history.History
	Policy   *egress.Policy
	// Verify, if set, is told when an endpoint with verify has been created, changed or resumed.
	// The answer waits for it, and shows any consent that it has stored by then.
	Verify func(context.Context, *model.Endpoint)
	// TopicChanged, if set, brings a tenant's WebSub subscriptions into line with its topics. The
	// answer waits for it.
	TopicChanged func(ctx context.Context, tenant string) error
}

// Config holds the API's settings.
type Config struct {
	// AdminToken is required. It is never stored, and has no rate limit.
	AdminToken string
	Limits     envelope.Limits
	// BodyMemory bounds the large bodies of events being read at one time. Default: 128 MiB.
	BodyMemory int64
	// PublicURL is how browsers reach the hub. Default: the host of each request.
	PublicURL string
	Version   string
	// RateLimit is the requests a second that each token may make of this hub. Default: any.
	RateLimit float64
	// Settings are shown to admins at /v1/config, by flag name. They must hold no secret.
	Settings map[string]string
	// Tracer, if set, records a span for each request that posts events.
	Tracer  trace.Tracer
	Log     *slog.Logger
	Metrics prometheus.Registerer
}

// Service is the API. It is safe for concurrent use and has nothing to run.
type Service struct {
	deps      Deps
	cfg       Config
	adminHash string
	tokens    *registry.Collection[registry.Token]
	types     *registry.Collection[registry.EventType]
	jobs      *registry.Collection[registry.Job]
	topics    *registry.Collection[registry.Topic]
	validate  registry.Validator

	eventBodies, otherBodies budget

	limiters limiters
	catchUp  sharedSync
	swept    atomic.Int64 // when lapsed portal tokens were last removed, in Unix seconds
	logged   atomic.Int64 // when a failure was last logged, in Unix seconds
	metrics  *metrics

	mux  *http.ServeMux
	huma huma.API
}

// New validates cfg and builds the routes.
func New(deps Deps, cfg Config) (*Service, error) {
	if deps.Broker == nil || deps.Registry == nil || deps.History == nil || deps.Policy == nil {
		return nil, errors.New("api: a broker, a registry, a history and an egress policy are required")
	}
	if cfg.AdminToken == "" {
		return nil, errors.New("an admin token is required; set --admin-token")
	}
	if cfg.RateLimit < 0 {
		return nil, errors.New("the rate limit of tokens is negative; use 0 for none")
	}
	if cfg.PublicURL = strings.TrimRight(cfg.PublicURL, "/"); cfg.PublicURL != "" {
		u, err := url.Parse(cfg.PublicURL)
		if err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Host == "" || u.User != nil || u.RawQuery+u.Fragment != "" {
			return nil, fmt.Errorf("the public URL %q is not valid; write it like https://hooks.example.com", registry.MaskURL(cfg.PublicURL))
		}
	}
	l := &cfg.Limits
	l.MaxBytes = cmp.Or(max(l.MaxBytes, 0), envelope.DefaultMaxBytes)
	l.MaxDepth = cmp.Or(max(l.MaxDepth, 0), envelope.DefaultMaxDepth)
	l.MaxBatchEvents = cmp.Or(max(l.MaxBatchEvents, 0), envelope.DefaultMaxBatchEvents)
	l.MaxBatchBytes = cmp.Or(max(l.MaxBatchBytes, 0), envelope.DefaultMaxBatchBytes)
	cfg.BodyMemory = max(cmp.Or(cfg.BodyMemory, 128<<20), int64(l.MaxBytes), int64(l.MaxBatchBytes))
	cfg.Log = cmp.Or(cfg.Log, slog.Default())

	s := &Service{
		deps: deps, cfg: cfg, adminHash: registry.HashToken(cfg.AdminToken),
		tokens: registry.Tokens(deps.Registry), types: registry.EventTypes(deps.Registry), jobs: registry.Jobs(deps.Registry),
		topics: registry.Topics(deps.Registry), validate: deps.Registry.Validator(), metrics: newMetrics(cfg.Metrics),
		eventBodies: budget{semaphore.NewWeighted(cfg.BodyMemory)}, otherBodies: budget{semaphore.NewWeighted(otherMemory)},
	}
	s.routes()
	return s, nil
}

// Handler serves /v1/ and /openapi.json, and answers any other path with a 404 problem.
func (s *Service) Handler() http.Handler { return s.mux }

// BaseURL is the public URL, or else the one by which r came.
func (s *Service) BaseURL(r *http.Request) string {
	switch {
	case s.cfg.PublicURL != "":
		return s.cfg.PublicURL
	case r.TLS != nil || strings.EqualFold(r.Header.Get("X-Forwarded-Proto"), "https"):
		return "https://" + r.Host
	}
	return "http://" + r.Host
}
