package dispatcher

import (
	"context"
	"crypto/sha256"
	"errors"
	"time"

	"github.com/outrider-webhooks/outrider/dispatcher/internal/send"
	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/retry"
)

// called serves what the hub asks of a lane's owner.
func (l *lane) called(call model.Call, reply func(model.Response)) {
	if call.Pull != nil || len(call.Ack)+len(call.Return) > 0 {
		l.polled(call, reply)
		return
	}
	select {
	case l.d.calls <- struct{}{}:
	default:
		reply(model.Response{Fault: "too many pings and handshakes are under way; try again shortly"})
		return
	}
	go func() {
		defer func() { <-l.d.calls }()
		response, err := l.respond(call)
		if err != nil {
			response = model.Response{Fault: err.Error()}
		}
		reply(response)
	}()
}

var errHandingOver = errors.New("the endpoint is being handed to another dispatcher; try again shortly")

func (l *lane) respond(call model.Call) (model.Response, error) {
	var (
		response send.Response
		err      error
	)
	call.Queue.Region, call.Queue.Shard = l.d.cfg.Region, l.lease.Shard
	switch {
	case call.Park:
		err = l.park(call)
	case call.LeaveLane:
		err = l.leaveLane(call)
	case len(call.Discard) > 0:
		busy, err := l.discard(call)
		return model.Response{Busy: busy}, err
	case call.RetryNow != 0:
		if !l.with(call.Queue.Endpoint, withState, func(s *sender) { s.retryNow(call) }) {
			err = errHandingOver
		}
	case call.Fetch != nil && !call.Fetch.AsEndpoint:
		response, err = l.d.client.Fetch(l.d.sending, *call.Fetch)
	case call.Fetch != nil || call.Ping != nil:
		response, err = l.sendNow(call)
	default:
		err = errors.New("this dispatcher does not know the call; upgrade it")
	}
	if call.Fetch == nil {
		response.Header = nil
	}
	return model.Response{Attempt: response.Attempt, Header: response.Header}, err
}

// retryNow ends a retry's wait. If the endpoint is waiting to be probed, this is the probe.
func (s *sender) retryNow(call model.Call) {
	s.own.notice(call.Revision)
	s.skipWait(call.RetryNow)
	s.schedule.asked = call.RetryNow
	s.health.probeNow = true
}

// park waits until the sender of an endpoint that is moving or deleted has retired.
func (l *lane) park(call model.Call) error {
	var done <-chan struct{}
	found := l.with(call.Queue.Endpoint, withState, func(s *sender) {
		s.settings.wanted = max(s.settings.wanted, call.Revision)
		done = s.retired
	})
	if !found {
		return errHandingOver
	}
	select {
	case <-done:
		if l.ctx.Err() != nil { // it may have retired while an earlier owner still drains
			return errHandingOver
		}
		return nil
	case <-time.After(time.Second):
		return errors.New("requests to the endpoint are still under way")
	}
}

// sendNow sends a ping or a handshake to an endpoint, past its queue and whatever holds it.
func (l *lane) sendNow(call model.Call) (send.Response, error) {
	d := l.d
	ep, err := d.awaitEndpoint(d.sending, call.Queue.Endpoint, call.Revision)
	if err != nil {
		return send.Response{}, err
	}
	target, err := d.newTarget(ep)
	if err != nil {
		return send.Response{}, err
	}
	if call.Fetch != nil {
		return target.Fetch(d.sending, *call.Fetch)
	}
	if err := d.pings.begin(ep); err != nil {
		return send.Response{}, err
	}
	defer d.pings.end(ep)
	response, err := d.ping(target, call.Ping)
	if err != nil {
		return response, err
	}
	d.cfg.Log.Info("ping", "tenant", ep.Tenant, "endpoint", ep.ID, "status", response.StatusCode, "duration", response.Duration, "error", response.Error)
	if classify(ep, answer{status: response.StatusCode}, response.At).class == delivered {
		l.with(ep.ID, withState, func(s *sender) { s.health.pinged = true })
	}
	return response, nil
}

// ping sends a ping or a test event in the endpoint's form. A transform is written for real events,
// so one that makes nothing of a ping is passed over.
func (d *Dispatcher) ping(t *target, ev *model.Event) (send.Response, error) {
	message, end, err := t.shape(d.sending, ev)
	if end != (ending{}) && ev.IsTest() {
		return send.Response{Attempt: model.Attempt{At: time.Now(), Region: d.cfg.Region, Error: "nothing was sent: " + end.reason}}, nil
	}
	if end != (ending{}) {
		message, err = t.Message(ev)
	}
	if err != nil {
		return send.Response{}, err
	}
	hash := sha256.Sum256(message.Body)
	if t.ep.Batched() {
		message = t.Batch([]*send.Message{new(message)})
	}
	response, err := d.attempt(t, &message, ev, 1)
	response.SHA256 = hash
	if end != (ending{}) {
		response.Note = "the transform makes nothing of a ping, so that was sent as it is"
	}
	return response, err
}

// awaitEndpoint returns an endpoint that is at least as new as a revision.
func (d *Dispatcher) awaitEndpoint(ctx context.Context, id string, revision uint64) (*model.Endpoint, error) {
	for deadline := time.Now().Add(endpointWait); ; {
		if c, ok := d.directory.endpoint(id); ok && c.Source.Seq >= revision {
			ep, err := c.Endpoint()
			if err == nil && ep.Deleted {
				err = errors.New("the endpoint is no longer in this region")
			}
			return ep, err
		}
		if time.Now().After(deadline) || !retry.Sleep(ctx, 5*time.Millisecond) {
			return nil, errors.New("the latest version of the endpoint has not reached this region yet")
		}
	}
}

// endpointWait is how long a call waits for the version of the endpoint that it names.
const endpointWait = 3 * time.Second
