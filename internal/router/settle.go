package router

import (
	"context"
	"errors"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/registry"
)

// moveStep is how many deliveries are moved before routing gets its turn.
const moveStep = 200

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
			p = &progress{move: uint64(ep.UpdatedAt.UnixMilli())}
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
	roster, err := s.b.Dispatchers(ep.Region, "").Roster(ctx)
	if err != nil {
		return false, err
	}
	if p.parked = len(roster.Live(time.Now())) == 0; !p.parked {
		_, err := s.b.Control.Call(ctx, model.Call{Queue: ep.Queue(), Revision: ep.Revision, Park: true}, 2*time.Second)
		p.parked = err == nil
	}
	return p.parked, nil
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
		s.recount(ep.Queue())
		s.queues.Unlock()
		if p.cancelled = err == nil; err != nil {
			return err
		}
	}
	if parked, err := s.park(ctx, ep, p); !parked {
		return err
	}
	for _, q := range queuesOf(ep) {
		if err := s.b.Queues.DropQueue(ctx, q); err != nil {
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
	for range 1 + roundDeliveries/moveStep {
		n, err := s.b.Queues.MoveQueue(ctx, from, to, p.move, moveStep)
		if err != nil {
			return false, err
		}
		if n == 0 {
			s.recount(to)
			return false, s.finishMove(ctx, from, to)
		}
	}
	return true, nil
}

func (s *settler) finishMove(ctx context.Context, from, to model.Queue) error {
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
	// The lock is kept until the outcome is known: an event queued in the old region after a
	// write that only seemed to fail would never be sent.
	err = s.persist(ctx, "finish a move", func() error {
		if err := s.reg.FinishMove(ctx, from.Endpoint); !errors.Is(err, registry.ErrNotFound) {
			return err
		}
		return nil
	})
	if err != nil {
		return err
	}
	return s.persist(ctx, "clear a moved queue", func() error { return s.b.Queues.DropQueue(ctx, from) })
}
