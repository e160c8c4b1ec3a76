package send

import (
	"cmp"
	"context"
	"crypto/sha256"
	"fmt"
	"net/http"
	"strconv"
	"strings"

	"github.com/outrider-webhooks/outrider/envelope/signature"
	"github.com/outrider-webhooks/outrider/internal/model"
)

// Deliver signs and sends an event. An error is a fault of ours, and no attempt; whatever the
// subscriber does wrong is in the Response.
func (t *Target) Deliver(ctx context.Context, ev *model.Event, number int, traceparent string) (Response, error) {
	body, content, err := t.content(ev)
	if err != nil {
		return Response{}, err
	}
	a, err := t.send(ctx, request{method: http.MethodPost, body: body, number: number, stored: ev.Seq != 0}, func(head []byte, a *Response) ([]byte, error) {
		keys, err := t.keys(a.At)
		if err != nil {
			return nil, err
		}
		head = append(head, content...)
		head = appendNumber(head, "Content-Length", uint64(len(body)))
		head = appendHeader(head, "webhook-id", ev.WebhookID)
		head = appendNumber(head, "webhook-timestamp", uint64(a.At.Unix()))
		switch {
		case keys.custom != nil:
			head = keys.custom.appendHeaders(head, ev.WebhookID, a.At.Unix(), body)
		case keys.signer != nil:
			head = t.appendSignature(head, keys.signer, ev, a.At.Unix(), body)
		}
		if keys.ids != "" {
			head = appendHeader(head, t.names.KeyIDs, keys.ids)
		}
		head = appendHeader(head, t.names.EventType, ev.Type)
		head = appendHeader(head, t.names.Tenant, ev.Tenant)
		head = appendNumber(head, t.names.Attempt, uint64(a.Number))
		head = appendHeader(head, t.names.AttemptID, a.ID)
		head = appendNumber(head, t.names.Sequence, ev.Seq)
		if consent := t.ep.Consent; t.ep.Verify && consent != nil {
			head = appendHeader(head, "WebHook-Request-Origin", consent.Origin)
		}
		return appendHeader(head, "traceparent", traceparent), nil
	})
	a.SHA256 = sha256.Sum256(body)
	return a, err
}

func appendNumber(dst []byte, name string, n uint64) []byte {
	return append(strconv.AppendUint(append(append(dst, name...), ": "...), n, 10), "\r\n"...)
}

// appendSignature appends the header lines of the endpoint's scheme.
func (t *Target) appendSignature(head []byte, signer *signature.Signer, ev *model.Event, unix int64, body []byte) []byte {
	head = append(appendEscaped(head, t.signatureHeader(), '!'), ": "...)
	start := len(head)
	head = append(signer.Append(head, ev.WebhookID, unix, body), "\r\n"...)
	if t.ep.Signature != string(signature.Svix) {
		return head
	}
	value := head[start:]
	head = append(append(head, signature.Standard.Header()...), ": "...)
	head = append(head, value...)
	head = appendHeader(head, signature.HeaderSvixID, ev.WebhookID)
	return appendNumber(head, signature.HeaderSvixTimestamp, uint64(unix))
}

func (t *Target) signatureHeader() string {
	switch scheme := signature.Scheme(t.ep.Signature); {
	case t.ep.WebSub != nil:
		return "X-Hub-Signature"
	case scheme == signature.Stripe, scheme == signature.GitHub:
		return cmp.Or(t.ep.SignatureHeader, scheme.Header())
	default:
		return scheme.Header()
	}
}

var structuredHeader = appendHeader(nil, "Content-Type", "application/cloudevents+json")

// content returns the body in the endpoint's format, and the header lines that describe it.
func (t *Target) content(ev *model.Event) (body, header []byte, err error) {
	sub := t.ep.WebSub
	if sub == nil && t.ep.Format != model.Binary && t.ep.Format != model.Plain {
		return ev.Bytes, structuredHeader, nil
	}
	parsed, err := ev.Envelope()
	if err != nil {
		return nil, nil, fmt.Errorf("read stored event %d: %w", ev.Seq, err)
	}
	if sub != nil {
		header = appendHeader(header, "Content-Type", cmp.Or(parsed.ContentType(), "application/octet-stream"))
		return parsed.Data(), appendHeader(header, "Link", `<`+sub.HubURL+`>; rel="hub", <`+sub.TopicURL+`>; rel="self"`), nil
	}
	if t.ep.Format == model.Plain {
		undeclared := "application/octet-stream"
		if strings.HasPrefix(ev.Source, model.SvixSource) {
			undeclared = "application/json" // as Svix sends any raw payload
		}
		return parsed.Data(), appendHeader(nil, "Content-Type", cmp.Or(parsed.ContentType(), undeclared)), nil
	}
	for name, value := range parsed.BinaryHeaders() {
		header = appendHeader(header, name, value)
	}
	return parsed.Data(), header, nil
}

// Fetch sends a request without a body to the target's URL, with its headers and credentials.
func (t *Target) Fetch(ctx context.Context, f model.Fetch) (Response, error) {
	if f.Method != http.MethodGet && f.Method != http.MethodOptions {
		return Response{}, fmt.Errorf("cannot fetch with method %q", f.Method)
	}
	return t.send(ctx, request{method: f.Method}, func(head []byte, _ *Response) ([]byte, error) {
		for name, values := range f.Header {
			for _, value := range values {
				head = appendHeader(head, name, value)
			}
		}
		return head, nil
	})
}

// Fetch sends a request without a body to f.URL.
func (c *Client) Fetch(ctx context.Context, f model.Fetch) (Response, error) {
	t, err := c.NewTarget(&model.Endpoint{Timeout: model.DefaultTimeout}, model.Secrets{URL: f.URL})
	if err != nil {
		return Response{}, err
	}
	return t.Fetch(ctx, f)
}
