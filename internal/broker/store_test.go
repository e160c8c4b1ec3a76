package broker_test

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/outrider-webhooks/outrider/envelope"
	"github.com/outrider-webhooks/outrider/internal/broker"
	"github.com/outrider-webhooks/outrider/internal/broker/brokertest"
	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/retry"
	"github.com/outrider-webhooks/outrider/internal/stream"
	"github.com/outrider-webhooks/outrider/internal/testenv"
)

var quiet = slog.New(slog.DiscardHandler)

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// bothWays runs a test with each way of writing batches.
func bothWays(t *testing.T, test func(*testing.T, *broker.Broker)) {
	t.Parallel()
	for _, synced := range []bool{false, true} {
		t.Run(fmt.Sprint("synced ", synced), func(t *testing.T) {
			b, err := broker.Connect(broker.Config{URL: brokertest.Start(t).URL(), SyncedWrites: synced, Log: quiet})
			check(t, err)
			defer b.Close()
			test(t, b)
		})
	}
}

func incoming(t *testing.T, ids ...int) []broker.Incoming {
	events := make([]broker.Incoming, len(ids))
	for i, id := range ids {
		ev, err := envelope.Limits{}.Parse(fmt.Appendf(nil, `{"specversion":"1.0","id":"%d","source":"/s","type":"t"}`, id))
		check(t, err)
		events[i] = broker.Incoming{Tenant: "acme", Event: ev}
	}
	return events
}

func upTo(n int) []int {
	list := make([]int, n)
	for i := range list {
		list[i] = i + 1
	}
	return list
}

func TestAcceptKeepsOrderAndNamesDuplicates(t *testing.T) {
	bothWays(t, func(t *testing.T, b *broker.Broker) {
		seen := map[int]bool{}
		for _, ids := range [][]int{{1}, {2, 3, 2}, upTo(40), upTo(40), upTo(2100)} {
			accepted, err := b.Events.Accept(t.Context(), incoming(t, ids...))
			check(t, err)
			for i, id := range ids {
				if a := accepted[i]; a.Seq != uint64(id) || a.Duplicate != seen[id] {
					t.Fatalf("event %d of %d: %+v", id, len(ids), a)
				}
				seen[id] = true
			}
		}
	})
}

func TestConcurrentCopiesOfAnEventAreAcceptedOnce(t *testing.T) {
	bothWays(t, func(t *testing.T, b *broker.Broker) {
		events, results := incoming(t, upTo(100)...), make([]broker.Accepted, 300)
		var wg sync.WaitGroup
		for i := range results {
			wg.Go(func() {
				var err error
				if results[i], err = b.Events.AcceptOne(t.Context(), events[i%100]); err != nil {
					t.Error(err)
				}
			})
		}
		wg.Wait()
		fresh := 0
		for i, a := range results {
			ev, err := b.Events.Get(t.Context(), a.Seq)
			if check(t, err); ev.ID != events[i%100].Event.ID() {
				t.Fatalf("caller %d was given the sequence of event %s", i, ev.ID)
			}
			if !a.Duplicate {
				fresh++
			}
		}
		if fresh != 100 {
			t.Errorf("%d were new", fresh)
		}
	})
}

func newQueue(t *testing.T, b *broker.Broker) model.Queue {
	q := model.Queue{Region: "default", Endpoint: model.NewID(model.EndpointPrefix)}
	check(t, b.EnsureRegion(t.Context(), q.Region))
	return q
}

func deliveries(q model.Queue, size int, seqs ...int) (list []model.Delivery) {
	for _, seq := range seqs {
		list = append(list, model.Delivery{Queue: q, Event: &model.Event{Seq: uint64(seq), Bytes: []byte(strings.Repeat("x", size))}})
	}
	return list
}

func TestEnqueueAgainRepeatsNothing(t *testing.T) {
	bothWays(t, func(t *testing.T, b *broker.Broker) {
		q, neighbour := newQueue(t, b), newQueue(t, b)
		for _, n := range []int{1, 2, 2, 30, 30, 600} {
			_, err := b.Queues.Enqueue(t.Context(), append(deliveries(q, 1, upTo(n)...), deliveries(neighbour, 1, upTo(n)...)...))
			check(t, err)
		}
		replay := deliveries(q, 1, 1)
		replay[0].Round = 1
		_, err := b.Queues.Enqueue(t.Context(), replay)
		check(t, err)
		queued, err := b.Queues.QueuedFrom(t.Context(), q, 1, 1000)
		check(t, err)
		var got []int
		for _, d := range queued {
			got = append(got, int(d.Event.Seq))
		}
		backlog, err := b.Backlogs.OfEndpoint(t.Context(), neighbour)
		if check(t, err); !slices.Equal(got, append(upTo(600), 1)) || backlog.Count != 600 {
			t.Errorf("%d for the neighbour, and %v", backlog.Count, got)
		}
	})
}

