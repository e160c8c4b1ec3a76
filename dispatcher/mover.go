package dispatcher

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/outrider-webhooks/outrider/internal/broker"
	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/retry"
)

// moveEvery is the least time between moves that are not full. An atomic batch has a high fixed
// cost, and nothing healthy waits for one.
const moveEvery = 25 * time.Millisecond

// mover writes deliveries from the lanes to the own queues of one stream, in batches and in order.
type mover struct {
	d      *Dispatcher
	number int // of its stream
	store  *broker.Mover
	wake   chan struct{}

	mu      sync.Mutex // guards pending
	pending []moveRequest
}

type moveRequest struct {
	sender   *sender
	item     *item
	delivery *model.Delivery
	entry    entry
}

func newMover(d *Dispatcher, number int) *mover {
	return &mover{d: d, number: number, store: d.b.Queues.NewMover(d.cfg.Region, number, d.group.Life()), wake: make(chan struct{}, 1)}
}

func (d *Dispatcher) mover(q model.Queue) *mover { return d.movers[q.Lane()%broker.QueueStreams] }

func (m *mover) add(requests []moveRequest) {
	m.mu.Lock()
	m.pending = append(m.pending, requests...)
	m.mu.Unlock()
	signal(m.wake)
}

func (m *mover) run(ctx context.Context) {
	for {
		select {
		case <-m.wake:
		case <-ctx.Done():
			return
		}
		for batch, more := m.next(); len(batch) > 0; batch, more = m.next() {
			if m.move(ctx, batch) != nil || !more && !retry.Sleep(ctx, moveEvery) {
				return
			}
		}
	}
}

// next takes the requests that fit in one move, and reports whether more wait.
func (m *mover) next() (batch []moveRequest, more bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	n := 0
	for size := 0; n < min(len(m.pending), broker.MaxMove) && size < broker.MaxMoveBytes; n++ {
		size += m.pending[n].item.size
	}
	batch = slices.Clone(m.pending[:n])
	m.pending = slices.Delete(m.pending, 0, n)
	return batch, len(m.pending) > 0
}

// move stores a batch, and fails only when ctx ends.
func (m *mover) move(ctx context.Context, batch []moveRequest) error {
	var (
		deliveries []model.Delivery
		entries    []entry
		progress   model.Progress
	)
	return retry.Do(ctx, m.d.cfg.Log, "move deliveries to their own queues", func() error {
		batch = m.abandonLost(batch)
		if len(batch) == 0 {
			return nil
		}
		if slices.ContainsFunc(batch, func(r moveRequest) bool { return !r.sender.lane.lease.Held() }) {
			return errLeaseLapsed
		}
		// A repeat must be the very same move, for the store to recognise it.
		if len(deliveries) != len(batch) {
			deliveries, entries = nil, nil
			for _, r := range batch {
				deliveries = append(deliveries, *r.delivery)
				entries = append(entries, r.entry)
			}
			progress.Lanes = m.d.ledger.lanesWith(entries, func(lane int) bool { return lane%broker.QueueStreams == m.number })
		}
		connection := m.d.b.Dropped()
		first, err := m.store.Move(ctx, deliveries, progress)
		if err != nil {
			return err
		}
		m.d.ledger.done(entries...)
		m.d.meter.moved.Add(float64(len(batch)))
		report(batch, func(i int) place { return place{position: first + uint64(i), connection: connection} })
		return nil
	})
}

// abandonLost returns the requests of lanes that the dispatcher still owns. The others' deliveries
// are still open in their lanes, for the new owners.
func (m *mover) abandonLost(batch []moveRequest) []moveRequest {
	var kept, lost []moveRequest
	for _, r := range batch {
		if r.sender.lane.lease.Lost() {
			lost = append(lost, r)
		} else {
			kept = append(kept, r)
		}
	}
	report(lost, func(int) place { return place{} })
	return kept
}

// report tells the senders where their items are, with one step for each run of requests.
func report(batch []moveRequest, placeOf func(i int) place) {
	for i := 0; i < len(batch); {
		s, from := batch[i].sender, i
		for i < len(batch) && batch[i].sender == s {
			i++
		}
		s.update(func() {
			for k := from; k < i; k++ {
				s.moved(batch[k].item, placeOf(k))
			}
		})
	}
}
