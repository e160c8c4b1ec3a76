package main

import (
	"context"
	"log/slog"
	"time"

	"github.com/outrider-webhooks/outrider/dispatcher"
	"github.com/outrider-webhooks/outrider/egress"
	"github.com/outrider-webhooks/outrider/internal/broker"
	"github.com/outrider-webhooks/outrider/internal/config"
	"github.com/outrider-webhooks/outrider/internal/datadir"
	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/registry"
)

// DispatchFlags are embedded by every command that sends deliveries.
type DispatchFlags struct {
	Region       string          `group:"Delivery" default:"default" placeholder:"NAME" help:"Send to the endpoints of this region."`
	MaxInFlight  int             `group:"Delivery" default:"4096" help:"Most requests in flight, over all endpoints. Each 64KiB of a body counts as one more."`
	MaxPrefetch  config.ByteSize `group:"Delivery" default:"64MiB" help:"Most bytes of events read and not yet being sent. Near it, waiting deliveries move to their endpoints' own queues."`
	MaxResponse  config.ByteSize `group:"Delivery" default:"64KiB" help:"How much of an answer's body is read before the connection is dropped."`
	FirstProbe   time.Duration   `group:"Delivery" default:"30s" help:"How long a suspended endpoint rests before its first probe. Each later wait doubles, to an hour."`
	ExpireAfter  time.Duration   `group:"Delivery" default:"7d" help:"How long a delivery may be held before it is dead."`
	ConsumerIdle time.Duration   `group:"Delivery" default:"1m" help:"How long an idle endpoint stays in memory, and the longest that the unused consumer of its own queue is kept."`
	ConsumerRate int             `group:"Delivery" default:"2000" help:"Most consumers to create in a second. Only an endpoint that is slow, failing, held or behind needs one."`
	DrainTimeout time.Duration   `group:"Delivery" default:"15s" help:"How long a stop waits for requests in flight."`
	LogSuccesses float64         `group:"Telemetry" default:"1" help:"Share of successful attempts to log, from 0 to 1. Failures are always logged."`
	config.EgressFlags
}

func (f DispatchFlags) startDispatcher(p *process, nats broker.Config, dir *datadir.Dir, keys registry.Keyring, policy *egress.Policy) error {
	dialer, err := f.Dialer(policy)
	if err != nil {
		return err
	}
	if err := model.CheckRegion(f.Region); err != nil {
		return config.Usagef("--region: %w", err)
	}
	nats.Inbox = broker.RegionInbox(f.Region)
	b, err := p.connect(nats)
	if err != nil {
		return err
	}
	cfg := dispatcher.Config{
		Region: f.Region, Keys: keys, Policy: policy, Dialer: dialer, ID: dir.ID, Journal: dir.File("journal.db"),
		MaxInFlight: f.MaxInFlight, MaxPrefetch: int64(f.MaxPrefetch), MaxResponse: int64(f.MaxResponse),
		FirstProbe: f.FirstProbe, Expiry: f.ExpireAfter, ConsumerIdle: f.ConsumerIdle, ConsumerRate: f.ConsumerRate, DrainTimeout: f.DrainTimeout,
		UserAgent: "Outrider/" + buildVersion(), LogSuccesses: f.LogSuccesses, Log: p.log, Metrics: p.ops.Registry, Tracer: p.tracer,
	}
	d, err := dispatcher.New(b, cfg)
	if err != nil {
		return config.Usagef("%w", err)
	}
	p.ops.AddCheck("dispatcher", d.Ready)
	p.run("dispatcher", d.Run)
	return nil
}

type dispatcherCmd struct {
	Listen         string `default:"127.0.0.1:8081" placeholder:"ADDR" help:"Address of the health and metrics routes."`
	DataDir        string `default:"outrider-dispatcher-data" placeholder:"DIR" help:"Directory of this dispatcher's id and journal."`
	RegionKey      string `secret:"" placeholder:"KEY" help:"The region's key, from: outrider region-key REGION."`
	SpareRegionKey string `secret:"" placeholder:"KEY" help:"A second region key, for the time of a master key rotation."`
	DirectEgress   bool   `group:"Egress proxy" help:"Dial subscribers from this process, under its own egress policy, instead of through a proxy."`
	DispatchFlags
	config.PolicyFlags
	NATSFlags
	TelemetryFlags
}

func (c dispatcherCmd) Run(ctx context.Context, log *slog.Logger) error {
	switch proxied := len(c.EgressURL) > 0; {
	case !proxied && !c.DirectEgress:
		return config.Usagef("give --egress-url for the proxy that reaches subscribers, or --direct-egress to dial them from here")
	case proxied && c.DirectEgress:
		return config.Usagef("--egress-url and --direct-egress exclude each other: with a proxy there is no direct fallback")
	}
	nats, err := c.brokerConfig("dispatcher "+c.Region, log)
	if err != nil {
		return err
	}
	if c.RegionKey == "" {
		return config.Usagef("--region-key is required; get it on a hub with: outrider region-key %s", c.Region)
	}
	keys, err := keyring("region-key", c.RegionKey, c.SpareRegionKey)
	if err != nil {
		return err
	}
	policy, err := c.Policy()
	if err != nil {
		return err
	}
	return runProcess(ctx, log, c.TelemetryFlags, "dispatcher", func(p *process) error {
		dir, err := datadir.Open(c.DataDir)
		if err != nil {
			return err
		}
		p.onStop(dir.Close)
		if err := p.serveOps(c.Listen); err != nil {
			return err
		}
		return c.startDispatcher(p, nats, dir, keys, policy)
	})
}
