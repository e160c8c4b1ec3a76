package broker_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/nats-io/nats-server/v2/server"

	"github.com/outrider-webhooks/outrider/envelope"
	"github.com/outrider-webhooks/outrider/internal/broker"
	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/stream"
	"github.com/outrider-webhooks/outrider/internal/testenv"
)

func TestReplacedRouterStoresNothing(t *testing.T) {
	r := newRegion(t)
	queues := []model.Queue{inLane(0), inLane(1), inLane(2)}
	old := r.writer(r.b, 0)
	check(t, old.Write(t.Context(), routed(1, 1, 1, queues...)))
	check(t, r.writer(r.server.Connect(), 1).Write(t.Context(), routed(2, 2, 1, queues[0])))

	// The old router's second page names the very sequence that the new router's page has.
	if err := old.Write(t.Context(), routed(2, 3, 1, queues...)); !errors.Is(err, stream.ErrConflict) {
		t.Errorf("the replaced router's write gives %v", err)
	}
	r.wantWaiting(queues[0], 1, 2)
	r.wantWaiting(queues[1], 1)
	r.wantWaiting(queues[2], 1)
}

// cutOffWrite writes entries through a connection that loses every page after the first few.
// It returns the writer, whose connection works again.
func (r region) cutOffWrite(entries []model.LaneEntry, lastRouted uint64, pages int) *broker.LaneWriter {
	r.Helper()
	var (
		sent   atomic.Int64
		mended atomic.Bool
	)
	b := r.lossy(func(f frame) bool {
		return strings.Contains(f.subject, ".lane.") && !mended.Load() && sent.Add(1) > int64(pages)
	})
	w := r.writer(b, lastRouted)
	want := w.Last() + uint64(pages)
	ctx, giveUp := context.WithCancel(r.Context())
	defer giveUp()
	failed := make(chan error, 1)
	go func() { failed <- w.Write(ctx, entries) }()
	testenv.Eventually(r, "the first pages to be stored", func() bool {
		span, err := r.b.Lanes.Span(r.Context(), eu)
		return err == nil && span.Last == want
	})
	giveUp()
	if <-failed == nil {
		r.Fatal("a write that was cut off succeeded")
	}
	_, err := b.Lanes.Span(r.Context(), eu) // its answer shows that the proxy has seen every page
	check(r, err)
	mended.Store(true)
	return w
}

// Three of these events fill a page.
const thirdOfAPage = 40 << 10

func TestRepeatOfACutOffWriteStoresTheRest(t *testing.T) {
	r := newRegion(t)
	queues := []model.Queue{inLane(0), inLane(0), inLane(5)}
	round := routed(1, 10, thirdOfAPage, queues...)
	w := r.cutOffWrite(round, 0, 5)
	check(t, w.Write(t.Context(), round))
	for _, q := range queues {
		r.wantWaiting(q, upTo(10)...)
	}
}

func TestNextRouterCompletesACutOffRound(t *testing.T) {
	for _, stored := range []int{1, 4, 5} {
		t.Run(fmt.Sprint(stored, " pages stored"), func(t *testing.T) {
			r := newRegion(t)
			queues := []model.Queue{inLane(0), inLane(0), inLane(5)}
			first := r.writer(r.b, 0)
			check(t, first.Write(t.Context(), routed(1, 2, thirdOfAPage, queues...)))
			r.cutOffWrite(routed(3, 12, thirdOfAPage, queues...), 2, stored)

			// The next router takes the same events two at a time, so its pages are other ones.
			next := r.writer(r.b, 2)
			if next.Recorded() != first.Last() {
				t.Errorf("pages up to %d may be trimmed, want %d", next.Recorded(), first.Last())
			}
			for seq := 3; seq < 14; seq += 2 {
				check(t, next.Write(t.Context(), routed(seq, seq+1, thirdOfAPage, queues...)))
				next.Routed(uint64(seq+1), next.Last())
				if seq == 3 && next.Recorded() != first.Last() {
					t.Errorf("pages up to %d may be trimmed, though some have events that are not routed", next.Recorded())
				}
			}
			if next.Recorded() != next.Last() {
				t.Errorf("only %d of %d pages may be trimmed", next.Recorded(), next.Last())
			}
			for _, q := range queues {
				r.wantWaiting(q, upTo(14)...)
			}
		})
	}
}

func TestEventUnderAReusedSequenceIsWritten(t *testing.T) {
	r := newRegion(t)
	q := inLane(0)
	r.writePages(1, 1, q)
	another := routed(1, 1, 1, q)
	another[0].Event.At = another[0].QueuedAt
	check(t, r.writer(r.b, 0).Write(t.Context(), another))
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
	if !srv.ReadyForConnections(testenv.Patience) {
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
	check(t, r.writer(b, 0).Write(t.Context(), entries))

	ctx, cancel := context.WithTimeout(t.Context(), testenv.Patience)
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
