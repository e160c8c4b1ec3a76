// Package stream is Outrider's JetStream client. A Conn reconnects for ever, and a Stream appends,
// reads, follows and removes messages. It knows no subject or record of Outrider's; package broker does.
package stream

import (
	"cmp"
	"context"
	"crypto/rand"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
)

// requestTimeout bounds one exchange with the server. A request that lands on a stream in the
// middle of an election is never answered, so waiting longer only delays the retry.
const requestTimeout = 5 * time.Second

// Config says how to reach NATS.
type Config struct {
	// URL is one or more servers, separated by commas. It is unused when InProcess is set.
	URL       string
	InProcess nats.InProcessConnProvider
	// Exclusive says that no other process can reach the server.
	Exclusive bool
	// Name is shown in the server's list of connections.
	Name string
	// Domain is the hub's JetStream domain, needed when connecting through a leaf node.
	Domain string
	// Inbox prefixes the subjects on which replies arrive. It is required.
	Inbox string
	TLS   *tls.Config
	// Auth holds credentials that are not in the URL.
	Auth []nats.Option
	// Replicas is the number of copies of each stream that this connection creates. Default: 1.
	Replicas int
	// SyncedWrites says that a single server syncs each write, which makes an atomic batch
	// cheaper than its messages one by one.
	SyncedWrites bool
	// Space, if set, measures the disk of a server in this process.
	Space func() Space
	// Log defaults to slog.Default.
	Log *slog.Logger
}

// Conn is one connection to NATS. It reconnects for ever, and is safe for concurrent use.
type Conn struct {
	cfg       Config
	link      link
	api       string // prefix of the JetStream API, with its final dot
	replies   *replies
	consumers *consumers
	appender  *appender
	roundTrip roundTrip
	ensured   sync.Map // names of the streams that are known to exist

	space       atomic.Pointer[Space]
	refusedFull atomic.Bool // the server has refused a write for its own limit
	oldServer   atomic.Pointer[error]
	// maxAckPending, if set, is what the server's limits have been found to allow.
	maxAckPending atomic.Int64

	mu   sync.Mutex    // guards down
	down chan struct{} // closed, and replaced, when the connection drops
}

// ErrDisconnected reports that NATS cannot be reached now. An operation that fails with it may
// still have taken effect.
var ErrDisconnected = errors.New("not connected to NATS")

// Connect starts connecting and returns at once; only a faulty Config is an error.
func Connect(cfg Config) (*Conn, error) {
	cfg.Log = cmp.Or(cfg.Log, slog.Default())
	cfg.Replicas = max(cfg.Replicas, 1)
	c := &Conn{cfg: cfg, api: jetstream.DefaultAPIPrefix, down: make(chan struct{})}
	if cfg.Domain != "" {
		c.api = "$JS." + cfg.Domain + ".API."
	}
	c.replies = newReplies(cfg.Inbox + "." + rand.Text()[:12])
	c.consumers = newConsumers(cfg.Inbox + "." + rand.Text()[:12])
	c.appender = newAppender(c)
	if err := c.dial(); err != nil {
		return nil, err
	}
	for _, s := range []*subscription{
		{subject: c.replies.prefix + ">", handle: c.replies.route, unbounded: true},
		{subject: c.consumers.prefix + ">", handle: c.consumers.route, unbounded: true},
	} {
		if _, err := c.keep(s); err != nil {
			c.Close()
			return nil, err
		}
	}
	if !c.conn().IsConnected() {
		cfg.Log.Warn("waiting for NATS; check that it runs with JetStream, and the address and credentials in --nats-url",
			"servers", c.servers(), "error", c.conn().LastError())
	}
	return c, nil
}

func (c *Conn) options() []nats.Option {
	opts := []nats.Option{
		nats.Name(c.cfg.Name),
		nats.CustomInboxPrefix(c.cfg.Inbox),
		nats.MaxReconnects(-1),
		nats.RetryOnFailedConnect(true),
		nats.IgnoreAuthErrorAbort(),
		nats.ReconnectWait(250 * time.Millisecond),
		nats.PingInterval(2 * time.Second),
		nats.MaxPingsOutstanding(3),
		nats.FlusherTimeout(2 * requestTimeout),
		// A write that fails drops what was buffered, and only a reconnection tells its senders.
		nats.ReconnectOnFlusherError(),
		// Nothing is buffered while disconnected: a late write could overtake its own retry.
		nats.ReconnectBufSize(-1),
		nats.NoCallbacksAfterClientClose(),
		nats.ClosedHandler(func(nc *nats.Conn) { go c.redial(nc.LastError()) }),
		nats.DisconnectErrHandler(func(_ *nats.Conn, err error) {
			c.cfg.Log.Warn("lost the connection to NATS; reconnecting", "connection", c.cfg.Name, "error", err)
			c.dropped()
		}),
		nats.ConnectHandler(c.checkServer),
		nats.ReconnectHandler(func(nc *nats.Conn) {
			c.cfg.Log.Info("connected to NATS", "connection", c.cfg.Name)
			c.checkServer(nc)
		}),
		nats.ErrorHandler(func(_ *nats.Conn, _ *nats.Subscription, err error) {
			c.cfg.Log.Warn("NATS reported an error", "connection", c.cfg.Name, "error", err)
		}),
	}
	if c.cfg.InProcess != nil {
		// There is no network to fail, and a busy process must not mistake itself for one.
		opts = append(opts, nats.InProcessServer(c.cfg.InProcess), nats.PingInterval(time.Minute), nats.Timeout(time.Minute))
	}
	if c.cfg.TLS != nil {
		opts = append(opts, nats.Secure(c.cfg.TLS))
	}
	return append(opts, c.cfg.Auth...)
}

