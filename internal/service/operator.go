package service

import (
	"context"
	"encoding/base64"
	"errors"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/outrider-webhooks/outrider/internal/api/wire"
	"github.com/outrider-webhooks/outrider/internal/broker"
	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/stream"
)

// Config gives the hub's settings.
func (o Operator) Config() (wire.Config, error) {
	if err := o.by.mayInspect(); err != nil {
		return wire.Config{}, err
	}
	cfg := o.s.cfg
	ep := model.NewEndpoint("")
	def := endpointView(&ep, model.Secrets{}, model.Health{}, model.Backlog{}, time.Time{})
	return wire.Config{
		Version: cfg.Version, PublicURL: cfg.PublicURL, Settings: maps.Clone(cfg.Settings),
		Limits: wire.Limits{EventBytes: cfg.Limits.MaxBytes, JSONDepth: cfg.Limits.MaxDepth,
			BatchEvents: cfg.Limits.MaxBatchEvents, BatchBytes: cfg.Limits.MaxBatchBytes, TokenRateLimit: cfg.RateLimit},
		Defaults: wire.Defaults{Timeout: def.Timeout, MaxConcurrency: def.MaxConcurrency, RetrySchedule: def.RetrySchedule, Breaker: def.Breaker},
	}, nil
}

// Tenants lists the tenants that have endpoints. They are ordered by the creation of their oldest
// endpoint, newest first.
func (o Operator) Tenants(ctx context.Context, page wire.Page) (list wire.List[wire.Tenant], err error) {
	if err := o.s.deps.Registry.Sync(ctx); err != nil {
		return list, err
	}
	counts := map[string]int{}
	oldest := map[string]string{}
	for _, ep := range o.s.deps.Registry.AllEndpoints() {
		if o.by.mayReach(ep.Tenant) != nil {
			continue
		}
		counts[ep.Tenant]++
		if counts[ep.Tenant] == 1 || ep.ID < oldest[ep.Tenant] {
			oldest[ep.Tenant] = ep.ID
		}
	}
	names, next, err := paginate(slices.Collect(maps.Keys(counts)), page, func(name string) string { return oldest[name] })
	return wire.List[wire.Tenant]{NextCursor: next,
		Items: each(names, func(name string) wire.Tenant { return wire.Tenant{Name: name, Endpoints: counts[name]} })}, err
}

const shownBody = 4 << 10

// RejectedEvents lists what was published over NATS and was no valid event.
func (o Operator) RejectedEvents(ctx context.Context, page wire.Page) (list wire.List[wire.RejectedEvent], err error) {
	limit, err := pageLimit(page)
	if err := firstError(o.by.mayInspect(), err); err != nil {
		return list, err
	}
	span, err := o.s.deps.Broker.Stream(broker.RejectedStream).Span(ctx)
	if err != nil {
		return list, err
	}
	before := span.Last + 1
	if page.Cursor != "" {
		raw, _ := base64.RawURLEncoding.DecodeString(page.Cursor) // ParseUint reports a bad cursor
		if before, err = strconv.ParseUint(string(raw), 10, 64); err != nil || before > span.Last+1 {
			return list, badCursor()
		}
	}
	list.Items = []wire.RejectedEvent{}
	for first := max(span.First, 1); before > first; before-- {
		if len(list.Items) == limit {
			list.NextCursor = base64.RawURLEncoding.EncodeToString(strconv.AppendUint(nil, before, 10))
			break
		}
		r, err := o.s.deps.Broker.Inbox.Rejection(ctx, before-1)
		if errors.Is(err, stream.ErrNotFound) { // its retention has just passed
			break
		}
		if err != nil {
			return list, err
		}
		list.Items = append(list.Items, wire.RejectedEvent{Sequence: r.Position, At: r.At, Subject: r.Subject, Reason: r.Reason,
			Headers: r.Header, Body: strings.ToValidUTF8(string(r.Body[:min(len(r.Body), shownBody)]), "\ufffd"), Size: len(r.Body)})
	}
	return list, nil
}
