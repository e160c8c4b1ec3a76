package websub

import (
	"context"
	"sync"
	"time"

	"github.com/outrider-webhooks/outrider/internal/retry"
	"github.com/outrider-webhooks/outrider/internal/service"
)

// task is work that calls a callback. Tasks with the same key run in the order of their arrival.
type task struct {
	key string
	run func(context.Context)
}

func taskKey(topic service.TopicRef, callback string) string {
	return topic.Tenant + "/" + topic.Name + "/" + callback
}

// Run verifies requests, ends expired subscriptions and tells subscribers of revoked ones, until ctx
// ends. Requests that have been accepted then get a few seconds more.
func (h *Hub) Run(ctx context.Context) error {
	working, abandon := context.WithCancel(context.WithoutCancel(ctx))
	defer abandon()
	var (
		wg   sync.WaitGroup
		last sync.Map // by key, a channel that is closed when its latest task has ended
	)
	start := func(t task) {
		ended := make(chan struct{})
		previous, queued := last.Swap(t.key, ended)
		wg.Go(func() {
			defer close(ended)
			defer last.CompareAndDelete(t.key, ended)
			if queued {
				<-previous.(chan struct{})
			}
			t.run(working)
		})
	}
	wg.Go(func() { h.sweep(ctx) })
	revoked := h.subscriptions.Revoked()
	for ctx.Err() == nil || len(h.tasks) > 0 || len(revoked) > 0 {
		select {
		case <-ctx.Done():
		case t := <-h.tasks:
			start(t)
		case r := <-revoked:
			start(h.denialTask(r))
		}
	}
	defer time.AfterFunc(drainTimeout, abandon).Stop()
	wg.Wait()
	return nil
}

func (h *Hub) sweep(ctx context.Context) {
	for retry.Sleep(ctx, sweepEvery) {
		if err := h.subscriptions.Sweep(ctx); err != nil && ctx.Err() == nil {
			h.logFailure("cannot tidy WebSub subscriptions; still trying", err)
		}
	}
}

func (h *Hub) denialTask(r service.Revocation) task {
	return task{key: taskKey(r.Topic, r.Callback), run: func(ctx context.Context) {
		// The timeout is long because all of a deleted topic's denials queue for the same few slots.
		ctx, cancel := context.WithTimeout(ctx, time.Hour)
		defer cancel()
		h.deny(ctx, "tenant "+r.Topic.Tenant, r.Callback, r.TopicURL, service.NoTopic())
	}}
}
