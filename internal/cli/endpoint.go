package cli

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/outrider-webhooks/outrider/internal/api/wire"
	"github.com/outrider-webhooks/outrider/internal/cli/client"
	"github.com/outrider-webhooks/outrider/internal/config"
)

// Endpoint is the commands about endpoints.
type Endpoint struct {
	Connection
	Create       endpointCreate  `cmd:"" aliases:"add" help:"Create an endpoint, and show its secret once."`
	List         endpointList    `cmd:"" aliases:"ls" help:"List endpoints, with their state and backlog."`
	Get          endpointGet     `cmd:"" aliases:"show" help:"Show an endpoint's settings and state."`
	Update       endpointUpdate  `cmd:"" help:"Change the settings that are given."`
	Delete       endpointDelete  `cmd:"" aliases:"rm" help:"Delete an endpoint and cancel its queue."`
	Ping         endpointPing    `cmd:"" help:"Send one signed ping. Exits 1 unless the answer is 2xx."`
	Test         endpointTest    `cmd:"" help:"Send the example of an event type, marked as a test. Exits 1 unless the answer is 2xx."`
	Preview      endpointPreview `cmd:"" help:"Show what a transform makes of a past event or of an example. Exits 1 if it fails."`
	Pause        endpointPause   `cmd:"" help:"Hold an endpoint's deliveries."`
	Resume       endpointResume  `cmd:"" help:"Lift a pause, a suspension or a wait that the subscriber asked for, and close the breaker."`
	Discard      endpointDiscard `cmd:"" help:"Give up dead letters, or the waiting deliveries of some event types, or of a span of time."`
	Keys         endpointKeys    `cmd:"" help:"List an endpoint's signing keys."`
	Rotate       endpointRotate  `cmd:"" help:"Add a signing key, and let the older ones run out."`
	Retire       endpointRetire  `cmd:"" help:"Stop signing with a key."`
	Replay       endpointReplay  `cmd:"" help:"Send an endpoint's dead letters, or a span of events, again."`
	Replays      endpointReplays `cmd:"" help:"List the replays of the last week."`
	CancelReplay cancelReplay    `cmd:"" help:"Stop a replay. What it has queued stays queued."`
}

// EndpointArg names an endpoint.
type EndpointArg struct {
	ID identifier `arg:"" name:"endpoint" help:"The endpoint's id."`
}

func (a EndpointArg) path(s tenantSession, below ...string) string {
	return s.path(append([]string{"endpoints", string(a.ID)}, below...)...)
}

type endpointCreate struct {
	Address string `arg:"" optional:"" name:"endpoint-url" help:"Where to send webhooks. Not with --mode poll."`
	EndpointFlags
}

func (c *endpointCreate) Run(ctx context.Context, s *session) error {
	if c.Address == "" && c.Mode == nil && c.File == "" {
		return config.Usagef(`expected "<endpoint-url>", or --mode poll`)
	}
	if err := s.needTenant(); err != nil {
		return err
	}
	body, err := c.body(c.Address, wire.Endpoint{})
	if err != nil {
		return err
	}
	return show(ctx, s, client.JSON(http.MethodPost, s.path("endpoints"), body), s.showEndpoint)
}

type endpointList struct{ PageFlags }

func (c *endpointList) Run(ctx context.Context, s tenantSession) error {
	return listing[wire.Endpoint]{"ID|STATE|BACKLOG|URL|EVENT TYPES|DESCRIPTION", func(e wire.Endpoint) []string {
		return []string{e.ID, stateOf(e), number(e.Backlog), brief(cmp.Or(e.URL, "(polled)"), 60), brief(typesOf(e), 30), brief(e.Description, 50)}
	}}.page(ctx, s.session, client.Get(s.path("endpoints"), nil), c.PageFlags, "No endpoints. Add one with: "+s.suggest("endpoint create URL"))
}

type endpointGet struct{ EndpointArg }

func (c *endpointGet) Run(ctx context.Context, s tenantSession) error {
	return show(ctx, s.session, client.Get(c.path(s), nil), s.showEndpoint)
}

