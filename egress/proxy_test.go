package egress

import (
	"context"
	"crypto/tls"
	"encoding/base64"
	"io"
	"net"
	"net/http"
	"net/netip"
	"os"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus/testutil"

	"github.com/outrider-webhooks/outrider/internal/testenv"
)

const connectHook = "CONNECT hook.example:443 HTTP/1.1\r\n"

func TestRequestsThatAreNotTaken(t *testing.T) {
	const limit = 200
	p := startProxy(t, PolicyConfig{}, ProxyConfig{MaxHeaderBytes: limit})
	ofSize := func(n int) string {
		return connectHook + "X: " + strings.Repeat("x", n-len(connectHook)-7) + "\r\n\r\n"
	}
	for raw, want := range map[string]int{
		"POST http://hook.example/hunter2 HTTP/1.1\r\nContent-Length: 7\r\n\r\nhunter2": 405,
		"GET /healthz HTTP/1.1\r\n\r\n":                       405,
		"CONNECT u:hunter2@hook.example:443 HTTP/1.1\r\n\r\n": 403,
		"CONNECT hook.example HTTP/1.1\r\n\r\n":               403,
		"CONNECT \x1b[2J:443 HTTP/1.1\r\n\r\n":                403,
		"CONNECT 0x7f.1:443 HTTP/1.1\r\n\r\n":                 403,
		"PRI * HTTP/2.0\r\n\r\n":                              400,
		connectHook + "hunter2\r\n\r\n":                       400,
		"CONNECT " + strings.Repeat("x", 50_000):              431,
		ofSize(limit + 1):                                     431,
	} {
		if status, header, _ := p.ask(t, raw); status != want || header.Get(messageHeader) == "" {
			t.Errorf("%.50q: %d %v, want %d with a message", raw, status, header, want)
		}
	}
	p.want(t)
	if log := p.log.String(); strings.Contains(log, "hunter2") || strings.Contains(log, "\x1b") {
		t.Errorf("the log repeats a request:\n%s", log)
	}
	if status, _, _ := p.ask(t, ofSize(limit)); status != http.StatusOK {
		t.Errorf("a request of exactly the limit: %d", status)
	}
}

func TestSlowRequestIsCut(t *testing.T) {
	t.Parallel()
	p := startProxy(t, PolicyConfig{}, ProxyConfig{HeaderTimeout: 100 * time.Millisecond})
	for _, sent := range []string{"", connectHook} {
		conn := must(net.Dial("tcp", p.address))
		_, _ = io.WriteString(conn, sent)
		_, _ = io.Copy(io.Discard, conn)
		conn.Close()
	}
	p.want(t)
}

func TestPlainClientGetsNoProgressAndKeepsEarlyBytes(t *testing.T) {
	p := startProxy(t, PolicyConfig{}, ProxyConfig{})
	status, _, tunnel := p.ask(t, connectHook+"Host: inside.example\r\n\r\nearly\n")
	if line, _ := tunnel.ReadString('\n'); status != http.StatusOK || line != "early\n" {
		t.Errorf("status %d, then %q", status, line)
	}
}

func TestOwnListenersStayClosed(t *testing.T) {
	p := startProxy(t, PolicyConfig{Allow: prefixes("127.0.0.0/8", "::1/128")}, ProxyConfig{Listeners: []netip.AddrPort{netip.MustParseAddrPort("[::]:9100")}})
	_, port, _ := net.SplitHostPort(p.address)
	d := p.dialer(DialerConfig{})
	for _, hostport := range []string{p.address, "localhost:" + port, "127.0.0.9:9100", "[::1]:9100"} {
		wantBlame(t, dialError(t.Context(), d, hostport), "policy", "the proxy itself")
	}
	wantEcho(t, open(t, d, "hook.example:9100"))
	p.want(t, publicA+":9100")
}

func TestTokens(t *testing.T) {
	p := startProxy(t, PolicyConfig{}, ProxyConfig{Access: Access{Clients: []Client{{Name: "eu", Tokens: []string{"hunter2-old", "hunter2-new"}}}}})
	for _, token := range []string{"", "hunter2", "hunter2-newer"} {
		d := p.dialer(DialerConfig{Token: token})
		wantBlame(t, dialError(t.Context(), d, "hook.example:443"), "proxy", "--egress-token")
		wantBlame(t, d.Ready(t.Context()), "proxy", "--egress-token")
	}
	p.want(t)
	for _, token := range []string{"hunter2-old", "hunter2-new"} {
		d := p.dialer(DialerConfig{Token: token})
		wantEcho(t, open(t, d, "hook.example:443"))
		wantBlame(t, d.Ready(t.Context()), "nobody")
	}
	basic := base64.StdEncoding.EncodeToString([]byte("anyone:hunter2-new"))
	if status, _, _ := p.ask(t, connectHook+"proxy-authorization: basic "+basic+"\r\n\r\n"); status != http.StatusOK {
		t.Errorf("Basic credentials: %d", status)
	}
	if strings.Contains(p.log.String(), "hunter2") {
		t.Errorf("a token is in the log:\n%s", p.log)
	}
}

