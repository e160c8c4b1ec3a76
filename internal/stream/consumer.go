package stream

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/outrider-webhooks/outrider/internal/retry"
)

const (
	// pullExpiry is how long one pull waits for messages, and pullGrace how much longer the
	// server may take to say that it ended.
	pullExpiry = 10 * time.Second
	pullGrace  = 3 * time.Second
	// remoteExpiry is shorter because a consumer without replicas dies with its server in silence.
	remoteExpiry = 2 * time.Second
	// pullBytes bounds one pull. It exceeds the largest message that a server should allow.
	pullBytes = 9 << 20
	// orphanAge is when the server removes a consumer whose client has gone.
	orphanAge = 5 * time.Minute

	errCodeMaxAckPending jetstream.ErrorCode = 10121
)

// Delivered is a message handed out by a consumer.
type Delivered struct {
	Message
	Receipt Receipt
	// Again is set if this consumer has handed it out before.
	Again bool
}

// Receipt acknowledges or delays one message.
type Receipt string

// Sink takes what a consumer hands out. message and PullEnded are called one at a time, in order.
type Sink interface {
	// Message reports a message; last says that it ends the pull.
	Message(m Delivered, last bool)
	// PullEnded reports that a pull ended short.
	PullEnded()
	// Broken reports, once, that messages may have been missed. Nothing follows it.
	Broken(error)
}

// Consumer is one life of an in-memory pull consumer, with at most one pull open. It guarantees
// that its sink sees every message in stream order, or hears that it is broken: whoever relies
// on order then starts again with a new one.
type Consumer struct {
	s      Stream
	name   string
	expiry time.Duration // of a pull
	sink   Sink

	mu       sync.Mutex // guards the rest
	dead     bool
	seq      uint64 // consumer sequence of the last message
	pull     uint64 // number of the latest pull
	owed     int    // messages that the open pull may still bring
	deadline *time.Timer
}

type createConsumer struct {
	Stream Name                     `json:"stream_name"`
	Config jetstream.ConsumerConfig `json:"config"`
	Action string                   `json:"action"`
}

// Consume creates a consumer. Its name must be new, so that pulls and acknowledgements meant
// for an earlier one can never reach it.
func (s Stream) Consume(ctx context.Context, cfg jetstream.ConsumerConfig, to Sink) (*Consumer, error) {
	s, err := s.bound()
	if err != nil {
		return nil, err
	}
	cfg.Replicas = 1 // a replicated consumer would be a Raft group
	cfg.MemoryStorage = true
	cfg.MaxWaiting = 4
	cfg.InactiveThreshold = orphanAge
	dropped := s.c.Dropped()
	err = s.createConsumer(ctx, cfg)
	if err == nil {
		err = s.reach(ctx, cfg.Name)
	}
	if err != nil {
		return nil, err
	}
	c := &Consumer{s: s, name: cfg.Name, expiry: pullExpiry, sink: to}
	if !s.c.InProcess() {
		c.expiry = remoteExpiry
	}
	c.deadline = time.AfterFunc(time.Hour, func() { c.fail(errors.New("the server did not end a pull")) })
	c.deadline.Stop()
	s.c.consumers.add(c)
	select {
	case <-dropped:
		c.stop()
		return nil, ErrDisconnected
	default:
		return c, nil
	}
}

// createConsumer halves MaxAckPending until it is within the limits of the server and the account,
// which an edge has no permission to ask for.
func (s Stream) createConsumer(ctx context.Context, cfg jetstream.ConsumerConfig) error {
	for {
		if allowed := int(s.c.maxAckPending.Load()); allowed > 0 {
			cfg.MaxAckPending = min(cfg.MaxAckPending, allowed)
		}
		body, err := json.Marshal(createConsumer{Stream: s.name, Config: cfg, Action: "create"})
		if err != nil {
			return err
		}
		_, err = s.c.askRaw(ctx, "CONSUMER.CREATE."+string(s.name)+"."+cfg.Name, body)
		if !hasCode(err, errCodeMaxAckPending) || cfg.MaxAckPending <= 1 {
			return err
		}
		s.c.maxAckPending.Store(int64(cfg.MaxAckPending / 2))
	}
}

func (s Stream) pullSubject(consumer string) string {
	return s.c.api + "CONSUMER.MSG.NEXT." + string(s.name) + "." + consumer
}

// reach waits until pulls get through. In a cluster the news that a consumer exists can outrun the
// way to it, and a pull that is lost so is noticed only when it should have ended. The request is
// malformed so that the consumer answers at once, and hands nothing out.
func (s Stream) reach(ctx context.Context, consumer string) error {
	if s.c.InProcess() {
		return nil
	}
	for wait := 10 * time.Millisecond; ; wait *= 2 {
		_, err := s.c.request(ctx, &nats.Msg{Subject: s.pullSubject(consumer), Data: []byte("{")}, 5*wait+s.c.RoundTrip())
		again := errors.Is(err, errTimeout) || errors.Is(err, ErrNoResponder)
		if !again || 5*wait > requestTimeout/2 || !retry.Sleep(ctx, wait) {
			return err
		}
	}
}

