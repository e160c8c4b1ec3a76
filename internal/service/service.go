// Package service holds the rules by which endpoints, events, tokens and topics are managed. It
// knows nothing of HTTP: the native API, the portal and the WebSub hub are thin layers over it.
//
// [Auth.Authenticate] turns a token into a [Principal]. [Service.Tenant], [Service.Operator] and
// [Service.Publisher] check what that principal may do and return a handle with those operations,
// so none of them can be reached without its check.
//
// A refusal is an [*Error]. [Service.Explain] turns any other error into one that a caller may see.
package service

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/url"
	"strings"
	"sync/atomic"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/outrider-webhooks/outrider/egress"
	"github.com/outrider-webhooks/outrider/envelope"
	"github.com/outrider-webhooks/outrider/internal/api/wire"
	"github.com/outrider-webhooks/outrider/internal/broker"
	"github.com/outrider-webhooks/outrider/internal/expr"
	"github.com/outrider-webhooks/outrider/internal/history"
	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/registry"
)

// Deps are the parts that the service works on. The caller runs them.
type Deps struct {
	// Broker is taken whole, because the status reads from every one of its handles.
	Broker   *broker.Broker
	Registry *registry.Registry
	History  *history.History
	Policy   *egress.Policy
	// Verify, if set, is called when an endpoint with verify has been created, changed or resumed.
	// The operation waits for it, and its result shows any consent that was stored meanwhile.
	Verify func(context.Context, *model.Endpoint)
	// Mail, if set, sends a message. It needs Config.PublicURL.
	Mail func(context.Context, Mail) error
}

// Config holds the service's settings.
type Config struct {
	// AdminToken is required. It is never stored, and has no rate limit.
	AdminToken string
	Limits     envelope.Limits
	// PublicURL is how browsers and subscribers reach the hub. It may be empty.
	PublicURL string
	Version   string
	// Product is the name that email gives. Default: Outrider.
	Product string
	// RateLimit is the requests a second that each token may make of this hub. Default: no limit.
	RateLimit float64
	// EndpointDefaults fill in what the creation of an endpoint leaves out.
	EndpointDefaults wire.EndpointInput
	// Settings are shown to admins, by flag name. They must hold no secret.
	Settings map[string]string
	Log      *slog.Logger
	Metrics  prometheus.Registerer
}

// Service is the entry to the rules. It is safe for concurrent use. The leading hub runs [Service.Lead].
type Service struct {
	Auth          *Auth
	Subscriptions *Subscriptions

	deps       Deps
	cfg        Config
	types      *registry.Collection[registry.EventType]
	jobs       *registry.Collection[registry.Job]
	topics     *registry.Collection[registry.Topic]
	contacts   *registry.Collection[registry.Contacts]
	intake     *intake
	queues     queueReader
	transforms *expr.Budget
	storage    *storageWatch

	stopping   atomic.Bool
	lastLogged atomic.Int64 // when Explain last logged a failure, in Unix seconds
}

// New validates cfg and starts nothing.
func New(deps Deps, cfg Config) (*Service, error) {
	if deps.Broker == nil || deps.Registry == nil || deps.History == nil || deps.Policy == nil {
		return nil, errors.New("service: a broker, a registry, a history and an egress policy are required")
	}
	if cfg.AdminToken == "" {
		return nil, errors.New("an admin token is required; set --admin-token")
	}
	if cfg.RateLimit < 0 {
		return nil, errors.New("the rate limit of tokens is negative; use 0 for none")
	}
	cfg.PublicURL = strings.TrimRight(cfg.PublicURL, "/")
	if cfg.PublicURL != "" && !isBaseURL(cfg.PublicURL) {
		return nil, fmt.Errorf("the public URL %q is not valid; write it like https://hooks.example.com", registry.MaskURL(cfg.PublicURL))
	}
	if err := checkDefaults(context.Background(), &editor{policy: deps.Policy, admin: true}, cfg.EndpointDefaults); err != nil {
		return nil, fmt.Errorf("--endpoint-defaults: %w", err)
	}
	cfg.Product = cmp.Or(strings.TrimSpace(cfg.Product), "Outrider")
	l := &cfg.Limits
	l.MaxBytes = cmp.Or(max(l.MaxBytes, 0), envelope.DefaultMaxBytes)
	l.MaxDepth = cmp.Or(max(l.MaxDepth, 0), envelope.DefaultMaxDepth)
	l.MaxBatchEvents = cmp.Or(max(l.MaxBatchEvents, 0), envelope.DefaultMaxBatchEvents)
	l.MaxBatchBytes = cmp.Or(max(l.MaxBatchBytes, 0), envelope.DefaultMaxBatchBytes)
	cfg.Log = cmp.Or(cfg.Log, slog.Default())

	return &Service{
		Auth:          newAuth(deps.Registry, cfg.AdminToken, cfg.RateLimit),
		Subscriptions: newSubscriptions(deps.Registry, deps.History, deps.Broker.Events),
		deps:          deps,
		cfg:           cfg,
		types:         registry.EventTypes(deps.Registry),
		jobs:          registry.Jobs(deps.Registry),
		topics:        registry.Topics(deps.Registry),
		contacts:      registry.AllContacts(deps.Registry),
		intake:        newIntake(deps.Broker, deps.Registry, cfg.Metrics),
		queues:        queueReader{deps.Broker},
		transforms:    expr.NewBudget(),
		storage:       newStorageWatch(deps.Broker, cfg.Metrics),
	}, nil
}

func isBaseURL(raw string) bool {
	u, err := url.Parse(raw)
	if err != nil {
		return false
	}
	return (u.Scheme == "http" || u.Scheme == "https") && u.Host != "" && u.User == nil && u.RawQuery == "" && u.Fragment == ""
}

// PublicURL is the configured address of the hub without a final slash, or "" if there is none.
func (s *Service) PublicURL() string { return s.cfg.PublicURL }

// Limits are the limits on events, with the defaults filled in.
func (s *Service) Limits() envelope.Limits { return s.cfg.Limits }
