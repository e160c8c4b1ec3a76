package broker_test

import (
	"errors"
	"fmt"
	"testing"

	"github.com/outrider-webhooks/outrider/internal/broker"
	"github.com/outrider-webhooks/outrider/internal/broker/brokertest"
	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/stream"
)

func TestAnEventAfterLostOnesIsNotTakenForRouted(t *testing.T) {
	t.Parallel()
	const routed = 10
	for _, kept := range []int{0, 3} {
		t.Run(fmt.Sprint(kept, " kept"), func(t *testing.T) {
			ctx, b := t.Context(), brokertest.Start(t).Connect()
			_, err := b.Events.Accept(ctx, incoming(t, upTo(kept)...))
			check(t, err)
			check(t, b.Log.RecordRoutes(ctx, []model.Route{{Seq: routed}}))
			for range 2 {
				check(t, b.EnsureHub(ctx, broker.Retention{}))
			}
			next, err := b.Events.AcceptOne(ctx, incoming(t, 99)[0])
			if check(t, err); next.Seq != routed+1 {
				t.Errorf("the next event has sequence %d", next.Seq)
			}
			if _, err := b.Events.Get(ctx, routed); !errors.Is(err, stream.ErrNotFound) {
				t.Errorf("reading a lost event: %v", err)
			}
			events, err := b.Events.From(ctx, uint64(kept)+1, 2)
			if check(t, err); len(events) != 1 || events[0].ID != "99" {
				t.Errorf("reading past the lost events gave %v", events)
			}
		})
	}
}
