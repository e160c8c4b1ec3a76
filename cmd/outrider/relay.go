package main

import (
	"context"
	"fmt"
	"log/slog"

	"github.com/outrider-webhooks/outrider/internal/broker"
	"github.com/outrider-webhooks/outrider/internal/config"
	"github.com/outrider-webhooks/outrider/internal/registry"
	"github.com/outrider-webhooks/outrider/relay"
)

type relayCmd struct {
	Listen string `default:"127.0.0.1:8082" placeholder:"ADDR" help:"Address of the health and metrics routes."`
	RelayFlags
	EventFlags
	NATSFlags
	TelemetryFlags
}

func (c relayCmd) Run(ctx context.Context, log *slog.Logger) error {
	if len(c.Outbox) == 0 {
		return config.Usagef("--outbox is required: postgres://…, mysql://… or sqlite:PATH")
	}
	cfg, err := c.brokerConfig("relay", log)
	if err != nil {
		return err
	}
	cfg.Inbox = broker.RelayInbox
	return runProcess(ctx, log, c.TelemetryFlags, "relay", func(p *process) error {
		if err := p.serveOps(c.Listen); err != nil {
			return err
		}
		b, err := p.connect(cfg)
		if err != nil {
			return err
		}
		p.ops.AddCheck("nats", b.Events.Ready)
		return c.startRelays(p, b, c.EventFlags, registry.PeekValidator(b))
	})
}

func (f RelayFlags) startRelays(p *process, b *broker.Broker, events EventFlags, validate registry.Validator) error {
	limits, err := events.limits()
	if err != nil {
		return err
	}
	relays, err := f.relays(b, relay.Config{Limits: limits, Validate: validate.ForIntake, Log: p.log, Metrics: p.ops.Registry})
	if err != nil {
		return err
	}
	for i, r := range relays {
		name := fmt.Sprintf("outbox %d", i+1)
		p.ops.AddCheck(name, r.Ready)
		p.run(name, r.Run)
	}
	return nil
}
