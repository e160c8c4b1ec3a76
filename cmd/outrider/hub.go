package main

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"net/http"
	"sync"

	"github.com/outrider-webhooks/outrider/egress"
	"github.com/outrider-webhooks/outrider/envelope"
	"github.com/outrider-webhooks/outrider/internal/api"
	"github.com/outrider-webhooks/outrider/internal/broker"
	"github.com/outrider-webhooks/outrider/internal/config"
	"github.com/outrider-webhooks/outrider/internal/datadir"
	"github.com/outrider-webhooks/outrider/internal/handshake"
	"github.com/outrider-webhooks/outrider/internal/history"
	"github.com/outrider-webhooks/outrider/internal/httpserver"
	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/portal"
	"github.com/outrider-webhooks/outrider/internal/registry"
	"github.com/outrider-webhooks/outrider/internal/router"
	"github.com/outrider-webhooks/outrider/internal/scrub"
	"github.com/outrider-webhooks/outrider/internal/service"
	"github.com/outrider-webhooks/outrider/internal/stream"
	"github.com/outrider-webhooks/outrider/internal/svix"
)

type hubCmd struct {
	HubFlags
	config.PolicyFlags
	NATSFlags
	TelemetryFlags
}

func (c hubCmd) Run(ctx context.Context, log *slog.Logger) error {
	nats, err := c.brokerConfig("hub", log)
	if err != nil {
		return err
	}
	if c.AdminToken == "" || c.MasterKey == "" {
		return config.Usagef("--admin-token and --master-key are required, and the same on every hub; make each with: openssl rand -base64 32")
	}
	return runProcess(ctx, log, c.TelemetryFlags, "hub", func(p *process) error {
		h, err := openHub(p, c.HubFlags, c.PolicyFlags)
		if err == nil {
			err = h.start(nats, c.NATSFlags)
		}
		if err == nil {
			h.open()
		}
		return err
	})
}

// hub is the API, the router and the history, on their way up.
type hub struct {
	HubFlags
	p        *process
	dir      *datadir.Dir
	policy   *egress.Policy
	portal   portal.Config
	listener net.Listener
	url      string

	keys     registry.Keyring
	broker   *broker.Broker
	registry *registry.Registry
	service  *service.Service
	routes   http.Handler
	gate     *httpserver.Gate
	stopHTTP func()
	// stopWebSub comes before the dispatcher stops, which the last verifications need.
	stopWebSub func()
}

// openHub does what needs no NATS, so that mistakes show at once.
func openHub(p *process, flags HubFlags, policy config.PolicyFlags) (*hub, error) {
	h := &hub{HubFlags: flags, p: p, gate: httpserver.NewGate()}
	err := flags.check()
	if err != nil {
		return nil, err
	}
	if h.policy, err = policy.Policy(); err != nil {
		return nil, err
	}
	if h.portal, err = flags.portalConfig(p.log); err != nil {
		return nil, err
	}
	if h.dir, err = datadir.Open(flags.DataDir); err != nil {
		return nil, err
	}
	p.onStop(h.dir.Close)
	if err := h.dir.CheckClock(); err != nil && !flags.AcceptClock {
		return nil, config.Usagef("%w", err)
	}
	p.run("clock", h.dir.KeepClock)
	if h.listener, h.url, err = flags.listen(); err != nil {
		return nil, err
	}
	mux := http.NewServeMux()
	p.ops.Mount(mux)
	mux.Handle("/", h.gate)
	p.log.Info("listening", "url", h.url)
	routes := api.RefuseUncleanPaths(mux)
	h.stopHTTP = p.run("listener", func(ctx context.Context) error { return httpserver.Serve(ctx, h.listener, routes, p.log) })
	return h, nil
}

// open lets requests in. The listener is then the first part to stop, since it feeds the others.
func (h *hub) open() {
	h.gate.Open(h.routes)
	h.p.onStop(h.stopWebSub)
	h.p.onStop(h.stopHTTP)
	h.p.onStop(h.service.EndPulls)
	h.p.log.Info("ready", "url", h.url, "version", buildVersion())
}

