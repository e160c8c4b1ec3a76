package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/outrider-webhooks/outrider/internal/api/wire"
	"github.com/outrider-webhooks/outrider/internal/cli/client"
	"github.com/outrider-webhooks/outrider/internal/config"
)

// Delivery is the commands about deliveries.
type Delivery struct {
	Connection
	List     deliveryList     `cmd:"" aliases:"ls" help:"List deliveries, newest first: of one tenant, or of all."`
	Get      deliveryGet      `cmd:"" aliases:"show" help:"Show a delivery, its attempts, why it failed and what to do."`
	Attempts deliveryAttempts `cmd:"" help:"List a delivery's attempts."`
	Body     deliveryBody     `cmd:"" help:"Print the exact bytes that an attempt sent."`
	Retry    deliveryRetry    `cmd:"" help:"Send a delivery now, under the same webhook-id."`
	Discard  deliveryDiscard  `cmd:"" help:"Give up a delivery that waits or is dead."`
	Replay   deliveryReplay   `cmd:"" help:"Send dead letters, or a span of events, again."`
	Export   deliveryExport   `cmd:"" help:"Print deliveries, or their attempts, as JSON Lines."`
}

// DeliveryFilter selects deliveries.
type DeliveryFilter struct {
	Endpoint string `env:"-" aliases:"endpoint-id" placeholder:"ID" help:"Only those to this endpoint."`
	Event    string `env:"-" aliases:"event-id" placeholder:"ID" help:"Only those of this event, by its id or its webhook id."`
	Status   string `env:"-" placeholder:"pending|retrying|delivered|dead|cancelled" help:"Only those with this status."`
	SpanFlags
}

func (f DeliveryFilter) query() url.Values {
	return f.add(url.Values{"endpoint_id": {f.Endpoint}, "event_id": {f.Event}, "status": {f.Status}})
}

// DeliveryArg names a delivery.
type DeliveryArg struct {
	ID identifier `arg:"" name:"delivery" help:"The delivery's id."`
}

func (a DeliveryArg) path(s tenantSession, below ...string) string {
	return s.path(append([]string{"deliveries", string(a.ID)}, below...)...)
}

type deliveryList struct {
	DeliveryFilter
	PageFlags
}

func (c *deliveryList) Run(ctx context.Context, s *session) error {
	if s.Tenant == "" {
		return c.ofAllTenants(ctx, s)
	}
	if err := s.needTenant(); err != nil {
		return err
	}
	return listing[wire.Delivery]{"ID|CREATED|EVENT|TYPE|STATUS|ATTEMPTS|WHY", func(d wire.Delivery) []string {
		return []string{d.ID, when(d.CreatedAt), brief(d.EventID, 40), brief(d.EventType, 40), d.Status, number(d.Attempts), brief(whyOf(d), 70)}
	}}.page(ctx, s, client.Get(s.path("deliveries"), c.query()), c.PageFlags, "No deliveries match in the tenant "+s.Tenant+".")
}

func (c *deliveryList) ofAllTenants(ctx context.Context, s *session) error {
	err := listing[wire.Delivery]{"ID|TENANT|CREATED|EVENT|TYPE|STATUS|ATTEMPTS|WHY", func(d wire.Delivery) []string {
		return []string{d.ID, d.Tenant, when(d.CreatedAt), brief(d.EventID, 40), brief(d.EventType, 40), d.Status, number(d.Attempts), brief(whyOf(d), 70)}
	}}.page(ctx, s, client.Get(client.Path("deliveries"), c.query()), c.PageFlags, "No deliveries match.")
	if p, ok := errors.AsType[*wire.Problem](err); ok && p.Status == http.StatusForbidden {
		return config.Usagef("name the tenant with --tenant or OUTRIDER_TENANT")
	}
	return err
}

// whyOf spells out the reasons that are single words.
func whyOf(d wire.Delivery) string {
	switch d.Reason {
	case "expired":
		return "expired: it was held for too long"
	case "overflow":
		return "overflow: the endpoint's backlog was at its limit"
	case "skipped":
		return "skipped: the endpoint's transform gave null"
	case "endpoint_deleted":
		return "its endpoint was deleted"
	}
	return d.Reason
}

func responseSummary(a wire.Attempt) string {
	if a.StatusCode == 0 {
		return cmp.Or(a.Error, "no answer")
	}
	return joined(" ", number(a.StatusCode), http.StatusText(a.StatusCode))
}

var attemptListing = listing[wire.Attempt]{"ATTEMPT|AT|TOOK|ANSWER|RESPONSE", func(a wire.Attempt) []string {
	return []string{number(a.Number), when(a.At), number(a.DurationMS) + "ms", brief(responseSummary(a), 100), brief(cmp.Or(a.RedirectTo, a.ResponseBody), 60)}
}}

type deliveryAttempts struct {
	DeliveryArg
	PageFlags
	Full bool `env:"-" help:"Show each attempt whole, with its URL, headers and response."`
}

func (c *deliveryAttempts) Run(ctx context.Context, s tenantSession) error {
	printAll := attemptListing.print
	if c.Full {
		printAll = (*session).showAttempts
	}
	return showPage(ctx, s.session, client.Get(c.path(s, "attempts"), nil), c.PageFlags, "No attempt has been made.", printAll)
}

type deliveryGet struct{ DeliveryArg }

