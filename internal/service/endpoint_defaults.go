package service

import (
	"context"
	"maps"
	"slices"

	"github.com/outrider-webhooks/outrider/internal/api/wire"
	"github.com/outrider-webhooks/outrider/internal/model"
)

// EndpointDefaults are the operator's settings for new endpoints, without headers and credentials.
func (s *Service) EndpointDefaults() wire.Endpoint {
	ep := model.NewEndpoint("")
	applySettings(s.cfg.EndpointDefaults, &ep)
	return endpointView(&ep, model.Secrets{}, model.Health{}, model.Backlog{}, ep.CreatedAt)
}

// checkDefaults refuses defaults with which no endpoint could be created.
func checkDefaults(ctx context.Context, ed *editor, defaults wire.EndpointInput) error {
	for _, own := range []struct {
		field string
		given bool
	}{{"url", defaults.URL.Given}, {"uid", defaults.UID.Given}, {"secret", defaults.Secret.Given}} {
		if own.given {
			return invalid(own.field, "belongs to one endpoint, and cannot have a default").WithHint("leave it out")
		}
	}
	ep := model.NewEndpoint("")
	applySettings(defaults, &ep)
	if err := firstError(checkSettings(&ep), checkShape(defaults, &ep)); err != nil {
		return err
	}
	return ed.editCredentials(ctx, defaults, &ep, &model.Secrets{})
}

// withDefaults fills in what the creation of an endpoint leaves out, or gives as null.
func withDefaults(in, defaults wire.EndpointInput) wire.EndpointInput {
	// The details of a scheme do not carry over to another.
	if in.Signature.Value == nil || defaults.Signature.Value != nil && keyword(*in.Signature.Value) == keyword(*defaults.Signature.Value) {
		fallBack(&in.Signature, defaults.Signature)
		fallBack(&in.SignatureHeader, defaults.SignatureHeader)
		fallBack(&in.HMAC, defaults.HMAC)
	}
	if in.URL.Value == nil {
		fallBack(&in.Mode, defaults.Mode)
	}
	// These mean something else in the other mode, or nothing.
	if asksToPoll(in) == asksToPoll(defaults) {
		fallBack(&in.Timeout, defaults.Timeout)
		fallBack(&in.MaxConcurrency, defaults.MaxConcurrency)
		fallBack(&in.Verify, defaults.Verify)
		if !in.Batch.Given {
			in.Batch = defaults.Batch
		}
	}
	if in.Transform.Value == nil {
		fallBack(&in.Transform, defaults.Transform)
		fallBack(&in.ContentType, defaults.ContentType)
	}
	fallBack(&in.EventTypes, defaults.EventTypes)
	fallBack(&in.Filter, defaults.Filter)
	fallBack(&in.APIVersion, defaults.APIVersion)
	fallBack(&in.Format, defaults.Format)
	fallBack(&in.HeaderPrefix, defaults.HeaderPrefix)
	fallBack(&in.UserAgent, defaults.UserAgent)
	fallBack(&in.RateLimit, defaults.RateLimit)
	fallBack(&in.RetrySchedule, defaults.RetrySchedule)
	fallBack(&in.RetryAll, defaults.RetryAll)
	fallBack(&in.Ordered, defaults.Ordered)
	fallBack(&in.OrderedWindow, defaults.OrderedWindow)
	fallBack(&in.Region, defaults.Region)
	fallBack(&in.Description, defaults.Description)
	merge(&in.Headers, defaults.Headers, mergePairs)
	merge(&in.Metadata, defaults.Metadata, mergePairs)
	merge(&in.Breaker, defaults.Breaker, mergeBreaker)
	merge(&in.Auth, defaults.Auth, mergeAuth)
	return in
}

func fallBack[T any](member *wire.Opt[T], fallback wire.Opt[T]) {
	if member.Value == nil && fallback.Value != nil {
		*member = fallback
	}
}

// merge is fallBack for a member that has members of its own.
func merge[T any](member *wire.Opt[T], fallback wire.Opt[T], combine func(given, fallback T) T) {
	if fallback.Value == nil {
		return
	}
	var given T
	member.Apply(&given, given)
	*member = wire.Set(combine(given, *fallback.Value))
}

// mergePairs adds the fallback's pairs whose names are not given in any letter case.
func mergePairs(given, fallback map[string]string) map[string]string {
	merged := map[string]string{}
	maps.Copy(merged, given)
	names := slices.Collect(maps.Keys(given))
	for name, value := range fallback {
		if !containsFold(names, name) {
			merged[name] = value
		}
	}
	return merged
}

func mergeBreaker(given, fallback wire.BreakerInput) wire.BreakerInput {
	fallBack(&given.Failures, fallback.Failures)
	fallBack(&given.Cooldown, fallback.Cooldown)
	return given
}

func mergeAuth(given, fallback wire.AuthInput) wire.AuthInput {
	if given.Basic.Value == nil && given.Bearer.Value == nil && given.OAuth2.Value == nil {
		given.Basic = fallback.Basic
		given.Bearer = fallback.Bearer
		given.OAuth2 = fallback.OAuth2
	}
	if given.ClientCert.Value == nil && given.ClientKey.Value == nil {
		given.ClientCert = fallback.ClientCert
		given.ClientKey = fallback.ClientKey
	}
	fallBack(&given.CA, fallback.CA)
	return given
}
