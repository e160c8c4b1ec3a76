package egress

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
)

// maxUnauthenticated bounds the connections that have not yet shown who they are. Past it, new ones
// wait in the listener's queue.
const maxUnauthenticated = 4096

// ProxyConfig configures a [Proxy]. The zero value suits a listener on loopback.
type ProxyConfig struct {
	// Access is who may ask for what, until [Proxy.Reload] replaces it.
	Access Access
	// Listeners are the process's other listeners. Like the proxy's own, no tunnel reaches them.
	Listeners []netip.AddrPort

	// MaxTunnels is how many tunnels one client may have open or opening. Default: 10,000.
	MaxTunnels int
	// MaxHeaderBytes bounds a request. Default: 8 KiB.
	MaxHeaderBytes int
	// HeaderTimeout bounds the TLS handshake and the request. Default: 10s.
	HeaderTimeout time.Duration
	// ConnectTimeout bounds resolving and connecting. Default: 30s.
	ConnectTimeout time.Duration
	// IdleTimeout closes a tunnel that carries nothing either way. Default: 2m.
	IdleTimeout time.Duration
	// MaxTunnelTime closes any tunnel, between two requests if it can. Default: 1h.
	MaxTunnelTime time.Duration
	// DrainTimeout is how long requests in flight may go on after a stop. Default: 10s.
	DrainTimeout time.Duration

	// Log gets one line for each decision. Default: [slog.Default].
	Log *slog.Logger
	// Metrics gets the outrider_egress_* metrics. Default: none.
	Metrics prometheus.Registerer
	// Dial connects to checked addresses. Default: a [net.Dialer].
	Dial func(ctx context.Context, network, address string) (net.Conn, error)
}

// Proxy is a CONNECT proxy that dials only the addresses its policy has checked. It keeps no
// state, and does not look inside a tunnel.
type Proxy struct {
	policy  *Policy
	cfg     ProxyConfig
	metrics *proxyMetrics

	mu        sync.Mutex // guards the fields below
	rules     *rules
	listeners []netip.AddrPort
	serving   bool
	exposed   bool           // the listener is off loopback
	tunnels   map[string]int // open or opening, by client
}

// NewProxy validates cfg. It opens nothing.
func NewProxy(policy *Policy, cfg ProxyConfig) (*Proxy, error) {
	if policy == nil {
		return nil, errors.New("a proxy needs a policy")
	}
	if min(cfg.MaxTunnels, cfg.MaxHeaderBytes) < 0 ||
		min(cfg.HeaderTimeout, cfg.ConnectTimeout, cfg.IdleTimeout, cfg.MaxTunnelTime, cfg.DrainTimeout) < 0 {
		return nil, errors.New("the proxy's limits cannot be negative")
	}
	cfg.MaxTunnels = cmp.Or(cfg.MaxTunnels, 10_000)
	cfg.MaxHeaderBytes = cmp.Or(cfg.MaxHeaderBytes, 8<<10)
	cfg.HeaderTimeout = cmp.Or(cfg.HeaderTimeout, 10*time.Second)
	cfg.ConnectTimeout = cmp.Or(cfg.ConnectTimeout, 30*time.Second)
	cfg.IdleTimeout = cmp.Or(cfg.IdleTimeout, 2*time.Minute)
	cfg.MaxTunnelTime = cmp.Or(cfg.MaxTunnelTime, time.Hour)
	cfg.DrainTimeout = cmp.Or(cfg.DrainTimeout, 10*time.Second)
	cfg.Log = cmp.Or(cfg.Log, slog.Default())
	if cfg.Dial == nil {
		cfg.Dial = new(net.Dialer).DialContext
	}
	r, err := compile(cfg.Access)
	if err != nil {
		return nil, err
	}
	metrics, err := newProxyMetrics(cfg.Metrics)
	if err != nil {
		return nil, err
	}
	return &Proxy{policy: policy, cfg: cfg, metrics: metrics, rules: r, listeners: slices.Clone(cfg.Listeners), tunnels: map[string]int{}}, nil
}

