package egress

import (
	"bufio"
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/textproto"
	"net/url"
	"os"
	"strconv"
	"strings"
	"sync/atomic"
	"time"
)

const (
	// suspectFor is how long a proxy that failed is tried only after the others.
	suspectFor = 10 * time.Second
	// maxResponseBytes bounds the head of one response from a proxy.
	maxResponseBytes = 16 << 10
)

// proxyClient talks to one proxy.
type proxyClient struct {
	address string
	tls     *tls.Config // nil for http
	headers string      // ends every request
	timeout time.Duration
	dial    dialFunc

	failedAt atomic.Pointer[time.Time] // nil while the proxy works
}

func newProxyClient(rawURL string, cfg DialerConfig) (*proxyClient, error) {
	u, err := url.Parse(rawURL)
	if err != nil || u.Hostname() == "" || (u.Scheme != "http" && u.Scheme != "https") || strings.Trim(u.Path, "/") != "" {
		return nil, errors.New("an egress URL must look like http://HOST:PORT or https://HOST:PORT")
	}
	if u.User != nil {
		return nil, fmt.Errorf("the egress URL for %s holds credentials; pass the token with --egress-token", u.Host)
	}
	c := &proxyClient{timeout: cfg.ProxyTimeout, dial: cfg.Dial, headers: progressHeader + ": 1\r\n\r\n"}
	if cfg.Token != "" {
		c.headers = "Proxy-Authorization: Bearer " + cfg.Token + "\r\n" + c.headers
	}
	port := "80"
	if u.Scheme == "https" {
		port = "443"
		c.tls = cmp.Or(cfg.TLS, &tls.Config{}).Clone()
		c.tls.ServerName = cmp.Or(c.tls.ServerName, u.Hostname())
		c.tls.NextProtos = nil
	}
	port = cmp.Or(u.Port(), port)
	if _, ok := parsePort(port); !ok {
		return nil, fmt.Errorf("the egress URL for %s needs a port from 1 to 65535", u.Host)
	}
	c.address = net.JoinHostPort(u.Hostname(), port)
	return c, nil
}

func (c *proxyClient) record(down bool) {
	if down {
		c.failedAt.Store(new(time.Now()))
	} else {
		c.failedAt.Store(nil)
	}
}

// trusted reports whether the proxy should be tried before those that failed recently. Once suspectFor has
// passed since its failure, it returns true to a single caller with willTry set. If the proxy still hangs,
// only that caller's dial waits for it.
func (c *proxyClient) trusted(willTry bool) bool {
	at := c.failedAt.Load()
	return at == nil || willTry && time.Since(*at) > suspectFor && c.failedAt.CompareAndSwap(at, new(time.Now()))
}

func (c *proxyClient) down(cause error) error {
	return fmt.Errorf("%w: %s: %w", ErrProxyDown, c.address, cause)
}

func (c *proxyClient) tunnel(ctx context.Context, t target) (net.Conn, error) {
	asked := time.Now()
	x, err := c.send(ctx, http.MethodConnect, t.String(), t.String())
	if err != nil {
		return nil, c.down(err)
	}
	a, taken, err := x.await()
	if err == nil && a.status/100 == 2 {
		if conn, ok := x.detach(); ok {
			tunnel := &tunnelConn{Conn: conn, proxy: c}
			if a.lifetime > 0 {
				tunnel.retires = asked.Add(a.lifetime)
			}
			return tunnel, nil
		}
		taken, err = true, ctx.Err()
	}
	x.close()
	switch {
	case err != nil && taken && ctx.Err() != nil:
		return nil, connectFailure(t, ctx.Err())
	case err != nil:
		return nil, c.down(err)
	}
	switch a.status {
	case http.StatusForbidden:
		return nil, &denial{reason: a.reason, text: cmp.Or(a.message, "the proxy refused "+t.String())}
	case http.StatusBadGateway:
		return nil, a.unreachable(t, nil)
	case http.StatusGatewayTimeout:
		return nil, a.unreachable(t, os.ErrDeadlineExceeded)
	}
	return nil, c.down(a.refusal())
}

