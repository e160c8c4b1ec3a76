package router

import (
	"context"
	"slices"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/outrider-webhooks/outrider/internal/broker"
	"github.com/outrider-webhooks/outrider/internal/lease"
	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/retry"
)

// upgrade carries a region's queues over from format 1, and then lets its dispatchers start.
// Nothing is routed to the region before that, which keeps the order. The next leading hub goes on
// from wherever this one stops.
func (t *term) upgrade(ctx context.Context, region string) error {
	open, err := t.b.State.IsOpen(ctx, region)
	if err != nil {
		return err
	}
	old, err := t.b.Upgrade.OldQueues(ctx, region)
	if err != nil {
		return err
	}
	if !open {
		if err := t.stopOldDispatchers(ctx, region, old); err != nil {
			return err
		}
	}
	if err := t.carry(ctx, region, old); err != nil || open {
		return err
	}
	if err := t.b.Dispatchers(region, "").Forget(ctx); err != nil {
		return err
	}
	return t.b.State.Open(ctx, region)
}

func (t *term) carry(ctx context.Context, region string, old []broker.OldQueue) error {
	if len(old) == 0 {
		return nil
	}
	t.cfg.Log.Info("upgrading a region's queues; events are accepted meanwhile, and routed afterwards", "region", region)
	began := time.Now()
	unfinished, err := t.unfinished(ctx, region)
	if err != nil {
		return err
	}
	var carried atomic.Int64
	g, ctx := errgroup.WithContext(ctx)
	g.SetLimit(broker.QueueStreams)
	for _, o := range old {
		g.Go(func() error {
			n, err := t.b.Upgrade.Carry(ctx, o, unfinished)
			carried.Add(int64(n))
			return err
		})
	}
	if err := g.Wait(); err != nil {
		return err
	}
	t.cfg.Log.Info("upgraded a region's queues", "region", region, "deliveries", carried.Load(), "duration", time.Since(began).Round(time.Millisecond))
	return nil
}

// unfinished finds the work that the earlier router may have left half done in a region.
func (t *term) unfinished(ctx context.Context, region string) (broker.Unfinished, error) {
	events, err := t.b.Events.Span(ctx)
	if err != nil {
		return broker.Unfinished{}, err
	}
	if err := t.reg.Sync(ctx); err != nil {
		return broker.Unfinished{}, err
	}
	routed, err := t.b.Log.LastRouted(ctx)
	if err != nil {
		return broker.Unfinished{}, err
	}
	u := broker.Unfinished{FirstUnrouted: max(routed+1, events.First), LastUnrouted: events.Last, Moves: map[string]uint64{}}
	for _, ep := range t.reg.Leaving() {
		if ep.MoveTo == region {
			u.Moves[ep.ID] = moveID(ep)
		}
	}
	return u, nil
}

// stopOldDispatchers ends the leases of format 1's dispatchers, and waits until their requests are over.
func (t *term) stopOldDispatchers(ctx context.Context, region string, old []broker.OldQueue) error {
	roster, err := t.b.Dispatchers(region, "").Fence(ctx)
	if err != nil {
		return err
	}
	// The member with this hub's id was an earlier run of this very process.
	running := slices.ContainsFunc(roster.Members, func(m lease.Member) bool {
		return m.ID != t.cfg.ID && time.Since(m.Seen) < lease.Time+model.MaxTimeout
	})
	if !running {
		return nil
	}
	if err := t.reg.Sync(ctx); err != nil {
		return err
	}
	var timeout time.Duration
	for _, ep := range t.reg.AllEndpoints() {
		if ep.Region == region {
			timeout = max(timeout, ep.Timeout)
		}
	}
	t.cfg.Log.Info("waiting for the dispatchers of an earlier release to stop sending", "region", region, "at_most", lease.Time+timeout)
	// A delivery stays queued while it is being sent, so with empty queues there is nothing to wait for.
	for deadline := time.Now().Add(lease.Time + timeout); len(old) > 0 && time.Now().Before(deadline); {
		span, err := t.b.Stream(old[0].Stream()).Span(ctx)
		switch {
		case err != nil:
			return err
		case span.Messages == 0:
			old = old[1:]
		case !retry.Sleep(ctx, 250*time.Millisecond):
			return ctx.Err()
		}
	}
	return nil
}