// Reload replaces the access rules and certificates for connections to come. Open tunnels stay.
// On an error nothing changes.
func (p *Proxy) Reload(access Access) error {
	r, err := compile(access)
	if err != nil {
		return err
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.serving {
		if err := r.fitToServe(p.exposed); err != nil {
			return err
		}
	}
	p.rules = r
	return nil
}

func (p *Proxy) currentRules() *rules {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.rules
}

// Run serves on listener, which it closes, until ctx ends; then it drains and returns nil.
// It fails at once if listener is off loopback and the proxy asks for no credentials.
func (p *Proxy) Run(ctx context.Context, listener net.Listener) error {
	defer listener.Close()
	if err := p.claim(listener.Addr()); err != nil {
		return err
	}
	var conns sync.WaitGroup
	defer conns.Wait()
	// Connections learn of a stop only once the listener is closed, so a client whose tunnel it
	// ends finds the proxy gone, and does not blame the subscriber.
	defer context.AfterFunc(ctx, func() { listener.Close() })()
	draining, drain := context.WithCancel(context.WithoutCancel(ctx))
	defer drain()

	strangers := make(chan struct{}, maxUnauthenticated)
	for {
		select {
		case strangers <- struct{}{}:
		case <-ctx.Done():
			listener.Close()
			return nil
		}
		conn, err := listener.Accept()
		switch {
		case err == nil:
			conns.Go(func() { p.serve(draining, conn, func() { <-strangers }) })
			continue
		case ctx.Err() != nil:
			return nil
		case errors.Is(err, net.ErrClosed):
			return fmt.Errorf("accept: %w", err)
		}
		<-strangers
		p.cfg.Log.Warn("cannot accept a connection; trying again", "error", err)
		time.Sleep(250 * time.Millisecond)
	}
}

// claim records the listener, if the rules are fit for it.
func (p *Proxy) claim(addr net.Addr) error {
	own, err := netip.ParseAddrPort(addr.String())
	if err != nil {
		return fmt.Errorf("the proxy needs a TCP listener, not %s", addr)
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	exposed := p.exposed || !own.Addr().IsLoopback()
	if err := p.rules.fitToServe(exposed); err != nil {
		return err
	}
	p.serving, p.exposed, p.listeners = true, exposed, append(p.listeners, own)
	p.cfg.Log.Info("egress proxy listening", "listen", own.String(), "tls", p.rules.tls != nil, "authentication", !p.rules.anonymous())
	if exposed && p.rules.tls == nil {
		p.cfg.Log.Warn("tokens cross the network unencrypted; set --tls-cert and --tls-key")
	}
	return nil
}

// reserve takes one of who's tunnels, if any is left.
func (p *Proxy) reserve(who string, limit int) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.tunnels[who] >= limit {
		return false
	}
	p.tunnels[who]++
	return true
}

func (p *Proxy) release(who string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.tunnels[who]--
	if p.tunnels[who] == 0 {
		delete(p.tunnels, who)
	}
}

// resolve is the policy's, and also refuses the proxy's own listeners, whatever Allow opens:
// a tunnel to itself would multiply, and would read its metrics.
func (p *Proxy) resolve(ctx context.Context, t target) ([]netip.Addr, error) {
	addrs, err := p.policy.resolve(ctx, t)
	if err != nil {
		return nil, err
	}
	p.mu.Lock()
	listeners := p.listeners
	p.mu.Unlock()
	for _, own := range listeners {
		for _, addr := range addrs {
			if own.Port() == t.port && listensOn(own.Addr(), addr) {
				return nil, &denial{reason: reasonOwnListener, text: t.String() + " is the proxy itself", addr: addr}
			}
		}
	}
	return addrs, nil
}

// listensOn reports whether a listener bound to own takes connections made to addr.
func listensOn(own, addr netip.Addr) bool {
	own = own.Unmap().WithZone("")
	if !own.IsUnspecified() {
		return own == addr
	}
	if addr.IsLoopback() {
		return true
	}
	locals, err := net.InterfaceAddrs()
	if err != nil {
		return true // it might be ours
	}
	return slices.ContainsFunc(locals, func(local net.Addr) bool {
		network, ok := local.(*net.IPNet)
		return ok && network.IP.Equal(addr.AsSlice())
	})
}
