package service

import (
	"context"
	"time"

	"github.com/outrider-webhooks/outrider/internal/api/wire"
	"github.com/outrider-webhooks/outrider/internal/history"
)

// Series gives the tenant's figures over time.
func (t Tenant) Series(ctx context.Context, q wire.SeriesQuery) (wire.Series, error) {
	if q.EndpointID != "" {
		ep, err := t.Endpoints().find(ctx, q.EndpointID)
		if err != nil {
			return wire.Series{}, err
		}
		q.EndpointID = ep.ID
	}
	return t.s.series(ctx, t.name, q)
}

// Series gives the figures of all tenants together.
func (o Operator) Series(ctx context.Context, q wire.SeriesQuery) (wire.Series, error) {
	if err := o.by.mayInspect(); err != nil {
		return wire.Series{}, err
	}
	return o.s.series(ctx, "", q)
}

func (s *Service) series(ctx context.Context, tenant string, q wire.SeriesQuery) (wire.Series, error) {
	since, until, err := checkSpan(q.Span)
	if err := firstError(err, checkEndpointID(q.EndpointID)); err != nil {
		return wire.Series{}, err
	}
	if ep, ok := s.deps.Registry.Endpoint(q.EndpointID); ok && tenant == "" {
		tenant = ep.Tenant
	}
	s.deps.History.Freshen(ctx, freshWait)
	buckets, err := s.deps.History.Series(ctx, history.SeriesQuery{Tenant: tenant, Endpoint: q.EndpointID, Since: since, Until: until, Step: time.Duration(q.Step.Duration)})
	if deleted := s.deletedAt(tenant); !deleted.IsZero() { // the figures before that are another customer's
		for i := range buckets {
			if buckets[i].Start.Before(deleted) {
				buckets[i] = history.Bucket{Start: buckets[i].Start}
			}
		}
	}
	ms := func(d time.Duration) float64 { return float64(d.Microseconds()) / 1000 }
	return wire.Series{Buckets: each(buckets, func(b history.Bucket) wire.Bucket {
		return wire.Bucket{Start: b.Start.UTC(), Events: b.Events, Attempts: b.Attempts, Successes: b.Successes, Failures: b.Failures,
			Dead: b.Dead, MeanMS: ms(b.Mean), P50MS: ms(b.P50), P95MS: ms(b.P95)}
	})}, err
}