func TestStateKeepsTheLatestOfEachRecord(t *testing.T) {
	bothWays(t, func(t *testing.T, b *broker.Broker) {
		q := newQueue(t, b)
		changes := []model.StateChange{{Endpoint: q.Endpoint, Health: &model.Health{Suspended: true}}}
		for _, seq := range upTo(2400) {
			for attempts := 1; attempts <= 2; attempts++ {
				changes = append(changes, model.StateChange{
					Endpoint: q.Endpoint, Retry: &model.Retry{Seq: uint64(seq), Attempts: attempts}, Over: attempts == 2 && seq%2 == 0,
				})
			}
		}
		check(t, b.State.Change(t.Context(), q.Region, changes))
		state, err := b.State.Get(t.Context(), q)
		check(t, err)
		if !state.Health.Suspended || len(state.Retries) != 1200 || slices.ContainsFunc(state.Retries, func(r model.Retry) bool { return r.Attempts != 2 || r.Seq%2 == 0 }) {
			t.Errorf("%+v with %d retries", state.Health, len(state.Retries))
		}
		testenv.Eventually(t, "removed records to leave the stream", func() bool {
			span, err := b.Stream("OUTRIDER_STATE_default").Span(t.Context())
			return err == nil && span.Messages == 1201
		})
	})
}

func TestSwapWritesAllOrNothing(t *testing.T) {
	t.Parallel()
	table := brokertest.Start(t).Connect().Registry
	revision, err := table.Swap(t.Context(), stream.Entry{Key: "a", Value: []byte("1")})
	check(t, err)
	both := []stream.Entry{{Key: "b", Value: []byte("2")}, {Key: "a", Value: []byte("2")}}
	if _, err := table.Swap(t.Context(), both...); !errors.Is(err, stream.ErrConflict) {
		t.Fatalf("a stale write gives %v", err)
	}
	both[1].Revision = revision
	_, err = table.Swap(t.Context(), both...) // b is still unwritten
	check(t, err)
	if a, err := table.Peek(t.Context(), "a"); err != nil || string(a.Value) != "2" {
		t.Errorf("got %+v, %v", a, err)
	}
}

// pulls turns what a puller reports into channels.
type pulls struct {
	pulled chan broker.Pulled
	ended  chan error
}

func (p pulls) Pulled(d broker.Pulled, last bool) {
	if p.pulled <- d; last {
		p.ended <- nil
	}
}
func (p pulls) PullEnded()           { p.ended <- nil }
func (p pulls) PullBroken(err error) { p.ended <- err }

func newPuller(t *testing.T, b *broker.Broker, q model.Queue) (puller *broker.Puller, p pulls) {
	p = pulls{make(chan broker.Pulled, 100), make(chan error, 10)}
	testenv.Eventually(t, "a consumer", func() bool {
		var err error
		puller, err = b.Queues.NewPuller(t.Context(), q, 1, p)
		return err == nil
	})
	return puller, p
}

func (p pulls) take(t *testing.T, puller *broker.Puller, want ...int) (got []broker.Pulled) {
	t.Helper()
	for len(p.pulled) < len(want) {
		puller.Pull(len(want) - len(p.pulled))
		check(t, <-p.ended)
	}
	for i, seq := range want {
		if got = append(got, <-p.pulled); got[i].Event.Seq != uint64(seq) {
			t.Fatalf("pulled event %d, want %v", got[i].Event.Seq, want[i:])
		}
	}
	return got
}

func TestEachPullerStartsWithAllThatIsStillQueued(t *testing.T) {
	t.Parallel()
	server := brokertest.Start(t)
	b := server.Connect()
	q := newQueue(t, b)
	_, err := b.Queues.Enqueue(t.Context(), deliveries(q, 1<<20, upTo(12)...)) // more than one pull carries
	check(t, err)
	first, p := newPuller(t, b, q)
	got := p.take(t, first, upTo(12)...)
	for _, finished := range []broker.Pulled{got[0], got[2]} {
		first.Ack(finished.Receipt)
		check(t, b.Queues.Remove(t.Context(), q, finished.Position))
	}
	first.Delay(got[1].Receipt, time.Hour)
	first.Delay(got[3].Receipt, time.Millisecond)
	if !p.take(t, first, 4)[0].Again {
		t.Error("a delayed delivery is not marked as handed out before")
	}

	first.Ack(got[4].Receipt) // only a removal takes a delivery out of its queue
	somethingElse := model.Finished{Queue: q, Seq: 99, Position: got[1].Position}
	check(t, b.Queues.RemoveFinished(t.Context(), q.Region, somethingElse))
	check(t, b.Queues.RemoveFinished(t.Context(), q.Region, model.Finished{Queue: q, Seq: 4, Position: got[3].Position}))
	second, p := newPuller(t, b, q)
	p.take(t, second, 2, 5)

	server.Restart()
	if err := <-p.ended; err == nil {
		t.Error("a restart did not break the puller")
	}
	third, p := newPuller(t, b, q)
	p.take(t, third, 2, 5, 6)
}

func TestFollowMissesAndRepeatsNothingAcrossRestarts(t *testing.T) {
	t.Parallel()
	server := brokertest.Start(t)
	b, enough := server.Connect(), errors.New("enough")
	ctx, cancel := context.WithTimeout(t.Context(), testenv.Timeout)
	defer cancel()
	var got []int
	done := make(chan error, 1)
	go func() {
		done <- b.Events.Follow(ctx, 1, func(events []*model.Event, _ []broker.Rejection) error {
			for _, ev := range events {
				got = append(got, int(ev.Seq))
			}
			if len(got) >= 4500 {
				return enough
			}
			return nil
		})
	}()
	for ids := range slices.Chunk(upTo(4500), 1500) {
		server.Restart()
		check(t, retry.Do(ctx, quiet, "accept", func() error { _, err := b.Events.Accept(ctx, incoming(t, ids...)); return err }))
	}
	if err := <-done; !errors.Is(err, enough) || !slices.Equal(got, upTo(4500)) {
		t.Errorf("%d events, ending with %v", len(got), err)
	}
}
