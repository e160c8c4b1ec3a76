package broker

import (
	"context"
	"errors"
	"strings"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/stream"
)

const (
	// ackWait is only a safety net: a puller's owner remembers what it holds and ignores a
	// second copy, so a slow subscriber needs no progress reports.
	ackWait = 10 * time.Minute
	// maxPulled is the most deliveries of one endpoint that can be in flight, waiting for a
	// retry, or behind a blocked key. The server walks them all whenever a retry falls due.
	maxPulled = 100_000
)

// Pulled is a delivery that a Puller has handed out.
type Pulled struct {
	Queued
	Receipt stream.Receipt
	// Again is set if this puller has handed it out before.
	Again bool
}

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
	c *stream.Consumer
	q model.Queue
	h PullHandler
}

// ConsumerChanges is how many pullers should be made or closed at once. In a cluster each change is
// a decision of every server. In this process it costs only CPU, and a narrow limit would leave new
// endpoints waiting behind the busy ones for as long as the load lasts.
func (qs *Queues) ConsumerChanges() int {
	if qs.conn.InProcess() {
		return 64
	}
	return 8
}

// NewPuller creates q's consumer in place of any earlier one.
func (qs *Queues) NewPuller(ctx context.Context, q model.Queue, h PullHandler) (*Puller, error) {
	p := &Puller{q: q, h: h}
	name := q.Endpoint + "_" + model.NewID("")[18:]
	cfg := jetstream.ConsumerConfig{
		Name: name, Durable: name, FilterSubject: queueSubject(q), AckPolicy: jetstream.AckExplicitPolicy,
		AckWait: ackWait, MaxDeliver: -1, MaxAckPending: maxPulled,
	}
	var err error
	if p.c, err = qs.conn.Stream(StreamOf(q)).Consume(ctx, cfg, sink{p}); errors.Is(err, stream.ErrFilterTaken) {
		if err = qs.dropConsumers(ctx, q); err == nil {
			p.c, err = qs.conn.Stream(StreamOf(q)).Consume(ctx, cfg, sink{p})
		}
	}
	if err != nil {
		return nil, err
	}
	return p, nil
}

// Pull asks for up to n deliveries. The next call must wait until this pull has ended.
func (p *Puller) Pull(n int) { p.c.Pull(n) }

// Close deletes the consumer. What it had handed out and was not acknowledged stays queued.
func (p *Puller) Close(ctx context.Context) error { return p.c.Close(ctx) }

// Abandon stops the puller and leaves its consumer for the next puller, or the server, to delete.
func (p *Puller) Abandon() { p.c.Abandon() }

// Delay has the server hand a delivery out again after d.
func (p *Puller) Delay(r stream.Receipt, d time.Duration) { p.c.Delay(r, d) }

// Ack removes deliveries from the queue, and returns once the server has confirmed it.
func (p *Puller) Ack(ctx context.Context, receipts ...stream.Receipt) error {
	return p.c.Ack(ctx, receipts...)
}

func (qs *Queues) dropConsumers(ctx context.Context, q model.Queue) error {
	s := qs.conn.Stream(StreamOf(q))
	names, err := s.Consumers(ctx)
	for _, name := range names {
		if strings.HasPrefix(name, q.Endpoint+"_") {
			return s.DeleteConsumer(ctx, name) // a queue admits one at a time
		}
	}
	return err
}

// sink decodes what a puller's consumer hands out.
type sink struct{ *Puller }

func (s sink) Message(m stream.Delivered, last bool) {
	d, err := model.DecodeDelivery(s.q, m.Data)
	if err != nil {
		s.c.Fail(err)
		return
	}
	s.h.Pulled(Pulled{Queued: Queued{d, m.Seq}, Receipt: m.Receipt, Again: m.Again}, last)
}
func (s sink) PullEnded()       { s.h.PullEnded() }
func (s sink) Broken(err error) { s.h.PullBroken(err) }
