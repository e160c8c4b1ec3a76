package send

import (
	"bufio"
	"context"
	"errors"
	"io"
	"net"
	"net/http"
	"net/netip"
	"os"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/outrider-webhooks/outrider/egress"
	"github.com/outrider-webhooks/outrider/envelope/signature"
	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/testenv"
)

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func newClient(t *testing.T, cfg egress.DialerConfig) *Client {
	policy, err := egress.NewPolicy(egress.PolicyConfig{Allow: []netip.Prefix{netip.MustParsePrefix("127.0.0.0/8")}, AllowHTTP: true})
	check(t, err)
	dialer, err := egress.NewDialer(policy, cfg)
	check(t, err)
	c := NewClient(Config{Policy: policy, Dialer: dialer, UserAgent: "Outrider", MaxResponse: 64 << 10, MaxIdle: 2})
	t.Cleanup(c.pool.close)
	return c
}

func newTarget(t *testing.T, c *Client, url string) *Target {
	secret, err := signature.Generate(signature.Standard)
	check(t, err)
	ep := model.NewEndpoint("acme")
	ep.URL = url
	ep.Keys, ep.Timeout = []model.Key{{ID: "key"}}, model.MaxTimeout
	target, err := c.NewTarget(&ep, model.Secrets{URL: url, Keys: map[string]string{"key": secret}})
	check(t, err)
	return target
}

var event = &model.Event{Seq: 1, Tenant: "acme", Type: "order.paid", WebhookID: "msg_1", Bytes: []byte("{}")}

// serve gives each request's connection to answer, which reports whether to read another.
func serve(t *testing.T, answer func(net.Conn, *http.Request) bool) (url string, conns *atomic.Int64) {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	check(t, err)
	t.Cleanup(func() { l.Close() })
	conns = new(atomic.Int64)
	go func() {
		for conn, err := l.Accept(); err == nil; conn, err = l.Accept() {
			conns.Add(1)
			go func() {
				defer conn.Close()
				for reader := bufio.NewReader(conn); ; {
					r, err := http.ReadRequest(reader)
					if err != nil {
						return
					}
					if _, err := io.Copy(io.Discard, r.Body); err != nil || !answer(conn, r) {
						return
					}
				}
			}()
		}
	}()
	return "http://" + l.Addr().String(), conns
}

func say(conn net.Conn, text string) bool {
	_, err := io.WriteString(conn, text)
	return err == nil
}

const (
	ok    = "HTTP/1.1 200 OK\r\n"
	empty = ok + "Content-Length: 0\r\n\r\n"
)

