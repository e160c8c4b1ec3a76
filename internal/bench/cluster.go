package bench

import (
	"errors"
	"net"
	"net/netip"
	"net/url"
	"strconv"
	"strings"
	"time"

	"github.com/nats-io/nats-server/v2/server"

	"github.com/outrider-webhooks/outrider/internal/config"
)

// cluster starts three NATS servers in this process and returns their URLs. Their CPU and memory
// are not in the figures of serve, but they share its cores.
func (t *trial) cluster() (string, error) {
	var (
		routes []*url.URL
		urls   []string
	)
	for range 3 {
		addr, err := freeAddr()
		if err != nil {
			return "", err
		}
		routes = append(routes, &url.URL{Scheme: "nats", Host: addr})
	}
	for i, route := range routes {
		dir, err := t.tempDir()
		if err != nil {
			return "", err
		}
		opts := &server.Options{
			ServerName: "bench-" + strconv.Itoa(i), Host: "127.0.0.1", Port: server.RANDOM_PORT, NoSigs: true, NoLog: true,
			JetStream: true, StoreDir: dir, MaxPayload: 8 << 20, SyncAlways: strings.EqualFold(t.Fsync, "always"), Routes: routes,
			Cluster: server.ClusterOpts{Name: "bench", Host: "127.0.0.1", Port: int(netip.MustParseAddrPort(route.Host).Port())},
		}
		if !opts.SyncAlways {
			if opts.SyncInterval, err = config.ParseDuration(t.Fsync); err != nil {
				return "", err
			}
		}
		s, err := server.NewServer(opts)
		if err != nil {
			return "", err
		}
		s.Start()
		t.onClose(func() error { s.Shutdown(); s.WaitForShutdown(); return nil })
		if !s.ReadyForConnections(time.Minute) {
			return "", errors.New("a NATS server did not start")
		}
		urls = append(urls, "nats://"+s.Addr().(*net.TCPAddr).String())
	}
	return strings.Join(urls, ","), nil
}
