// Package scrub finds the deliveries that the history calls queued and that no queue holds, and queues
// them again from their events. A damaged file or a power cut can cause those, and NATS says nothing of it.
package scrub

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"time"

	"github.com/outrider-webhooks/outrider/internal/broker"
	"github.com/outrider-webhooks/outrider/internal/history"
	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/registry"
	"github.com/outrider-webhooks/outrider/internal/retry"
	"github.com/outrider-webhooks/outrider/internal/stream"
)

const (
	firstPass, passEvery = 5 * time.Second, 5 * time.Minute
	// A running hub looks at the newest passDeliveries of each status, and reads passReads queued messages.
	passDeliveries, passReads = 100_000, 5000
	// passRepairs bounds the jobs that one pass makes.
	passRepairs = 1000
)

// Scrubber compares the history with the queues. The registry and the history must be running.
type Scrubber struct {
	Broker   *broker.Broker
	Registry *registry.Registry
	History  *history.History
	Log      *slog.Logger
	// Thorough lifts the bounds on a pass.
	Thorough bool
}

// Run repairs at intervals until ctx ends.
func (s Scrubber) Run(ctx context.Context) {
	for pause := firstPass; retry.Sleep(ctx, pause); {
		lost, err := s.Find(ctx)
		err = errors.Join(err, s.Repair(ctx, lost[:min(len(lost), passRepairs)]))
		if err != nil && ctx.Err() == nil {
			s.Log.Warn("cannot compare the history with the queues; will try again", "error", err)
		}
		pause = passEvery
		if len(lost) > passRepairs {
			pause = firstPass
		}
	}
}

func isOpen(status model.Status) bool {
	return status == model.StatusPending || status == model.StatusRetrying
}

// open holds deliveries by endpoint and by their event's sequence.
type open map[string]map[uint64]history.Delivery

// Find returns the lost deliveries, oldest first. It follows a delivery's way: the history, the
// spool, the lane, the queue, the results, and the history again. So none can slip past it.
func (s Scrubber) Find(ctx context.Context) (lost []history.Delivery, err error) {
	if err := errors.Join(s.Registry.Sync(ctx), s.History.Sync(ctx)); err != nil {
		return nil, err
	}
	regions, err := s.listOpen(ctx)
	if err != nil {
		return nil, err
	}
	var errs []error
	for region, suspects := range regions {
		found, err := s.findIn(ctx, region, suspects)
		lost = append(lost, found...)
		errs = append(errs, err)
	}
	slices.SortFunc(lost, func(a, b history.Delivery) int { return cmp.Compare(a.Seq, b.Seq) })
	return lost, errors.Join(errs...)
}

func (s Scrubber) listOpen(ctx context.Context) (map[string]open, error) {
	regions := map[string]open{}
	for _, status := range []model.Status{model.StatusPending, model.StatusRetrying} {
		q := history.DeliveryQuery{Status: status, Limit: 1000}
		for listed := 0; s.Thorough || listed < passDeliveries; listed += q.Limit {
			page, err := s.History.Deliveries(ctx, q)
			if err != nil {
				return nil, err
			}
			for _, d := range page.Items {
				ep, found := s.Registry.Endpoint(d.Endpoint)
				if !found || ep.MoveTo != "" {
					continue
				}
				if regions[ep.Region] == nil {
					regions[ep.Region] = open{}
				}
				if regions[ep.Region][ep.ID] == nil {
					regions[ep.Region][ep.ID] = map[uint64]history.Delivery{}
				}
				regions[ep.Region][ep.ID][d.Seq] = d
			}
			if page.Next == "" {
				break
			}
			q.Cursor = page.Next
		}
	}
	return regions, nil
}

func (s Scrubber) findIn(ctx context.Context, region string, suspects open) ([]history.Delivery, error) {
	before := map[string]*model.Endpoint{}
	for id := range suspects {
		before[id], _ = s.Registry.Endpoint(id)
	}
	if spooled, err := s.Broker.Spool.Pages(ctx, region, model.AllShares); err != nil || spooled > 0 {
		return nil, err
	}
	if err := s.clearQueued(ctx, region, suspects, before); err != nil || len(suspects) == 0 {
		return nil, err
	}
	err := s.Broker.Results.EachOutcome(ctx, region, func(o model.Outcome) {
		if !isOpen(o.Status) {
			delete(suspects[o.Endpoint], o.Seq)
		}
	})
	if err != nil {
		return nil, err
	}
	if err := errors.Join(s.History.Sync(ctx), s.Registry.Sync(ctx)); err != nil {
		return nil, err
	}
	var lost []history.Delivery
	for id, deliveries := range suspects {
		if ep, found := s.Registry.Endpoint(id); !found || ep.Revision != before[id].Revision { // it may have moved
			continue
		}
		for _, d := range deliveries {
			now, err := s.History.Delivery(ctx, d.Seq, id)
			if err != nil && !errors.Is(err, history.ErrNotFound) {
				return nil, err
			}
			if isOpen(now.Status) && now.Round == d.Round {
				lost = append(lost, now)
			}
		}
	}
	return lost, nil
}

