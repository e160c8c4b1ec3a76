package broker_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/nats-io/nats-server/v2/server"

	"github.com/outrider-webhooks/outrider/envelope"
	"github.com/outrider-webhooks/outrider/internal/broker"
	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/testenv"
)

func TestReplacedRouterStoresNothing(t *testing.T) {
	r := newRegion(t)
	queues := []model.Queue{inLane(0), inLane(1), inLane(2)}
	old := r.writer(r.b, 0)
	check(t, old.write(t.Context(), routed(1, 1, 1, queues...)))
	check(t, r.writer(r.server.Connect(), 1, old).write(t.Context(), routed(2, 2, 1, queues[0])))

	// The old router is frozen just after it has looked at its lease, so only the fence stops its write.
	old.frozen.Store(true)
	if err := old.write(t.Context(), routed(2, 3, 1, queues...)); !errors.Is(err, broker.ErrLapsed) {
		t.Errorf("the replaced router's write gives %v", err)
	}
	r.wantWaiting(queues[0], 1, 2)
	r.wantWaiting(queues[1], 1)
	r.wantWaiting(queues[2], 1)
}

// Three of these events fill a page.
const thirdOfAPage = 40 << 10

func TestRepeatOfAFailedWriteStoresEachDeliveryOnce(t *testing.T) {
	losses := map[string]func(f frame) bool{
		"the last page is lost":    func(f frame) bool { return bytes.Contains(f.body, []byte("Nats-Batch-Commit")) },
		"the confirmation is lost": func(f frame) bool { return bytes.Contains(f.body, []byte(`"batch"`)) },
	}
	for name, lose := range losses {
		t.Run(name, func(t *testing.T) {
			r := newRegion(t)
			queues := []model.Queue{inLane(0), inLane(0), inLane(5)}
			round := routed(1, 10, thirdOfAPage, queues...)
			ctx, giveUp := context.WithCancel(t.Context())
			defer giveUp()
			w := r.writer(r.lossy(func(f frame) bool {
				if ctx.Err() != nil || !lose(f) {
					return false
				}
				giveUp()
				return true
			}), 0)
			if w.write(ctx, round) == nil {
				t.Fatal("a write that was cut off succeeded")
			}
			check(t, w.write(t.Context(), round))
			for _, q := range queues {
				r.wantWaiting(q, upTo(10)...)
			}
		})
	}
}

func TestNextRouterCompletesACutOffRound(t *testing.T) {
	r := newRegion(t)
	queues := []model.Queue{inLane(0), inLane(0), inLane(5)}
	first := r.writer(r.b, 0)
	check(t, first.write(t.Context(), routed(1, 7, thirdOfAPage, queues...)))
	check(t, first.write(t.Context(), routed(8, 8, thirdOfAPage, queues[0])))

	// The next router takes the same events two at a time, so its pages are other ones.
	next := r.writer(r.b, 2, first)
	for seq := 3; seq < 14; seq += 2 {
		check(t, next.write(t.Context(), routed(seq, seq+1, thirdOfAPage, queues...)))
		left := next.Forget(func(_ string, routed uint64) bool { return routed <= uint64(seq+1) })
		if (left == 0) != (seq >= 7) {
			t.Errorf("after event %d, %d deliveries of the earlier router are remembered", seq+1, left)
		}
	}
	for _, q := range queues {
		r.wantWaiting(q, upTo(14)...)
	}
}

func TestRoutersWriteSideBySideAndKeepWhatTheRecordNeeds(t *testing.T) {
	r := newRegion(t)
	q := inLane(0)
	one, other := r.writer(r.b, 0), r.writer(r.server.Connect(), 0)
	check(t, one.write(t.Context(), routed(1, 1, 1, q)))
	check(t, other.write(t.Context(), routed(2, 2, 1, q)))
	recorded := []model.Writer{{Router: one.id, Region: eu, After: one.Last()}, {Router: other.id, Region: eu, After: other.Last()}}
	check(t, other.write(t.Context(), routed(3, 3, 1, q)))
	check(t, one.write(t.Context(), routed(4, 4, 1, q)))
	r.wantWaiting(q, 1, 2, 3, 4)

	_, err := r.b.Routing.Change(t.Context(), broker.StoredRouting{}, func(routing *model.Routing) error {
		routing.Writers = recorded
		return nil
	})
	check(t, err)
	got, err := r.b.Lanes.Recorded(t.Context(), eu)
	if want := recorded[1].After; err != nil || got != want {
		t.Errorf("pages up to %d may be trimmed, want %d: %v", got, want, err)
	}
}

