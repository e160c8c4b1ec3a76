package service

import (
	"cmp"
	"context"
	"maps"
	"math"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/outrider-webhooks/outrider/internal/api/wire"
	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/registry"
)

const (
	// parallelReads is how many requests one operation may have under way to NATS.
	parallelReads = 8
	// fewEndpoints is the number up to which reading each endpoint's state costs less than reading
	// that of their whole regions.
	fewEndpoints = 32
)

func (s *Service) view(ctx context.Context, ep *model.Endpoint) (wire.Endpoint, error) {
	health, err := s.deps.Broker.State.Health(ctx, ep.Queue())
	if err != nil {
		return wire.Endpoint{}, err
	}
	return s.viewWith(ctx, ep, health, true)
}

func (s *Service) viewWith(ctx context.Context, ep *model.Endpoint, health model.Health, queued bool) (wire.Endpoint, error) {
	var backlog model.Backlog
	secrets, err := s.deps.Registry.Secrets(ep)
	if err == nil && queued {
		backlog, err = s.queues.backlog(ctx, ep.Queue())
	}
	return endpointView(ep, secrets, health, backlog, time.Now()), err
}

func (s *Service) views(ctx context.Context, eps []*model.Endpoint) ([]wire.Endpoint, error) {
	view := s.view
	if len(eps) > fewEndpoints {
		regions, err := s.queues.survey(ctx, each(eps, func(ep *model.Endpoint) string { return ep.Region }))
		if err != nil {
			return nil, err
		}
		view = func(ctx context.Context, ep *model.Endpoint) (wire.Endpoint, error) {
			region := regions[ep.Region]
			return s.viewWith(ctx, ep, region.healths[ep.ID], region.backlog.Endpoints[ep.ID] > 0)
		}
	}
	return gather(ctx, eps, view)
}

// gather calls read for each item, parallelReads at a time, and returns the results in order.
func gather[A, B any](ctx context.Context, from []A, read func(context.Context, A) (B, error)) ([]B, error) {
	to := make([]B, len(from))
	g, ctx := errgroup.WithContext(ctx)
	g.SetLimit(parallelReads)
	for i, a := range from {
		g.Go(func() (err error) {
			to[i], err = read(ctx, a)
			return err
		})
	}
	return to, g.Wait()
}

func age(since, now time.Time) wire.Duration {
	if since.IsZero() {
		return 0
	}
	return wire.Duration(max(now.Sub(since), 0).Round(time.Millisecond))
}

func endpointView(ep *model.Endpoint, secrets model.Secrets, stored model.Health, backlog model.Backlog, now time.Time) wire.Endpoint {
	health := ep.Current(stored)
	state, reason := ep.State(health)
	v := wire.Endpoint{
		ID: ep.ID, UID: ep.UID, Tenant: ep.Tenant, URL: ep.URL, Description: ep.Description, Metadata: maps.Clone(ep.Metadata),
		EventTypes: append([]string{}, ep.EventTypes...), Filter: ep.Filter, APIVersion: ep.APIVersion,
		Format: string(ep.Format), Signature: ep.Signature, SignatureHeader: ep.SignatureHeader, AuthKinds: authKinds(secrets),
		HMAC: wire.HMAC(ep.HMAC), HeaderPrefix: ep.HeaderPrefix, UserAgent: ep.UserAgent,
		Mode: modeOf(ep), Transform: ep.Transform, ContentType: ep.ContentType,
		Batch:   wire.Batch{MaxEvents: ep.Batch.MaxEvents, MaxWait: wire.Duration(ep.Batch.MaxWait), MaxBytes: ep.Batch.MaxBytes},
		Timeout: wire.Duration(ep.Timeout), MaxConcurrency: ep.MaxConcurrency, RateLimit: ep.RateLimit,
		RetrySchedule: each(ep.RetrySchedule, func(d time.Duration) wire.Duration { return wire.Duration(d) }), RetryAll: ep.RetryAll,
		Breaker: wire.Breaker{Failures: ep.Breaker.Failures, Cooldown: wire.Duration(ep.Breaker.Cooldown)},
		Ordered: ep.Ordered, OrderedWindow: ep.Window(), Region: ep.Region, MovingTo: ep.MoveTo, Verify: ep.Verify,
		State: string(state), StateReason: reason, StateSince: health.Since, BreakerState: "closed", NextProbeAt: health.Probe,
		Backlog: backlog.Count, OldestAge: age(backlog.Oldest, now), CreatedAt: ep.CreatedAt, UpdatedAt: ep.UpdatedAt,
	}
	if health.Open {
		v.BreakerState = "open"
	} else if ep.Breaker.Failures == 0 || ep.Poll {
		v.BreakerState = "off"
	}
	if state == model.Paused {
		v.StateSince = ep.PausedAt
		v.NextProbeAt = time.Time{}
	}
	if health.Hold.After(now) {
		v.HeldUntil = health.Hold
		v.StateReason = cmp.Or(v.StateReason, "the subscriber asked for a pause until "+health.Hold.UTC().Format(time.RFC3339)+"; a resume or a retry ends it")
	}
	v.SlowedTo = math.Round(health.Slowed(now)*100) / 100
	if len(ep.Keys) > 0 {
		v.PublicKey = ep.Keys[0].Public
	}
	if ep.WebSub != nil {
		v.Topic = ep.WebSub.Topic
	}
	v.Headers = maps.Clone(secrets.Headers)
	for name := range v.Headers {
		v.Headers[name] = wire.Masked
	}
	return v
}

func authKinds(s model.Secrets) (kinds []string) {
	add := func(kind string, set bool) {
		if set {
			kinds = append(kinds, kind)
		}
	}
	add("basic", s.Auth.Username != "" || registry.MaskURL(s.URL) != s.URL)
	add("bearer", s.Auth.Bearer != "")
	add("oauth2", s.Auth.OAuth2 != nil)
	add("client_cert", s.Auth.ClientCert != "")
	add("ca", s.Auth.CA != "")
	return kinds
}
