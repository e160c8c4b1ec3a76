package broker

import (
	"context"
	"errors"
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
// order, or reports that it is broken; a new one starts again with all that is still queued.
type Puller struct {
	c      *stream.Consumer
	q      model.Queue
	h      PullHandler
	queues Queues
}

// ConsumerChanges is how many pullers should be made or closed at once. In a cluster each change
// is a decision of every server, and a distant one takes round trips.
func (qs Queues) ConsumerChanges() int {
	return 8 + int(qs.conn.RoundTrip()/time.Millisecond)
}

// NewPuller creates a consumer that hands out q from a position on.
func (qs Queues) NewPuller(ctx context.Context, q model.Queue, from uint64, h PullHandler) (*Puller, error) {
	p := &Puller{q: q, h: h, queues: qs}
	c, err := qs.stream(q).Consume(ctx, jetstream.ConsumerConfig{
		Name: q.Endpoint + "_" + model.NewID("")[18:], FilterSubject: queueSubject(q),
		DeliverPolicy: jetstream.DeliverByStartSequencePolicy, OptStartSeq: from,
		AckPolicy: jetstream.AckExplicitPolicy, AckWait: ackWait, MaxDeliver: -1, MaxAckPending: maxPulled,
	}, sink{p})
	if err != nil {
		return nil, err
	}
	p.c = c
	return p, nil
}

// Pull asks for up to n deliveries. The next call must wait until this pull has ended.
func (p *Puller) Pull(n int) { p.c.Pull(n) }

// Close deletes the consumer. What it had handed out stays queued.
func (p *Puller) Close(ctx context.Context) error { return p.c.Close(ctx) }

// Delay has the server hand a delivery out again after d.
func (p *Puller) Delay(r stream.Receipt, d time.Duration) { p.c.Delay(r, d) }

// Ack tells the consumer that a delivery is finished. It stays in the queue until it is removed.
func (p *Puller) Ack(r stream.Receipt) { p.c.Ack(r) }

// sink decodes what a puller's consumer hands out.
type sink struct{ *Puller }

func (s sink) Message(m stream.Delivered, last bool) {
	d, err := model.DecodeDelivery(s.q, m.Data)
	if errors.Is(err, model.ErrNewerFormat) {
		s.c.Fail(err)
		return
	}
	if err != nil {
		s.c.Abandon()
		go func() { s.h.PullBroken(errors.Join(err, s.queues.setAside(s.q, m.Message))) }()
		return
	}
	s.h.Pulled(Pulled{Queued: Queued{d, m.Seq}, Receipt: m.Receipt, Again: m.Again}, last)
}
func (s sink) PullEnded()       { s.h.PullEnded() }
func (s sink) Broken(err error) { s.h.PullBroken(err) }

// Abandon stops the puller without asking the server anything.
func (p *Puller) Abandon() { p.c.Abandon() }

// setAside takes a message that is no delivery out of its queue, and gives the hub a sample of it.
// If a delivery was lost with it, the hub finds that out from the history.
func (qs Queues) setAside(q model.Queue, m stream.Message) error {
	ctx := context.Background() // each request has its own timeout
	sample := stream.Outgoing{Subject: resultSubject(q.Region, damagedNote+q.Endpoint), Body: m.Data[:min(len(m.Data), junkSample)]}
	if err := Results(qs).stream(q.Region).Append(ctx, sample); err != nil {
		return err
	}
	return qs.Remove(ctx, q, m.Seq)
}