// clearQueued takes out of suspects what is in a lane or a queue, and the endpoints whose queues it does not read.
func (s Scrubber) clearQueued(ctx context.Context, region string, suspects open, endpoints map[string]*model.Endpoint) error {
	maps.DeleteFunc(suspects, func(id string, _ map[uint64]history.Delivery) bool {
		return endpoints[id] == nil || endpoints[id].Region != region || endpoints[id].MoveTo != ""
	})
	lengths := map[string]uint64{}
	for lane := range model.Lanes {
		err := s.Broker.Lanes.EachOpen(ctx, region, lane, func(d *model.Delivery) { delete(suspects[d.Queue.Endpoint], d.Event.Seq) })
		if err != nil {
			return err
		}
		counts, err := s.Broker.Queues.Counts(ctx, region, lane)
		if err != nil {
			return err
		}
		maps.Copy(lengths, counts)
	}
	budget := uint64(passReads)
	for id, deliveries := range suspects { // in a new order each time, so that each gets its turn
		if len(deliveries) == 0 || !s.Thorough && lengths[id] > budget {
			delete(suspects, id)
			continue
		}
		budget -= min(lengths[id], budget)
		for next := uint64(1); len(deliveries) > 0; {
			queued, err := s.Broker.Queues.QueuedFrom(ctx, endpoints[id].Queue(), next, 100)
			if err != nil {
				return err
			}
			if len(queued) == 0 {
				break
			}
			for _, q := range queued {
				delete(deliveries, q.Event.Seq)
				next = q.Position + 1
			}
		}
		if len(deliveries) == 0 {
			delete(suspects, id)
		}
	}
	return nil
}

// Repair has each lost delivery queued again. One whose event is no longer kept is cancelled. An alert says so.
func (s Scrubber) Repair(ctx context.Context, lost []history.Delivery) error {
	jobs := registry.Jobs(s.Registry)
	known, err := jobs.List()
	if err != nil {
		return err
	}
	underWay := map[string]bool{}
	for _, job := range known {
		underWay[model.DeliveryID(job.Seq, job.Endpoint)] = true
	}
	var queued, gone int
	for _, d := range lost {
		ep, found := s.Registry.Endpoint(d.Endpoint)
		if !found || underWay[model.DeliveryID(d.Seq, d.Endpoint)] {
			continue
		}
		_, err := s.Broker.Events.Get(ctx, d.Seq)
		if errors.Is(err, stream.ErrNotFound) {
			gone++
			err = s.Broker.Log.RecordOutcomes(ctx, ep.Region, []model.Outcome{{
				Tenant: d.Tenant, Endpoint: d.Endpoint, Seq: d.Seq, Round: d.Round, At: time.Now(),
				Status: model.StatusCancelled, Reason: model.ReasonLost, Attempts: d.Attempts,
			}})
		} else if err == nil {
			queued++
			job := registry.NewJob(ep)
			job.Seq = d.Seq
			job.Pending = true
			err = jobs.Put(ctx, job.ID, job)
		}
		if err != nil {
			return err
		}
	}
	if queued+gone == 0 {
		return nil
	}
	first := model.DeliveryID(lost[0].Seq, lost[0].Endpoint)
	reason := fmt.Sprintf("%d deliveries were in no queue: %d are queued again, and %d are cancelled as lost, since their events are no longer kept; check the disk", queued+gone, queued, gone)
	s.Log.Error("found deliveries in no queue", "first", first, "queued_again", queued, "lost", gone)
	return s.Broker.Inbox.Raise(ctx, model.Alert{
		ID: fmt.Sprint(first, "/lost/", lost[0].Round), Type: model.AlertDamaged, Data: model.AlertData{Delivery: first, Reason: reason},
	})
}