func TestAnswersAndTheReuseOfTheirConnection(t *testing.T) {
	for name, c := range map[string]struct {
		text          string
		hangUp        bool
		status        int
		body, cause   string
		oneConnection bool
	}{
		"empty":                    {text: empty, status: 200, oneConnection: true},
		"no content":               {text: "HTTP/1.1 204 No Content\r\n\r\n", status: 204, oneConnection: true},
		"chunked":                  {text: ok + "Transfer-Encoding: chunked\r\n\r\n2\r\nhi\r\n0\r\nX-Trailer: 1\r\n\r\n", status: 200, body: "hi", oneConnection: true},
		"interim":                  {text: "HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 103 Early Hints\r\n\r\n" + empty, status: 200, oneConnection: true},
		"bare line feeds":          {text: "HTTP/1.1 200\nContent-Length: 0\n\n", status: 200, oneConnection: true},
		"more than is kept":        {text: ok + "Content-Length: 9000\r\n\r\n" + strings.Repeat("x", 9000), status: 200, body: strings.Repeat("x", 4096), oneConnection: true},
		"more than is read":        {text: ok + "Content-Length: 900000\r\n\r\n" + strings.Repeat("x", 70000), status: 200, body: strings.Repeat("x", 4096)},
		"asks to close":            {text: ok + "Connection: close\r\nContent-Length: 0\r\n\r\n", status: 200},
		"HTTP/1.0":                 {text: "HTTP/1.0 200 OK\r\n\r\nhi", hangUp: true, status: 200, body: "hi"},
		"body cut short":           {text: ok + "Content-Length: 10\r\n\r\nhi", hangUp: true, status: 200, body: "hi"},
		"broken chunks":            {text: ok + "Transfer-Encoding: chunked\r\n\r\nzz\r\n", status: 200},
		"a second answer":          {text: "HTTP/1.1 500 Oops\r\nContent-Length: 0\r\n\r\n" + empty, status: 500},
		"switching protocols":      {text: "HTTP/1.1 101 Switching Protocols\r\n\r\n", status: 101},
		"nothing":                  {hangUp: true, cause: "closed without an answer"},
		"not HTTP":                 {text: "SSH-2.0-\xff" + strings.Repeat("x", 5000) + "\r\n", cause: "malformed"},
		"an endless header":        {text: ok + strings.Repeat("X-Filler: 0123456789\r\n", 4000), status: 200},
		"half a status line":       {text: "HTTP/1.1 20", hangUp: true, cause: "closed without an answer"},
		"a status of four digits":  {text: "HTTP/1.1 2000 OK\r\n\r\n", cause: "malformed"},
		"only an interim one":      {text: "HTTP/1.1 100 Continue\r\n\r\n", hangUp: true, cause: "closed without an answer"},
		"only a status line":       {text: "HTTP/1.1 200 OK", hangUp: true, status: 200},
		"a header left open":       {text: ok + "Server: x\r\n", status: 200},
		"a body left open":         {text: ok + "\r\nhi", status: 200, body: "hi"},
		"empty lines first":        {text: "\r\n\r\n" + empty, status: 200, oneConnection: true},
		"a loose status line":      {text: "http/2  200OK\r\nContent-Length: 0\r\n\r\n", status: 200},
		"no colon":                 {text: ok + "oops\r\nContent-Length: 2\r\n\r\nhi", status: 200, body: "hi"},
		"a space before the colon": {text: ok + "Content-Length : 2\r\n\r\nhi", status: 200, body: "hi"},
		"a folded length":          {text: ok + "Content-Length:\r\n 2\r\n\r\nhi", status: 200, body: "hi", oneConnection: true},
		"a repeated length":        {text: ok + "Content-Length: 2, 2\r\nContent-Length: 02\r\n\r\nhi", status: 200, body: "hi", oneConnection: true},
		"two lengths":              {text: ok + "Content-Length: 1\r\nContent-Length: 2\r\n\r\nhi", status: 200, body: "hi"},
		"a negative length":        {text: ok + "Content-Length: -1\r\n\r\nhi", hangUp: true, status: 200, body: "hi"},
		"chunks and a length":      {text: ok + "Content-Length: 1\r\nTransfer-Encoding: Chunked\r\n\r\n2\r\nhi\r\n0\r\n\r\n", status: 200, body: "hi"},
		"an unknown coding":        {text: ok + "Transfer-Encoding: rot13\r\n\r\nhi", hangUp: true, status: 200, body: "hi"},
		"204 with a length":        {text: "HTTP/1.1 204 No Content\r\nContent-Length: 2\r\n\r\n", status: 204},
		"304 with a body":          {text: "HTTP/1.1 304 Not Modified\r\n\r\nhi", status: 304, cause: "redirect"},
		"408":                      {text: "HTTP/1.1 408 Timeout\r\nContent-Length: 0\r\n\r\n", status: 408},
		"HTTP/1.0 with a length":   {text: "HTTP/1.0 200 OK\r\nContent-Length: 0\r\n\r\n", status: 200},
		"HTTP/1.0 kept alive":      {text: "HTTP/1.0 200 OK\r\nConnection: Keep-Alive\r\nContent-Length: 0\r\n\r\n", status: 200, oneConnection: true},
		"endless interim ones":     {text: strings.Repeat("HTTP/1.1 100 Continue\r\n\r\n", 4000), cause: "over 64 KiB"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			url, conns := serve(t, func(conn net.Conn, _ *http.Request) bool { return say(conn, c.text) && !c.hangUp })
			target := newTarget(t, newClient(t, egress.DialerConfig{}), url)
			for range 2 {
				a, err := target.Deliver(t.Context(), structured(event), 1, "")
				check(t, err)
				if a.StatusCode != c.status || string(a.Response) != c.body || !strings.Contains(a.Error, c.cause) || (a.Error == "") != (c.cause == "") || len(a.Error) > maxErrorText || a.Lost.ID != "" {
					t.Fatalf("status %d, body %.40q, error %q", a.StatusCode, a.Response, a.Error)
				}
			}
			if n := conns.Load(); (n == 1) != c.oneConnection {
				t.Errorf("%d connections", n)
			}
		})
	}
}

