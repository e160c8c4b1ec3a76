package service

import (
	"context"
	"slices"
	"time"

	"github.com/outrider-webhooks/outrider/internal/api/wire"
	"github.com/outrider-webhooks/outrider/internal/model"
)

// lagReasons says in words why a tenant is behind.
var lagReasons = map[model.LagCause]string{
	model.LagVolume:      "its events make more deliveries than its share of the router can queue",
	model.LagFilters:     "its endpoints' filters take more than its share of the router",
	model.LagDispatchers: "its events make more deliveries than the dispatchers can send",
	model.LagRate:        "it is at its limit of events a second",
	model.LagQueuedBytes: "it is at its limit of queued bytes",
	model.LagMove:        "one of its endpoints is moving to another region",
	model.LagStorage:     "the store has no room for more of its deliveries",
	model.LagRegion:      "a region has yet to get the latest settings of one of its endpoints",
}

// readRouting says how far the routers are, and which tenants are behind.
func (s *Service) readRouting(ctx context.Context, status *wire.Status) error {
	b := s.deps.Broker
	routing, err := b.Routing.Get(ctx)
	if err != nil {
		return err
	}
	events, err := b.Events.Span(ctx)
	if err != nil {
		return err
	}
	status.Events.Accepted = events.Last
	status.Events.Unrouted = routing.Unrouted(events.Last)

	now := time.Now()
	lags := slices.DeleteFunc(slices.Clone(routing.Behind), func(lag model.Lag) bool { return !lag.Noticeable(now) })
	slices.SortFunc(lags, func(a, b model.Lag) int { return a.Since.Compare(b.Since) })
	status.TenantsBehind = len(lags)
	status.Behind = each(lags[:min(len(lags), shownTrouble)], func(lag model.Lag) wire.TenantLag {
		return wire.TenantLag{Tenant: lag.Tenant, Events: lag.Events, OldestAge: age(lag.Since, now), Cause: string(lag.Cause), Reason: lagReasons[lag.Cause]}
	})

	through := routing.Through(model.AllShares)
	if through >= events.Last {
		return nil
	}
	next, err := b.Events.From(ctx, through+1, 1)
	if len(next) > 0 {
		status.Events.OldestAge = age(next[0].At, now)
	}
	return err
}
