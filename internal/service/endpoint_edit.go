package service

import (
	"cmp"
	"context"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/outrider-webhooks/outrider/egress"
	"github.com/outrider-webhooks/outrider/envelope/signature"
	"github.com/outrider-webhooks/outrider/internal/api/wire"
	"github.com/outrider-webhooks/outrider/internal/config"
	"github.com/outrider-webhooks/outrider/internal/expr"
	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/registry"
)

const (
	maxConcurrency = 1000
	maxWindow      = 1000
	minRate        = 0.00001
	maxRate        = 1_000_000
	maxRetries     = 100
	maxRetryWait   = 7 * 24 * time.Hour
	maxCooldown    = 5 * time.Minute
	maxName        = 256
	maxDescription = 4096
	maxMetadata    = 64
	maxPatterns    = 1000
)

// warnings are what the owner is told about a change that was accepted.
type warnings []string

func (w *warnings) add(format string, args ...any) { *w = append(*w, fmt.Sprintf(format, args...)) }

// editor applies one input to an endpoint, new or stored, and checks the result.
type editor struct {
	policy *egress.Policy
	types  *registry.Collection[registry.EventType]
	queues queueReader
	admin  bool

	change edited
}

// edited is what the owner must be told of a change.
type edited struct {
	secret   string
	warnings warnings
}

func (e Endpoints) edit(ctx context.Context, in wire.EndpointInput, ep *model.Endpoint, secrets *model.Secrets) (edited, error) {
	ed := editor{policy: e.s.deps.Policy, types: e.s.types, queues: e.s.queues, admin: e.by.Role == wire.RoleAdmin}
	err := ed.apply(ctx, in, ep, secrets)
	return ed.change, err
}

func (ed *editor) apply(ctx context.Context, in wire.EndpointInput, ep *model.Endpoint, secrets *model.Secrets) error {
	before := *ep
	applySettings(in, ep)
	if err := firstError(checkSettings(ep), checkShape(in, ep)); err != nil {
		return err
	}
	if before.Poll && !ep.Poll && in.URL.Value == nil {
		return invalid("url", "is required for the mode push").WithHint("send it with the mode")
	}
	if in.Region.Given && before.MoveTo != "" && ep.Region != before.MoveTo {
		return registry.ErrMoving
	}
	if ep.Region != before.Region {
		if err := ed.checkRegion(ctx, ep.Region); err != nil {
			return err
		}
	}
	if err := checkEventTypes(ed.types, ep.Tenant, ep.EventTypes, before.EventTypes, &ed.change.warnings); err != nil {
		return err
	}
	if err := ed.editCredentials(ctx, in, ep, secrets); err != nil {
		return err
	}
	return editKeys(in.Secret, before.KeyScheme(), ep, secrets, &ed.change)
}