func TestConnectionThatWentBadWhileIdleIsNotUsed(t *testing.T) {
	for name, spoil := range map[string]func(net.Conn){
		"closed":          func(conn net.Conn) { conn.Close() },
		"a late farewell": func(conn net.Conn) { say(conn, "HTTP/1.1 408 Request Timeout\r\n\r\n") },
	} {
		t.Run(name, func(t *testing.T) {
			served := make(chan net.Conn, 2)
			url, _ := serve(t, func(conn net.Conn, _ *http.Request) bool { served <- conn; return say(conn, empty) })
			c := newClient(t, egress.DialerConfig{})
			target := newTarget(t, c, url)
			_, err := target.Deliver(t.Context(), structured(event), 1, "")
			check(t, err)
			spoil(<-served)
			time.Sleep(50 * time.Millisecond) // for loopback to carry it
			if a, err := target.Deliver(t.Context(), structured(event), 1, ""); err != nil || a.StatusCode != http.StatusOK {
				t.Errorf("got %+v, %v", a, err)
			}
		})
	}
}

func TestIdleConnectionsAreBoundedAndPruned(t *testing.T) {
	c := newClient(t, egress.DialerConfig{})
	for range 5 {
		url, _ := serve(t, func(conn net.Conn, _ *http.Request) bool { return say(conn, empty) })
		_, err := newTarget(t, c, url).Deliver(t.Context(), structured(event), 1, "")
		check(t, err)
	}
	if c.pool.count != 2 {
		t.Errorf("%d idle connections under a limit of 2", c.pool.count)
	}
	if c.pool.prune(time.Now().Add(time.Second)); c.pool.count != 0 || len(c.pool.idle) != 0 {
		t.Errorf("%d are left, of %d origins", c.pool.count, len(c.pool.idle))
	}
}

func TestTextCannotEndAHeaderLine(t *testing.T) {
	requests := make(chan *http.Request, 1)
	url, _ := serve(t, func(conn net.Conn, r *http.Request) bool { requests <- r; return say(conn, empty) })
	odd := *event
	odd.Type = "é\r\nX-Added: 1"
	_, err := newTarget(t, newClient(t, egress.DialerConfig{}), url+"/é b?q=a b#part").Deliver(t.Context(), structured(&odd), 1, "")
	check(t, err)
	r := <-requests
	if got := r.RequestURI + " " + r.Header.Get("Outrider-Event-Type") + r.Header.Get("X-Added"); got != "/%C3%A9%20b?q=a%20b %C3%A9%0D%0AX-Added: 1" {
		t.Errorf("got %s", got)
	}
}

func TestOurFaultsAreNoAttempt(t *testing.T) {
	url, conns := serve(t, func(net.Conn, *http.Request) bool { return true })
	ctx, cancel := context.WithCancel(t.Context())
	result := make(chan error)
	target := newTarget(t, newClient(t, egress.DialerConfig{}), url)
	go func() { _, err := target.Deliver(ctx, structured(event), 1, ""); result <- err }()
	testenv.Eventually(t, "a connection", func() bool { return conns.Load() == 1 })
	cancel()
	if err := <-result; !errors.Is(err, context.Canceled) {
		t.Errorf("a stop gives %v", err)
	}

	exhausted := newClient(t, egress.DialerConfig{Dial: func(context.Context, string, string) (net.Conn, error) {
		return nil, &net.OpError{Op: "dial", Err: os.NewSyscallError("socket", syscall.EMFILE)}
	}})
	if a, err := newTarget(t, exhausted, url).Deliver(t.Context(), structured(event), 1, ""); !errors.Is(err, syscall.EMFILE) {
		t.Errorf("running out of sockets gives %+v, %v", a, err)
	}
}

func TestEveryAnswersHeaderIsExposed(t *testing.T) {
	for _, status := range []string{"200 OK", "429 Too Many Requests"} {
		url, _ := serve(t, func(conn net.Conn, _ *http.Request) bool {
			return say(conn, "HTTP/1.1 "+status+"\r\nx-ratelimit-remaining: 0\r\nContent-Length: 0\r\n\r\n")
		})
		a, err := newTarget(t, newClient(t, egress.DialerConfig{}), url).Deliver(t.Context(), structured(event), 1, "")
		if err != nil || a.Header.Get("X-RateLimit-Remaining") != "0" {
			t.Errorf("%s gives %v, %v", status, a.Header, err)
		}
	}
}

func structured(ev *model.Event) *Message { return new(newMessage(ev, ev.Bytes, structuredHeader)) }
