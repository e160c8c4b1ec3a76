package router

import (
	"context"
	"errors"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/registry"
	"github.com/outrider-webhooks/outrider/internal/retry"
)

// moveStep is how many deliveries are moved before routing gets its turn.
const moveStep = 200

// laneWait is how long routing waits for a dispatcher to take a moving endpoint out of its lane.
const laneWait = 500 * time.Millisecond

// settler finishes with endpoints that are deleted or moving. Every step may be repeated by the
// next router.
type settler struct {
	*term
	mu       sync.Mutex // guards what one pass reports
	progress map[settlement]*progress
}

type settlement struct {
	queue   model.Queue
	deleted bool
}

type progress struct {
	cancelled, parked bool
	// move tells this move's copies from those of an earlier move to the same region.
	move uint64
}

// moveID identifies a moving endpoint's move, to this router and the next.
func moveID(ep *model.Endpoint) uint64 { return uint64(ep.UpdatedAt.UnixMilli()) }

func newSettler(t *term) *settler { return &settler{term: t, progress: map[settlement]*progress{}} }

func (s *settler) settleAll(ctx context.Context) (more bool, err error) {
	unsettled := s.reg.Unsettled()
	current := make(map[settlement]*progress, len(unsettled))
	var g errgroup.Group
	g.SetLimit(32)
	for _, ep := range unsettled {
		key := settlement{ep.Queue(), ep.Deleted}
		p := s.progress[key]
		if p == nil {
			p = &progress{move: moveID(ep)}
		}
		current[key] = p
		g.Go(func() error {
			if ep.Deleted {
				return s.cancel(ctx, ep, p)
			}
			moved, err := s.move(ctx, ep, p)
			s.mu.Lock()
			more = more || moved
			s.mu.Unlock()
			return err
		})
	}
	err = g.Wait()
	s.progress = current
	return more, err
}

// park reports whether the endpoint's dispatcher has stopped working on it, or there is none.
func (s *settler) park(ctx context.Context, ep *model.Endpoint, p *progress) (bool, error) {
	if p.parked {
		return true, nil
	}
	served, err := s.served(ctx, ep.Region)
	if err != nil {
		return false, err
	}
	if served {
		_, err := s.b.Control.Call(ctx, model.Call{Queue: ep.Queue(), Revision: ep.Revision, Park: true}, 2*time.Second)
		p.parked = err == nil
		return p.parked, nil
	}
	// Nobody else would take its deliveries out of the lane.
	_, err = s.emptyLane(ctx, ep.Queue())
	p.parked = err == nil
	return p.parked, err
}

// emptyLane reports whether a parked endpoint has nothing left in its lane. It gives the
// dispatcher a moment to move what is there, or does that itself if there is none.
func (s *settler) emptyLane(ctx context.Context, q model.Queue) (bool, error) {
	for deadline := time.Now().Add(laneWait); ; {
		left, err := s.b.Backlogs.InLane(ctx, q)
		if err != nil || left.Count == 0 {
			return err == nil, err
		}
		served, err := s.served(ctx, q.Region)
		if err != nil {
			return false, err
		}
		if !served {
			err := s.b.Lanes.Evacuate(ctx, q)
			return err == nil, err
		}
		if time.Now().After(deadline) || !retry.Sleep(ctx, 20*time.Millisecond) {
			return false, nil
		}
	}
}

func (s *settler) served(ctx context.Context, region string) (bool, error) {
	roster, err := s.b.Dispatchers(region, "").Roster(ctx)
	return len(roster.Live(time.Now())) > 0, err
}

func queuesOf(ep *model.Endpoint) []model.Queue {
	queues := []model.Queue{ep.Queue()}
	if ep.MoveTo != "" {
		queues = append(queues, model.Queue{Region: ep.MoveTo, Shard: ep.Shard, Endpoint: ep.ID})
	}
	return queues
}

// cancel records the cancellation at once, and removes the queue when nothing is under way.
func (s *settler) cancel(ctx context.Context, ep *model.Endpoint, p *progress) error {
	if !p.cancelled {
		s.queues.Lock() // a round that still matched the endpoint finishes first
		err := s.b.Log.RecordOutcomes(ctx, ep.Region, []model.Outcome{{
			Tenant: ep.Tenant, Endpoint: ep.ID, At: time.Now(), Status: model.StatusCancelled, Reason: model.ReasonDeleted,
		}})
		s.forget(ep.Queue())
		s.queues.Unlock()
		if err != nil {
			return err
		}
		p.cancelled = true
	}
	if parked, err := s.park(ctx, ep, p); !parked {
		return err
	}
	for _, q := range queuesOf(ep) {
		if err := s.b.Queues.Drop(ctx, q); err != nil {
			return err
		}
	}
	if err := s.b.Dead.RemoveAll(ctx, ep.ID, 0); err != nil {
		return err
	}
	return s.reg.Forget(ctx, ep)
}

// move takes a step of moving a backlog, and reports whether there is more to do at once. New
// events join the old queue until it is empty, so the order is kept.
func (s *settler) move(ctx context.Context, ep *model.Endpoint, p *progress) (bool, error) {
	if parked, err := s.park(ctx, ep, p); !parked {
		return false, err
	}
	queues := queuesOf(ep)
	from, to := queues[0], queues[1]
	s.queues.Lock()
	defer s.queues.Unlock()
	// It has to outrun the events that arrive between two steps.
	laneEmpty := false
	for range 2 + roundDeliveries/moveStep {
		n, err := s.b.Queues.MoveQueue(ctx, from, to, p.move, moveStep)
		if err != nil {
			return false, err
		}
		if n > 0 {
			continue
		}
		if laneEmpty {
			s.recount(to)
			return false, s.finishMove(ctx, from, to, ep.Revision)
		}
		laneEmpty, err = s.emptyLane(ctx, from)
		if !laneEmpty {
			return false, err
		}
	}
	return true, nil
}

func (s *settler) finishMove(ctx context.Context, from, to model.Queue, revision uint64) error {
	state, err := s.b.State.Get(ctx, from)
	if err != nil {
		return err
	}
	changes := []model.StateChange{{Endpoint: to.Endpoint, Health: &state.Health}}
	for i := range state.Retries {
		changes = append(changes, model.StateChange{Endpoint: to.Endpoint, Retry: &state.Retries[i]})
	}
	if err := s.b.State.Change(ctx, to.Region, changes); err != nil {
		return err
	}
	// The notice comes before any new delivery in the lane, and names the revision that is yet to
	// be written. So the dispatcher waits for the endpoint, and then starts with its backlog.
	r, err := s.region(ctx, to.Region)
	if err != nil {
		return err
	}
	arrival := notice(model.Delivery{Queue: to, Event: new(model.Event), Revision: revision + 1})
	if err := r.lanes.Write(ctx, []model.LaneEntry{arrival}); err != nil {
		return err
	}
	// The lock is kept until the outcome is known: an event queued in the old region after a
	// write that only seemed to fail would never be sent.
	err = s.retry(ctx, "finish a move", func() error {
		if err := s.reg.FinishMove(ctx, from.Endpoint); !errors.Is(err, registry.ErrNotFound) {
			return err
		}
		return nil
	})
	if err != nil {
		return err
	}
	return s.retry(ctx, "clear a moved queue", func() error { return s.b.Queues.Drop(ctx, from) })
}
