package broker_test

import (
	"testing"

	"github.com/outrider-webhooks/outrider/internal/broker"
	"github.com/outrider-webhooks/outrider/internal/broker/brokertest"
	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/testenv"
)

func TestBallastIsNoBacklogAndLeavesByItself(t *testing.T) {
	t.Parallel()
	ctx, b := t.Context(), brokertest.Start(t).Connect()
	q := newQueue(t, b)
	held := func() uint64 {
		span, err := b.Stream(broker.StreamOf(q)).Span(ctx)
		check(t, err)
		return span.Messages
	}
	var queued uint64
	testenv.Eventually(t, "a shard in use to get ballast", func() bool {
		queued++
		_, err := b.Queues.Enqueue(ctx, []model.Delivery{{Queue: q, Event: &model.Event{Seq: queued}}})
		check(t, err)
		return held() > queued
	})
	total, err := b.Queues.ShardBacklog(ctx, broker.StreamOf(q))
	check(t, err)
	each, err := b.Queues.ShardBacklogs(ctx, q.Region, q.Shard)
	if check(t, err); total.Count != queued || len(each) != 1 || each[q.Endpoint] != queued {
		t.Errorf("%d are queued; the shard has %d, and its endpoints %v", queued, total.Count, each)
	}
	testenv.Eventually(t, "only the deliveries to be left", func() bool { return held() == queued })
}