type endpointUpdate struct {
	EndpointArg
	EndpointURL string   `env:"-" name:"endpoint-url" placeholder:"URL" help:"Where to send webhooks. (--url is the hub.)"`
	Unset       []string `env:"-" placeholder:"SETTING" help:"Restore the default of a setting, such as filter, event-types or auth."`
	EndpointFlags
}

// Run first checks that --url, which names the hub, was not given the subscriber's URL by mistake. A call
// would then send the API token to the subscriber.
func (c *endpointUpdate) Run(ctx context.Context, session *session) error {
	const mixUp = "to change where webhooks go use --endpoint-url, since --url is the hub"
	if strings.Count(session.URL, "/") > 2 && c.EndpointURL == "" && slices.Contains(session.typed, "url") {
		return config.Usagef("%s; give a hub that is below a path as OUTRIDER_URL", mixUp)
	}
	s := tenantSession{session}
	var current wire.Endpoint
	if len(c.Header)+len(c.Metadata) > 0 {
		err := s.findTenant(ctx)
		if err == nil {
			current, _, err = call[wire.Endpoint](ctx, session, client.Get(c.path(s), nil))
		}
		if err != nil {
			return err
		}
	}
	body, err := c.body(c.EndpointURL, current)
	if err != nil {
		return err
	}
	for _, name := range c.Unset {
		member := strings.ReplaceAll(strings.ToLower(name), "-", "_")
		if body[member] != nil {
			return config.Usagef("%s is both set and unset; keep one", name)
		}
		body[member] = json.RawMessage("null")
	}
	if len(body) == 0 {
		return config.Usagef("give a setting to change; %s", mixUp)
	}
	if err := s.findTenant(ctx); err != nil {
		return err
	}
	return show(ctx, session, client.JSON(http.MethodPatch, c.path(s), body), s.showEndpoint)
}

type endpointDelete struct{ EndpointArg }

func (c *endpointDelete) Run(ctx context.Context, s tenantSession) error {
	return s.remove(ctx, c.path(s), fmt.Sprintf("Deleted %s. Whatever it had queued is cancelled.", c.ID))
}

type endpointPing struct{ EndpointArg }

func (c *endpointPing) Run(ctx context.Context, s tenantSession) error {
	return s.sendNow(ctx, post(c.path(s, "ping")), "the ping failed")
}

type endpointTest struct {
	EndpointArg
	Type string `env:"-" required:"" aliases:"event-type" placeholder:"TYPE" help:"A type that has an example in the catalogue."`
}

func (c *endpointTest) Run(ctx context.Context, s tenantSession) error {
	return s.sendNow(ctx, client.JSON(http.MethodPost, c.path(s, "test"), wire.TestInput{Type: c.Type}), "the test failed")
}

// sendNow makes a call that answers with an attempt, and shows that.
func (s *session) sendNow(ctx context.Context, r client.Request, failure string) error {
	attempt, raw, err := call[wire.Attempt](ctx, s, r)
	if err != nil {
		return err
	}
	queued := attempt.StatusCode == 0 && attempt.Error == "" // for an endpoint that is polled
	if s.json {
		s.raw(raw)
	} else if queued {
		s.field("note", attempt.Note)
	} else {
		s.field("answer", fmt.Sprintf("%s, after %dms", responseSummary(attempt), attempt.DurationMS))
		if attempt.StatusCode/100 != 2 {
			s.showExchange(attempt)
		}
		s.field("response", attempt.ResponseBody)
	}
	if attempt.StatusCode/100 != 2 && !queued {
		return &Failure{exitFailed, failure, nil}
	}
	return s.err
}

type endpointPause struct{ EndpointArg }

func (c *endpointPause) Run(ctx context.Context, s tenantSession) error {
	return show(ctx, s.session, post(c.path(s, "pause")), s.showState)
}

type endpointResume struct{ EndpointArg }

func (c *endpointResume) Run(ctx context.Context, s tenantSession) error {
	return show(ctx, s.session, post(c.path(s, "resume")), s.showState)
}

func (s *session) showState(e wire.Endpoint) {
	s.line("%s is %s, with %s queued.", e.ID, stateOf(e), counted(e.Backlog, "delivery", "deliveries"))
}

