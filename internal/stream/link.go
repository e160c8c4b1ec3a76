package stream

import (
	"errors"
	"fmt"
	"net/url"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
)

// link is the client, and the subscriptions that must outlast it. The client reconnects by itself,
// except after an error from the server that it does not know, such as for a message over a
// max_payload that a reload has lowered. It then closes for good, and a new one takes its place.
type link struct {
	client atomic.Pointer[client]

	mu     sync.Mutex // guards the rest, and changes of client
	closed bool
	subs   map[*subscription]*nats.Subscription
}

type client struct {
	nc *nats.Conn
	js jetstream.JetStream
}

type subscription struct {
	subject   string
	handle    nats.MsgHandler
	unbounded bool // no message is dropped, however many wait
}

const redialWait = 250 * time.Millisecond

func (c *Conn) conn() *nats.Conn               { return c.link.client.Load().nc }
func (c *Conn) jetStream() jetstream.JetStream { return c.link.client.Load().js }

// dial makes a client, which need not be connected yet, and gives it the subscriptions.
func (c *Conn) dial() error {
	nc, err := nats.Connect(c.cfg.URL, c.options()...)
	if _, bad := errors.AsType[*url.Error](err); bad { // its text would repeat the URL, password included
		return errors.New("the NATS URL is malformed; write it as nats://user:password@host:4222")
	} else if err != nil {
		return fmt.Errorf("connect to NATS: %w", err)
	}
	js, err := jetstream.New(nc)
	if c.cfg.Domain != "" {
		js, err = jetstream.NewWithDomain(nc, c.cfg.Domain)
	}
	if err != nil {
		nc.Close()
		return fmt.Errorf("set up JetStream: %w", err)
	}
	l := &c.link
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.closed {
		nc.Close()
		return nil
	}
	for s := range l.subs {
		// This fails only if the new client has closed too, and then another follows it.
		l.subs[s], _ = s.open(nc)
	}
	l.client.Store(&client{nc, js})
	return nil
}

// redial replaces a client that has closed itself.
func (c *Conn) redial(cause error) {
	for cause = fmt.Errorf("the client closed: %w", cause); cause != nil && !c.link.isClosed(); cause = c.dial() {
		c.cfg.Log.Warn("connecting to NATS afresh", "connection", c.cfg.Name, "error", cause)
		time.Sleep(redialWait)
	}
	c.dropped() // whatever began on the old client meanwhile
}

func (l *link) isClosed() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.closed
}

func (l *link) close() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.closed = true
	l.client.Load().nc.Close()
}

func (s *subscription) open(nc *nats.Conn) (*nats.Subscription, error) {
	sub, err := nc.Subscribe(s.subject, s.handle)
	if err == nil && s.unbounded {
		err = sub.SetPendingLimits(-1, -1)
	}
	return sub, err
}

// keep opens a subscription on this client and every later one, until stop is called.
func (c *Conn) keep(s *subscription) (stop func(), err error) {
	l := &c.link
	l.mu.Lock()
	defer l.mu.Unlock()
	sub, err := s.open(c.conn())
	if err != nil && (l.closed || !errors.Is(err, nats.ErrConnectionClosed)) {
		return nil, fmt.Errorf("subscribe to %s: %w", s.subject, err)
	}
	if l.subs == nil {
		l.subs = map[*subscription]*nats.Subscription{}
	}
	l.subs[s] = sub
	return func() {
		l.mu.Lock()
		defer l.mu.Unlock()
		_ = l.subs[s].Unsubscribe() // it fails only if there is none, or its client has closed
		delete(l.subs, s)
	}, nil
}
