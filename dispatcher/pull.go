package dispatcher

import (
	"context"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"github.com/outrider-webhooks/outrider/dispatcher/internal/send"
	"github.com/outrider-webhooks/outrider/internal/model"
)

// maxPullReply bounds the bodies of one pull, which transforms can make larger than their events.
const maxPullReply = 4 << 20

// pull is a subscriber's request for deliveries. The sender's lock guards it until send is called.
type pull struct {
	limit          int
	arrived, until time.Time
	reply          func(model.Response)
	// preparing ends when the hub cannot wait any longer for deliveries to be read and transformed.
	preparing context.Context
	cancel    context.CancelFunc

	handouts []*handout
	begun    time.Time // when it got the first
	size     int       // of their events
	// unprepared counts the handouts that are neither ready nor withdrawn, and prepared the bytes of the ready ones.
	unprepared sync.WaitGroup
	prepared   atomic.Int64
	sent       chan struct{}
}

func newPull(ctx context.Context, limit int, now, until time.Time, reply func(model.Response)) *pull {
	p := &pull{limit: limit, arrived: now, until: until, reply: reply, sent: make(chan struct{})}
	p.preparing, p.cancel = context.WithDeadline(ctx, until.Add(3*pullGrace))
	return p
}

func (p *pull) full() bool { return len(p.handouts) >= p.limit || p.size >= pullBytes }

func (p *pull) place(it *item, now time.Time) *handout {
	if len(p.handouts) == 0 {
		p.begun = now
	}
	p.size += it.size
	p.unprepared.Add(1)
	h := &handout{pull: p, pass: sync.OnceFunc(p.unprepared.Done), taken: make(chan bool, 1), done: make(chan struct{})}
	p.handouts = append(p.handouts, h)
	return h
}

// send replies with the deliveries, once they are prepared. Their time to be acknowledged starts then.
func (p *pull) send() {
	defer p.cancel()
	p.unprepared.Wait()
	now := time.Now()
	var response model.Response
	for _, h := range p.handouts {
		if h.pulled.Receipt != "" {
			h.pulled.ExpiresAt = now.Add(h.timeout)
			response.Pulled = append(response.Pulled, h.pulled)
		}
	}
	close(p.sent)
	p.reply(response)
}

// handout is a delivery's place in a pull.
type handout struct {
	pull *pull
	// pass lets the pull go on, with the delivery if pulled has been filled in.
	pass    func()
	pulled  model.Pulled
	timeout time.Duration
	// taken gets true for an acknowledgement, and false if the delivery did not reach the subscriber.
	taken chan bool
	// done is closed when the delivery's job has ended.
	done chan struct{}
}

// await hands a job's delivery to the pull, and returns its acknowledgement, or the lack of one, as a response.
func (h *handout) await(j *job) (send.Response, error) {
	s := j.s
	m := &j.members[0]
	ev := m.delivery.Event
	if size := int64(len(m.message.Body)); h.pull.prepared.Add(size) > max(maxPullReply, size) {
		return send.Response{}, errReturned
	}
	response := send.Response{Attempt: model.Attempt{ID: model.NewID("att_"), Number: j.number, At: time.Now(), Region: s.d.cfg.Region}}
	span := s.d.meter.startSpan(j.ep, ev, j.number)
	header, err := j.target.Sign(&m.message, &response.Attempt, span.traceparent)
	if err == nil {
		h.timeout = j.ep.Timeout
		h.pulled = model.Pulled{
			Receipt: response.ID, DeliveryID: m.delivery.ID(), WebhookID: ev.WebhookID, Type: ev.Type,
			Attempt: j.number, Header: header, Body: m.message.Body,
		}
		err = h.wait(s, &response)
	}
	span.end(response.Attempt, err)
	return response, err
}

func (h *handout) wait(s *sender, response *send.Response) error {
	receipt := response.ID
	s.update(func() {
		if s.poller.handed == nil {
			s.poller.handed = map[string]*handout{}
		}
		s.poller.handed[receipt] = h
	})
	h.pass()
	<-h.pull.sent
	timer := time.NewTimer(h.timeout)
	defer timer.Stop()
	select {
	case taken := <-h.taken:
		h.taken <- taken
	case <-timer.C:
	case <-s.lane.ctx.Done():
	}
	// After this no acknowledgement is accepted, so one that has been is never overlooked.
	s.update(func() { delete(s.poller.handed, receipt) })
	response.Duration = time.Since(response.At)
	switch {
	case len(h.taken) > 0 && <-h.taken:
		response.StatusCode = http.StatusOK
		response.Note = "pulled and acknowledged"
	case time.Now().Before(h.pulled.ExpiresAt): // it was returned, or its acknowledgement would go to the lane's next owner
		return errReturned
	default:
		response.Error = "pulled, and not acknowledged within " + h.timeout.String()
	}
	return nil
}
