package broker_test

import (
	"bytes"
	"context"
	"sync/atomic"
	"testing"

	"github.com/outrider-webhooks/outrider/internal/broker"
	"github.com/outrider-webhooks/outrider/internal/model"
)

func TestRepeatOfAFailedMoveStoresItOnce(t *testing.T) {
	for lost, text := range map[string]string{"the answer": `"count":`, "the commit": "Nats-Batch-Commit"} {
		t.Run(lost+" is lost", func(t *testing.T) {
			r := newRegion(t)
			q := inLane(6)
			pages := r.writePages(1, 6, q)
			var armed atomic.Bool
			ctx, giveUp := context.WithCancel(t.Context())
			defer giveUp()
			b := r.lossy(func(f frame) bool {
				lose := bytes.Contains(f.body, []byte(text)) && armed.Swap(false)
				if lose {
					giveUp()
				}
				return lose
			})
			mover := b.Queues.NewMover(eu, q.Lane(), "writer")
			move := func(ctx context.Context, first int) error {
				position, err := mover.Move(ctx, deliveries(q, 1, first, first+1), doneThrough(q.Lane(), pages[first]))
				if err != nil {
					return err
				}
				d, err := r.b.Queues.Queued(ctx, q, position)
				if err != nil || d.Event.Seq != uint64(first) {
					t.Fatalf("position %d does not hold event %d: %v", position, first, err)
				}
				return nil
			}

			check(t, move(t.Context(), 1))
			armed.Store(true)
			if move(ctx, 3) == nil {
				t.Fatal("the move succeeded")
			}
			r.wantWaiting(q, upTo(6)...) // each is either queued or open in the lane
			check(t, move(t.Context(), 3))
			check(t, move(t.Context(), 5))
			r.wantWaiting(q, upTo(6)...)
			r.wantBacklog(q, 0, 6)
		})
	}
}

// wantBacklog checks how many deliveries of an endpoint are counted in its lane and in its own queue.
func (r region) wantBacklog(q model.Queue, lane, queue uint64) {
	r.Helper()
	open, err := r.b.Backlogs.InLane(r.Context(), q)
	check(r, err)
	all, err := r.b.Backlogs.OfEndpoint(r.Context(), q)
	check(r, err)
	ofRegion, err := r.b.Backlogs.OfRegion(r.Context(), eu)
	check(r, err)
	if open.Count != lane || all.Count != lane+queue || ofRegion.Endpoints[q.Endpoint] != lane+queue {
		r.Errorf("counted %d in the lane, %d in all, and %d with the region; want %d in the lane and %d queued",
			open.Count, all.Count, ofRegion.Endpoints[q.Endpoint], lane, queue)
	}
}

func TestEvacuateMovesOnlyTheEndpointsOpenDeliveries(t *testing.T) {
	r := newRegion(t)
	const events = 2*broker.MaxMove + 10
	q, neighbour := inLane(2), inLane(2)
	pages := r.writePages(1, 3, q, neighbour)
	r.record("gone", doneThrough(2, pages[2], pages[1]))
	check(t, r.writer(r.b, 3).write(t.Context(), routed(4, events, 1, q, neighbour)))

	for range 2 { // a second call finds nothing to do
		check(t, r.b.Lanes.Evacuate(t.Context(), q))
		r.wantWaiting(q, append([]int{2}, upTo(events)[3:]...)...)
		r.wantBacklog(q, 0, events-2)
		r.wantWaiting(neighbour, upTo(events)[3:]...)
		r.wantBacklog(neighbour, events-3, 0)
	}

	// Neither moved the other's entries alone, and still the pages go once both have.
	check(t, r.b.Lanes.Evacuate(t.Context(), neighbour))
	r.wantBacklog(neighbour, 0, events-3)
	r.trim(0, all, all)
	r.wantPages(2)
}

func TestBacklogsFollowLanesAndQueues(t *testing.T) {
	r := newRegion(t)
	q, neighbour, elsewhere := inLane(2), inLane(2+model.Lanes), inLane(9)
	r.wantBacklog(q, 0, 0)
	pages := r.writePages(1, 4, q, neighbour)
	r.writePages(5, 6, elsewhere)
	notice := model.LaneEntry{Notice: true, Delivery: model.Delivery{Queue: q, Event: new(model.Event)}}
	check(t, r.writer(r.b, 6).write(t.Context(), []model.LaneEntry{notice}))
	r.wantBacklog(q, 4, 0)

	r.record("writer", doneThrough(2, pages[2], pages[1]))
	r.wantBacklog(q, 2, 0)
	r.wantBacklog(neighbour, 1, 0)

	queued := deliveries(q, 1, 7, 8, 9)
	queued[0].QueuedAt = longAgo
	_, err := r.b.Queues.Enqueue(t.Context(), queued)
	check(t, err)
	r.writePages(10, 10, q)
	r.trim(0, all, all, "writer")
	r.wantBacklog(q, 3, 3)
	total, err := r.b.Backlogs.OfRegion(t.Context(), eu)
	check(t, err)
	if total.Count != 9 || !total.Oldest.Equal(longAgo) || len(total.Endpoints) != 3 {
		t.Errorf("the region has %+v", total)
	}
}
