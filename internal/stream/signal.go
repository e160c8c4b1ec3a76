package stream

import (
	"context"

	"github.com/nats-io/nats.go"
)

// Signal is a plain NATS message, which no stream stores.
type Signal struct {
	Subject, Reply string
	Data           []byte
}

// Publish sends a signal. It is lost if nobody is subscribed.
func (c *Conn) Publish(subject string, data []byte) error {
	return c.send(&nats.Msg{Subject: subject, Data: data})
}

// Subscribe calls handle for each signal on subject, one at a time, until stop is called.
func (c *Conn) Subscribe(subject string, handle func(Signal)) (stop func(), err error) {
	return c.keep(&subscription{subject: subject, handle: func(m *nats.Msg) {
		handle(Signal{Subject: m.Subject, Reply: m.Reply, Data: m.Data})
	}})
}

// Request sends a signal and waits until ctx ends for the answer, on the subject that the signal names.
// It returns ErrNoResponder if nobody is subscribed.
func (c *Conn) Request(ctx context.Context, s Signal) ([]byte, error) {
	sub, err := c.conn().SubscribeSync(s.Reply)
	if err != nil {
		return nil, err
	}
	defer func() { _ = sub.Unsubscribe() }() // it fails only on a closed connection
	if err := c.send(&nats.Msg{Subject: s.Subject, Reply: s.Reply, Data: s.Data}); err != nil {
		return nil, err
	}
	m, err := sub.NextMsgWithContext(ctx)
	if err != nil {
		return nil, c.explain(ctx, err)
	}
	return m.Data, nil
}

// Permissions lists the subjects that a NATS user may use.
type Permissions struct {
	Publish, Subscribe []string
}
