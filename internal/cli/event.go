package cli

import (
	"cmp"
	"context"
	"fmt"
	"net/url"
	"slices"
	"time"

	"github.com/outrider-webhooks/outrider/internal/api/wire"
	"github.com/outrider-webhooks/outrider/internal/cli/client"
	"github.com/outrider-webhooks/outrider/internal/config"
)

// Event is the commands about events.
type Event struct {
	Connection
	Send     eventSend     `cmd:"" help:"Send an event made from flags, or the CloudEvents in a file or on standard input."`
	List     eventList     `cmd:"" aliases:"ls" help:"List events, newest first."`
	Get      eventGet      `cmd:"" aliases:"show" help:"Show an event, and what became of it at each endpoint."`
	Tail     eventTail     `cmd:"" help:"Print events as they are accepted."`
	Export   eventExport   `cmd:"" help:"Print events as JSON Lines."`
	Rejected eventRejected `cmd:"" help:"List what was published over NATS and was no valid event."`
}

// EventFilter selects events.
type EventFilter struct {
	ID      string `env:"-" placeholder:"ID" help:"Only those with this id or webhook id."`
	Type    string `env:"-" placeholder:"TYPE" help:"Only those of this type."`
	Subject string `env:"-" placeholder:"TEXT" help:"Only those with this subject."`
}

func (f EventFilter) query() url.Values {
	return url.Values{"id": {f.ID}, "type": {f.Type}, "subject": {f.Subject}}
}

type eventList struct {
	EventFilter
	SpanFlags
	PageFlags
}

func (c *eventList) Run(ctx context.Context, s tenantSession) error {
	return listing[wire.Event]{"ID|ACCEPTED|TYPE|SUBJECT|ENDPOINTS|WEBHOOK ID", func(e wire.Event) []string {
		return []string{brief(e.ID, 40), when(e.AcceptedAt), brief(e.Type, 40), brief(e.Subject, 30), number(len(e.EndpointIDs)), e.WebhookID}
	}}.page(ctx, s.session, client.Get(s.path("events"), c.add(c.query())), c.PageFlags, "No events match in the tenant "+s.Tenant+".")
}

type eventGet struct {
	ID      string `arg:"" name:"event" help:"The event's id, or its webhook id."`
	Payload bool   `env:"-" help:"Print only the stored bytes, exactly."`
}

func (c *eventGet) Run(ctx context.Context, s tenantSession) error {
	if c.ID == "" {
		return config.Usagef("the event's id is empty")
	}
	found, _, err := call[wire.List[wire.Event]](ctx, s.session, client.Get(s.path("events"), url.Values{"id": {c.ID}}))
	if err != nil {
		return err
	}
	if len(found.Items) == 0 {
		return &Failure{exitNotFound, fmt.Sprintf(`the tenant %s has no event %.200q; check --tenant, and see "%s" for whether an outbox is behind`, s.Tenant, c.ID, s.suggest("status")), nil}
	}
	id := found.Items[0].WebhookID
	if slices.ContainsFunc(found.Items, func(e wire.Event) bool { return e.WebhookID != id }) {
		s.warn("Several sources have used this id; this is the newest. See all: %s", s.suggest("event list --id %s", shellQuote(c.ID)))
	}
	if c.Payload {
		payload, err := s.api.Bytes(ctx, client.Get(s.path("events", id, "payload"), nil))
		s.raw(payload)
		return cmp.Or(explain(err), s.err)
	}
	var deliveries []wire.Delivery
	if !s.json {
		if deliveries, err = every[wire.Delivery](ctx, s.session, s.path("deliveries"), url.Values{"event_id": {id}}); err != nil {
			return err
		}
	}
	return show(ctx, s.session, client.Get(s.path("events", id), nil), func(e wire.Event) { s.showEvent(e, deliveries) })
}

