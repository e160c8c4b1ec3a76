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
	"github.com/outrider-webhooks/outrider/internal/service"
)

const (
	// processTimeout is how long a request may wait for its turn, for NATS and for a dispatcher.
	processTimeout = 5 * time.Minute
	callTimeout    = model.DefaultTimeout + 5*time.Second
	// maxUnanswered bounds the repeats of a call that may have reached the callback.
	maxUnanswered = 3
)

var errUnconfirmed = errors.New("the callback did not echo the challenge")

// process carries out an accepted request, and returns the result's label for the metrics.
func (h *Hub) process(ctx context.Context, req request) string {
	ctx, cancel := context.WithTimeout(ctx, processTimeout)
	defer cancel()
	var (
		err    error
		reason *service.Error
	)
	if req.mode == subscribe {
		err = h.subscribe(ctx, req)
	} else if _, err = h.confirm(ctx, req); err == nil { // whether or not there is such a subscription
		err = h.withRetry(ctx, func() error { return h.subscriptions.Delete(ctx, req.topic, req.callback) })
	}
	switch {
	case err == nil:
		h.cfg.Log.Info("WebSub "+req.mode, "tenant", req.topic.Tenant, "topic", req.topic.Name)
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
	sub := req.subscription()
	err := h.withRetry(ctx, func() error { return h.subscriptions.Check(ctx, sub, h.cfg.MaxSubscriptions) })
	if err != nil {
		return err
	}
	asked, err := h.confirm(ctx, req)
	if err != nil {
		return err
	}
	return h.withRetry(ctx, func() error { return h.subscriptions.Put(ctx, sub, asked.Add(req.lease), h.cfg.MaxSubscriptions) })
}

// withRetry repeats op until it succeeds, the service refuses it, or ctx ends.
func (h *Hub) withRetry(ctx context.Context, op func() error) error {
	for {
		err := op()
		var denial *service.Error
		if err == nil || errors.As(err, &denial) || !retry.Sleep(ctx, 500*time.Millisecond) {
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
	if req.verifyToken != "" {
		params.Set("hub.verify_token", req.verifyToken)
	}
	attempt, asked, err := h.call(ctx, req.sender, req.callback, params)
	if err == nil && (attempt.StatusCode/100 != 2 || string(attempt.Response) != challenge) {
		h.cfg.Log.Debug("a WebSub callback did not confirm", "status", attempt.StatusCode, "error", attempt.Error)
		err = errUnconfirmed
	}
	return asked, err
}

// deny tells a subscriber that it has no subscription. Its response changes nothing.
func (h *Hub) deny(ctx context.Context, sender, callback, topicURL string, reason *service.Error) {
	params := url.Values{"hub.mode": {"denied"}, "hub.topic": {topicURL}, "hub.reason": {reason.Error()}}
	if _, _, err := h.call(ctx, sender, callback, params); err != nil {
		h.logFailure("cannot send a WebSub denial", err)
	}
}

// call has a dispatcher send a GET to a callback, under the egress policy. The callback's failure is
// reported in the attempt; an error means that Outrider could not send.
func (h *Hub) call(ctx context.Context, sender, callback string, params url.Values) (attempt model.Attempt, sent time.Time, err error) {
	u, err := url.Parse(callback)
	if err != nil {
		return attempt, sent, errors.New("the callback is not a URL")
	}
	call := model.Call{
		Queue: model.Queue{Region: model.DefaultRegion, Shard: model.ShardFor(callback)},
		Fetch: &model.Fetch{Method: http.MethodGet, URL: withQuery(callback, params)},
	}
	send := func() error {
		for unanswered := 0; ; {
			sent = time.Now()
			reply, err := h.deps.Control.Call(ctx, call, callTimeout)
			if errors.Is(err, context.DeadlineExceeded) {
				unanswered++
			}
			attempt = reply.Attempt
			if err == nil || unanswered == maxUnanswered || !retry.Sleep(ctx, time.Second) {
				return err
			}
		}
	}
	err = h.bySender.Do(ctx, sender, func() error {
		return h.byHost.Do(ctx, hostOf(u), func() error { return h.inAll.Do(ctx, "", send) })
	})
	return attempt, sent, err
}