func TestMutualTLS(t *testing.T) {
	ca, stranger := newAuthority(), newAuthority()
	access := Access{Certificate: ca.issue("proxy"), ClientCAs: ca.pool, Clients: []Client{{Name: "eu"}, {Name: "us.example"}}}
	p := startProxy(t, PolicyConfig{}, ProxyConfig{Access: access})
	try := func(cfg DialerConfig) error { return dialError(t.Context(), p.dialer(cfg), "hook.example:443") }

	wantBlame(t, try(ca.client(&tls.Certificate{})), "proxy", "certificate")
	wantBlame(t, try(ca.client(stranger.issue("eu"))), "proxy")
	wantBlame(t, try(stranger.client(ca.issue("eu"))), "proxy", "certificate")
	wantBlame(t, try(ca.client(ca.issue("asia"))), "proxy", `no client named "asia"`)
	wantBlame(t, try(DialerConfig{}), "proxy", "https://")
	p.want(t)

	wantBlame(t, try(ca.client(ca.issue("", "us.example"))), "nobody")
	conn := open(t, p.dialer(ca.client(ca.issue("EU"))), "hook.example:443")
	wantEcho(t, conn)
	wantSocket(t, conn)

	// With tokens as well, either will do, but one is needed.
	access.Clients = append(access.Clients, Client{Name: DefaultClient, Tokens: []string{"token"}})
	wantBlame(t, p.Reload(access), "nobody")
	wantBlame(t, try(ca.client(ca.issue("asia"))), "nobody")
	noCert := ca.client(&tls.Certificate{})
	wantBlame(t, try(noCert), "proxy")
	noCert.Token = "token"
	wantBlame(t, try(noCert), "nobody")

	// A new authority replaces the old one, and the open tunnel stays.
	wantBlame(t, p.Reload(Access{Certificate: stranger.issue("proxy"), ClientCAs: stranger.pool}), "nobody")
	wantBlame(t, try(stranger.client(stranger.issue("eu"))), "nobody")
	wantBlame(t, try(stranger.client(ca.issue("eu"))), "proxy")
	wantEcho(t, conn)
}

// offLoopback is a loopback listener that claims to face the network.
type offLoopback struct{ net.Listener }

func (offLoopback) Addr() net.Addr { return &net.TCPAddr{IP: net.IPv4zero, Port: 4750} }

func TestOffLoopbackNeedsCredentials(t *testing.T) {
	withToken := func(token string) Access { return Access{Clients: []Client{{Name: "eu", Tokens: []string{token}}}} }
	ended, cancel := context.WithCancel(t.Context())
	cancel()
	for hint, access := range map[string]Access{
		"--egress-token": {},
		"--client-ca":    {Certificate: newAuthority().issue("proxy")},
		"16 characters":  withToken("123456789012345"),
	} {
		err := must(NewProxy(newPolicy(PolicyConfig{}), ProxyConfig{Access: access})).Run(ended, offLoopback{listen()})
		if err == nil || !strings.Contains(err.Error(), hint) {
			t.Errorf("Run = %v, want a refusal that says %q", err, hint)
		}
	}
	p := must(NewProxy(newPolicy(PolicyConfig{}), ProxyConfig{Access: withToken("1234567890123456")}))
	if err := p.Run(ended, offLoopback{listen()}); err != nil {
		t.Fatal(err)
	}
	if p.Reload(Access{}) == nil {
		t.Error("a reload took the credentials away")
	}
}

