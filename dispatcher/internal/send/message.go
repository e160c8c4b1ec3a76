package send

import (
	"cmp"
	"fmt"
	"strings"

	"github.com/outrider-webhooks/outrider/envelope"
	"github.com/outrider-webhooks/outrider/internal/model"
)

// Message is what one request carries: an event in its endpoint's form, or a batch of them.
type Message struct {
	WebhookID string
	Body      []byte

	// content is the header lines that describe the body.
	content []byte
	tenant  string
	event   *model.Event // nil for a batch
	// stored says that the attempt goes into the history, as that of a ping does not.
	stored bool
	test   bool
}

func newMessage(ev *model.Event, body, content []byte) Message {
	return Message{WebhookID: ev.WebhookID, Body: body, content: content, tenant: ev.Tenant, event: ev, stored: ev.Seq != 0, test: ev.IsTest()}
}

func contentType(mediaType string) []byte { return appendHeader(nil, "Content-Type", mediaType) }

var structuredHeader = contentType(envelope.MediaType)

// Message returns an event in the endpoint's format.
func (t *Target) Message(ev *model.Event) (Message, error) {
	sub := t.ep.WebSub
	if sub == nil && t.ep.Format != model.Binary && t.ep.Format != model.Plain {
		return newMessage(ev, ev.Bytes, structuredHeader), nil
	}
	parsed, err := ev.Envelope()
	if err != nil {
		return Message{}, fmt.Errorf("read stored event %d: %w", ev.Seq, err)
	}
	var header []byte
	switch {
	case sub != nil:
		header = contentType(cmp.Or(parsed.ContentType(), "application/octet-stream"))
		header = appendHeader(header, "Link", `<`+sub.HubURL+`>; rel="hub", <`+sub.TopicURL+`>; rel="self"`)
	case t.ep.Format == model.Plain:
		undeclared := "application/octet-stream"
		if strings.HasPrefix(ev.Source, model.SvixSource) {
			undeclared = "application/json" // as Svix sends any raw payload
		}
		header = contentType(cmp.Or(parsed.ContentType(), undeclared))
	default:
		for name, value := range parsed.BinaryHeaders() {
			header = appendHeader(header, name, value)
		}
	}
	return newMessage(ev, parsed.Data(), header), nil
}

// Transformed returns an event whose body a transform has made. In the binary format, the event's
// attributes still go into the headers.
func (t *Target) Transformed(ev *model.Event, parsed *envelope.Event, body []byte, mediaType string) Message {
	header := contentType(mediaType)
	if t.ep.Format == model.Binary {
		for name, value := range parsed.BinaryHeaders() {
			if name != "Content-Type" {
				header = appendHeader(header, name, value)
			}
		}
	}
	return newMessage(ev, body, header)
}

// Batch joins messages, whose bodies must be JSON, into an array.
func (t *Target) Batch(members []*Message) Message {
	size := len(members) + 1
	ids := make([]string, len(members))
	for i, m := range members {
		size += len(m.Body)
		ids[i] = envelope.WebhookID(m.tenant, m.event.Source, m.event.ID)
	}
	body := make([]byte, 0, size)
	separator := byte('[')
	for _, m := range members {
		body = append(append(body, separator), m.Body...)
		separator = ','
	}
	mediaType := cmp.Or(t.ep.ContentType, "application/json")
	if t.ep.Format == model.Structured && t.ep.Transform == "" {
		mediaType = envelope.BatchMediaType
	}
	first := members[0]
	return Message{
		WebhookID: envelope.BatchID(ids), Body: append(body, ']'), content: contentType(mediaType),
		tenant: first.tenant, stored: first.stored, test: first.test && len(members) == 1,
	}
}
