package egress

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"strings"
	"sync/atomic"
	"time"
)

// DialerConfig configures a [Dialer]. The zero value dials directly.
type DialerConfig struct {
	// Proxies are URLs such as https://egress.example:4750. With any, nothing is dialled directly.
	// HTTP_PROXY and its relatives are never read.
	Proxies []string
	// Token is sent to the proxies as a bearer token.
	Token string
	// TLS holds the client certificate and the roots for https proxies. Default: the system's roots.
	TLS *tls.Config
	// ProxyTimeout is how long a proxy may stay silent before the next is tried. A working proxy
	// speaks twice a second, however slow the subscriber. Default: 3s.
	ProxyTimeout time.Duration
	// Dial opens TCP connections, to subscribers or to proxies. Default: a [net.Dialer].
	Dial func(ctx context.Context, network, address string) (net.Conn, error)
}

// Dialer connects to subscribers. It is safe for concurrent use.
type Dialer struct {
	policy  *Policy
	dial    dialFunc
	proxies []*proxyClient
	turn    atomic.Uint64 // spreads tunnels over the proxies
}

// NewDialer validates cfg. It opens no connection.
func NewDialer(policy *Policy, cfg DialerConfig) (*Dialer, error) {
	if policy == nil {
		return nil, errors.New("a dialer needs a policy")
	}
	if cfg.Dial == nil {
		cfg.Dial = new(net.Dialer).DialContext
	}
	if cfg.ProxyTimeout <= 0 {
		cfg.ProxyTimeout = 3 * time.Second
	}
	if !validToken(cfg.Token) {
		return nil, errors.New("the egress token must be printable ASCII with no spaces")
	}
	d := &Dialer{policy: policy, dial: cfg.Dial}
	for _, rawURL := range cfg.Proxies {
		proxy, err := newProxyClient(rawURL, cfg)
		if err != nil {
			return nil, err
		}
		d.proxies = append(d.proxies, proxy)
	}
	return d, nil
}

// DialContext connects to hostport. The connection is a [*net.TCPConn], or leads to one through
// NetConn methods. An error that is neither [ErrDenied] nor [ErrProxyDown] is the subscriber's.
// Reads and writes on a tunnel also fail with ErrProxyDown, if the proxy is what broke it.
//
// With proxies, the proxy resolves and checks the name. The dialer's own policy then only refuses
// malformed hosts, and literal addresses in its Deny ranges.
func (d *Dialer) DialContext(ctx context.Context, network, hostport string) (net.Conn, error) {
	if network != "tcp" {
		return nil, fmt.Errorf("dial %s: the network must be tcp", network)
	}
	t, denied := parseTarget(hostport)
	if denied != nil {
		return nil, denied
	}
	if len(d.proxies) > 0 {
		return d.tunnel(ctx, t)
	}
	addrs, err := d.policy.resolve(ctx, t)
	if err != nil {
		return nil, err
	}
	return connect(ctx, d.dial, t, addrs)
}

func (d *Dialer) tunnel(ctx context.Context, t target) (net.Conn, error) {
	if closed, ok := firstContaining(d.policy.cfg.Deny, t.addr); ok {
		return nil, deny(reasonDenyCIDR, "%s is an address closed by --deny-cidr %s", t.host, closed)
	}
	var failures proxyFailures
	for _, proxy := range d.inOrder() {
		conn, err := proxy.tunnel(ctx, t)
		down := errors.Is(err, ErrProxyDown)
		proxy.record(down)
		if !down {
			return conn, err
		}
		failures = append(failures, err)
		if ctx.Err() != nil {
			break
		}
	}
	return nil, failures
}

// inOrder returns the proxies in turn, with those that failed lately last.
func (d *Dialer) inOrder() []*proxyClient {
	var good, suspect []*proxyClient
	turn := d.turn.Add(1) - 1
	for i := range d.proxies {
		proxy := d.proxies[(turn+uint64(i))%uint64(len(d.proxies))]
		if proxy.trusted(len(good) == 0) {
			good = append(good, proxy)
		} else {
			suspect = append(suspect, proxy)
		}
	}
	return append(good, suspect...)
}

// Ready returns nil if the dialer is direct, or if some proxy answers and accepts our
// credentials. Otherwise it returns [ErrProxyDown] with each proxy's failure.
func (d *Dialer) Ready(ctx context.Context) error {
	if len(d.proxies) == 0 {
		return nil
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	results := make(chan error, len(d.proxies))
	for _, proxy := range d.proxies {
		go func() { results <- proxy.ready(ctx) }()
	}
	var failures proxyFailures
	for range d.proxies {
		err := <-results
		if err == nil {
			return nil
		}
		failures = append(failures, err)
	}
	return failures
}

// proxyFailures is errors.Join on one line.
type proxyFailures []error

func (f proxyFailures) Unwrap() []error { return f }

func (f proxyFailures) Error() string {
	texts := make([]string, len(f))
	for i, err := range f {
		texts[i] = err.Error()
	}
	return strings.Join(texts, "; ")
}
