package api

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/outrider-webhooks/outrider/envelope/signature"
	"github.com/outrider-webhooks/outrider/internal/api/wire"
	"github.com/outrider-webhooks/outrider/internal/broker"
	"github.com/outrider-webhooks/outrider/internal/config"
	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/registry"
)

const (
	maxConcurrency   = 1000
	minRate, maxRate = 0.00001, 1_000_000
	maxRetries       = 100
	maxRetryWait     = 7 * 24 * time.Hour
	maxCooldown      = 5 * time.Minute
	maxName          = 256
	maxDescription   = 4096
	maxMetadata      = 64
	maxPatterns      = 1000
)

// edited is what the owner must be told of a change.
type edited struct {
	secret   string
	warnings []string
}

func (e *edited) warn(format string, args ...any) {
	e.warnings = append(e.warnings, fmt.Sprintf(format, args...))
}

// edit applies in to an endpoint, new or stored, and checks the result.
func (t Tenant) edit(ctx context.Context, in wire.EndpointInput, ep *model.Endpoint, secrets *model.Secrets) (change edited, err error) {
	before := *ep
	applySettings(in, ep)
	if err := checkSettings(ep); err != nil {
		return change, err
	}
	if in.Region.Given && before.MoveTo != "" && ep.Region != before.MoveTo {
		return change, registry.ErrMoving
	}
	if ep.Region != before.Region {
		if err := t.checkRegion(ctx, ep.Region, &change); err != nil {
			return change, err
		}
	}
	if err := t.checkEventTypes(ep.EventTypes, before.EventTypes, &change); err != nil {
		return change, err
	}
	if err := t.s.editCredentials(ctx, in, ep, secrets, &change); err != nil {
		return change, err
	}
	err = editKeys(in.Secret, signature.Scheme(before.Signature), ep, secrets, &change)
	return change, err
}

func applySettings(in wire.EndpointInput, ep *model.Endpoint) {
	def := model.NewEndpoint(ep.Tenant)
	in.EventTypes.Apply(&ep.EventTypes, nil)
	in.Filter.Apply(&ep.Filter, "")
	in.APIVersion.Apply(&ep.APIVersion, "")
	in.Format.Apply((*string)(&ep.Format), string(def.Format))
	in.Signature.Apply(&ep.Signature, def.Signature)
	in.Timeout.Apply((*wire.Duration)(&ep.Timeout), wire.Duration(def.Timeout))
	in.MaxConcurrency.Apply(&ep.MaxConcurrency, def.MaxConcurrency)
	in.RateLimit.Apply(&ep.RateLimit, 0)
	in.RetryAll.Apply(&ep.RetryAll, false)
	in.Ordered.Apply(&ep.Ordered, false)
	in.Region.Apply(&ep.Region, def.Region)
	in.Verify.Apply(&ep.Verify, false)
	in.Description.Apply(&ep.Description, "")
	in.Metadata.Apply(&ep.Metadata, nil)

	ep.Filter, ep.Region = strings.TrimSpace(ep.Filter), keyword(ep.Region)
	ep.Format, ep.Signature = model.Format(keyword(string(ep.Format))), keyword(ep.Signature)
	if !renamable(ep.Signature) {
		ep.SignatureHeader = "" // it belonged to the scheme before
	}
	in.SignatureHeader.Apply(&ep.SignatureHeader, "")
	if waits := in.RetrySchedule.Value; waits != nil {
		ep.RetrySchedule = each(*waits, func(d wire.Duration) time.Duration { return time.Duration(d) })
	} else if in.RetrySchedule.Given {
		ep.RetrySchedule = def.RetrySchedule
	}
	if b := in.Breaker.Value; b != nil {
		b.Failures.Apply(&ep.Breaker.Failures, def.Breaker.Failures)
		b.Cooldown.Apply((*wire.Duration)(&ep.Breaker.Cooldown), wire.Duration(def.Breaker.Cooldown))
	} else if in.Breaker.Given {
		ep.Breaker = def.Breaker
	}
	if !ep.Verify {
		ep.Consent = nil
	}
}

func renamable(scheme string) bool {
	return scheme == string(signature.Stripe) || scheme == string(signature.GitHub)
}

