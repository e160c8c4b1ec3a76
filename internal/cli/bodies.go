package cli

import (
	"context"
	"net/http"
	"net/url"
	"strings"

	"github.com/outrider-webhooks/outrider/internal/api/wire"
	"github.com/outrider-webhooks/outrider/internal/cli/client"
)

type endpointPreview struct {
	Transform   string `arg:"" help:"A CEL expression, or a preset: slack, discord or teams."`
	ContentType string `env:"-" placeholder:"TYPE" help:"As the endpoint would have it."`
	Event       string `env:"-" xor:"of" aliases:"event-id" placeholder:"ID" help:"A past event, by its id or its webhook id. Default: the latest."`
	Type        string `env:"-" xor:"of" placeholder:"TYPE" help:"The catalogue's example of this type."`
}

func (c *endpointPreview) Run(ctx context.Context, s tenantSession) error {
	in := wire.PreviewInput{Transform: c.Transform, ContentType: c.ContentType, EventID: c.Event, Type: c.Type}
	preview, raw, err := call[wire.Preview](ctx, s.session, client.JSON(http.MethodPost, s.path("endpoints", "preview"), in))
	switch {
	case err != nil:
		return err
	case s.json:
		s.raw(raw)
	case preview.Outcome == "skipped":
		s.line("The event %s would be skipped.", preview.EventID)
	case preview.Outcome == "sent":
		s.note("The event %s (%s) would be sent as %s:", preview.EventID, preview.EventType, preview.ContentType)
		s.showBody(preview.Bytes())
	}
	if preview.Outcome == "failed" {
		return &Failure{exitFailed, "the event " + preview.EventID + " would be a dead letter: " + preview.Error, nil}
	}
	return s.err
}

type deliveryBody struct {
	DeliveryArg
	Attempt int `env:"-" placeholder:"N" help:"The attempt's number. Default: the latest."`
}

func (c *deliveryBody) Run(ctx context.Context, s tenantSession) error {
	body, err := s.api.Bytes(ctx, client.Get(c.path(s, "body"), url.Values{"attempt": {only(c.Attempt != 0, number(c.Attempt))}}))
	if err != nil {
		return explain(err)
	}
	s.showBody(body)
	return s.err
}

// showBody writes the exact bytes to a pipe or a file, and escapes them for a terminal.
func (p *printer) showBody(body []byte) {
	if !isTerminal(p.out) {
		p.write(string(body))
		return
	}
	for line := range strings.Lines(string(body)) {
		p.line("%s", strings.TrimRight(line, "\r\n"))
	}
}
