package service

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/outrider-webhooks/outrider/internal/api/wire"
	"github.com/outrider-webhooks/outrider/internal/history"
	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/registry"
	"github.com/outrider-webhooks/outrider/internal/stream"
)

// RetryDelivery sends a delivery now: one that is queued skips its wait, and any other is queued again.
// It returns the delivery as it was.
func (r Replays) RetryDelivery(ctx context.Context, id string) (wire.Delivery, error) {
	d, err := r.retry(ctx, id)
	return d, r.endpoints.audit(ctx, "delivery.retried", id, "", err)
}

func (r Replays) retry(ctx context.Context, id string) (wire.Delivery, error) {
	d, err := r.history.findDelivery(ctx, id)
	if err != nil {
		return wire.Delivery{}, err
	}
	if err := r.s.deps.Registry.Sync(ctx); err != nil {
		return wire.Delivery{}, err
	}
	ep, ok := r.s.deps.Registry.Endpoint(d.Endpoint)
	if !ok || ep.Tenant != r.tenant {
		return wire.Delivery{}, conflict("the delivery's endpoint has been deleted").WithHint("create another, and replay that span of time to it")
	}
	if d.Status == model.StatusPending || d.Status == model.StatusRetrying {
		_, err := r.endpoints.call(ctx, ep, model.Call{RetryNow: d.Seq}, callMargin)
		return deliveryView(d), err
	}
	if _, err := r.history.payload(ctx, d.Seq, []string{ep.ID}); errors.Is(err, stream.ErrNotFound) {
		return wire.Delivery{}, payloadGone()
	} else if err != nil {
		return wire.Delivery{}, err
	}
	jobs, err := r.jobs(ctx)
	scheduled := slices.ContainsFunc(jobs, func(j *registry.Job) bool {
		return j.Endpoint == ep.ID && j.Seq == d.Seq && j.State == registry.JobScheduled
	})
	if err != nil || scheduled {
		return deliveryView(d), err // a repeated request schedules no second job
	}
	job := registry.NewJob(ep)
	job.Seq = d.Seq
	return deliveryView(d), r.s.jobs.Put(ctx, job.ID, job)
}

// DiscardDelivery gives up a delivery that waits or is dead, and so cancels it.
func (r Replays) DiscardDelivery(ctx context.Context, id string) (wire.Delivery, error) {
	d, err := r.discardDelivery(ctx, id)
	return d, r.endpoints.audit(ctx, "delivery.discarded", id, "", err)
}

func (r Replays) discardDelivery(ctx context.Context, id string) (wire.Delivery, error) {
	d, err := r.history.findDelivery(ctx, id)
	if err != nil {
		return wire.Delivery{}, err
	}
	if d.Status == model.StatusPending || d.Status == model.StatusRetrying {
		if err := r.discardOne(ctx, d.Endpoint, d.Seq); err != nil {
			return wire.Delivery{}, err
		}
		return discardedView(d, time.Now().UTC()), nil
	}
	discarded := d.Status == model.StatusCancelled && d.Reason == model.ReasonDiscarded
	if d.Status != model.StatusDead && !discarded {
		return wire.Delivery{}, conflict("the delivery is %s", d.Status).WithHint("only one that waits or is dead can be discarded")
	}
	q := model.Queue{Region: model.DefaultRegion, Endpoint: d.Endpoint}
	if ep, ok := r.s.deps.Registry.Endpoint(d.Endpoint); ok {
		q = ep.Queue()
	}
	letter, err := r.s.deps.Broker.Dead.Get(ctx, q, d.Seq)
	switch {
	case errors.Is(err, stream.ErrNotFound) && discarded:
		return deliveryView(d), nil
	case errors.Is(err, stream.ErrNotFound):
		return wire.Delivery{}, conflict("the dead letter has just been replayed, or went with its endpoint").
			WithHint("there is nothing to discard")
	case err != nil:
		return wire.Delivery{}, err
	}
	// Record the outcome before removing the letter. If the removal fails, the letter is still there
	// and a repeated request removes it.
	outcome := letter.Outcome(model.StatusCancelled, model.ReasonDiscarded, time.Now().UTC())
	if err := r.s.deps.Broker.Log.RecordOutcomes(ctx, q.Region, []model.Outcome{outcome}); err != nil {
		return wire.Delivery{}, err
	}
	return discardedView(d, outcome.At), r.s.deps.Broker.Dead.Remove(ctx, letter.Position)
}

func discardedView(d history.Delivery, at time.Time) wire.Delivery {
	d.Status = model.StatusCancelled
	d.Reason = model.ReasonDiscarded
	d.UpdatedAt = at
	d.NextAttempt = time.Time{}
	return deliveryView(d)
}
