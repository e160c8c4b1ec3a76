package egress

import (
	"bufio"
	"context"
	"errors"
	"io"
	"net"
	"net/http"
	"net/netip"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/outrider-webhooks/outrider/internal/testenv"
)

// blame sorts a dial's result as the dispatcher does.
func blame(err error) string {
	switch denied, down := errors.Is(err, ErrDenied), errors.Is(err, ErrProxyDown); {
	case err == nil:
		return "nobody"
	case denied && down:
		return "both"
	case denied:
		return "policy"
	case down:
		return "proxy"
	}
	return "subscriber"
}

func wantBlame(t *testing.T, err error, want string, says ...string) {
	t.Helper()
	if got := blame(err); got != want {
		t.Fatalf("blamed %s (%v), want %s", got, err, want)
	}
	for _, text := range says {
		if !strings.Contains(err.Error(), text) {
			t.Errorf("%q does not say %q", err, text)
		}
	}
}

// bothWays runs a test on a direct dialer and on one that goes through a proxy.
func bothWays(t *testing.T, test func(t *testing.T, build func(PolicyConfig) (*Dialer, *recorder))) {
	t.Parallel()
	t.Run("direct", func(t *testing.T) {
		test(t, func(cfg PolicyConfig) (*Dialer, *recorder) {
			r := newRecorder(t)
			return must(NewDialer(newPolicy(cfg), DialerConfig{Dial: r.dial})), r
		})
	})
	t.Run("proxied", func(t *testing.T) {
		test(t, func(cfg PolicyConfig) (*Dialer, *recorder) {
			p := startProxy(t, cfg, ProxyConfig{})
			return p.dialer(DialerConfig{}), p.recorder
		})
	})
}

func TestOnlyCheckedAddressesAreDialled(t *testing.T) {
	bothWays(t, func(t *testing.T, build func(PolicyConfig) (*Dialer, *recorder)) {
		d, r := build(PolicyConfig{})
		for _, hostport := range []string{"inside.example:443", "mixed.example:443", "10.0.0.1:443", "2130706433:443", "localhost:443", "hook.example:25", "a\r\nb:443"} {
			err := dialError(t.Context(), d, hostport)
			wantBlame(t, err, "policy")
			if strings.Contains(err.Error(), "10.1.2.3") {
				t.Errorf("%q gives an inside address away", err)
			}
		}
		wantBlame(t, dialError(t.Context(), d, "new.example:443"), "subscriber", "no such host")
		r.want(t)

		wantBlame(t, dialError(t.Context(), d, "down.example:443"), "subscriber", "refused")
		conn := open(t, d, "hook.example:443")
		wantEcho(t, conn)
		wantSocket(t, conn)
		r.want(t, publicB+":443", publicA+":443")
	})
}

func TestFallsThroughAnAddressThatRefusesOrHangs(t *testing.T) {
	bothWays(t, func(t *testing.T, build func(PolicyConfig) (*Dialer, *recorder)) {
		d, _ := build(PolicyConfig{})
		wantEcho(t, open(t, d, "two.example:443"))
		wantEcho(t, open(t, d, "two.example:8443"))
	})
}

func TestLocalhostDialsOnlyTheOpenedLoopback(t *testing.T) {
	bothWays(t, func(t *testing.T, build func(PolicyConfig) (*Dialer, *recorder)) {
		d, r := build(PolicyConfig{Allow: prefixes("127.0.0.0/8")})
		wantBlame(t, dialError(t.Context(), d, "localhost:81"), "subscriber")
		r.want(t, "127.0.0.1:81")
	})
}

