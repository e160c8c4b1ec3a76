package router

import (
	"context"
	"maps"
	"slices"

	"github.com/outrider-webhooks/outrider/internal/model"
)

// farBehind is the backlog from which an endpoint's deliveries skip its lane.
const farBehind = 10_000

// enqueue stores deliveries, each endpoint's in order. It is called with t.queues held.
// One event to many endpoints can be large, so they go in parts.
func (t *term) enqueue(ctx context.Context, deliveries []model.Delivery) error {
	for len(deliveries) > 0 {
		n := 0
		for size := 0; n < len(deliveries) && size < roundBytes; n++ {
			size += len(deliveries[n].Event.Bytes)
		}
		regions := map[string][]model.Delivery{}
		for _, d := range deliveries[:n] {
			regions[d.Queue.Region] = append(regions[d.Queue.Region], d)
		}
		for name, part := range regions {
			if err := t.enqueueIn(ctx, name, part); err != nil {
				return err
			}
		}
		t.steps.Add(1)
		t.metrics.queued.Add(float64(n))
		deliveries = deliveries[n:]
	}
	return nil
}

// enqueueIn writes deliveries to a region's lanes. Those that would only be moved from there go
// straight to their own queues, and the lanes get a notice.
func (t *term) enqueueIn(ctx context.Context, name string, deliveries []model.Delivery) error {
	r, err := t.region(ctx, name)
	if err != nil {
		return err
	}
	var (
		entries  = make([]model.LaneEntry, 0, len(deliveries))
		direct   []model.Delivery
		notices  = map[model.Queue]model.LaneEntry{}
		revision uint64
	)
	for _, d := range deliveries {
		revision = max(revision, d.Revision)
		switch {
		case d.Round == 0 && r.lanes.Has(&d):
		case t.skipsLane(r, &d):
			direct = append(direct, d)
			notices[d.Queue] = notice(d)
		default:
			entries = append(entries, model.LaneEntry{Delivery: d})
		}
	}
	// A dispatcher must be able to find the version of the endpoint that a delivery names.
	if err := r.copied.reach(ctx, revision); err != nil {
		return err
	}
	err = t.retry(ctx, "queue deliveries", func() (err error) {
		direct, err = t.b.Queues.Enqueue(ctx, direct)
		return err
	})
	if err != nil {
		return err
	}
	entries = slices.AppendSeq(entries, maps.Values(notices))
	return t.retry(ctx, "write to the lanes", func() error { return r.lanes.Write(ctx, entries) })
}

// skipsLane is true of a replay, and of a delivery to an endpoint that is held or far behind. A
// new delivery to an ordered endpoint never skips, since it could pass one that is still in the lane.
func (t *term) skipsLane(r *region, d *model.Delivery) bool {
	if d.Round != 0 {
		return true
	}
	ep, ok := t.reg.Endpoint(d.Queue.Endpoint)
	if !ok || ep.Ordered {
		return false
	}
	if backlogs := r.backlogs.Load(); backlogs != nil && (*backlogs)[ep.ID] >= farBehind {
		return true
	}
	return !ep.PausedAt.IsZero() || ep.MoveTo != "" || ep.Verify && ep.Consent == nil
}

// notice returns the lane entry which tells a dispatcher that d is in its own queue.
func notice(d model.Delivery) model.LaneEntry {
	cause := new(model.Event)
	if d.Round == 0 {
		cause.Seq = d.Event.Seq
	}
	return model.LaneEntry{Notice: true, Delivery: model.Delivery{Queue: d.Queue, Event: cause, Revision: d.Revision}}
}
