package main

import (
	"context"
	"fmt"
	"log/slog"
	"os"
	"runtime"
	"strings"
	"time"

	"github.com/outrider-webhooks/outrider/internal/broker"
	"github.com/outrider-webhooks/outrider/internal/config"
	"github.com/outrider-webhooks/outrider/internal/datadir"
	"github.com/outrider-webhooks/outrider/internal/httpserver"
	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/retry"
	"github.com/outrider-webhooks/outrider/internal/stream/embedded"
)

type serveCmd struct {
	HubFlags
	Fsync       fsync           `default:"always" placeholder:"always|DURATION" help:"Sync the embedded server's disk before each acknowledgement, or this often. A power cut loses what is not synced."`
	MinFreeDisk config.ByteSize `group:"Limits" default:"256MiB" help:"Refuse new events when the embedded server's disk has less free, so that the queues can still drain."`
	NATSListen  string          `name:"nats-listen" group:"NATS" placeholder:"ADDR" help:"Let other processes reach the embedded server here, as --nats-user with --nats-password. Off by default."`
	RelayFlags
	DispatchFlags
	config.PolicyFlags
	NATSFlags
	TelemetryFlags
}

// fsync is the time between syncs, or zero for always.
type fsync time.Duration

func (f *fsync) UnmarshalText(text []byte) error {
	if strings.EqualFold(strings.TrimSpace(string(text)), "always") {
		*f = 0
		return nil
	}
	d, err := config.ParseDuration(string(text))
	if err != nil || d <= 0 {
		return fmt.Errorf("%q is neither always nor a duration such as 1s", text)
	}
	*f = fsync(d)
	return nil
}

// Run only wires together the parts that also run as commands of their own.
func (c serveCmd) Run(ctx context.Context, log *slog.Logger) error {
	switch {
	case c.NATSURL != "" && c.NATSListen != "":
		return config.Usagef("--nats-listen exposes the embedded server, and --nats-url replaces it; give one of them")
	case c.NATSURL == "" && c.Replicas > 1:
		return config.Usagef("the embedded server keeps one copy; --replicas needs a cluster at --nats-url")
	}
	return runProcess(ctx, log, c.TelemetryFlags, "serve", func(p *process) error {
		h, err := openHub(p, c.HubFlags, c.PolicyFlags)
		if err != nil {
			return err
		}
		h.AdminToken, err = h.dir.AdminToken(c.AdminToken, log)
		if err != nil {
			return err
		}
		h.MasterKey, err = h.dir.MasterKey(c.MasterKey, log)
		if err != nil {
			return err
		}
		nats, err := c.nats(p, h.dir)
		if err != nil {
			return err
		}
		if err := h.start(nats, c.NATSFlags); err != nil {
			return err
		}
		if model.CheckRegion(c.Region) == nil { // the dispatcher reports a bad name
			if err := p.retry("set up the region", func(ctx context.Context) error { return h.registry.SetUpRegion(ctx, c.Region) }); err != nil {
				return err
			}
		}
		if err := c.startDispatcher(p, nats, h.dir, h.keys.ForRegion(c.Region), h.policy); err != nil {
			return err
		}
		if err := c.startRelays(p, h.broker, c.EventFlags, h.registry.Validator()); err != nil {
			return err
		}
		h.open()
		return nil
	})
}

// nats starts the embedded server, unless another has been named.
func (c serveCmd) nats(p *process, dir *datadir.Dir) (broker.Config, error) {
	if c.NATSURL != "" {
		return c.brokerConfig("serve", p.log)
	}
	cfg := embedded.Config{Dir: dir.File("nats"), SyncEvery: time.Duration(c.Fsync), MinFree: uint64(c.MinFreeDisk), Log: p.log}
	if c.NATSListen != "" {
		// The address is tried here first, because the embedded server would only log that it cannot
		// listen.
		trial, err := httpserver.ListenFlag("--nats-listen", c.NATSListen)
		if err != nil {
			return broker.Config{}, err
		}
		cfg.Listen = trial.Addr().String()
		trial.Close()
		password, err := dir.NATSPassword(c.NATSPassword, p.log)
		if err != nil {
			return broker.Config{}, err
		}
		cfg.Users = []embedded.User{{Name: c.user(), Password: password}}
	}
	// A goroutine in fsync holds its processor until the runtime notices that it is blocked. With --fsync
	// always some sync is always under way, so one more processor makes up for it.
	if c.Fsync == 0 && os.Getenv("GOMAXPROCS") == "" {
		runtime.GOMAXPROCS(runtime.GOMAXPROCS(0) + 1)
	}
	server, err := embedded.Start(cfg)
	if err != nil {
		return broker.Config{}, err
	}
	p.onStop(server.Stop)
	if cfg.Listen != "" {
		p.log.Info("NATS is listening", "url", "nats://"+server.Addr(), "user", c.user())
	}
	p.run("storage", func(ctx context.Context) error {
		for retry.Sleep(ctx, time.Second) {
			if err := server.Failed(); err != nil {
				return err
			}
		}
		return nil
	})
	return server.ClientConfig("outrider serve"), nil
}