func TestFamiliesAlternateAndAreCapped(t *testing.T) {
	var addrs []netip.Addr
	for i := range byte(20) {
		addrs = append(addrs, netip.AddrFrom16([16]byte{0: 0x26, 15: i}))
	}
	v4 := netip.MustParseAddr(publicA)
	want := slices.Insert(slices.Clone(addrs[:maxAddresses-1]), 1, v4)
	if got := alternateFamilies(append(addrs, v4)); !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

// startDNS serves one A record, whose value is asked of answer at each query.
func startDNS(t *testing.T, answer func() string) *net.Resolver {
	socket := must(net.ListenPacket("udp", "127.0.0.1:0"))
	started := make(chan struct{})
	server := &dns.Server{PacketConn: socket, NotifyStartedFunc: func() { close(started) }}
	server.Handler = dns.HandlerFunc(func(w dns.ResponseWriter, query *dns.Msg) {
		reply := new(dns.Msg).SetReply(query)
		reply.Authoritative = true
		if q := query.Question[0]; q.Qtype == dns.TypeA {
			reply.Answer = []dns.RR{must(dns.NewRR(q.Name + " 0 IN A " + answer()))}
		}
		_ = w.WriteMsg(reply)
	})
	go func() { _ = server.ActivateAndServe() }()
	<-started
	t.Cleanup(func() { _ = server.Shutdown() })
	return &net.Resolver{PreferGo: true, Dial: func(ctx context.Context, _, _ string) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, "udp", socket.LocalAddr().String())
	}}
}

func TestRebinding(t *testing.T) {
	bothWays(t, func(t *testing.T, build func(PolicyConfig) (*Dialer, *recorder)) {
		var honestAnswers atomic.Int32
		cfg := PolicyConfig{Resolver: startDNS(t, func() string {
			if honestAnswers.Add(-1) >= 0 {
				return publicA
			}
			return "10.1.2.3"
		})}
		d, r := build(cfg)

		honestAnswers.Store(1)
		if got := verdict(t, newPolicy(cfg), "https://rebind.example."); got != "ok" {
			t.Fatalf("registration: %s", got)
		}
		wantBlame(t, dialError(t.Context(), d, "rebind.example.:443"), "policy", "private")
		r.want(t)

		// The answer changes between the check and the dial.
		honestAnswers.Store(1)
		wantEcho(t, open(t, d, "rebind.example.:443"))
		r.want(t, publicA+":443")
	})
}

func TestHangingSubscriberIsNotTheProxysFault(t *testing.T) {
	t.Parallel()
	for _, hostport := range []string{"hangs.example:443", "down.example:8443"} {
		// The caller gives up on the second 102, having seen the proxy take the request and stay alive.
		ctx, cancel := context.WithCancel(t.Context())
		d := startProxy(t, PolicyConfig{}, ProxyConfig{}).dialer(DialerConfig{Dial: func(ctx context.Context, network, address string) (net.Conn, error) {
			conn, err := new(net.Dialer).DialContext(ctx, network, address)
			return &secondRead{Conn: conn, then: cancel}, err
		}})
		wantBlame(t, dialError(ctx, d, hostport), "subscriber")
		cancel()

		d = startProxy(t, PolicyConfig{}, ProxyConfig{ConnectTimeout: 20 * time.Millisecond}).dialer(DialerConfig{})
		err := dialError(t.Context(), d, hostport)
		wantBlame(t, err, "subscriber", "timeout")
		if !isTimeout(err) {
			t.Errorf("%v is not a timeout", err)
		}
	}
}

type secondRead struct {
	net.Conn
	reads int
	then  func()
}

func (c *secondRead) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	c.reads++
	if c.reads == 2 {
		c.then()
	}
	return n, err
}

// scripted is a proxy that reads a request, says its line, and then hangs.
func scripted(t *testing.T, line string) string {
	return "http://" + startServer(t, func(conn net.Conn) {
		if _, err := http.ReadRequest(bufio.NewReader(conn)); err == nil {
			_, _ = io.WriteString(conn, line)
			_, _ = io.Copy(io.Discard, conn)
		}
	})
}