func applySettings(in wire.EndpointInput, ep *model.Endpoint) {
	applyMode(in, ep)
	def := defaultsOf(ep.Tenant, ep.Poll)
	in.UID.Apply(&ep.UID, "")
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
	ep.OrderedWindow = ep.Window() // a stored 0 is the default, but a given 0 is refused
	in.OrderedWindow.Apply(&ep.OrderedWindow, def.Window())
	in.Region.Apply(&ep.Region, def.Region)
	in.Verify.Apply(&ep.Verify, false)
	in.Description.Apply(&ep.Description, "")
	in.Metadata.Apply(&ep.Metadata, nil)

	ep.Filter = strings.TrimSpace(ep.Filter)
	ep.Region = keyword(ep.Region)
	ep.Format = model.Format(keyword(string(ep.Format)))
	ep.Signature = keyword(ep.Signature)
	if !hasCustomHeader(ep.Signature) {
		ep.SignatureHeader = "" // the name was chosen for the previous scheme
	}
	in.SignatureHeader.Apply(&ep.SignatureHeader, "")
	applyRequestForm(in, ep)
	applyShape(in, ep)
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

// hasCustomHeader reports whether a scheme lets the owner name the signature's header.
func hasCustomHeader(scheme string) bool {
	return scheme == string(signature.Stripe) || scheme == string(signature.GitHub)
}

func checkSettings(ep *model.Endpoint) error {
	switch {
	case ep.Format != model.Structured && ep.Format != model.Binary && ep.Format != model.Plain:
		return invalid("format", "%.32q is not a format", ep.Format).WithHint("use structured, binary or plain")
	case ep.KeyScheme().Header() == "":
		return invalid("signature", "%.32q is not a scheme", ep.Signature).WithHint("use standard, svix, ed25519, stripe, github or hmac")
	case ep.SignatureHeader != "" && ep.Signature == model.SignatureHMAC:
		return invalid("signature_header", "is not for the hmac scheme").WithHint("name the header in hmac.header")
	case ep.SignatureHeader != "" && !hasCustomHeader(ep.Signature):
		return invalid("signature_header", "the %s scheme has a fixed header", ep.Signature).
			WithHint("leave this out, or use the stripe or github scheme")
	case ep.Timeout < time.Millisecond || ep.Timeout > model.MaxTimeout:
		return invalid("timeout", "is out of range").WithHint("use 1ms to 60s")
	case ep.MaxConcurrency < 1 || ep.MaxConcurrency > maxConcurrency:
		return invalid("max_concurrency", "is out of range").WithHint("use 1 to %d", maxConcurrency)
	case ep.OrderedWindow < 1 || ep.OrderedWindow > maxWindow:
		return invalid("ordered_window", "is out of range").WithHint("use 1 to %d", maxWindow)
	case len(ep.RetrySchedule) > maxRetries:
		return invalid("retry_schedule", "has %d waits", len(ep.RetrySchedule)).WithHint("use at most %d", maxRetries)
	case ep.Breaker.Failures < 0:
		return invalid("breaker.failures", "is negative").WithHint("use a count, or 0 to turn the breaker off")
	case ep.Breaker.Cooldown < time.Millisecond || ep.Breaker.Cooldown > maxCooldown:
		return invalid("breaker.cooldown", "is out of range").WithHint("use 1ms to 5m")
	case len(ep.Metadata) > maxMetadata:
		return invalid("metadata", "has %d members", len(ep.Metadata)).WithHint("use at most %d", maxMetadata)
	}
	for i, wait := range ep.RetrySchedule {
		if wait < 0 || wait > maxRetryWait {
			return invalid(IndexPath("retry_schedule", i), "is out of range").WithHint("use at most 7d")
		}
	}
	for key, value := range ep.Metadata {
		if err := firstError(checkLine("metadata", key, maxName), checkLength(MemberPath("metadata", key), value, 1024)); err != nil {
			return err
		}
	}
	if ep.Filter != "" {
		if _, err := expr.CompileFilter(ep.Filter); err != nil {
			return FromText(Invalid, "filter", err.Error())
		}
	}
	if err := model.CheckRegion(ep.Region); err != nil {
		return invalid("region", "%.40q is not a region's name", ep.Region).
			WithHint("use 1 to 32 lower-case letters, digits and hyphens, such as eu-west")
	}
	return firstError(checkRequestForm(ep), checkUID(ep.UID), checkRate(ep.RateLimit), checkLine("api_version", ep.APIVersion, maxName),
		checkLength("description", ep.Description, maxDescription))
}

var uidPattern = regexp.MustCompile(`^[A-Za-z0-9_.-]{1,256}$`)

// checkUID makes sure that a uid can stand in a path, and cannot be taken for an id.
func checkUID(uid string) error {
	switch {
	case uid == "":
		return nil
	case !uidPattern.MatchString(uid) || uid == "." || uid == "..":
		return invalid("uid", "%.64q is not a uid", uid).WithHint("use 1 to 256 of A-Z a-z 0-9 - _ and the full stop, such as billing-eu")
	case model.IsID(model.EndpointPrefix, uid):
		return invalid("uid", "has the form of an endpoint's id").WithHint("choose one that does not start with %s", model.EndpointPrefix)
	}
	return nil
}

// checkRegion lets only an admin name a new region, because each region creates streams in NATS.
func (ed *editor) checkRegion(ctx context.Context, name string) error {
	known, err := ed.queues.regions(ctx)
	if err != nil {
		return err
	}
	switch {
	case name == model.DefaultRegion || slices.Contains(known, name):
	case ed.admin:
		ed.change.warnings.add("no dispatcher has served region %s yet; its deliveries wait until one starts with --region %[1]s", name)
	default:
		return invalid("region", "there is no region %q", name).
			WithHint("%s", cmp.Or(config.DidYouMean(name, append(known, model.DefaultRegion)), "leave it out, or ask the operator for the regions"))
	}
	return nil
}

// checkEventTypes checks names and prefixes against the catalogue, if it has entries. Those in
// kept stay valid, so that removing a type from the catalogue does not block other edits.
func checkEventTypes(types *registry.Collection[registry.EventType], tenant string, patterns, kept []string, warn *warnings) error {
	if len(patterns) > maxPatterns {
		return invalid("event_types", "has %d entries", len(patterns)).
			WithHint("use at most %d, or prefixes such as order.*", maxPatterns)
	}
	catalogue, err := types.List()
	if err != nil {
		return err
	}
	known := append(each(catalogue, func(t *registry.EventType) string { return t.Name }), model.AlertTypes...)
	for i, pattern := range patterns {
		field := IndexPath("event_types", i)
		if err := checkLine(field, pattern, registry.MaxTypeName); err != nil {
			return err
		}
		takes := func(name string) bool { return model.TypeMatches([]string{pattern}, name) }
		prefix, open := strings.CutSuffix(pattern, "*")
		switch at := slices.Index(known, pattern); {
		case slices.Contains(kept, pattern):
		case pattern == "" || pattern != strings.TrimSpace(pattern):
			return invalid(field, "is empty or has a space at one end").
				WithHint("write a name such as order.paid, or a prefix such as order.*")
		case strings.Contains(prefix, "*"):
			return invalid(field, "%q has a * before its end", pattern).
				WithHint("only prefixes such as order.* can be matched, so use filter for more")
		case len(catalogue) > 0 && !slices.ContainsFunc(known, takes):
			return invalid(field, "%q matches nothing in the catalogue", pattern).
				WithHint("%s", config.DidYouMean(prefix, known)).see(EventTypeResource, "")
		case open && strings.HasPrefix(prefix, "outrider.") && tenant != model.SystemTenant:
			warn.add("a tenant's endpoint gets Outrider's alerts only by their full names, such as %s", model.AlertSuspended)
		case at >= 0 && at < len(catalogue) && catalogue[at].Deprecated:
			warn.add("%s", strings.TrimSuffix(pattern+" is deprecated: "+catalogue[at].Deprecation, ": "))
		}
	}
	return nil
}