func TestHostLists(t *testing.T) {
	client := func(c Client) Client {
		c.Tokens = []string{c.Name}
		return c
	}
	p := startProxy(t, PolicyConfig{}, ProxyConfig{Access: Access{Deny: []string{"Bücher.de"}, Clients: []Client{
		client(Client{Name: "listed", Allow: []string{"*.hook.example", "OTHER.example.", "inside.example"}}),
		client(Client{Name: "barred", Allow: []string{"*"}, Deny: []string{"hook.example", publicA}}),
		client(Client{Name: "nothing", Allow: []string{}}),
		client(Client{Name: "trial", Allow: []string{"other.example"}, ReportOnly: true}),
	}}})
	for _, c := range []struct{ client, host, want string }{
		{"listed", "a.hook.example", "allowed ok"},
		{"listed", "other.example", "allowed ok"},
		{"listed", "hook.example", "denied host_not_allowed"},
		{"listed", "ahook.example", "denied host_not_allowed"},
		{"listed", "hangs.example", "denied host_not_allowed"},
		{"listed", publicA, "denied host_not_allowed"},
		{"listed", "inside.example", "denied non_global_address"},
		{"barred", "a.hook.example", "allowed ok"},
		{"barred", "HOOK.example.", "denied host_denied"},
		{"barred", publicA, "denied host_denied"},
		{"barred", "new.example", "unreachable dns"},
		{"nothing", "hook.example", "denied host_not_allowed"},
		{"trial", "hook.example", "reported host_not_allowed"},
		{"trial", "xn--bcher-kva.de", "denied host_denied"},
		{"trial", "inside.example", "denied non_global_address"},
	} {
		decision, why, _ := strings.Cut(c.want, " ")
		counter := p.metrics.decisions.WithLabelValues(c.client, decision, why)
		counted, logged := testutil.ToFloat64(counter), strings.Count(p.log.String(), "egress decision")

		err := dialError(t.Context(), p.dialer(DialerConfig{Token: c.client}), c.host+":443")
		e := must(p.Explain(t.Context(), c.client, c.host+":443"))
		if e.Decision+" "+e.Reason != c.want || e.Allowed() != (err == nil) {
			t.Errorf("%+v: explained as %+v, dialled with %v", c, e, err)
		}
		if testutil.ToFloat64(counter) != counted+1 || strings.Count(p.log.String(), "egress decision") != logged+1 {
			t.Errorf("%+v: want one count and one log line", c)
		}
	}
	p.awaitLog(t, "target=inside.example:443 address=10.1.2.3")
	p.awaitLog(t, "would_deny=")
}

func TestReload(t *testing.T) {
	p := startProxy(t, PolicyConfig{}, ProxyConfig{})
	d := p.dialer(DialerConfig{})
	conn := open(t, d, "hook.example:443")
	wantBlame(t, p.Reload(Access{Deny: []string{"hook.example"}}), "nobody")
	for _, bad := range []Access{
		{Deny: []string{"https://hook.example"}}, {Deny: []string{"a.*.example"}}, {Deny: []string{"10.0.0.0/8"}}, {Deny: []string{"*.1.2.3.4"}},
		{ClientCAs: newAuthority().pool},
		{Clients: []Client{{Name: "eu"}}},
		{Clients: []Client{{Name: "eu", Tokens: []string{""}}}},
		{Clients: []Client{{Name: "eu", Tokens: []string{"a"}}, {Name: "EU", Tokens: []string{"b"}}}},
		{Clients: []Client{{Name: "eu", Tokens: []string{"a"}}, {Name: "us", Tokens: []string{"a"}}}},
	} {
		if p.Reload(bad) == nil {
			t.Errorf("%+v was accepted", bad)
		}
	}
	wantBlame(t, dialError(t.Context(), d, "hook.example:443"), "policy")
	wantEcho(t, conn)
}

func TestTunnelLimitIsPerClient(t *testing.T) {
	p := startProxy(t, PolicyConfig{}, ProxyConfig{MaxTunnels: 1, Access: Access{Clients: []Client{
		{Name: "eu", Tokens: []string{"eu"}, MaxTunnels: 2}, {Name: "us", Tokens: []string{"us"}},
	}}})
	eu, us := p.dialer(DialerConfig{Token: "eu"}), p.dialer(DialerConfig{Token: "us"})
	first := open(t, eu, "hook.example:443")
	open(t, eu, "hook.example:443")
	wantBlame(t, dialError(t.Context(), eu, "hook.example:443"), "proxy", "2 tunnels")
	open(t, us, "hook.example:443")
	wantBlame(t, dialError(t.Context(), us, "hook.example:443"), "proxy", "--max-tunnels")
	first.Close()
	testenv.Eventually(t, "the tunnel to be given back", func() bool { return dialError(t.Context(), eu, "hook.example:443") == nil })
}

func TestProxysOwnTroubleIsNotTheSubscribers(t *testing.T) {
	full := startProxy(t, PolicyConfig{}, ProxyConfig{Dial: func(context.Context, string, string) (net.Conn, error) {
		return nil, os.NewSyscallError("socket", syscall.EMFILE)
	}})
	wantBlame(t, dialError(t.Context(), full.dialer(DialerConfig{}), "hook.example:443"), "proxy", "open files")

	dialling := make(chan struct{})
	stopping := startProxy(t, PolicyConfig{}, ProxyConfig{Dial: func(ctx context.Context, _, _ string) (net.Conn, error) {
		close(dialling)
		<-ctx.Done()
		return nil, ctx.Err()
	}})
	go func() {
		<-dialling
		stopping.stop()
	}()
	wantBlame(t, dialError(t.Context(), stopping.dialer(DialerConfig{}), "hook.example:443"), "proxy", "stopping")
}
