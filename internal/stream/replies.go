package stream

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/outrider-webhooks/outrider/internal/retry"
)

// ErrNoResponder reports that nothing listens on a subject: the stream, consumer or dispatcher
// is absent, or is between leaders. The request had no effect.
var ErrNoResponder = errors.New("nothing answers")

// untilAnswered repeats a request for up to two seconds while nothing listens. A cluster confirms
// a new stream, or a new leader, a moment before every server knows where to send its messages.
func untilAnswered[T any](ctx context.Context, request func() (T, error)) (T, error) {
	for tries := 1; ; tries++ {
		v, err := request()
		if !errors.Is(err, ErrNoResponder) || tries == 40 || !retry.Sleep(ctx, 50*time.Millisecond) {
			return v, err
		}
	}
}

var errTimeout = errors.New("NATS did not answer in time")

// replies routes answers to the exchanges that wait for them. Unlike the client's own requests,
// an exchange may have many answers, and ends as soon as the connection drops.
type replies struct {
	prefix string // with its final dot

	mu      sync.Mutex // guards the rest
	next    uint64
	waiting map[string]chan *nats.Msg
}

func newReplies(inbox string) *replies {
	return &replies{prefix: inbox + ".", waiting: map[string]chan *nats.Msg{}}
}

func (r *replies) route(m *nats.Msg) {
	id, _, _ := strings.Cut(strings.TrimPrefix(m.Subject, r.prefix), ".")
	r.mu.Lock()
	ch := r.waiting[id]
	r.mu.Unlock()
	select {
	case ch <- m:
	default: // the exchange is over, or has all the answers that it asked for
	}
}

// exchange is some requests and their answers. Answers come to reply, or to any subject below it.
type exchange struct {
	c       *Conn
	id      string
	reply   string
	answers chan *nats.Msg
	dropped <-chan struct{}
	timeout time.Duration
	timer   *time.Timer
}

// begin opens an exchange with room for n answers. The caller must end it.
func (c *Conn) begin(n int, timeout time.Duration) *exchange {
	x := &exchange{c: c, answers: make(chan *nats.Msg, n), dropped: c.Dropped(), timeout: timeout, timer: time.NewTimer(timeout)}
	r := c.replies
	r.mu.Lock()
	r.next++
	x.id = strconv.FormatUint(r.next, 36)
	r.waiting[x.id] = x.answers
	r.mu.Unlock()
	x.reply = r.prefix + x.id
	return x
}

func (x *exchange) end() {
	x.timer.Stop()
	r := x.c.replies
	r.mu.Lock()
	delete(r.waiting, x.id)
	r.mu.Unlock()
}

// next waits for an answer. The timeout runs from the last sign of progress.
func (x *exchange) next(ctx context.Context) (*nats.Msg, error) {
	x.timer.Reset(x.timeout)
	select {
	case m := <-x.answers:
		if len(m.Data) == 0 && status(m) == "503" {
			return nil, ErrNoResponder
		}
		return m, nil
	case <-x.dropped:
		return nil, ErrDisconnected
	case <-x.timer.C:
		return nil, errTimeout
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

func status(m *nats.Msg) string { return m.Header.Get("Status") }

// send publishes without waiting for anything.
func (c *Conn) send(m *nats.Msg) error {
	err := c.conn().PublishMsg(m)
	switch {
	case errors.Is(err, nats.ErrMaxPayload) && c.conn().IsConnected():
		return fmt.Errorf("a message of %d bytes exceeds the NATS server's max_payload of %d; set max_payload: 8MB there", len(m.Data), c.conn().MaxPayload())
	case err != nil && !c.conn().IsConnected():
		return ErrDisconnected
	}
	return err
}

func (c *Conn) request(ctx context.Context, m *nats.Msg, timeout time.Duration) (*nats.Msg, error) {
	x := c.begin(1, timeout)
	defer x.end()
	m.Reply = x.reply
	if err := c.send(m); err != nil {
		return nil, err
	}
	return x.next(ctx)
}