// Pull asks for up to n messages. The caller waits for the pull to end before it asks again.
func (c *Consumer) Pull(n int) {
	c.mu.Lock()
	if c.dead {
		c.mu.Unlock()
		return
	}
	c.pull++
	c.owed = n
	c.deadline.Reset(c.expiry + pullGrace + c.s.c.RoundTrip())
	reply := c.s.c.consumers.prefix + c.name + "." + strconv.FormatUint(c.pull, 10)
	c.mu.Unlock()
	err := c.s.c.send(&nats.Msg{
		Subject: c.s.pullSubject(c.name),
		Reply:   reply,
		Data:    fmt.Appendf(nil, `{"batch":%d,"max_bytes":%d,"expires":%d}`, n, pullBytes, c.expiry),
	})
	if err != nil {
		go c.fail(err) // the caller may hold a lock that the sink takes
	}
}

func (c *Consumer) receive(m *nats.Msg, ack ackSubject) {
	c.mu.Lock()
	if c.dead {
		c.mu.Unlock()
		return
	}
	inOrder := ack.consumerSeq == c.seq+1
	// A server that shuts down ends the open pull, and then goes on filling it. The sink would
	// take such a message to mean that a pull is open, and wait for ever.
	asked := c.owed > 0
	c.seq = ack.consumerSeq
	c.owed--
	last := c.owed == 0
	if last {
		c.deadline.Stop()
	} else {
		c.deadline.Reset(c.expiry + pullGrace) // a slow link is still making progress
	}
	c.mu.Unlock()
	if !inOrder {
		c.fail(errors.New("a message was lost on its way from the server"))
		return
	}
	if !asked {
		c.fail(errors.New("a message arrived after its pull had ended"))
		return
	}
	c.sink.Message(Delivered{
		Message: Message{Subject: m.Subject, Seq: ack.streamSeq, Data: m.Data, Time: ack.time()},
		Receipt: Receipt(m.Reply), Again: ack.deliveries > 1,
	}, last)
}

// ended handles the status with which the server closes a pull.
func (c *Consumer) ended(m *nats.Msg) {
	c.mu.Lock()
	if c.dead || c.owed <= 0 || LastToken(m.Subject) != strconv.FormatUint(c.pull, 10) {
		c.mu.Unlock()
		return
	}
	unsent, err := strconv.Atoi(m.Header.Get("Nats-Pending-Messages"))
	if err == nil && unsent < c.owed {
		// The status has overtaken messages, and the last of them ends the pull.
		c.owed -= unsent
		c.deadline.Reset(pullGrace)
		c.mu.Unlock()
		return
	}
	whole := err == nil && unsent == c.owed
	c.owed = 0
	c.deadline.Stop()
	c.mu.Unlock()
	if whole {
		c.sink.PullEnded()
	} else {
		c.fail(fmt.Errorf("the server ended a pull with %s %s", status(m), m.Header.Get("Description")))
	}
}

// ackSubject is what the subject that acknowledges a message says about it.
type ackSubject struct {
	consumer                                     string
	deliveries, streamSeq, consumerSeq, unixNano uint64
}

func (a ackSubject) time() time.Time { return time.Unix(0, int64(a.unixNano)) }

// parseAck reads both forms of the subject, which have the fields of ackSubject in a row.
func parseAck(subject string) (ack ackSubject, ok bool) {
	skip := 3
	if strings.Count(subject, ".") > 8 {
		skip = 5 // with the domain and the account
	}
	for range skip {
		_, subject, _ = strings.Cut(subject, ".")
	}
	ack.consumer, subject, _ = strings.Cut(subject, ".")
	var numbers [4]uint64
	for i := range numbers {
		token, rest, _ := strings.Cut(subject, ".")
		n, err := strconv.ParseUint(token, 10, 64)
		if err != nil {
			return ack, false
		}
		numbers[i], subject = n, rest
	}
	ack.deliveries, ack.streamSeq, ack.consumerSeq, ack.unixNano = numbers[0], numbers[1], numbers[2], numbers[3]
	return ack, true
}

// stop silences the consumer and reports whether this call did it.
func (c *Consumer) stop() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.dead {
		return false
	}
	c.dead = true
	c.deadline.Stop()
	c.s.c.consumers.remove(c)
	return true
}

func (c *Consumer) fail(err error) {
	if c.stop() {
		c.sink.Broken(err)
	}
}

// Close stops the consumer and deletes it from the server.
func (c *Consumer) Close(ctx context.Context) error {
	c.stop()
	return c.s.DeleteConsumer(ctx, c.name)
}

// Abandon stops the consumer and leaves it for the server to delete.
func (c *Consumer) Abandon() { c.stop() }

// Fail stops the consumer and tells its sink.
func (c *Consumer) Fail(err error) { c.fail(err) }

// Delay has the server hand a message out again after d. If the request cannot be sent, the consumer breaks.
func (c *Consumer) Delay(r Receipt, d time.Duration) {
	if err := c.s.c.Publish(string(r), fmt.Appendf(nil, `-NAK {"delay":%d}`, max(d, 1))); err != nil {
		go c.fail(err) // the caller may hold a lock that the sink takes
	}
}

// Ack tells the consumer to forget a message. If that is lost, the message is handed out again.
func (c *Consumer) Ack(r Receipt) { _ = c.s.c.Publish(string(r), nil) }

// DeleteConsumer removes a consumer. It is no error if there is none.
func (s Stream) DeleteConsumer(ctx context.Context, name string) error {
	s, err := s.bound()
	if err != nil {
		return err
	}
	if _, err := s.c.askRaw(ctx, "CONSUMER.DELETE."+string(s.name)+"."+name, nil); !errors.Is(err, ErrNotFound) {
		return err
	}
	return nil
}
