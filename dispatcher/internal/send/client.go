// Package send turns an event into a signed HTTP/1.1 request, and reads a bounded answer.
//
// It writes requests itself and parses answers with net/http. An http.Client would cost two
// goroutines a connection, cannot bound its sockets across endpoints with their own TLS settings,
// and may silently send a request twice, where every request has to be an attempt.
package send

import (
	"bufio"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"strings"
	"syscall"
	"time"

	"github.com/outrider-webhooks/outrider/egress"
	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/retry"
)

const (
	// keptResponse is how much of an answer's body is stored.
	keptResponse = 4 << 10
	maxHeader    = 64 << 10
	maxErrorText = 512
	// tlsSessions is for how many hosts a TLS session is kept, so that a new connection can resume it.
	tlsSessions = 16 << 10
)

// Config holds a Client's settings. All are required.
type Config struct {
	Policy    *egress.Policy
	Dialer    *egress.Dialer
	UserAgent string
	// MaxResponse is how much of a body is read before the connection is dropped.
	MaxResponse int64
	// MaxIdle bounds the connections kept for reuse.
	MaxIdle int
}

// Client holds the connections to every subscriber.
type Client struct {
	cfg      Config
	pool     pool
	sessions tls.ClientSessionCache // for targets with no TLS settings of their own
}

// NewClient opens nothing.
func NewClient(cfg Config) *Client {
	return &Client{cfg: cfg, pool: pool{limit: cfg.MaxIdle, idle: map[string][]*conn{}}, sessions: tls.NewLRUClientSessionCache(tlsSessions)}
}

// Run closes connections that have long been idle, and all of them when ctx ends.
func (c *Client) Run(ctx context.Context) {
	for retry.Sleep(ctx, maxIdleTime/4) {
		c.pool.prune(time.Now().Add(-maxIdleTime))
	}
	c.pool.close()
}

// Response is what came of a request. With no answer, StatusCode is 0 and Error says why.
type Response struct {
	model.Attempt
	// Header has the final answer's fields, unmasked and whatever its status. It is nil if no answer came.
	Header   http.Header
	TimedOut bool
}

// origin is where a request goes.
type origin struct {
	scheme, address string
	tls             *tls.Config // nil for http
	// key is equal for origins that may share a connection.
	key string
}

// exchange sends one request and fills in a. It returns an error only for a fault that is not
// the subscriber's: the proxy is down, no socket is left, or ctx has ended.
func (c *Client) exchange(ctx context.Context, to *origin, head, body []byte, deadline time.Time, a *Response) error {
	err := c.cfg.Policy.CheckScheme(to.scheme)
	if err == nil {
		err = c.roundTrip(ctx, to, head, body, deadline, a)
	}
	return a.fail(ctx, err, deadline)
}

// fail records err as the subscriber's, or returns it if it is ours.
func (a *Response) fail(ctx context.Context, err error, deadline time.Time) error {
	a.Duration = time.Since(a.At)
	switch {
	case err == nil:
	case errors.Is(err, egress.ErrProxyDown), errors.Is(err, syscall.EMFILE), errors.Is(err, syscall.ENFILE):
		return err
	case ctx.Err() != nil:
		return ctx.Err()
	case !time.Now().Before(deadline) || errors.Is(err, os.ErrDeadlineExceeded):
		a.TimedOut, a.Error = true, fmt.Sprintf("timeout: no answer within %s", deadline.Sub(a.At).Round(time.Millisecond))
	case errors.Is(err, io.EOF), errors.Is(err, io.ErrUnexpectedEOF):
		a.Error = "the connection was closed without an answer"
	default:
		text := err.Error()
		a.Error = strings.ToValidUTF8(text[:min(len(text), maxErrorText)], "?")
	}
	return nil
}

func (c *Client) roundTrip(ctx context.Context, to *origin, head, body []byte, deadline time.Time, a *Response) error {
	cn := c.pool.take(to.key)
	if cn == nil {
		var err error
		if cn, err = c.dial(ctx, to, deadline); err != nil {
			return err
		}
	}
	if err := cn.SetDeadline(deadline); err != nil {
		cn.drop()
		return err
	}
	stop := context.AfterFunc(ctx, cn.drop)
	reusable, err := c.converse(cn, head, body, a)
	if stop() && reusable {
		c.pool.put(to.key, cn)
	} else {
		cn.drop()
	}
	return err
}

func (c *Client) dial(ctx context.Context, to *origin, deadline time.Time) (*conn, error) {
	ctx, cancel := context.WithDeadline(ctx, deadline)
	defer cancel()
	raw, err := c.cfg.Dialer.DialContext(ctx, "tcp", to.address)
	if err != nil {
		return nil, err
	}
	if to.tls == nil {
		return newConn(raw), nil
	}
	secure := tls.Client(raw, to.tls)
	if err := secure.HandshakeContext(ctx); err != nil {
		raw.Close()
		return nil, fmt.Errorf("TLS handshake: %w", err)
	}
	return newConn(secure), nil
}

// converse writes a request and reads its answer. Once the status is known, nothing that becomes
// of the body is an error.
func (c *Client) converse(cn *conn, head, body []byte, a *Response) (reusable bool, err error) {
	_, writeErr := cn.Write(head)
	if writeErr == nil && len(body) > 0 {
		_, writeErr = cn.Write(body)
	}
	// A subscriber may answer, and hang up, before it has read a large request.
	cn.limit.N = maxHeader
	resp, err := readFinal(cn.reader) //nolint:bodyclose // closing would read an endless body to its end
	switch {
	case err != nil && writeErr != nil:
		return false, writeErr
	case err != nil && cn.limit.N <= 0:
		return false, fmt.Errorf("the answer's header is over %d KiB", maxHeader>>10)
	case err != nil:
		return false, err
	}
	a.StatusCode, a.Header = resp.StatusCode, resp.Header
	if resp.StatusCode >= 300 && resp.StatusCode <= 399 {
		a.Error = fmt.Sprintf("HTTP %d: a redirect is never followed; register the final URL", resp.StatusCode)
	}
	whole := resp.StatusCode >= 200
	if whole && resp.Body != http.NoBody {
		cn.limit.N = c.cfg.MaxResponse
		a.Response, err = io.ReadAll(io.LimitReader(resp.Body, keptResponse))
		if err == nil {
			_, err = io.Copy(io.Discard, resp.Body)
		}
		whole = err == nil && cn.limit.N > 0
	}
	return whole && writeErr == nil && !resp.Close && cn.reader.Buffered() == 0, nil
}

// readFinal skips interim answers such as 100 Continue. The limit on the header bounds them too.
func readFinal(r *bufio.Reader) (*http.Response, error) {
	for {
		resp, err := http.ReadResponse(r, nil)
		if err != nil || resp.StatusCode/100 != 1 || resp.StatusCode == http.StatusSwitchingProtocols {
			return resp, err
		}
	}
}

// conn is a connection to a subscriber, or a tunnel to one.
type conn struct {
	net.Conn
	socket net.Conn // beneath any TLS
	limit  io.LimitedReader
	reader *bufio.Reader
	idle   time.Time
}

func newConn(c net.Conn) *conn {
	cn := &conn{Conn: c, socket: c, limit: io.LimitedReader{R: c}}
	for {
		wrapper, ok := cn.socket.(interface{ NetConn() net.Conn })
		if !ok {
			break
		}
		cn.socket = wrapper.NetConn()
	}
	cn.reader = bufio.NewReaderSize(&cn.limit, 1024)
	return cn
}

// drop closes the socket at once. A TLS farewell could wait on a subscriber that does not read.
func (cn *conn) drop() { cn.socket.Close() }
