package dispatcher

import (
	"context"
	"errors"
	"time"

	"github.com/outrider-webhooks/outrider/dispatcher/internal/send"
	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/registry"
	"github.com/outrider-webhooks/outrider/internal/retry"
)

// called serves what the hub asks of a shard's owner.
func (s *shard) called(call model.Call, reply func(model.Response)) {
	select {
	case s.d.calls <- struct{}{}:
	default:
		reply(model.Response{Fault: "too many pings and handshakes are under way; try again shortly"})
		return
	}
	go func() {
		defer func() { <-s.d.calls }()
		answer, err := s.serve(call)
		if err != nil {
			answer = model.Response{Fault: err.Error()}
		}
		reply(answer)
	}()
}

var errHandingOver = errors.New("the endpoint is being handed to another dispatcher; try again shortly")

func (s *shard) serve(call model.Call) (model.Response, error) {
	var (
		answer send.Answer
		err    error
	)
	call.Queue.Region, call.Queue.Shard = s.d.cfg.Region, s.lease.Shard
	switch {
	case call.Park:
		err = s.park(call)
	case call.RetryNow != 0:
		if !s.with(call.Queue.Endpoint, true, func(l *lane) { l.hurry(call) }) {
			err = errHandingOver
		}
	case call.Fetch != nil && !call.Fetch.AsEndpoint:
		answer, err = s.d.client.Fetch(s.d.sending, *call.Fetch)
	case call.Fetch != nil || call.Ping != nil:
		answer, err = s.sendNow(call)
	default:
		err = errors.New("this dispatcher does not know the call; upgrade it")
	}
	if call.Fetch == nil {
		answer.Header = nil
	}
	return model.Response{Attempt: answer.Attempt, Header: answer.Header}, err
}

// hurry sends a retry now. If the endpoint is waiting to be probed, this is the probe.
func (l *lane) hurry(call model.Call) {
	l.revision, l.work = max(l.revision, call.Revision), true
	l.hurried = append(l.hurried[max(len(l.hurried)-1000, 0):], call.RetryNow)
	l.probeNow = true
	if l.session != nil {
		l.session.hurry(call.RetryNow)
	}
}

// park waits until the lane of an endpoint that is moving or deleted has retired.
func (s *shard) park(call model.Call) error {
	var done <-chan struct{}
	if !s.with(call.Queue.Endpoint, true, func(l *lane) { l.revision, done = max(l.revision, call.Revision), l.done }) {
		return errHandingOver
	}
	select {
	case <-done:
		if s.ctx.Err() != nil { // it may have retired while an earlier owner still drains
			return errHandingOver
		}
		return nil
	case <-time.After(time.Second):
		return errors.New("requests to the endpoint are still under way")
	}
}

// sendNow sends a ping or a handshake to an endpoint, past its queue and whatever holds it.
func (s *shard) sendNow(call model.Call) (send.Answer, error) {
	d := s.d
	ep, err := d.peek(d.sending, call.Queue, call.Revision)
	if err != nil {
		return send.Answer{}, err
	}
	target, err := d.newTarget(ep)
	if err != nil {
		return send.Answer{}, err
	}
	if call.Fetch != nil {
		return target.Fetch(d.sending, *call.Fetch)
	}
	if err := d.pings.begin(ep); err != nil {
		return send.Answer{}, err
	}
	defer d.pings.end(ep)
	answer, err := d.attempt(d.sending, target, ep, call.Ping, 1)
	if err != nil {
		return answer, err
	}
	d.cfg.Log.Info("ping", "tenant", ep.Tenant, "endpoint", ep.ID, "status", answer.StatusCode, "duration", answer.Duration, "error", answer.Error)
	if judge(ep, answer.StatusCode, "", answer.At).class == delivered {
		s.with(ep.ID, true, func(l *lane) { l.pinged = true })
	}
	return answer, nil
}

// peek reads an endpoint that is at least as new as a revision.
func (d *Dispatcher) peek(ctx context.Context, q model.Queue, revision uint64) (*model.Endpoint, error) {
	for range 100 {
		ep, err := registry.Peek(ctx, d.b, q)
		switch {
		case err != nil:
			return nil, err
		case ep.Revision < revision:
			retry.Sleep(ctx, 20*time.Millisecond)
		case ep.Deleted:
			return nil, errors.New("the endpoint is no longer in this region")
		default:
			return ep, nil
		}
	}
	return nil, errors.New("the latest version of the endpoint has not reached this region yet")
}
