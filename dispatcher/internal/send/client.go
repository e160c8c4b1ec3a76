// Package send turns an event into a signed HTTP/1.1 request, and reads a bounded answer.
//
// It speaks HTTP itself. An http.Client would cost two goroutines a connection, cannot bound its
// sockets across endpoints with their own TLS settings, may silently send a request twice, and
// discards a status that is followed by a malformed header.
package send

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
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
	decoder  *decoder
}

// NewClient opens nothing.
func NewClient(cfg Config) *Client {
	return &Client{
		cfg:      cfg,
		pool:     pool{limit: cfg.MaxIdle, idle: map[string][]*conn{}},
		sessions: tls.NewLRUClientSessionCache(tlsSessions),
		decoder:  newDecoder(),
	}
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

	// reused says that the request went on a connection from the pool.
	reused bool
	// begun says that what came back began as HTTP.
	begun bool
	// body is the start of the answer's body, not yet decoded. partial says that there was more.
	body    []byte
	partial bool
}

// note adds a remark on something irregular that did not decide the outcome.
func (a *Response) note(text string) {
	switch {
	case a.Note == "":
		a.Note = text
	case !strings.Contains(a.Note, text):
		a.Note += "; " + text
	}
}

// stale reports whether the request was lost to the reuse of a connection: the subscriber closed
// it, sent the 408 with which some servers close an idle one, or was still sending an earlier answer.
func (a *Response) stale() bool {
	return a.reused && !a.TimedOut && (!a.begun || a.StatusCode == http.StatusRequestTimeout)
}

// origin is where a request goes.
type origin struct {
	scheme, address string
	tls             *tls.Config // nil for http
	// key is equal for origins that may share a connection.
	key string
}

// message is a request as it is written.
type message struct {
	// head is the request line and the header, and rest the body. A small body is part of head.
	head, rest []byte
	deadline   time.Time
	// needsBody gives the answer's body until the deadline, because the caller is going to act on it.
	needsBody bool
	// fresh asks for a new connection, and once for its closing after the answer.
	fresh, once bool
}

// exchange sends one request and fills in a. It returns an error only for a fault that is not
// the subscriber's: the proxy is down, no socket is left, or ctx has ended.
func (c *Client) exchange(ctx context.Context, to *origin, m message, a *Response) error {
	err := c.cfg.Policy.CheckScheme(to.scheme)
	if err == nil {
		err = c.roundTrip(ctx, to, m, a)
	}
	return a.fail(ctx, err, m.deadline)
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
		a.Error = shorten(strings.ToValidUTF8(err.Error(), "?"), maxErrorText)
	}
	return nil
}

func (c *Client) roundTrip(ctx context.Context, to *origin, m message, a *Response) error {
	var cn *conn
	if !m.fresh {
		cn = c.pool.take(to.key)
	}
	a.reused = cn != nil
	if cn == nil {
		var err error
		if cn, err = c.dial(ctx, to, m.deadline); err != nil {
			return err
		}
	}
	stop := context.AfterFunc(ctx, cn.drop)
	reusable, err := cn.converse(m, c.cfg.MaxResponse, a)
	if stop() && reusable && !m.once {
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
