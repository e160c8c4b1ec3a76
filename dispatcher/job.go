package dispatcher

import (
	"context"
	"crypto/sha256"
	"errors"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/outrider-webhooks/outrider/dispatcher/internal/send"
	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/stream"
)

// job is one request, or the end of a delivery that gets none. It has all that is needed without the sender's lock.
type job struct {
	s *sender
	// members has one delivery, or those of a batch in their order.
	members      []member
	slot         slot
	ep           *model.Endpoint
	target       *target
	probe, trial bool
	// handout is set if the delivery goes to a pull, and not to a URL.
	handout *handout

	// sent counts the members that the request held, and bytes its body. number is the request's own number.
	sent, bytes, number int
}

// member is a delivery in a job.
type member struct {
	item     *item
	delivery *model.Delivery // nil if it has to be read from position
	position uint64
	attempts int // in this round and earlier ones

	// At most one of these is set: it ends without a request; it is no longer in its queue; it has
	// to wait for another request.
	ending           ending
	missing, leftOut bool
	message          send.Message
	// hash is that of the message's body.
	hash [32]byte
}

func (m *member) isSent() bool { return m.ending == ending{} && !m.missing && !m.leftOut }

func jobFor(items ...*item) *job {
	j := &job{members: make([]member, len(items))}
	for i, it := range items {
		j.members[i].item = it
	}
	return j
}

// giveUp is the job that makes a delivery dead without a request.
func giveUp(it *item, reason string) *job {
	j := jobFor(it)
	j.members[0].ending = deadFor(reason)
	return j
}

// send makes the request. An error is a fault of ours, which is no attempt.
func (j *job) send() (send.Response, error) {
	s := j.s
	ctx := s.lane.ctx
	if j.handout != nil {
		defer j.handout.pass()
		ctx = j.handout.pull.preparing
	}
	err := j.read()
	if err == nil {
		err = j.shape(ctx)
	}
	if err != nil && ctx.Err() != nil { // its turn has passed
		return send.Response{}, errReturned
	}
	if err != nil || j.sent == 0 {
		return send.Response{}, err
	}
	if j.ep.Transform != "" || j.ep.Batched() { // that may have taken long, and a next owner must wait for the request
		s.update(func() { s.pace.deadline = later(s.pace.deadline, time.Now().Add(j.ep.Timeout)) })
	}
	if !s.lane.lease.Held() {
		return send.Response{}, errLeaseLapsed
	}
	if j.handout != nil {
		return j.handout.await(j)
	}
	message, first := j.message()
	j.bytes = len(message.Body)
	return s.d.attempt(j.target, message, first, j.number)
}

// read fetches the deliveries that were left out of memory.
func (j *job) read() error {
	const parallel = 16
	var g *errgroup.Group
	for i := range j.members {
		m := &j.members[i]
		if m.delivery != nil {
			continue
		}
		if g == nil {
			g = new(errgroup.Group)
			g.SetLimit(parallel)
		}
		g.Go(func() error {
			d, err := j.s.d.b.Queues.Queued(j.s.d.sending, j.s.queue, m.position)
			m.delivery = &d
			// It was cancelled, or an earlier owner finished it.
			m.missing = errors.Is(err, stream.ErrNotFound) || err == nil && identify(&d) != m.item.identity
			if m.missing {
				return nil
			}
			return err
		})
	}
	if g == nil {
		return nil
	}
	return g.Wait()
}

// shape gives each member the endpoint's form. Once transforms have made a batch full, the rest are left out.
func (j *job) shape(ctx context.Context) (err error) {
	size, full := 1, false
	for i := range j.members {
		m := &j.members[i]
		if !m.isSent() {
			continue
		}
		if !full {
			if m.message, m.ending, err = j.target.shape(ctx, m.delivery.Event); err != nil {
				return err
			}
		}
		if !m.isSent() {
			continue
		}
		size += len(m.message.Body) + 1
		full = full || j.sent > 0 && size > j.ep.Batch.MaxBytes
		m.leftOut = full
		if !full {
			m.hash = sha256.Sum256(m.message.Body)
			m.attempts = max(m.attempts, m.delivery.Attempts)
			j.number = max(j.number, m.attempts+1)
			j.sent++
		}
	}
	return nil
}

// message returns what the request carries, and its first event.
func (j *job) message() (*send.Message, *model.Event) {
	if !j.ep.Batched() {
		return &j.members[0].message, j.members[0].delivery.Event
	}
	var first *model.Event
	parts := make([]*send.Message, 0, j.sent)
	for i := range j.members {
		if m := &j.members[i]; m.isSent() {
			parts = append(parts, &m.message)
			if first == nil {
				first = m.delivery.Event
			}
		}
	}
	return new(j.target.Batch(parts)), first
}

// attemptOf returns the request as an attempt of one member.
func (j *job) attemptOf(m *member, response *send.Response) model.Attempt {
	a := response.Attempt
	a.Number = m.attempts + 1 + response.Number - j.number // a request that was lost has taken a number
	a.SHA256 = m.hash
	a.Transform = j.ep.Transform
	if j.ep.Batched() {
		a.BatchSize = j.sent
	}
	return a
}

// attempt sends a message once, inside a span that continues the trace of an event.
func (d *Dispatcher) attempt(t *target, m *send.Message, ev *model.Event, number int) (send.Response, error) {
	span := d.meter.startSpan(t.ep, ev, number)
	d.meter.inFlight.Inc()
	response, err := t.Deliver(d.sending, m, number, span.traceparent)
	d.meter.inFlight.Dec()
	response.Region = d.cfg.Region
	if t.ep.Batched() {
		response.BatchID = m.WebhookID
	}
	span.end(response.Attempt, err)
	return response, err
}