// servers lists the known servers without their credentials.
func (c *Conn) servers() string { return strings.Join(c.conn().Servers(), ",") }

func (c *Conn) dropped() {
	c.mu.Lock()
	close(c.down)
	c.down = make(chan struct{})
	c.mu.Unlock()
	c.consumers.failAll()
}

// Dropped returns a channel that is closed the next time the connection drops.
func (c *Conn) Dropped() <-chan struct{} {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.down
}

// Connected returns nil while the connection is up, and otherwise says what it is waiting for.
func (c *Conn) Connected() error {
	if c.conn().IsConnected() {
		return nil
	}
	if err := c.conn().LastError(); err != nil {
		return fmt.Errorf("%w at %s: %w", ErrDisconnected, c.servers(), err)
	}
	return fmt.Errorf("%w at %s", ErrDisconnected, c.servers())
}

// CheckIntake returns an error while the server is too full for new events, or too old for them.
func (c *Conn) CheckIntake() error {
	if err := c.oldServer.Load(); err != nil {
		return *err
	}
	return c.Space().Check(100)
}

// Log is the connection's logger.
func (c *Conn) Log() *slog.Logger { return c.cfg.Log }

// Replicas is the number of copies of each stream that this connection creates.
func (c *Conn) Replicas() int { return c.cfg.Replicas }

// InProcess reports whether the server runs in this process.
func (c *Conn) InProcess() bool { return c.cfg.InProcess != nil }

// Exclusive reports whether no other process can reach the server.
func (c *Conn) Exclusive() bool { return c.cfg.Exclusive }

// MaxPayload is the server's limit on a message, or 0 before the first connection.
func (c *Conn) MaxPayload() int { return int(c.conn().MaxPayload()) }

// whileConnected returns a context that also ends after timeout, or when the connection drops.
// nats.go would otherwise wait out the timeout for an answer that can no longer come.
func (c *Conn) whileConnected(ctx context.Context, timeout time.Duration) (context.Context, context.CancelFunc) {
	dropped := c.Dropped()
	ctx, drop := context.WithCancelCause(ctx)
	ctx, cancel := context.WithTimeoutCause(ctx, timeout, errTimeout)
	go func() {
		defer drop(ErrDisconnected)
		select {
		case <-dropped:
		case <-ctx.Done():
		}
	}()
	return ctx, cancel
}

// explain replaces an error of nats.go's with this package's word for it, where there is one.
func (c *Conn) explain(ctx context.Context, err error) error {
	switch {
	case err == nil:
		return nil
	case errors.Is(err, nats.ErrNoResponders):
		return ErrNoResponder
	case errors.Is(err, jetstream.ErrStreamNotFound):
		return ErrNoStream
	case ctx.Err() != nil:
		return context.Cause(ctx)
	case !c.conn().IsConnected():
		return ErrDisconnected
	}
	return err
}

// Close ends the connection and fails whatever waits on it.
func (c *Conn) Close() {
	c.link.close()
	c.dropped()
}

// ConfigLike returns the settings for another connection to the servers of nc, as the same user.
func ConfigLike(nc *nats.Conn) Config {
	from := nc.Opts
	addresses := slices.Clone(from.Servers)
	if from.Url != "" {
		addresses = append(addresses, from.Url)
	}
	return Config{URL: strings.Join(addresses, ","), Auth: []nats.Option{func(to *nats.Options) error {
		to.User, to.Password, to.UserInfo = from.User, from.Password, from.UserInfo
		to.Token, to.TokenHandler = from.Token, from.TokenHandler
		to.UserJWT, to.Nkey, to.SignatureCB = from.UserJWT, from.Nkey, from.SignatureCB
		to.Secure, to.TLSConfig, to.TLSHandshakeFirst = from.Secure, from.TLSConfig, from.TLSHandshakeFirst
		to.TLSCertCB, to.RootCAsCB = from.TLSCertCB, from.RootCAsCB
		to.CustomDialer, to.InProcessServer = from.CustomDialer, from.InProcessServer
		return nil
	}}}
}