func (h *hub) start(nats broker.Config, flags NATSFlags) (err error) {
	p := h.p
	if h.keys, err = keyring("master-key", h.MasterKey, h.SpareMasterKey); err != nil {
		return err
	}
	nats.Replicas = h.Replicas
	if h.broker, err = p.connect(nats); err != nil {
		return err
	}
	if flags.NATSURL != "" {
		h.broker.Accounts.Use(flags.regionLogins)
		p.run("accounts", h.broker.Accounts.Run)
	}
	p.run("space", h.broker.WatchSpace)
	p.ops.AddCheck("nats", h.broker.Events.Ready)
	if err := p.retry("set up the streams", func(ctx context.Context) error { return h.broker.EnsureHub(ctx, h.retention()) }, model.ErrNewerFormat, stream.ErrOldServer, broker.ErrPositionLost); err != nil {
		return err
	}
	if h.registry, err = registry.New(h.broker, registry.Config{Master: h.keys, MaxEndpoints: h.MaxEndpoints, Log: p.log}); err != nil {
		return err
	}
	p.run("registry", h.registry.Run)
	if err := p.retry("load the registry", h.registry.CheckKeys, registry.ErrWrongKey, model.ErrNewerFormat); err != nil {
		return err
	}
	index, err := history.New(history.DepsFrom(h.broker), history.Config{
		Dir: h.dir.File("history"), Retention: h.AttemptRetention, Log: p.log, Metrics: p.ops.Registry,
		DeletedThrough: func(tenant string) uint64 { return h.registry.Deletion(tenant).Through },
	})
	if err != nil {
		return err
	}
	p.run("history", index.Run)

	limits, err := h.limits()
	if err != nil {
		return err
	}
	handshakes, err := h.newHandshakes()
	if err != nil {
		return config.Usagef("%w", err)
	}
	if h.service, err = h.newService(index, limits, handshakes); err != nil {
		return config.Usagef("%w", err)
	}
	p.run("gauges", h.service.WatchStorage)
	p.run("router", router.New(h.broker, h.registry, router.Config{
		ID: h.dir.ID, Limits: limits, Validate: h.registry.Validator().ForIntake, Status: deliveryStatus(index), CatchUp: index.Sync, Route: routeOf(index),
		MaxBacklog: h.MaxBacklog, Payloads: h.payloads(), Lead: h.lead(index), Log: p.log, Metrics: p.ops.Registry,
	}).Run)

	return h.startRoutes(handshakes)
}

// lead is what the leading hub does beside the router's own work.
func (h *hub) lead(index *history.History) func(context.Context) {
	scrubber := scrub.Scrubber{Broker: h.broker, Registry: h.registry, History: index, Log: h.p.log}
	return func(ctx context.Context) {
		var wg sync.WaitGroup
		wg.Go(func() { scrubber.Run(ctx) })
		h.service.Lead(ctx)
		wg.Wait()
	}
}

func (h *hub) newService(index *history.History, limits envelope.Limits, handshakes *handshake.Verifier) (*service.Service, error) {
	defaults, err := h.endpointDefaults()
	if err != nil {
		return nil, err
	}
	mail, err := h.mailer()
	if err != nil {
		return nil, err
	}
	return service.New(service.Deps{
		Broker: h.broker, Registry: h.registry, History: index, Policy: h.policy, Verify: handshakes.Verify, Mail: mail,
	}, service.Config{
		AdminToken: h.AdminToken, Limits: limits, PublicURL: h.PublicURL, Version: buildVersion(), Product: h.PortalName,
		RateLimit: h.TokenRateLimit, EndpointDefaults: defaults, Settings: h.settings(), Log: h.p.log, Metrics: h.p.ops.Registry,
	})
}

// startRoutes makes the HTTP layers over the service, and runs those with background work.
func (h *hub) startRoutes(handshakes *handshake.Verifier) error {
	p, svc := h.p, h.service
	webSub, err := h.newWebSub(svc)
	if err != nil {
		return config.Usagef("%w", err)
	}
	pages, err := portal.New(svc, h.portal)
	if err != nil {
		return err
	}
	native := api.New(svc, api.Config{Tracer: p.tracer, Log: p.log, Metrics: p.ops.Registry})
	apis := http.NewServeMux()
	apis.Handle("/", native)
	apis.Handle(svix.Prefix+"/", svix.New(svc, p.ops.Registry))
	h.routes = withStandards(withPortal(apis, pages), webSub, handshakes)
	p.run("handshake", handshakes.Run)
	h.stopWebSub = p.run("websub", webSub.Run)
	return nil
}

// deliveryStatus tells a replay where a delivery stands.
func deliveryStatus(index *history.History) func(context.Context, uint64, string) (model.Status, int, error) {
	return func(ctx context.Context, seq uint64, endpoint string) (model.Status, int, error) {
		d, err := index.Delivery(ctx, seq, endpoint)
		if errors.Is(err, history.ErrNotFound) {
			err = nil
		}
		return d.Status, d.Attempts, err
	}
}

// routeOf tells a router what an event was, from the history.
func routeOf(index *history.History) func(context.Context, uint64) (model.Route, error) {
	return func(ctx context.Context, seq uint64) (model.Route, error) {
		e, err := index.EventAt(ctx, seq)
		if errors.Is(err, history.ErrNotFound) {
			if err = index.Sync(ctx); err == nil {
				e, err = index.EventAt(ctx, seq)
			}
		}
		if errors.Is(err, history.ErrNotFound) {
			err = nil
		}
		return model.Route{Tenant: e.Tenant, SHA256: e.SHA256}, err
	}
}