func checkSettings(ep *model.Endpoint) error {
	switch {
	case ep.Format != model.Structured && ep.Format != model.Binary:
		return invalid("format", "%.32q is not a format; use structured or binary", ep.Format)
	case signature.Scheme(ep.Signature).Header() == "":
		return invalid("signature", "%.32q is not a scheme; use standard, ed25519, stripe or github", ep.Signature)
	case ep.SignatureHeader != "" && !renamable(ep.Signature):
		return invalid("signature_header", "the %s scheme has a fixed header; leave this out, or use the stripe or github scheme", ep.Signature)
	case ep.Timeout < time.Millisecond || ep.Timeout > model.MaxTimeout:
		return invalid("timeout", "is out of range; use 1ms to 60s")
	case ep.MaxConcurrency < 1 || ep.MaxConcurrency > maxConcurrency:
		return invalid("max_concurrency", "is out of range; use 1 to %d", maxConcurrency)
	case len(ep.RetrySchedule) > maxRetries:
		return invalid("retry_schedule", "has %d waits; use at most %d", len(ep.RetrySchedule), maxRetries)
	case ep.Breaker.Failures < 0:
		return invalid("breaker.failures", "is negative; use a count, or 0 to turn the breaker off")
	case ep.Breaker.Cooldown < time.Millisecond || ep.Breaker.Cooldown > maxCooldown:
		return invalid("breaker.cooldown", "is out of range; use 1ms to 5m")
	case len(ep.Metadata) > maxMetadata:
		return invalid("metadata", "has %d members; use at most %d", len(ep.Metadata), maxMetadata)
	}
	for i, wait := range ep.RetrySchedule {
		if wait < 0 || wait > maxRetryWait {
			return invalid(indexed("retry_schedule", i), "is out of range; use at most 7d")
		}
	}
	for key, value := range ep.Metadata {
		if err := firstError(checkLine("metadata", key, maxName), checkLength(member("metadata", key), value, 1024)); err != nil {
			return err
		}
	}
	if ep.Filter != "" {
		if _, err := registry.CompileFilter(ep.Filter); err != nil {
			return invalid("filter", "%v", err)
		}
	}
	if err := model.CheckRegion(ep.Region); err != nil {
		return invalid("region", "%.40q is not a region's name; use 1 to 32 lower-case letters, digits and hyphens, such as eu-west", ep.Region)
	}
	return firstError(checkRate(ep.RateLimit), checkLine("api_version", ep.APIVersion, maxName), checkLength("description", ep.Description, maxDescription))
}

// checkRegion lets only an admin name a new region, since each takes streams of its own.
func (t Tenant) checkRegion(ctx context.Context, name string, change *edited) error {
	regions, err := t.s.deps.Broker.Regions(ctx)
	if err != nil {
		return err
	}
	known := each(regions, func(r broker.Region) string { return r.Name })
	switch {
	case name == model.DefaultRegion || slices.Contains(known, name):
	case t.by.Role == wire.RoleAdmin:
		change.warn("no dispatcher has served region %s yet; its deliveries wait until one starts with --region %[1]s", name)
	default:
		return invalid("region", "there is no region %q; did you mean %q?", name, config.Nearest(name, append(known, model.DefaultRegion)))
	}
	return nil
}

// checkEventTypes checks names and prefixes against the catalogue, if it has entries. Those in
// kept stay valid, so that removing a type from the catalogue does not block other edits.
func (t Tenant) checkEventTypes(patterns, kept []string, change *edited) error {
	if len(patterns) > maxPatterns {
		return invalid("event_types", "has %d entries; use at most %d, or prefixes such as order.*", len(patterns), maxPatterns)
	}
	catalogue, err := t.s.types.List()
	if err != nil {
		return err
	}
	known := append(each(catalogue, func(t *registry.EventType) string { return t.Name }), model.AlertTypes...)
	for i, pattern := range patterns {
		field := indexed("event_types", i)
		if err := checkLine(field, pattern, registry.MaxTypeName); err != nil {
			return err
		}
		takes := func(name string) bool { return model.TypeMatches([]string{pattern}, name) }
		prefix, open := strings.CutSuffix(pattern, "*")
		switch at := slices.Index(known, pattern); {
		case slices.Contains(kept, pattern):
		case pattern == "" || pattern != strings.TrimSpace(pattern):
			return invalid(field, "is empty or has a space at one end; write a name such as order.paid, or a prefix such as order.*")
		case strings.Contains(prefix, "*"):
			return invalid(field, "%q has a * before its end; only prefixes such as order.* can be matched, so use filter for more", pattern)
		case len(catalogue) > 0 && !slices.ContainsFunc(known, takes):
			return invalid(field, "%q matches nothing in the catalogue; did you mean %q? GET /v1/event-types lists them", pattern, config.Nearest(prefix, known))
		case open && strings.HasPrefix(prefix, "outrider.") && t.name != model.SystemTenant:
			change.warn("a tenant's endpoint gets Outrider's alerts only by their full names, such as %s", model.AlertSuspended)
		case at >= 0 && at < len(catalogue) && catalogue[at].Deprecated:
			change.warn("%s", strings.TrimSuffix(pattern+" is deprecated: "+catalogue[at].Deprecation, ": "))
		}
	}
	return nil
}
