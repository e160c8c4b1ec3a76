package cli

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/oklog/ulid/v2"

	"github.com/outrider-webhooks/outrider/envelope"
	"github.com/outrider-webhooks/outrider/internal/api/wire"
	"github.com/outrider-webhooks/outrider/internal/cli/client"
	"github.com/outrider-webhooks/outrider/internal/config"
)

type eventSend struct {
	File        string   `arg:"" optional:"" help:"With --type, the event's data. Without, whole CloudEvents: one, an array, or one a line. Default: standard input."`
	Type        string   `env:"-" placeholder:"TYPE" help:"Make an event of this type, such as order.paid."`
	Data        *string  `env:"-" short:"d" placeholder:"DATA" help:"Its data, instead of a file."`
	ContentType string   `env:"-" placeholder:"TYPE" help:"Of its data. Default: application/json."`
	ID          string   `env:"-" placeholder:"ID" help:"Its id, which makes sending it twice harmless. Default: a new one."`
	Source      string   `env:"-" placeholder:"URI" help:"Its source. Default: /outrider/cli."`
	Subject     string   `env:"-" placeholder:"TEXT" help:"What it is about."`
	Attribute   []string `env:"-" sep:"none" placeholder:"NAME=VALUE" help:"Another attribute, such as partitionkey, apiversion or traceparent. Repeatable."`
}

func (c *eventSend) Run(ctx context.Context, s *session) error {
	if err := s.needTenant(); err != nil {
		return err
	}
	if c.File == "" && c.Data == nil && stdinIsData() {
		c.File = "-"
	}
	r := post(s.path("events"))
	if c.Type != "" {
		// Binary mode carries the data untouched, even the space around it.
		event, data, err := c.build()
		if err != nil {
			return err
		}
		r.Header, r.Body = http.Header{}, data
		for name, value := range event.BinaryHeaders() {
			r.Header.Set(name, value)
		}
		return show(ctx, s, r, s.showAccepted)
	}

	if c.File == "" || c.Data != nil || c.ContentType+c.ID+c.Source+c.Subject != "" || len(c.Attribute) > 0 {
		return config.Usagef(`give --type to make an event, as in --type order.paid --data '{"order":42}'; or give only a file of whole CloudEvents`)
	}
	text, err := readJSON(c.File)
	if err != nil {
		return err
	}
	events, err := jsonValues(inputName(c.File), text)
	switch {
	case err != nil:
		return err
	case len(events) == 1 && events[0][0] == '[':
		if err := json.Unmarshal(slices.Clone(events[0]), &events); err != nil {
			return err
		}
	case len(events) == 1:
		if !bytes.Contains(bytes.ToLower(text), []byte(`"specversion"`)) {
			return config.Usagef("%s is no CloudEvent, since it has no specversion; to send it as an event's data, add --type", inputName(c.File))
		}
		r.Header, r.Body = http.Header{"Content-Type": {envelope.MediaType}}, text
		return show(ctx, s, r, s.showAccepted)
	}
	return s.sendBatches(ctx, r, events)
}

// unlimited is wide enough that the command refuses no event itself. The hub applies its own limits.
var unlimited = envelope.Limits{MaxBytes: int(maxInput), MaxDepth: 10_000}

func (c *eventSend) build() (event *envelope.Event, data []byte, err error) {
	contentType := cmp.Or(c.ContentType, "application/json")
	base, _, _ := strings.Cut(strings.ToLower(contentType), ";")
	switch {
	case c.Data != nil && c.File != "":
		return nil, nil, config.Usagef("give the data with --data or in a file, not both")
	case c.Data != nil:
		data = []byte(*c.Data)
	case c.File == "":
	case strings.HasSuffix(strings.TrimSpace(base), "json"):
		data, err = readJSON(c.File)
	default:
		data, err = readInput(c.File)
	}
	if err != nil {
		return nil, nil, err
	}
	attributes := []envelope.Attribute{
		{Name: "id", Value: cmp.Or(c.ID, ulid.Make().String())}, {Name: "source", Value: cmp.Or(c.Source, "/outrider/cli")},
		{Name: "type", Value: c.Type}, {Name: "subject", Value: c.Subject}, {Name: "datacontenttype", Value: only(len(data) > 0, contentType)},
	}
	for _, text := range c.Attribute {
		name, value, err := cutPair("--attribute", text, "=")
		if err != nil {
			return nil, nil, err
		}
		attributes = append(attributes, envelope.Attribute{Name: strings.ToLower(name), Value: value})
	}
	if !slices.ContainsFunc(attributes, func(a envelope.Attribute) bool { return a.Name == "time" }) {
		attributes = append(attributes, envelope.Attribute{Name: "time", Value: time.Now().UTC().Format(time.RFC3339Nano)})
	}
	if event, err = unlimited.Build(attributes, data); err != nil {
		return nil, nil, config.Usagef("%s", escapeUnprintable(strings.Replace(err.Error(), "its true content type", "its true --content-type", 1)))
	}
	return event, data, nil
}

// sendBatches sends events in as few batches as the default limits allow. It checks them all
// first, so that a faulty one near the end does not leave the file half sent.
func (s *session) sendBatches(ctx context.Context, r client.Request, events []json.RawMessage) error {
	if len(events) == 0 {
		return config.Usagef("the array has no events")
	}
	for i, event := range events {
		if _, err := unlimited.Parse(event); err != nil {
			return config.Usagef("event %d of %d: %s; nothing was sent", i+1, len(events), escapeUnprintable(err.Error()))
		}
	}
	r.Header = http.Header{"Content-Type": {envelope.BatchMediaType}}
	sent, duplicates := 0, 0
	for sent < len(events) {
		n := 1
		r.Body = append([]byte("["), events[sent]...)
		for ; sent+n < len(events) && n < envelope.DefaultMaxBatchEvents && len(r.Body)+len(events[sent+n])+2 <= envelope.DefaultMaxBatchBytes; n++ {
			r.Body = append(append(r.Body, ','), events[sent+n]...)
		}
		r.Body = append(r.Body, ']')
		err := show(ctx, s, r, func(response wire.List[wire.Accepted]) {
			duplicates += len(slices.DeleteFunc(response.Items, func(a wire.Accepted) bool { return !a.Duplicate }))
		})
		if err != nil && sent > 0 {
			return fmt.Errorf("the first %d events were accepted, but not the batch that follows them: %w", sent, err)
		} else if err != nil {
			return err
		}
		sent += n
	}
	if !s.json {
		s.line("Accepted %s%s.", counted(sent-duplicates, "event", "events"), only(duplicates > 0, ", and dropped "+counted(duplicates, "duplicate", "duplicates")))
	}
	return s.err
}

func (s *session) showAccepted(a wire.Accepted) {
	if a.Duplicate {
		s.line("Dropped %s as a duplicate: it was already accepted, as %s.", a.ID, a.WebhookID)
	} else {
		s.line("Accepted %s, as %s.", a.ID, a.WebhookID)
	}
	s.note("See where it went: %s", s.suggest("event get %s", a.WebhookID))
}
