package broker

import (
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/outrider-webhooks/outrider/internal/model"
)

const (
	// ackWait is only a safety net: a puller's owner remembers what it holds and ignores a
	// second copy, so a slow subscriber needs no progress reports.
	ackWait = 10 * time.Minute
	// maxPulled is the most deliveries of one endpoint that can be in flight, waiting for a
	// retry, or behind a blocked key. The server walks them all whenever a retry falls due.
	maxPulled = 100_000

	errCodeFilterTaken jetstream.ErrorCode = 10100
)

// Pulled is a delivery that a Puller has handed out.
type Pulled struct {
	Queued
	Receipt Receipt
	// Again is set if this puller has handed it out before.
	Again bool
}

// Receipt acknowledges or delays one pulled delivery.
type Receipt string

// PullHandler takes what a Puller hands out. Its methods must not block.
type PullHandler interface {
	// Pulled reports a delivery; last says that it ends the pull.
	Pulled(p Pulled, last bool)
	// PullEnded reports that a pull ended short.
	PullEnded()
	// PullBroken reports that the puller is of no more use.
	PullBroken(error)
}

// Puller is an endpoint's disposable consumer. It hands out every delivery of the queue in
// order, or reports that it is broken; a new one starts again with all that is unacknowledged.
type Puller struct {
	c *consumer
	q model.Queue
	h PullHandler
}

// ConsumerChanges is how many pullers should be made or closed at once. In a cluster each change is
// a decision of every server. In this process it costs only CPU, and a narrow limit would leave new
// endpoints waiting behind the busy ones for as long as the load lasts.
func (b *Broker) ConsumerChanges() int {
	if b.cfg.InProcess != nil {
		return 64
	}
	return 8
}

// NewPuller creates q's consumer in place of any earlier one.
func (b *Broker) NewPuller(ctx context.Context, q model.Queue, h PullHandler) (*Puller, error) {
	p := &Puller{q: q, h: h}
	name := q.Endpoint + "_" + model.NewID("")[18:]
	cfg := jetstream.ConsumerConfig{
		Name: name, Durable: name, FilterSubject: queueSubject(q), AckPolicy: jetstream.AckExplicitPolicy,
		AckWait: ackWait, MaxDeliver: -1, MaxAckPending: maxPulled, InactiveThreshold: orphanAge,
	}
	var err error
	if p.c, err = b.consume(ctx, StreamOf(q), cfg, p); hasCode(err, errCodeFilterTaken) {
		if err = b.dropConsumers(ctx, q); err == nil {
			p.c, err = b.consume(ctx, StreamOf(q), cfg, p)
		}
	}
	if err != nil {
		return nil, err
	}
	return p, nil
}

func (b *Broker) dropConsumers(ctx context.Context, q model.Queue) error {
	for offset := 0; ; {
		reply, err := b.ask(ctx, "CONSUMER.NAMES", StreamOf(q), apiRequest{Offset: offset})
		if err != nil {
			return err
		}
		for _, name := range reply.Consumers {
			if strings.HasPrefix(name, q.Endpoint+"_") {
				return b.deleteConsumer(ctx, StreamOf(q), name) // a queue admits one at a time
			}
		}
		if offset += len(reply.Consumers); offset >= reply.Total || len(reply.Consumers) == 0 {
			return nil
		}
	}
}

func (p *Puller) message(m delivered, last bool) {
	d, err := model.DecodeDelivery(p.q, m.Data)
	if err != nil {
		p.c.fail(err)
		return
	}
	p.h.Pulled(Pulled{Queued: Queued{d, m.Seq}, Receipt: Receipt(m.ack), Again: m.again}, last)
}
func (p *Puller) pulled()          { p.h.PullEnded() }
func (p *Puller) broken(err error) { p.h.PullBroken(err) }

// Pull asks for up to n deliveries. The next call must wait until this pull has ended.
func (p *Puller) Pull(n int) { p.c.more(n) }

// Close deletes the consumer. What it had handed out and was not acknowledged stays queued.
func (p *Puller) Close(ctx context.Context) error { return p.c.close(ctx) }

// Abandon stops the puller and leaves its consumer for the next puller, or the server, to delete.
func (p *Puller) Abandon() { p.c.stop() }

// Delay has the server hand a delivery out again after d. If the request cannot be sent, the
// puller breaks, and its successor hands the delivery out at once.
func (p *Puller) Delay(r Receipt, d time.Duration) {
	if err := p.c.b.send(&nats.Msg{Subject: string(r), Data: fmt.Appendf(nil, `-NAK {"delay":%d}`, max(d, 1))}); err != nil {
		go p.c.fail(err) // the caller may hold a lock that the handler takes
	}
}

// Ack removes deliveries from the queue, and returns once the server has confirmed it. A consumer
// takes acknowledgements in order, so confirming the last confirms them all.
func (p *Puller) Ack(ctx context.Context, receipts ...Receipt) error {
	b := p.c.b
	x := b.begin(1, requestTimeout)
	defer x.end()
	for i, r := range receipts {
		m := nats.Msg{Subject: string(r)}
		if i == len(receipts)-1 {
			m.Reply = x.reply
		}
		if err := b.send(&m); err != nil {
			return err
		}
	}
	if _, err := x.next(ctx); err != nil {
		return fmt.Errorf("acknowledge deliveries to %s: %w", p.q.Endpoint, err)
	}
	select {
	case <-p.c.closed: // an earlier acknowledgement may have been lost with the connection
		return fmt.Errorf("acknowledge deliveries to %s: the consumer broke", p.q.Endpoint)
	default:
		return b.commit(StreamOf(p.q))
	}
}