func stateOf(e wire.Endpoint) string {
	if e.State == "active" && e.BreakerState == "open" {
		return "breaker open"
	}
	return e.State
}

func typesOf(e wire.Endpoint) string { return cmp.Or(strings.Join(e.EventTypes, ", "), "all") }

func (s *session) showEndpoint(e wire.Endpoint) {
	s.field("id", e.ID)
	s.field("tenant", e.Tenant)
	s.field("url", e.URL)
	s.field("mode", only(e.Mode == wire.ModePoll, "poll"))
	s.field("description", e.Description)
	s.field("state", joined(": ", stateOf(e), e.StateReason))
	s.field("since", whenExactly(e.StateSince))
	s.field("next probe", whenExactly(e.NextProbeAt))
	s.field("held until", whenExactly(e.HeldUntil))
	s.field("slowed to", only(e.SlowedTo > 0, fmt.Sprintf("%g requests a second, by the subscriber's back-pressure", e.SlowedTo)))
	s.field("backlog", number(e.Backlog)+only(e.Backlog > 0, ", the oldest for "+roughly(e.OldestAge)))
	s.field("uid", e.UID)
	s.field("event types", typesOf(e))
	s.field("filter", e.Filter)
	s.field("api version", e.APIVersion)
	s.field("websub topic", e.Topic)
	s.field("format", e.Format)
	s.field("transform", e.Transform)
	s.field("content type", e.ContentType)
	s.field("batch", only(e.Batch.MaxEvents > 0, fmt.Sprintf("up to %d events or %s, within %s", e.Batch.MaxEvents, config.ByteSize(e.Batch.MaxBytes), e.Batch.MaxWait)))
	s.field("signature", joined(", in ", e.Signature, cmp.Or(e.SignatureHeader, e.HMAC.Header)))
	s.field("header prefix", e.HeaderPrefix)
	s.field("user agent", e.UserAgent)
	s.field("public key", e.PublicKey)
	s.field("headers", pairs(e.Headers, ": "))
	s.field("auth", strings.Join(e.AuthKinds, ", "))
	order := "ordered" + only(e.OrderedWindow > 1, " with a window of "+number(e.OrderedWindow))
	s.field("pace", joined(", ", number(e.MaxConcurrency)+" at a time", perSecond(e.RateLimit), only(e.Ordered, order), "timeout "+e.Timeout.String()))
	s.field("retry schedule", cmp.Or(strings.Join(each(e.RetrySchedule, wire.Duration.String), " "), "none")+only(e.RetryAll, ", for every failure but 410"))
	s.field("breaker", cmp.Or(only(e.Breaker.Failures > 0, fmt.Sprintf("after %s, for %s", counted(e.Breaker.Failures, "failure", "failures"), e.Breaker.Cooldown)), "off"))
	s.field("handshake", only(e.Verify, "required"))
	s.field("region", joined(", moving to ", e.Region, e.MovingTo))
	s.field("metadata", pairs(e.Metadata, "="))
	s.showSecret(e.Secret, e.Warnings)
	s.steps(s.unblock(e.ID, stateOf(e), ""))
}

func (s *session) showSecret(secret string, warnings []string) {
	s.field("secret", secret)
	if secret != "" {
		s.note("Give the secret to the subscriber now: it is not shown again.")
	}
	for _, warning := range warnings {
		s.warn("Warning: %s", warning)
	}
}

// unblock returns the commands that release an endpoint's deliveries, if its state holds them back. flags
// are appended to each command.
func (s *session) unblock(id, state, flags string) []step {
	ping := step{"Test the endpoint", s.suggest("endpoint ping %s%s", id, flags)}
	resume := step{"Let its deliveries flow", s.suggest("endpoint resume %s%s", id, flags)}
	switch state {
	case "active":
		return nil
	case "paused":
		return []step{resume}
	case "unverified":
		return []step{{"Have it answer the handshake, or", s.suggest("endpoint update %s --no-verify%s", id, flags)}}
	}
	return []step{ping, resume}
}
