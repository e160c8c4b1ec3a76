package bench

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/netip"
	"net/url"
	"strings"
	"time"

	"github.com/nats-io/nats-server/v2/server"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/outrider-webhooks/outrider/internal/config"
)

// NATSServerEnv is set on the child processes of a cluster scenario. A bench command that finds it
// must pass its value to RunNATSServer, and not call Run.
const NATSServerEnv = "BENCH_NATS_SERVER"

// natsConfig is the value of NATSServerEnv, as JSON.
type natsConfig struct {
	Name        string
	ClientAddr  string
	RouteAddr   string
	MetricsAddr string
	// Routes holds the RouteAddr of every server of the cluster.
	Routes []string
	Dir    string
	Fsync  string
}

// RunNATSServer runs one server of a benchmark's cluster until ctx ends. It has /readyz and /metrics
// routes, so that it is started and measured like any other process.
func RunNATSServer(ctx context.Context, settings string) error {
	var cfg natsConfig
	if err := json.Unmarshal([]byte(settings), &cfg); err != nil {
		return fmt.Errorf("read %s: %w", NATSServerEnv, err)
	}
	opts, err := cfg.options()
	if err != nil {
		return fmt.Errorf("read %s: %w", NATSServerEnv, err)
	}
	nats, err := server.NewServer(opts)
	if err != nil {
		return err
	}
	nats.ConfigureLogger()
	nats.Start()
	defer nats.Shutdown()
	if !nats.ReadyForConnections(time.Minute) {
		return errors.New("the NATS server did not start")
	}
	mux := http.NewServeMux()
	mux.HandleFunc("GET /readyz", func(http.ResponseWriter, *http.Request) {})
	mux.Handle("GET /metrics", promhttp.Handler())
	metrics := &http.Server{Addr: cfg.MetricsAddr, Handler: mux}
	failed := make(chan error, 1)
	go func() { failed <- metrics.ListenAndServe() }()
	select {
	case err := <-failed:
		return err
	case <-ctx.Done():
		return metrics.Close()
	}
}

func (c natsConfig) options() (*server.Options, error) {
	client, err := netip.ParseAddrPort(c.ClientAddr)
	if err != nil {
		return nil, err
	}
	opts := &server.Options{
		ServerName: c.Name,
		Host:       client.Addr().String(),
		Port:       int(client.Port()),
		NoSigs:     true,
		JetStream:  true,
		StoreDir:   c.Dir,
		MaxPayload: 8 << 20,
		SyncAlways: strings.EqualFold(c.Fsync, "always"),
	}
	if c.RouteAddr != "" {
		route, err := netip.ParseAddrPort(c.RouteAddr)
		if err != nil {
			return nil, err
		}
		opts.Cluster = server.ClusterOpts{Name: "bench", Host: route.Addr().String(), Port: int(route.Port())}
	}
	for _, addr := range c.Routes {
		opts.Routes = append(opts.Routes, &url.URL{Scheme: "nats", Host: addr})
	}
	if !opts.SyncAlways {
		opts.SyncInterval, err = config.ParseDuration(c.Fsync)
	}
	return opts, err
}