func TestEventUnderAReusedSequenceIsWritten(t *testing.T) {
	r := newRegion(t)
	q := inLane(0)
	first := r.writer(r.b, 0)
	check(t, first.write(t.Context(), routed(1, 1, 1, q)))
	another := routed(1, 1, 1, q)
	another[0].Event.At = another[0].QueuedAt
	check(t, r.writer(r.b, 0, first).write(t.Context(), another))
	r.wantWaiting(q, 1, 1)
}

func TestLargestEventReachesManyEndpointsOfALane(t *testing.T) {
	t.Parallel()
	const maxPayload = 256 << 10
	srv, err := server.NewServer(&server.Options{
		Host: "127.0.0.1", Port: server.RANDOM_PORT, NoSigs: true, JetStream: true, StoreDir: t.TempDir(), MaxPayload: maxPayload,
	})
	check(t, err)
	srv.Start()
	defer srv.WaitForShutdown()
	defer srv.Shutdown()
	if !srv.ReadyForConnections(testenv.Timeout) {
		t.Fatal("the server did not start")
	}
	b, err := broker.Connect(broker.Config{URL: srv.ClientURL(), Log: quiet})
	check(t, err)
	defer b.Close()
	testenv.Eventually(t, "the streams", func() bool { return b.EnsureHub(t.Context(), broker.Retention{}) == nil })
	check(t, b.EnsureRegion(t.Context(), eu))

	in := broker.Incoming{Tenant: strings.Repeat("t", 64), Trace: strings.Repeat("0", 128)}
	for size := maxPayload; in.Event == nil || b.Events.Fits(in.Event) != nil; size -= 16 {
		in.Event, err = envelope.Limits{}.Parse(fmt.Appendf(nil, `{"specversion":"1.0","id":"0","source":"/s","type":"t","data":"%s"}`, strings.Repeat("x", size)))
		check(t, err)
	}
	accepted, err := b.Events.AcceptOne(t.Context(), in)
	check(t, err)
	event, err := b.Events.Get(t.Context(), accepted.Seq)
	check(t, err)
	entries := make([]model.LaneEntry, 200)
	for i := range entries {
		entries[i].Delivery = model.Delivery{Queue: inLane(7), Event: event, Revision: 1 << 40, QueuedAt: event.At}
	}
	r := region{T: t, b: b}
	check(t, r.writer(b, 0).write(t.Context(), entries))

	ctx, cancel := context.WithTimeout(t.Context(), testenv.Timeout)
	defer cancel()
	var read []model.LaneEntry
	errAll := errors.New("all were read")
	err = b.Lanes.Follow(ctx, eu, 7, 1, func(page broker.LanePage) error {
		read = append(read, page.Entries...)
		if len(read) >= len(entries) {
			return errAll
		}
		return nil
	})
	same := func(a, b model.LaneEntry) bool {
		return a.Queue == b.Queue && bytes.Equal(a.Event.Bytes, b.Event.Bytes)
	}
	if !errors.Is(err, errAll) || !slices.EqualFunc(read, entries, same) {
		t.Fatalf("read %d of %d entries: %v", len(read), len(entries), err)
	}

	// It also fits through the later hops: its own queue, and the results as a dead letter.
	check(t, b.Lanes.Evacuate(t.Context(), entries[0].Queue))
	r.wantWaiting(entries[0].Queue, 1)
	dead := broker.ResultBatch{Dead: []model.Delivery{entries[0].Delivery}}
	check(t, b.Results.Record(t.Context(), eu, "writer", dead, model.Progress{}))
}
