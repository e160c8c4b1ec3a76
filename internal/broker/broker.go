// Package broker is Outrider's only view of NATS. It names every stream and subject, defines every
// stored record, and offers the few ways to write and read them that the other parts need.
package broker

import (
	"context"
	"crypto/rand"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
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
	// Name is shown in the server's list of connections.
	Name string
	// Domain is the hub's JetStream domain, needed when connecting through a leaf node.
	Domain string
	// Inbox prefixes the subjects on which replies arrive. Default: a hub's.
	Inbox string
	TLS   *tls.Config
	// Auth holds credentials that are not in the URL.
	Auth []nats.Option
	// Replicas is the number of copies of each stream that this connection creates. Default: 1.
	Replicas int
	// SyncedWrites says that a single server syncs each write, which makes an atomic batch
	// cheaper than its messages one by one.
	SyncedWrites bool
	// Commit, if set, takes the syncing of a stream over from the server, and returns once all that
	// the server has confirmed there is on disk. Every connection to that server must have it.
	Commit func(Stream) error
	// Room, if set, is asked before events are accepted, and its error refuses them.
	Room func() error
	// Log defaults to slog.Default.
	Log *slog.Logger
}

// Broker is one connection to NATS. It reconnects for ever, and is safe for concurrent use.
type Broker struct {
	cfg       Config
	link      link
	api       string // prefix of the JetStream API, with its final dot
	replies   *replies
	consumers *consumers
	intake    intake
	ballast   ballast
	batches   chan struct{} // holds a token for each batch of events on its way

	uncapped atomic.Bool // Events is known to have no limit on its bytes
	ensured  sync.Map    // names of streams known to exist
	doubtful sync.Map    // names of streams whose last append failed

	mu   sync.Mutex    // guards down
	down chan struct{} // closed, and replaced, when the connection drops
}

// ErrDisconnected reports that NATS cannot be reached now. An operation that fails with it may
// still have taken effect.
var ErrDisconnected = errors.New("not connected to NATS")

// Connect starts connecting and returns at once; only a faulty Config is an error.
func Connect(cfg Config) (*Broker, error) {
	if cfg.Log == nil {
		cfg.Log = slog.Default()
	}
	cfg.Replicas = max(cfg.Replicas, 1)
	b := &Broker{cfg: cfg, api: jetstream.DefaultAPIPrefix, batches: make(chan struct{}, maxOpenBatches), down: make(chan struct{})}
	if cfg.Domain != "" {
		b.api = "$JS." + cfg.Domain + ".API."
	}
	inbox := func() string { return orDefault(cfg.Inbox, hubInbox) + "." + rand.Text()[:12] }
	b.replies, b.consumers = newReplies(inbox()), newConsumers(inbox())
	if err := b.dial(); err != nil {
		return nil, err
	}
	for _, s := range []*subscription{
		{subject: b.replies.prefix + ">", handle: b.replies.route, unbounded: true},
		{subject: b.consumers.prefix + ">", handle: b.consumers.route, unbounded: true},
	} {
		if _, err := b.keep(s); err != nil {
			b.Close()
			return nil, err
		}
	}
	if !b.conn().IsConnected() {
		cfg.Log.Warn("waiting for NATS; check that it runs with JetStream, and the address and credentials in --nats-url",
			"servers", b.servers(), "error", b.conn().LastError())
	}
	return b, nil
}

func (b *Broker) options() []nats.Option {
	opts := []nats.Option{
		nats.Name(b.cfg.Name),
		nats.CustomInboxPrefix(orDefault(b.cfg.Inbox, hubInbox)),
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
		nats.ClosedHandler(func(nc *nats.Conn) { go b.redial(nc.LastError()) }),
		nats.DisconnectErrHandler(func(_ *nats.Conn, err error) {
			b.cfg.Log.Warn("lost the connection to NATS; reconnecting", "connection", b.cfg.Name, "error", err)
			b.dropped()
		}),
		nats.ReconnectHandler(func(*nats.Conn) { b.cfg.Log.Info("connected to NATS", "connection", b.cfg.Name) }),
		nats.ErrorHandler(func(_ *nats.Conn, _ *nats.Subscription, err error) {
			b.cfg.Log.Warn("NATS reported an error", "connection", b.cfg.Name, "error", err)
		}),
	}
	if b.cfg.InProcess != nil {
		// There is no network to fail, and a busy process must not mistake itself for one.
		opts = append(opts, nats.InProcessServer(b.cfg.InProcess), nats.PingInterval(time.Minute), nats.Timeout(time.Minute))
	}
	if b.cfg.TLS != nil {
		opts = append(opts, nats.Secure(b.cfg.TLS))
	}
	return append(opts, b.cfg.Auth...)
}

// servers lists the known servers without their credentials.
func (b *Broker) servers() string { return strings.Join(b.conn().Servers(), ",") }

func (b *Broker) dropped() {
	b.mu.Lock()
	close(b.down)
	b.down = make(chan struct{})
	b.mu.Unlock()
	b.consumers.failAll()
}

// Dropped returns a channel that is closed the next time the connection drops.
func (b *Broker) Dropped() <-chan struct{} {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.down
}

// Connected returns nil while the connection is up, and otherwise says what it is waiting for.
func (b *Broker) Connected() error {
	if b.conn().IsConnected() {
		return nil
	}
	if err := b.conn().LastError(); err != nil {
		return fmt.Errorf("%w at %s: %w", ErrDisconnected, b.servers(), err)
	}
	return fmt.Errorf("%w at %s", ErrDisconnected, b.servers())
}

// Ready returns nil if events can be accepted, and otherwise says what is in the way.
func (b *Broker) Ready(ctx context.Context) error {
	if err := b.room(); err != nil {
		return err
	}
	_, err := b.Span(ctx, Events)
	if errors.Is(err, ErrNoStream) {
		return fmt.Errorf("%w; a hub creates it when it starts", err)
	}
	return err
}

func (b *Broker) room() error {
	if b.cfg.Room == nil {
		return nil
	}
	return b.cfg.Room()
}

// Close ends the connection and fails whatever waits on it.
func (b *Broker) Close() {
	b.link.close()
	b.dropped()
}
