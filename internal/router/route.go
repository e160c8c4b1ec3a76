package router

import (
	"cmp"
	"context"
	"crypto/sha256"
	"slices"
	"time"

	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/registry"
	"github.com/outrider-webhooks/outrider/internal/retry"
)

const (
	// roundDeliveries and roundBytes end a round of routing. An event's deliveries are never split.
	roundDeliveries = 2000
	roundBytes      = 32 << 20
	// finishTime is how long a stop waits for the round under way, which would otherwise be routed twice.
	finishTime = 3 * time.Second
	// linger is the least time between rounds under load, which makes the pages larger.
	linger = 50 * time.Millisecond
)

// route queues events for their endpoints. Their routes are recorded afterwards, and a crash in
// between routes them again: what is already stored is left out, and no endpoint is missed.
func (t *term) route(ctx context.Context, events []*model.Event) error {
	// Every change that was confirmed before these events were accepted now applies to them.
	if err := t.retry(ctx, "read the registry", func() error { return t.reg.Sync(ctx) }); err != nil {
		return err
	}
	finishing, cancel := outlive(ctx, finishTime)
	defer cancel()
	busy := t.rate.Add(len(events))
	full := len(events) >= roundDeliveries/4
	began := time.Now()
	for len(events) > 0 {
		queued := t.routes.queued.Load()
		if err := cmp.Or(ctx.Err(), t.routes.recorded.reach(ctx, queued-min(queued, maxUnrecorded))); err != nil {
			return err
		}
		n, err := t.queueRound(finishing, events)
		if err != nil {
			return err
		}
		events = events[n:]
	}
	if busy && !full {
		retry.Sleep(ctx, linger-time.Since(began))
	}
	return ctx.Err()
}

// queueRound queues the first events, and returns how many.
func (t *term) queueRound(ctx context.Context, events []*model.Event) (int, error) {
	t.queues.Lock()
	defer t.queues.Unlock()
	var (
		routes     = make([]model.Route, 0, len(events))
		deliveries = make([]model.Delivery, 0, len(events))
		matched    []*model.Endpoint
		size       int
		now        = time.Now()
	)
	for _, ev := range events {
		t.steps.Add(1)
		matched = t.match(matched[:0], ev, now)
		route := model.Route{
			Seq: ev.Seq, At: ev.At, Tenant: ev.Tenant, WebhookID: ev.WebhookID, ID: ev.ID, Source: ev.Source, Type: ev.Type,
			Subject: ev.Subject, Size: len(ev.Bytes), SHA256: sha256.Sum256(ev.Bytes), Endpoints: make([]string, len(matched)),
		}
		for i, ep := range matched {
			route.Endpoints[i] = ep.ID
			deliveries = append(deliveries, model.Delivery{Queue: ep.Queue(), Event: ev, Revision: ep.Revision, QueuedAt: now})
		}
		routes = append(routes, route)
		size += len(matched) * len(ev.Bytes)
		if len(deliveries) >= roundDeliveries || size >= roundBytes {
			break
		}
	}
	deliveries, err := t.shedOverflow(ctx, t.dropFinishedEarly(deliveries))
	if err != nil {
		return 0, err
	}
	if err := t.enqueue(ctx, deliveries); err != nil {
		return 0, err
	}
	t.addRoutes(routes)
	return len(routes), nil
}

// match appends the endpoints that take an event. It is called with t.queues held.
func (t *term) match(dst []*model.Endpoint, ev *model.Event, now time.Time) []*model.Endpoint {
	dst = t.reg.Subscribed(dst, ev.Tenant, ev.Type, onlyByName(ev))
	var input *registry.FilterInput
	kept := dst[:0]
	for _, ep := range dst {
		if t.takes(ep, ev, now, &input) {
			kept = append(kept, ep)
		}
	}
	return kept
}

// matches is match for one endpoint. Routing waits for it for one filter's time at most.
func (t *term) matches(ep *model.Endpoint, ev *model.Event, now time.Time) bool {
	if ev.Tenant != ep.Tenant || !model.TypeMatches(ep.EventTypes, ev.Type) || onlyByName(ev) && !slices.Contains(ep.EventTypes, ev.Type) {
		return false
	}
	t.queues.Lock()
	defer t.queues.Unlock()
	return t.takes(ep, ev, now, new(*registry.FilterInput))
}

// onlyByName is true of a tenant's copy of an alert, which goes only where it is asked for by name.
func onlyByName(ev *model.Event) bool { return ev.Alert && ev.Tenant != model.SystemTenant }

// takes reports whether an endpoint takes an event of a type that it is subscribed to.
func (t *term) takes(ep *model.Endpoint, ev *model.Event, now time.Time, input **registry.FilterInput) bool {
	if ep.APIVersion != "" && ev.APIVersion != "" && ep.APIVersion != ev.APIVersion || ep.WebSub != nil && !now.Before(ep.WebSub.Until) {
		return false
	}
	return ep.Filter == "" || t.passes(ep, ev, input)
}

// maxFilters bounds the compiled filters that are kept.
const maxFilters = 50_000

// passes applies an endpoint's filter. input holds the parsed event between calls.
func (t *term) passes(ep *model.Endpoint, ev *model.Event, input **registry.FilterInput) bool {
	ok, err := func() (bool, error) {
		filter := t.filters[ep.Filter]
		if filter == nil {
			var err error
			if filter, err = registry.CompileFilter(ep.Filter); err != nil {
				return false, err
			}
			if len(t.filters) >= maxFilters {
				clear(t.filters)
			}
			t.filters[ep.Filter] = filter
		}
		if *input == nil {
			parsed, err := ev.Envelope()
			if err != nil {
				return false, err
			}
			*input = registry.NewFilterInput(parsed)
		}
		return filter.Match(*input)
	}()
	if err != nil {
		t.metrics.filterErrors.Inc()
		t.cfg.Log.Debug("a filter gave no answer, so the event does not match", "endpoint", ep.ID, "event", ev.ID, "error", err)
	}
	return ok
}
