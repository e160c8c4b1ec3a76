package cli

import (
	"context"
	"net/http"

	"github.com/outrider-webhooks/outrider/internal/api/wire"
	"github.com/outrider-webhooks/outrider/internal/cli/client"
)

type endpointDiscard struct {
	EndpointArg
	Dead bool     `env:"-" help:"Discard dead letters, and not deliveries that wait. Without other flags, all of them."`
	Type []string `env:"-" aliases:"event-type" placeholder:"TYPE" help:"Only events of this type, or with a prefix such as 'order.*'. May be repeated."`
	SpanFlags
}

func (c *endpointDiscard) Run(ctx context.Context, s tenantSession) error {
	in := wire.DiscardInput{Status: only(c.Dead, "dead"), EventTypes: c.Type, Since: wire.Moment(c.Since.Time), Until: wire.Moment(c.Until.Time)}
	for {
		done, raw, err := call[wire.Discarded](ctx, s.session, client.JSON(http.MethodPost, c.path(s, "discard"), in))
		if err != nil {
			return err
		}
		if s.json {
			s.raw(raw)
		} else {
			s.line("Discarded %s.%s", counted(done.Discarded, "delivery", "deliveries"),
				only(done.Sending > 0, " Left "+number(done.Sending)+" whose requests are under way; run this again for those."))
		}
		if done.NextCursor == "" {
			return s.err
		}
		in.Cursor = done.NextCursor
	}
}