func (c *deliveryGet) Run(ctx context.Context, s tenantSession) error {
	d, raw, err := call[wire.Delivery](ctx, s.session, client.Get(c.path(s), nil))
	if err != nil && !strings.HasPrefix(string(c.ID), "dlv_") && missing(err) {
		s.warn("If that is an event's id, use: %s", s.suggest("event get %s", shellQuote(string(c.ID))))
	}
	if err != nil {
		return err
	}
	return s.showDelivery(ctx, d, raw)
}

func (s tenantSession) showDelivery(ctx context.Context, d wire.Delivery, raw []byte) error {
	if s.json {
		s.raw(raw)
		return s.err
	}
	const shown = "20"
	attempts, _, err := call[wire.List[wire.Attempt]](ctx, s.session, client.Get(s.path("deliveries", d.ID, "attempts"), url.Values{"limit": {shown}}))
	if err != nil {
		return err
	}
	e, _, err := call[wire.Endpoint](ctx, s.session, client.Get(s.path("endpoints", d.EndpointID), nil))
	if err != nil && !missing(err) {
		return err
	}
	s.field("id", d.ID)
	s.field("tenant", d.Tenant)
	s.field("status", d.Status)
	s.field("why", whyOf(d))
	s.field("next attempt", whenExactly(d.NextAttemptAt))
	s.field("event", d.EventID+" ("+d.EventType+")")
	s.field("webhook id", d.WebhookID)
	s.field("created", whenExactly(d.CreatedAt))
	s.field("endpoint", d.EndpointID+" "+cmp.Or(e.URL, "(deleted)"))
	s.field("endpoint state", joined(": ", stateOf(e), e.StateReason))
	if len(attempts.Items) > 0 {
		last := attempts.Items[0]
		s.showExchange(last)
		if d.Status != "delivered" {
			s.field("last response", last.ResponseBody)
		}
		slices.Reverse(attempts.Items)
		s.line("")
		attemptListing.print(s.session, attempts.Items)
	}
	if attempts.NextCursor != "" {
		s.note("Earlier attempts: %s", s.suggest("delivery attempts %s", d.ID))
	}
	s.steps(s.advise(d, e))
	return s.err
}

// advise says what would get a delivery through. e is zero if the endpoint has been deleted.
func (s *session) advise(d wire.Delivery, e wire.Endpoint) (steps []step) {
	if e.ID == "" || d.Status == "delivered" || d.Status == "cancelled" {
		return nil
	}
	if d.Attempts > 0 {
		steps = append(steps, step{"If the URL is wrong", s.suggest("endpoint update %s --endpoint-url URL", e.ID)})
	}
	if held := s.unblock(e.ID, stateOf(e), ""); held != nil {
		steps = append(steps, held...)
	} else if d.Attempts > 0 {
		steps = append(steps, step{"Test the endpoint", s.suggest("endpoint ping %s", e.ID)})
	}
	if d.Status != "pending" {
		steps = append(steps, step{"Send this one now", s.suggest("delivery retry %s --wait", d.ID)})
	}
	if d.Status == "dead" {
		steps = append(steps, step{"Send all its dead letters", s.suggest("endpoint replay %s", e.ID)})
	}
	return steps
}

type deliveryRetry struct {
	DeliveryArg
	Wait    bool          `env:"-" help:"Wait for the attempt, show it, and exit 1 unless it delivers."`
	Timeout time.Duration `env:"-" default:"90s" help:"How long to --wait."`
}

func (c *deliveryRetry) Run(ctx context.Context, s tenantSession) error {
	if !c.Wait {
		return show(ctx, s.session, post(c.path(s, "retry")), func(d wire.Delivery) {
			s.line("%s will be sent again.", d.ID)
			s.note("See how it went: %s", s.suggest("delivery get %s", d.ID))
		})
	}
	before, _, err := call[wire.Delivery](ctx, s.session, post(c.path(s, "retry")))
	for start := time.Now(); err == nil; err = pause(ctx, 100*time.Millisecond) {
		d, raw, err := call[wire.Delivery](ctx, s.session, client.Get(c.path(s), nil))
		if err != nil {
			return err
		}
		tried := d.Attempts > before.Attempts
		if !tried && time.Since(start) < c.Timeout && !s.held(ctx, d.EndpointID) {
			continue
		}
		switch err := s.showDelivery(ctx, d, raw); {
		case err != nil:
			return err
		case !tried:
			return &Failure{exitFailed, "no attempt has been made yet; the delivery stays queued", nil}
		case d.Status != "delivered":
			return &Failure{exitFailed, fmt.Sprintf("attempt %d failed", d.Attempts), nil}
		}
		return nil
	}
	return err
}

// held reports whether an endpoint gets nothing until somebody acts, so that waiting is of no use.
func (s tenantSession) held(ctx context.Context, endpoint string) bool {
	e, _, err := call[wire.Endpoint](ctx, s.session, client.Get(s.path("endpoints", endpoint), nil))
	return err == nil && (e.State == "paused" || e.State == "disabled")
}

type deliveryDiscard struct{ DeliveryArg }

func (c *deliveryDiscard) Run(ctx context.Context, s tenantSession) error {
	return show(ctx, s.session, post(c.path(s, "discard")), func(d wire.Delivery) { s.line("Discarded %s.", d.ID) })
}

type deliveryExport struct {
	DeliveryFilter
	Attempts bool `env:"-" help:"Print the attempts of the deliveries instead."`
}

func (c *deliveryExport) Run(ctx context.Context, s tenantSession) error {
	return s.export(ctx, cmp.Or(only(c.Attempts, "attempts"), "deliveries"), c.query())
}
