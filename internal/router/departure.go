package router

import (
	"context"
	"errors"
	"time"

	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/registry"
	"github.com/outrider-webhooks/outrider/internal/retry"
)

const (
	// moveStep is how many deliveries are moved at a time, and moveSteps how many times in one pass.
	moveStep  = 200
	moveSteps = 12
	// laneWait is how long a tenant's routing waits for a dispatcher to take a moving endpoint out of its lane.
	laneWait = 500 * time.Millisecond
)

// departure is the progress of an endpoint that leaves its region, because it is deleted or moved.
// Every step may be repeated by the next router.
type departure struct {
	cancelled, parked bool
	// move tells this move's copies from those of an earlier move to the same region.
	move uint64
	// left is the backlog that was still to be moved at the start of the last pass.
	left uint64
	// more says that the next step can be taken at once.
	more bool
}

type departureKey struct {
	queue   model.Queue
	deleted bool
}

// moveID identifies a moving endpoint's move, to this router and the next.
func moveID(ep *model.Endpoint) uint64 { return uint64(ep.UpdatedAt.UnixMilli()) }

// depart takes a step of a cancellation or a move.
func (c *chores) depart(ctx context.Context, ep *model.Endpoint, d *departure) (err error) {
	if err := c.departing.Acquire(ctx, 1); err != nil {
		return err
	}
	defer c.departing.Release(1)
	if ep.Deleted {
		return c.cancel(ctx, ep, d)
	}
	d.more, err = c.move(ctx, ep, d)
	return err
}

// park reports whether the endpoint's dispatcher has stopped working on it, or there is none.
func (c *chores) park(ctx context.Context, ep *model.Endpoint, d *departure) (bool, error) {
	if d.parked {
		return true, nil
	}
	served, err := c.served(ctx, ep.Region)
	if err != nil {
		return false, err
	}
	if served {
		_, err := c.b.Control.Call(ctx, model.Call{Queue: ep.Queue(), Revision: ep.Revision, Park: true}, 2*time.Second)
		d.parked = err == nil
		return d.parked, nil
	}
	// Nobody else would take its deliveries out of the lane.
	_, err = c.emptyLane(ctx, ep.Queue())
	d.parked = err == nil
	return d.parked, err
}

// emptyLane reports whether a parked endpoint has nothing left in its lane. It gives the
// dispatcher a moment to move what is there, or does that itself if there is none.
func (c *chores) emptyLane(ctx context.Context, q model.Queue) (bool, error) {
	// The lane is emptied in any case, since that may be what makes room for the spool.
	spooled, err := c.b.Spool.Pages(ctx, q.Region, c.shares)
	if err != nil {
		return false, err
	}
	for deadline := time.Now().Add(laneWait); ; {
		left, err := c.b.Backlogs.InLane(ctx, q)
		if err != nil || left.Count == 0 {
			return err == nil && spooled == 0, err
		}
		served, err := c.served(ctx, q.Region)
		if err != nil {
			return false, err
		}
		if !served {
			err := c.b.Lanes.Evacuate(ctx, q)
			return err == nil && spooled == 0, err
		}
		if time.Now().After(deadline) || !retry.Sleep(ctx, 20*time.Millisecond) {
			return false, nil
		}
	}
}

