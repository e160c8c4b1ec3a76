package broker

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
	pullGrace  = 5 * time.Second
	// followExpiry is shorter because a consumer without replicas dies with its server in silence.
	followExpiry = 2 * time.Second
	// pullBytes bounds one pull. It exceeds the largest message that a server should allow.
	pullBytes = 9 << 20
	// orphanAge is when the server removes a consumer whose client has gone.
	orphanAge = 5 * time.Minute
)

// delivered is a message handed out by a consumer.
type delivered struct {
	stored
	header nats.Header
	ack    string // the subject that acknowledges it
	again  bool   // handed out before by this consumer
}

// sink takes what a consumer hands out. message and pulled are called one at a time, in order.
type sink interface {
	// message reports a message; last says that it ends the pull.
	message(m delivered, last bool)
	// pulled reports that a pull ended short.
	pulled()
	// broken reports, once, that messages may have been missed. Nothing follows it.
	broken(error)
}

// consumer is one life of an in-memory pull consumer, with at most one pull open. It guarantees
// that its sink sees every message in stream order, or hears that it is broken: whoever relies
// on order then starts again with a new one.
type consumer struct {
	b      *Broker
	stream Stream
	name   string
	expiry time.Duration // of a pull
	sink   sink
	closed chan struct{}

	mu       sync.Mutex // guards the rest
	dead     bool
	seq      uint64 // consumer sequence of the last message
	pull     uint64 // number of the latest pull
	owed     int    // messages that the open pull may still bring
	deadline *time.Timer
}

type createConsumer struct {
	Stream Stream                   `json:"stream_name"`
	Config jetstream.ConsumerConfig `json:"config"`
	Action string                   `json:"action"`
}

// consume creates a consumer under a name of its own, so that pulls and acknowledgements meant
// for an earlier one can never reach it.
func (b *Broker) consume(ctx context.Context, s Stream, cfg jetstream.ConsumerConfig, to sink) (*consumer, error) {
	cfg.MemoryStorage, cfg.MaxWaiting = true, 4
	body, err := json.Marshal(createConsumer{Stream: s, Config: cfg, Action: "create"})
	if err != nil {
		return nil, err
	}
	dropped := b.Dropped()
	if _, err := b.askRaw(ctx, "CONSUMER.CREATE."+string(s)+"."+cfg.Name, body); err != nil {
		return nil, err
	}
	c := &consumer{b: b, stream: s, name: cfg.Name, sink: to, closed: make(chan struct{})}
	if c.expiry = pullExpiry; b.cfg.InProcess == nil {
		if cfg.Replicas == 1 {
			c.expiry = followExpiry
		}
		if err := c.reach(ctx); err != nil {
			return nil, fmt.Errorf("reach the new consumer %s: %w", c.name, err)
		}
	}
	c.deadline = time.AfterFunc(time.Hour, func() { c.fail(errors.New("the server did not end a pull")) })
	c.deadline.Stop()
	b.consumers.add(c)
	select {
	case <-dropped:
		c.stop()
		return nil, ErrDisconnected
	default:
		return c, nil
	}
}

func (c *consumer) pullSubject() string {
	return c.b.api + "CONSUMER.MSG.NEXT." + string(c.stream) + "." + c.name
}

// reach waits until pulls get through. In a cluster the news that a consumer exists can outrun the
// way to it, and a pull that is lost so is noticed only when it should have ended. The request is
// malformed so that the consumer answers at once, and hands nothing out.
func (c *consumer) reach(ctx context.Context) error {
	for wait := 10 * time.Millisecond; ; wait *= 2 {
		_, err := c.b.request(ctx, &nats.Msg{Subject: c.pullSubject(), Data: []byte("{")}, 5*wait)
		again := errors.Is(err, errTimeout) || errors.Is(err, ErrNoResponder)
		if !again || 5*wait > requestTimeout/2 || !retry.Sleep(ctx, wait) {
			return err
		}
	}
}

// more asks for up to n messages. The caller waits for the pull to end before it asks again.
func (c *consumer) more(n int) {
	c.mu.Lock()
	if c.dead {
		c.mu.Unlock()
		return
	}
	c.pull++
	c.owed = n
	c.deadline.Reset(c.expiry + pullGrace)
	reply := c.b.consumers.prefix + c.name + "." + strconv.FormatUint(c.pull, 10)
	c.mu.Unlock()
	err := c.b.send(&nats.Msg{
		Subject: c.pullSubject(),
		Reply:   reply,
		Data:    fmt.Appendf(nil, `{"batch":%d,"max_bytes":%d,"expires":%d}`, n, pullBytes, c.expiry),
	})
	if err != nil {
		go c.fail(err) // the caller may hold a lock that the sink takes
	}
}

func (c *consumer) receive(m *nats.Msg, ack ackSubject) {
	c.mu.Lock()
	if c.dead {
		c.mu.Unlock()
		return
	}
	inOrder := ack.consumerSeq == c.seq+1
	c.seq = ack.consumerSeq
	c.owed--
	last := c.owed == 0
	if last {
		c.deadline.Stop()
	}
	c.mu.Unlock()
	if !inOrder {
		c.fail(errors.New("a message was lost on its way from the server"))
		return
	}
	c.sink.message(delivered{
		stored: stored{Subject: m.Subject, Seq: ack.streamSeq, Data: m.Data, Time: time.Unix(0, int64(ack.unixNano))},
		header: m.Header, ack: m.Reply, again: ack.deliveries > 1,
	}, last)
}

// ended handles the status with which the server closes a pull.
func (c *consumer) ended(m *nats.Msg) {
	c.mu.Lock()
	if c.dead || c.owed <= 0 || lastToken(m.Subject) != strconv.FormatUint(c.pull, 10) {
		c.mu.Unlock()
		return
	}
	unsent, err := strconv.Atoi(m.Header.Get("Nats-Pending-Messages"))
	if err == nil && unsent < c.owed {
		// A replicated consumer holds messages back until they have a quorum, and the status
		// overtakes them. The last of them ends the pull.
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
		c.sink.pulled()
	} else {
		c.fail(fmt.Errorf("the server ended a pull with %s %s", status(m), m.Header.Get("Description")))
	}
}

// ackSubject is what the subject that acknowledges a message says about it.
type ackSubject struct {
	consumer                                     string
	deliveries, streamSeq, consumerSeq, unixNano uint64
}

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
func (c *consumer) stop() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.dead {
		return false
	}
	c.dead = true
	c.deadline.Stop()
	close(c.closed)
	c.b.consumers.remove(c)
	return true
}

func (c *consumer) fail(err error) {
	if c.stop() {
		c.sink.broken(err)
	}
}

// close stops the consumer and deletes it from the server.
func (c *consumer) close(ctx context.Context) error {
	c.stop()
	return c.b.deleteConsumer(ctx, c.stream, c.name)
}

func (b *Broker) deleteConsumer(ctx context.Context, s Stream, name string) error {
	if _, err := b.askRaw(ctx, "CONSUMER.DELETE."+string(s)+"."+name, nil); !errors.Is(err, ErrNotFound) {
		return err
	}
	return nil
}
