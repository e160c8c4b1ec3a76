package egress

import (
	"bufio"
	"context"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/netip"
	"os"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/outrider-webhooks/outrider/internal/testenv"
)

// Addresses in these tests are only checked and recorded. Every socket goes to a test's own
// listener on loopback.
const (
	publicA = "93.184.216.34"
	publicB = "93.184.216.35"
)

func TestMain(m *testing.M) {
	if os.Getenv(proxyProcessVariable) != "" {
		runProxyProcess()
		return
	}
	goleak.VerifyTestMain(m)
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func prefixes(texts ...string) (list []netip.Prefix) {
	for _, text := range texts {
		list = append(list, netip.MustParsePrefix(text))
	}
	return list
}

// zone is a resolver. The name hangs.example never answers.
type zone map[string][]string

func (z zone) LookupNetIP(ctx context.Context, _, host string) (addrs []netip.Addr, err error) {
	if host == "hangs.example" {
		<-ctx.Done()
		return nil, ctx.Err()
	}
	for _, text := range z[strings.TrimSuffix(host, ".")] {
		addrs = append(addrs, netip.MustParseAddr(text))
	}
	if addrs == nil {
		return nil, &net.DNSError{Err: "no such host", Name: host, Server: "10.9.9.9:53", IsNotFound: true}
	}
	return addrs, nil
}

var testZone = zone{
	"hook.example":     {publicA},
	"a.hook.example":   {publicA},
	"other.example":    {publicA},
	"two.example":      {publicB, publicA},
	"down.example":     {publicB},
	"inside.example":   {"10.1.2.3"},
	"mixed.example":    {publicA, "10.1.2.3"},
	"mapped.example":   {"::ffff:10.1.2.3"},
	"zoned.example":    {"fe80::1%eth0"},
	"svc.internal":     {"10.1.2.3"},
	"public.internal":  {publicA},
	"xn--bcher-kva.de": {publicA},
}

func newPolicy(cfg PolicyConfig) *Policy {
	if cfg.Resolver == nil {
		cfg.Resolver = testZone
	}
	return must(NewPolicy(cfg))
}

// recorder is a dialer that notes every address. It connects publicA to a server of the test's
// own; any other address hangs on port 8443 and refuses on the rest.
type recorder struct {
	server string

	mu     sync.Mutex
	dialed []string
}

func newRecorder(t *testing.T) *recorder { return &recorder{server: startServer(t, echo)} }

func (r *recorder) dial(ctx context.Context, network, address string) (net.Conn, error) {
	r.mu.Lock()
	r.dialed = append(r.dialed, address)
	r.mu.Unlock()
	switch {
	case strings.HasPrefix(address, publicA+":"):
		return new(net.Dialer).DialContext(ctx, network, r.server)
	case strings.HasSuffix(address, ":8443"):
		<-ctx.Done()
		return nil, ctx.Err()
	}
	return nil, &net.OpError{Op: "dial", Net: network, Err: os.NewSyscallError("connect", syscall.ECONNREFUSED)}
}

func (r *recorder) want(t *testing.T, addresses ...string) {
	t.Helper()
	r.mu.Lock()
	defer r.mu.Unlock()
	if !slices.Equal(r.dialed, addresses) {
		t.Errorf("dialled %q, want %q", r.dialed, addresses)
	}
}

func echo(conn net.Conn) { _, _ = io.Copy(conn, conn) }

func listen() net.Listener { return must(net.Listen("tcp", "127.0.0.1:0")) }

func startServer(t *testing.T, handle func(net.Conn)) string {
	listener := listen()
	t.Cleanup(func() { listener.Close() })
	go func() {
		for {
			conn, err := listener.Accept()
			if err != nil {
				return
			}
			go func() {
				defer conn.Close()
				handle(conn)
			}()
		}
	}()
	return listener.Addr().String()
}

type testProxy struct {
	*Proxy
	*recorder
	address string
	log     *testenv.Buffer
	stop    context.CancelFunc
	stopped chan struct{}
}

func startProxy(t *testing.T, policy PolicyConfig, cfg ProxyConfig) *testProxy {
	listener := listen()
	p := &testProxy{recorder: newRecorder(t), address: listener.Addr().String(), log: &testenv.Buffer{}, stopped: make(chan struct{})}
	if cfg.Dial == nil {
		cfg.Dial = p.dial
	}
	if cfg.HeaderTimeout == 0 {
		cfg.HeaderTimeout = testenv.Timeout
	}
	cfg.Log = slog.New(slog.NewTextHandler(p.log, &slog.HandlerOptions{Level: slog.LevelDebug}))
	p.Proxy = must(NewProxy(newPolicy(policy), cfg))
	ctx, stop := context.WithCancel(t.Context())
	p.stop = stop
	go func() {
		defer close(p.stopped)
		if err := p.Run(ctx, listener); err != nil {
			t.Error(err)
		}
	}()
	t.Cleanup(func() { <-p.stopped })
	return p
}

func (p *testProxy) awaitLog(t *testing.T, text string) {
	t.Helper()
	testenv.Eventually(t, "the log to say "+text, func() bool { return strings.Contains(p.log.String(), text) })
}

// dialer goes through the proxy, with a resolver that knows no name.
func (p *testProxy) dialer(cfg DialerConfig) *Dialer {
	scheme := "http://"
	if cfg.TLS != nil {
		scheme = "https://"
	}
	cfg.Proxies = append(cfg.Proxies, scheme+p.address)
	if cfg.ProxyTimeout == 0 {
		cfg.ProxyTimeout = testenv.Timeout
	}
	return must(NewDialer(newPolicy(PolicyConfig{Resolver: zone{}}), cfg))
}

// ask sends raw bytes and returns the answer and the connection behind it.
func (p *testProxy) ask(t *testing.T, raw string) (int, http.Header, *bufio.Reader) {
	t.Helper()
	conn := must(net.Dial("tcp", p.address))
	t.Cleanup(func() { conn.Close() })
	must(io.WriteString(conn, raw))
	reader := bufio.NewReader(conn)
	res, err := http.ReadResponse(reader, &http.Request{Method: http.MethodHead})
	if err != nil {
		t.Fatalf("%.60q: %v", raw, err)
	}
	res.Body.Close()
	return res.StatusCode, res.Header, reader
}

func open(t *testing.T, d *Dialer, hostport string) net.Conn {
	t.Helper()
	conn, err := d.DialContext(t.Context(), "tcp", hostport)
	if err != nil {
		t.Fatalf("dial %s: %v", hostport, err)
	}
	t.Cleanup(func() { conn.Close() })
	return conn
}

func dialError(ctx context.Context, d *Dialer, hostport string) error {
	conn, err := d.DialContext(ctx, "tcp", hostport)
	if err == nil {
		conn.Close()
	}
	return err
}

func roundTrip(conn net.Conn) error {
	if _, err := io.WriteString(conn, "ping"); err != nil {
		return err
	}
	_, err := io.ReadFull(conn, make([]byte, 4))
	return err
}

func wantEcho(t *testing.T, conn net.Conn) {
	t.Helper()
	if err := roundTrip(conn); err != nil {
		t.Fatalf("the connection carries nothing: %v", err)
	}
}

func wantSocket(t *testing.T, conn net.Conn) {
	t.Helper()
	if wrapper, ok := conn.(interface{ NetConn() net.Conn }); ok {
		wantSocket(t, wrapper.NetConn())
	} else if _, ok := conn.(*net.TCPConn); !ok {
		t.Errorf("the connection unwraps to a %T", conn)
	}
}

type authority struct {
	root tls.Certificate
	pool *x509.CertPool
}

func newAuthority() *authority {
	a := &authority{pool: x509.NewCertPool()}
	a.root = *a.issue("authority")
	a.pool.AddCert(a.root.Leaf)
	return a
}

func (a *authority) issue(name string, dnsNames ...string) *tls.Certificate {
	public, private, _ := ed25519.GenerateKey(nil)
	template := &x509.Certificate{
		Subject: pkix.Name{CommonName: name}, DNSNames: dnsNames, IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)},
		NotAfter: time.Now().Add(time.Hour), BasicConstraintsValid: true, IsCA: a.root.Leaf == nil,
	}
	parent, signer := a.root.Leaf, a.root.PrivateKey
	if template.IsCA {
		parent, signer = template, private
	}
	der := must(x509.CreateCertificate(rand.Reader, template, parent, public, signer))
	return &tls.Certificate{Certificate: [][]byte{der}, PrivateKey: private, Leaf: must(x509.ParseCertificate(der))}
}

// client trusts a and shows cert, whoever signed it.
func (a *authority) client(cert *tls.Certificate) DialerConfig {
	return DialerConfig{TLS: &tls.Config{RootCAs: a.pool, GetClientCertificate: func(*tls.CertificateRequestInfo) (*tls.Certificate, error) {
		return cert, nil
	}}}
}
