package main

import (
	"context"
	"log/slog"
	"net"
	"net/netip"
	"os"
	"os/signal"
	"syscall"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/outrider-webhooks/outrider/egress"
	"github.com/outrider-webhooks/outrider/internal/config"
	"github.com/outrider-webhooks/outrider/internal/httpserver"
	"github.com/outrider-webhooks/outrider/internal/ops"
	"github.com/outrider-webhooks/outrider/internal/proxyaccess"
)

// egressCmd holds the flags itself so that `egress check` checks against exactly the proxy's settings.
type egressCmd struct {
	Listen        string `default:"127.0.0.1:4750" help:"Address to take CONNECT requests on. Off loopback it needs --egress-token or --client-ca."`
	MetricsListen string `placeholder:"HOST:PORT" help:"Address for /healthz, /readyz and /metrics. Default: none."`

	accessFlags
	config.PolicyFlags

	MaxTunnels     int             `group:"Limits" default:"10000" help:"Tunnels that one client may have open."`
	MaxHeaderSize  config.ByteSize `group:"Limits" default:"8KiB" help:"Size of a CONNECT request."`
	HeaderTimeout  time.Duration   `group:"Limits" default:"10s" help:"Time for a client's TLS handshake and request."`
	ConnectTimeout time.Duration   `group:"Limits" default:"30s" help:"Time to resolve a subscriber and connect to it."`
	IdleTimeout    time.Duration   `group:"Limits" default:"2m" help:"Time a tunnel may carry nothing. Keep it above the longest endpoint timeout."`
	MaxTunnelTime  time.Duration   `group:"Limits" default:"1h" help:"Time a tunnel may stay open in all."`
	DrainTimeout   time.Duration   `group:"Limits" default:"10s" help:"Time for requests in flight to finish after SIGTERM."`

	Proxy egressRunCmd   `cmd:"" name:"run" default:"1" help:"Run the proxy. This is the default."`
	Check egressCheckCmd `cmd:"" help:"Explain what the proxy would decide for a host. Dials nothing; exits 1 unless it is allowed."`
}

// accessFlags say who may use the proxy. The token has the name that dispatchers know it by, so
// one variable serves both sides.
type accessFlags struct {
	EgressToken []string `secret:"" sep:"none" group:"Clients" placeholder:"TOKEN" help:"Token that admits the default client. Repeatable, for rotation."`
	PolicyFile  string   `group:"Clients" placeholder:"FILE" help:"YAML file of clients and their host lists."`
	TLSCert     string   `name:"tls-cert" group:"Clients" placeholder:"FILE" help:"The proxy's certificate (PEM); turns TLS on."`
	TLSKey      string   `name:"tls-key" group:"Clients" placeholder:"FILE" help:"Private key (PEM) of --tls-cert."`
	ClientCA    string   `name:"client-ca" group:"Clients" placeholder:"FILE" help:"CA certificates (PEM) that sign clients' certificates; turns mutual TLS on."`
}

// Validate refuses zero, which the library would read as "the default" and people as "no limit".
func (c *egressCmd) Validate() error {
	if c.MaxTunnels < 1 || c.MaxHeaderSize < 1 || min(c.HeaderTimeout, c.ConnectTimeout, c.IdleTimeout, c.MaxTunnelTime, c.DrainTimeout) <= 0 {
		return config.Usagef("every limit must be above 0; to lift one, give a large value")
	}
	return nil
}

func (c *egressCmd) newProxy(cfg egress.ProxyConfig) (*egress.Proxy, error) {
	policy, err := c.Policy()
	if err != nil {
		return nil, err
	}
	cfg.MaxTunnels, cfg.MaxHeaderBytes = c.MaxTunnels, int(c.MaxHeaderSize)
	cfg.HeaderTimeout, cfg.ConnectTimeout = c.HeaderTimeout, c.ConnectTimeout
	cfg.IdleTimeout, cfg.MaxTunnelTime, cfg.DrainTimeout = c.IdleTimeout, c.MaxTunnelTime, c.DrainTimeout
	proxy, err := egress.NewProxy(policy, cfg)
	if err != nil {
		return nil, config.Usagef("%w", err)
	}
	return proxy, nil
}

type egressRunCmd struct{}

func (egressRunCmd) Run(ctx context.Context, c *egressCmd, log *slog.Logger) error {
	hangups := make(chan os.Signal, 1)
	signal.Notify(hangups, syscall.SIGHUP)
	defer signal.Stop(hangups)

	health := ops.New()
	loader := proxyaccess.New(proxyaccess.Config(c.accessFlags), health.Registry, log)
	access, err := loader.Load()
	if err != nil {
		return config.Usagef("%w", err)
	}
	cfg := egress.ProxyConfig{Access: access, Log: log, Metrics: health.Registry}
	var opsListener net.Listener
	if c.MetricsListen != "" {
		if opsListener, err = httpserver.ListenFlag("--metrics-listen", c.MetricsListen); err != nil {
			return err
		}
		defer opsListener.Close()
		cfg.Listeners = []netip.AddrPort{opsListener.Addr().(*net.TCPAddr).AddrPort()}
	}
	proxy, err := c.newProxy(cfg)
	if err != nil {
		return err
	}
	listener, err := httpserver.Listen(c.Listen)
	if err != nil {
		return err
	}

	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() error { return proxy.Run(ctx, listener) })
	group.Go(func() error {
		loader.Watch(ctx, hangups, proxy.Reload)
		return nil
	})
	if opsListener != nil {
		log.Info("serving health and metrics", "metrics_listen", opsListener.Addr().String())
		group.Go(func() error { return health.Serve(ctx, opsListener, log) })
	}
	return group.Wait()
}