func (c *chores) served(ctx context.Context, region string) (bool, error) {
	roster, err := c.b.Dispatchers(region, "").Roster(ctx)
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
func (c *chores) cancel(ctx context.Context, ep *model.Endpoint, d *departure) error {
	if !d.cancelled {
		// A round that still matched the endpoint ends first.
		err := c.do(ctx, func() {
			if o := c.outlets[ep.Region]; o != nil && o.open {
				delete(o.load.backlogs, ep.ID)
			}
		})
		if err != nil {
			return err
		}
		err = c.b.Log.RecordOutcomes(ctx, ep.Region, []model.Outcome{{
			Tenant: ep.Tenant, Endpoint: ep.ID, At: time.Now(), Status: model.StatusCancelled, Reason: model.ReasonDeleted,
		}})
		if err != nil {
			return err
		}
		d.cancelled = true
	}
	if parked, err := c.park(ctx, ep, d); !parked {
		return err
	}
	for _, q := range queuesOf(ep) {
		if err := c.b.Queues.Drop(ctx, q); err != nil {
			return err
		}
	}
	if err := c.collectLast(ctx, ep.Region); err != nil {
		return err
	}
	if err := c.b.Dead.RemoveAll(ctx, ep.ID, 0); err != nil {
		return err
	}
	return c.reg.Forget(ctx, ep)
}

// move takes a step of moving a backlog, and reports whether there is more to do at once. New
// events join the old queue until it is empty, so the order is kept.
func (c *chores) move(ctx context.Context, ep *model.Endpoint, d *departure) (bool, error) {
	if parked, err := c.park(ctx, ep, d); !parked {
		return false, err
	}
	queues := queuesOf(ep)
	from, to := queues[0], queues[1]
	backlog, err := c.b.Backlogs.OfEndpoint(ctx, from)
	if err != nil {
		return false, err
	}
	// The tenant's routing stands still only for the end of the move, or if new events outrun it.
	last := backlog.Count <= moveStep || d.left != 0 && backlog.Count >= d.left
	d.left = backlog.Count
	if last {
		release, err := c.hold(ctx, ep.Tenant)
		if err != nil {
			return false, err
		}
		defer release()
	}
	laneEmpty := false
	for range moveSteps {
		n, err := c.b.Queues.MoveQueue(ctx, from, to, d.move, moveStep)
		if err != nil {
			return false, err
		}
		if n > 0 {
			continue
		}
		if !last {
			break
		}
		if laneEmpty {
			return false, c.finishMove(ctx, from, to, ep.Revision)
		}
		laneEmpty, err = c.emptyLane(ctx, from)
		if !laneEmpty {
			return false, err
		}
	}
	return true, nil
}

func (c *chores) finishMove(ctx context.Context, from, to model.Queue, revision uint64) error {
	state, err := c.b.State.Get(ctx, from)
	if err != nil {
		return err
	}
	changes := []model.StateChange{{Endpoint: to.Endpoint, Health: &state.Health}}
	for i := range state.Retries {
		changes = append(changes, model.StateChange{Endpoint: to.Endpoint, Retry: &state.Retries[i]})
	}
	if err := c.b.State.Change(ctx, to.Region, changes); err != nil {
		return err
	}
	if err := c.collectLast(ctx, from.Region); err != nil {
		return err
	}
	// The notice comes before any new delivery in the lane, and names the revision that is yet to
	// be written. So the dispatcher waits for the endpoint, and then starts with its backlog.
	if err := c.announce(ctx, to, revision+1); err != nil {
		return err
	}
	// The hold is kept until the outcome is known: an event queued in the old region after a
	// write that only seemed to fail would never be sent.
	err = c.retry(ctx, "finish a move", func() error {
		if err := c.reg.FinishMove(ctx, from.Endpoint); !errors.Is(err, registry.ErrNotFound) {
			return err
		}
		return nil
	})
	if err != nil {
		return err
	}
	return c.inRegion(ctx, from.Region, "clear a moved queue", func(ctx context.Context) error { return c.b.Queues.Drop(ctx, from) })
}

// collectLast waits for a region's results to be collected. Those from an account of its own no
// longer count once their endpoint has left it.
func (c *chores) collectLast(ctx context.Context, region string) error {
	if !c.b.Accounts.Apart(region) {
		return nil
	}
	span, err := c.b.Results.Span(ctx, region)
	if err != nil || span.Messages == 0 {
		return err
	}
	waiting, cancel := context.WithTimeout(ctx, collectWait)
	defer cancel()
	return c.b.Routing.AwaitCollected(waiting, region, span.Last)
}