func (c *proxyClient) ready(ctx context.Context) error {
	x, err := c.send(ctx, http.MethodOptions, "*", c.address)
	if err != nil {
		return c.down(err)
	}
	defer x.close()
	a, _, err := x.await()
	// A third-party proxy may not support OPTIONS, but its response still shows that it is up.
	if a.reason != "" || a.status == http.StatusProxyAuthRequired || a.status == http.StatusServiceUnavailable {
		err = a.refusal()
	}
	if err != nil {
		return c.down(err)
	}
	return nil
}

// exchange is one request to a proxy. Until detach, the end of ctx closes its connection.
type exchange struct {
	ctx     context.Context
	conn    net.Conn
	timeout time.Duration
	limit   io.LimitedReader
	reader  *bufio.Reader
	unwatch func() bool
}

func (c *proxyClient) send(ctx context.Context, method, resource, host string) (*exchange, error) {
	dialCtx, cancel := context.WithTimeout(ctx, c.timeout)
	defer cancel()
	raw, err := c.dial(dialCtx, "tcp", c.address)
	if err != nil {
		return nil, err
	}
	x := &exchange{ctx: ctx, conn: raw, timeout: c.timeout}
	x.unwatch = context.AfterFunc(ctx, func() { raw.Close() })
	if c.tls != nil {
		x.conn = tls.Client(raw, c.tls)
	}
	x.limit.R = x.conn
	x.reader = bufio.NewReaderSize(&x.limit, 1024)
	if err = raw.SetDeadline(time.Now().Add(c.timeout)); err == nil {
		_, err = io.WriteString(x.conn, method+" "+resource+" HTTP/1.1\r\nHost: "+host+"\r\n"+c.headers)
	}
	if err != nil {
		x.close()
		return nil, cmp.Or(ctx.Err(), err)
	}
	return x, nil
}

// await reads up to the final response. taken reports whether the proxy sent a 102 before it, which shows
// that it accepted the request.
func (x *exchange) await() (a response, taken bool, err error) {
	for {
		x.limit.N = maxResponseBytes
		if err = x.conn.SetReadDeadline(time.Now().Add(x.timeout)); err == nil {
			a, err = readResponse(x.reader)
		}
		if err != nil {
			return a, taken, fmt.Errorf("no answer: %w", cmp.Or(x.ctx.Err(), err))
		}
		if a.status >= http.StatusOK {
			return a, taken, nil
		}
		taken = true
	}
}

// detach hands the connection over, unless ctx has already closed it.
func (x *exchange) detach() (net.Conn, bool) {
	if !x.unwatch() {
		return nil, false
	}
	_ = x.conn.SetDeadline(time.Time{}) // fails only on a closed connection, as its first use will
	if early, _ := x.reader.Peek(x.reader.Buffered()); len(early) > 0 {
		return &earlyConn{Conn: x.conn, early: early}, true
	}
	return x.conn, true
}

func (x *exchange) close() {
	x.unwatch()
	x.conn.Close()
}

// answer is the head of a proxy's response.
type response struct {
	status   int
	reason   reason
	message  string
	lifetime time.Duration
}

func readResponse(r *bufio.Reader) (response, error) {
	text := textproto.NewReader(r)
	line, err := text.ReadLine()
	if err != nil {
		return response{}, err
	}
	version, rest, _ := strings.Cut(line, " ")
	code, _, _ := strings.Cut(rest, " ")
	status, err := strconv.Atoi(code)
	if err != nil || !strings.HasPrefix(version, "HTTP/1.") {
		return response{}, errors.New("it does not speak HTTP; check the scheme and port of --egress-url")
	}
	header, err := text.ReadMIMEHeader()
	lifetime, _ := time.ParseDuration(header.Get(lifetimeHeader)) // zero if the proxy does not say
	return response{status, reason(printable(header.Get(reasonHeader))), printable(header.Get(messageHeader)), lifetime}, err
}

func (a response) unreachable(t target, cause error) error {
	return &unreachable{reason: a.reason, text: cmp.Or(a.message, fmt.Sprintf("connect to %s: the proxy answered %d", t, a.status)), cause: cause}
}

func (a response) refusal() error {
	return fmt.Errorf("answered %d: %s", a.status, cmp.Or(a.message, "is --egress-url the address of `outrider egress`?"))
}
