package cli

import (
	"context"
	"encoding/json"
	"slices"
	"strconv"
	"time"

	"github.com/outrider-webhooks/outrider/internal/api/wire"
	"github.com/outrider-webhooks/outrider/internal/cli/client"
	"github.com/outrider-webhooks/outrider/internal/config"
)

type eventTail struct {
	EventFilter
	Last int `env:"-" short:"n" default:"10" help:"How many earlier events to begin with, up to 1000."`
}

// tailed is an event of a list, with its own JSON.
type tailed struct {
	wire.Event
	raw []byte
}

func (t *tailed) UnmarshalJSON(data []byte) error {
	t.raw = slices.Clone(data)
	return json.Unmarshal(data, &t.Event)
}

// Run goes on until it is interrupted, and waits out a restart of the hub without missing an event.
func (c *eventTail) Run(ctx context.Context, s tenantSession) error {
	if c.Last < 0 || c.Last > maxPage {
		return config.Usagef("--last must be from 0 to %d", maxPage)
	}
	query := c.query()
	query.Set("limit", strconv.Itoa(max(c.Last, 1)))
	first, _, err := call[wire.List[tailed]](ctx, s.session, client.Get(s.path("events"), query))
	if err != nil {
		return err
	}
	var seen uint64
	if len(first.Items) > 0 {
		seen = first.Items[0].Sequence
	}
	s.note("Following the events of %s. Ctrl-C stops.", s.Tenant)
	for events, away := first.Items[:min(c.Last, len(first.Items))], false; s.err == nil; {
		for _, e := range slices.Backward(events) {
			seen = max(seen, e.Sequence)
			if s.json {
				s.raw(append(e.raw, '\n'))
			} else {
				s.line("%s", joined("  ", when(e.AcceptedAt), e.Type, e.ID, e.Subject, "to "+counted(len(e.EndpointIDs), "endpoint", "endpoints")))
			}
		}
		if err = pause(ctx, 300*time.Millisecond); err == nil {
			events, err = c.after(ctx, s, seen)
		}
		switch {
		case ctx.Err() != nil:
			return nil
		case err != nil && !isTemporary(err):
			return err
		case err != nil && !away:
			s.warn("Waiting for the hub: %v", err)
		}
		away = err != nil
	}
	return s.err
}

// after returns the events that follow a sequence number, newest first.
func (c *eventTail) after(ctx context.Context, s tenantSession, sequence uint64) (events []tailed, err error) {
	query := c.query()
	for limit := 20; ; limit = maxPage {
		query.Set("limit", strconv.Itoa(limit))
		page, _, err := call[wire.List[tailed]](ctx, s.session, client.Get(s.path("events"), query))
		if err != nil {
			return nil, err
		}
		for _, e := range page.Items {
			if e.Sequence <= sequence {
				return events, nil
			}
			events = append(events, e)
		}
		query.Set("cursor", page.NextCursor)
		if page.NextCursor == "" {
			return events, nil
		}
	}
}