func (s *session) showEvent(e wire.Event, deliveries []wire.Delivery) {
	s.field("id", e.ID)
	s.field("webhook id", e.WebhookID)
	s.field("type", e.Type)
	s.field("source", e.Source)
	s.field("subject", e.Subject)
	s.field("accepted", whenExactly(e.AcceptedAt))
	s.field("sha-256", e.PayloadSHA256)
	const shown = 2000
	if len(e.Payload) > shown {
		s.field("payload", fmt.Sprintf("%.*s…\n(%d bytes; --payload prints them all)", shown/2, []byte(e.Payload), len(e.Payload)))
	} else {
		s.field("payload", cmp.Or(string(e.Payload), "(no longer kept)"))
	}
	s.line("")
	if len(deliveries) == 0 {
		s.line("No endpoint matched it when it was accepted.")
		s.showNotRouted(e)
		s.steps(s.adviseOnRouting(e))
		return
	}
	s.table("DELIVERY|ENDPOINT|STATUS|ATTEMPTS|WHY", each(deliveries, func(d wire.Delivery) []string {
		return []string{d.ID, d.EndpointID, d.Status, number(d.Attempts), brief(whyOf(d), 100)}
	}))
	s.showNotRouted(e)
	if i := slices.IndexFunc(deliveries, func(d wire.Delivery) bool { return d.Status != "delivered" }); i >= 0 {
		s.steps([]step{{"See the attempts", s.suggest("delivery get %s", deliveries[i].ID)}})
	}
}

func (s *session) showNotRouted(e wire.Event) {
	if len(e.NotRouted) == 0 {
		return
	}
	s.line("")
	s.table("NOT SENT TO|URL|WHY", each(e.NotRouted, func(n wire.NotRouted) []string {
		return []string{n.EndpointID, brief(n.EndpointURL, 40), brief(n.Detail, 600)}
	}))
	if e.NotRoutedOmitted > 0 {
		s.line("And %d more.", e.NotRoutedOmitted)
	}
}

// adviseOnRouting says what would get an event that no endpoint took to one. It picks the endpoint
// that came closest to taking it.
func (s *session) adviseOnRouting(e wire.Event) []step {
	if len(e.NotRouted) == 0 {
		return []step{{"The tenant has no endpoints; add one", s.suggest("endpoint create URL")}}
	}
	for _, cure := range []struct{ reason, what, flag string }{
		{"filter_error", "Correct the filter", "--filter EXPRESSION"},
		{"filter", "Change the filter", "--filter EXPRESSION"},
		{"version", "Change the version", "--api-version VERSION"},
		{"type", "Change the event types", "--event-types TYPES"},
	} {
		if i := slices.IndexFunc(e.NotRouted, func(n wire.NotRouted) bool { return n.Reason == cure.reason }); i >= 0 {
			id := e.NotRouted[i].EndpointID
			return append([]step{{cure.what, s.suggest("endpoint update %s %s", id, cure.flag)}}, s.adviseReplay(id, e)...)
		}
	}
	return s.adviseReplay(e.NotRouted[0].EndpointID, e)
}

func (s *session) adviseReplay(endpoint string, e wire.Event) []step {
	if e.Payload == nil {
		return nil
	}
	return []step{{"Send it, and later events that match", s.suggest("endpoint replay %s --since %s", endpoint, e.AcceptedAt.Format(time.RFC3339Nano))}}
}

type eventExport struct {
	EventFilter
	SpanFlags
	Payloads bool `env:"-" help:"Add each event's bytes, as payload_text."`
}

func (c *eventExport) Run(ctx context.Context, s tenantSession) error {
	query := c.add(c.query())
	query.Set("payloads", only(c.Payloads, "true"))
	return s.export(ctx, "events", query)
}

type eventRejected struct{ PageFlags }

func (c *eventRejected) Run(ctx context.Context, s *session) error {
	return listing[wire.RejectedEvent]{"AT|NATS SUBJECT|WHY|BODY", func(r wire.RejectedEvent) []string {
		return []string{when(r.At), brief(r.Subject, 60), brief(r.Reason, 120), brief(r.Body, 60)}
	}}.page(ctx, s, client.Get(client.Path("rejected-events"), nil), c.PageFlags, "Nothing has been rejected.")
}
