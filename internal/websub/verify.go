package websub

import (
	"context"
	"crypto/rand"
	"errors"
	"net/http"
	"net/url"
	"strconv"
	"time"

	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/retry"
)

const (
	// patience is how long a request may wait for its turn, for NATS and for a dispatcher.
	patience = 5 * time.Minute
	callTime = model.DefaultTimeout + 5*time.Second
	// maxUnanswered bounds the repeats of a call that may have reached the callback.
	maxUnanswered = 3
)

// denial is why the hub will not have a subscription. The subscriber is told.
type denial string

func (d denial) Error() string { return string(d) }

var errUnconfirmed = errors.New("the callback did not echo the challenge")

// settle carries out an accepted request, and names the result.
func (h *Hub) settle(ctx context.Context, req request) string {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	var (
		err    error
		reason denial
	)
	if req.mode == subscribe {
		err = h.subscribe(ctx, req)
	} else if _, err = h.confirm(ctx, req); err == nil { // whether or not there is such a subscription
		err = h.persist(ctx, func() error { return h.drop(ctx, req) })
	}
	switch {
	case err == nil:
		h.cfg.Log.Info("WebSub "+req.mode, "tenant", req.topic.tenant, "topic", req.topic.name)
		return req.mode + "d"
	case errors.Is(err, errUnconfirmed):
		return "unconfirmed"
	case errors.As(err, &reason):
		h.deny(ctx, req.sender, req.callback, req.topicURL, reason)
		return "denied"
	}
	h.logFailure("gave up on a WebSub request; its subscriber has to ask again", err)
	return "fault"
}

func (h *Hub) subscribe(ctx context.Context, req request) error {
	if err := h.persist(ctx, func() error { _, _, err := h.validate(ctx, req); return err }); err != nil {
		return err
	}
	asked, err := h.confirm(ctx, req)
	if err != nil {
		return err
	}
	return h.persist(ctx, func() error { return h.store(ctx, req, asked.Add(req.lease)) })
}

// persist repeats op through faults of ours.
func (h *Hub) persist(ctx context.Context, op func() error) error {
	for {
		err := op()
		if reason := denial(""); err == nil || errors.As(err, &reason) || !retry.Sleep(ctx, 500*time.Millisecond) {
			return err
		}
	}
}

// confirm verifies the subscriber's intent, and returns when it was asked.
func (h *Hub) confirm(ctx context.Context, req request) (time.Time, error) {
	challenge := rand.Text()
	params := url.Values{"hub.mode": {req.mode}, "hub.topic": {req.topicURL}, "hub.challenge": {challenge}}
	if req.mode == subscribe {
		params.Set("hub.lease_seconds", strconv.FormatInt(int64(req.lease/time.Second), 10))
	}
	answer, asked, err := h.call(ctx, req.sender, req.callback, params)
	if err == nil && (answer.StatusCode/100 != 2 || string(answer.Response) != challenge) {
		h.cfg.Log.Debug("a WebSub callback did not confirm", "status", answer.StatusCode, "error", answer.Error)
		err = errUnconfirmed
	}
	return asked, err
}

// deny tells a subscriber that it has no subscription. Its answer changes nothing.
func (h *Hub) deny(ctx context.Context, sender, callback, topicURL string, reason denial) {
	params := url.Values{"hub.mode": {"denied"}, "hub.topic": {topicURL}, "hub.reason": {string(reason)}}
	if _, _, err := h.call(ctx, sender, callback, params); err != nil {
		h.logFailure("cannot send a WebSub denial", err)
	}
}

// call has a dispatcher send a GET to a callback, under the egress policy. An error is a fault of ours.
func (h *Hub) call(ctx context.Context, sender, callback string, params url.Values) (answer model.Attempt, sent time.Time, err error) {
	u, err := url.Parse(callback)
	if err != nil {
		return answer, sent, errors.New("the callback is not a URL")
	}
	call := model.Call{
		Queue: model.Queue{Region: model.DefaultRegion, Shard: model.ShardFor(callback)},
		Fetch: &model.Fetch{Method: http.MethodGet, URL: withQuery(callback, params)},
	}
	send := func() error {
		for unanswered := 0; ; {
			sent = time.Now()
			reply, err := h.deps.Broker.Control.Call(ctx, call, callTime)
			if errors.Is(err, context.DeadlineExceeded) {
				unanswered++
			}
			if answer = reply.Attempt; err == nil || unanswered == maxUnanswered || !retry.Sleep(ctx, time.Second) {
				return err
			}
		}
	}
	err = h.bySender.with(ctx, sender, func() error {
		return h.byHost.with(ctx, hostOf(u), func() error { return h.inAll.with(ctx, "", send) })
	})
	return answer, sent, err
}