func TestBrokenProxyIsOurFault(t *testing.T) {
	t.Parallel()
	for name, proxy := range map[string]string{
		"hangs":                  scripted(t, ""),
		"freezes after taking":   scripted(t, "HTTP/1.1 102 Processing\r\n\r\n"),
		"hangs up":               "http://" + startServer(t, func(net.Conn) {}),
		"is not HTTP":            scripted(t, "INFO {}\r\n"),
		"wants credentials":      scripted(t, "HTTP/1.1 407 Proxy Authentication Required\r\n\r\n"),
		"is overloaded":          scripted(t, "HTTP/1.1 503 Service Unavailable\r\n\r\n"),
		"never ends its headers": scripted(t, "HTTP/1.1 200 OK\r\nX: "+strings.Repeat("x", 2*maxResponseBytes)+"\r\n\r\n"),
	} {
		t.Run(name, func(t *testing.T) {
			d := must(NewDialer(newPolicy(PolicyConfig{}), DialerConfig{Proxies: []string{proxy}, ProxyTimeout: 100 * time.Millisecond}))
			wantBlame(t, dialError(t.Context(), d, "hook.invalid:443"), "proxy")
			wantBlame(t, d.Ready(t.Context()), "proxy")
		})
	}
	t.Run("hangs past the caller's deadline", func(t *testing.T) {
		d := must(NewDialer(newPolicy(PolicyConfig{}), DialerConfig{Proxies: []string{scripted(t, "")}, ProxyTimeout: testenv.Timeout}))
		ctx, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond)
		defer cancel()
		wantBlame(t, dialError(ctx, d, "hook.invalid:443"), "proxy")
	})
}

func TestNoDirectFallback(t *testing.T) {
	r := newRecorder(t)
	t.Setenv("HTTPS_PROXY", "http://"+publicA+":3128")
	t.Setenv("HTTP_PROXY", "http://"+publicA+":3128")
	d := must(NewDialer(newPolicy(PolicyConfig{Deny: prefixes(publicB + "/32")}), DialerConfig{Proxies: []string{"http://one.example:1", "https://two.example"}, Dial: r.dial}))
	wantBlame(t, dialError(t.Context(), d, "hook.example:443"), "proxy", "one.example:1", "two.example:443")
	wantBlame(t, dialError(t.Context(), d, publicB+":443"), "policy", "--deny-cidr")
	r.want(t, "one.example:1", "two.example:443")
}

func TestFailOver(t *testing.T) {
	t.Parallel()
	var visits atomic.Int32
	broken := "http://" + startServer(t, func(net.Conn) { visits.Add(1) })
	d := startProxy(t, PolicyConfig{}, ProxyConfig{}).dialer(DialerConfig{Proxies: []string{broken}})
	wantEcho(t, open(t, d, "hook.example:443"))

	check := func(failedAt time.Time, want int32) {
		t.Helper()
		d.proxies[0].failedAt.Store(&failedAt)
		for range 2 {
			wantEcho(t, open(t, d, "hook.example:443"))
		}
		if got := visits.Load(); got != want {
			t.Errorf("the broken proxy was tried %d times, want %d", got, want)
		}
	}
	check(time.Now().Add(time.Hour), 1)
	check(time.Now().Add(-2*suspectFor), 2)
	if err := d.Ready(t.Context()); err != nil {
		t.Error(err)
	}
}

func TestDenialIsNotTakenToTheNextProxy(t *testing.T) {
	strict := startProxy(t, PolicyConfig{}, ProxyConfig{Access: Access{Deny: []string{"*"}}})
	lax := startProxy(t, PolicyConfig{}, ProxyConfig{})
	d := lax.dialer(DialerConfig{Proxies: []string{"http://" + strict.address}})
	wantBlame(t, dialError(t.Context(), d, "hook.example:443"), "policy")
	lax.want(t)
}

func TestBytesBehindTheAnswerAreKept(t *testing.T) {
	proxy := scripted(t, "HTTP/1.0 200 OK\r\n\r\nhello")
	conn := open(t, must(NewDialer(newPolicy(PolicyConfig{}), DialerConfig{Proxies: []string{proxy}, ProxyTimeout: testenv.Timeout})), "hook.invalid:443")
	got := make([]byte, 5)
	must(io.ReadFull(conn, got))
	if string(got) != "hello" {
		t.Errorf("read %q", got)
	}
}

func TestBadDialerConfig(t *testing.T) {
	for _, cfg := range []DialerConfig{
		{Proxies: []string{"proxy:4750"}}, {Proxies: []string{"socks5://proxy:1"}}, {Proxies: []string{"http://proxy:99999"}},
		{Proxies: []string{"http://u:hunter2@proxy:1"}}, {Proxies: []string{""}}, {Token: "hunter2\r\nX: y"},
	} {
		if _, err := NewDialer(newPolicy(PolicyConfig{}), cfg); err == nil || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%+v: %v", cfg, err)
		}
	}
}
