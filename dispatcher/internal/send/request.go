package send

import (
	"cmp"
	"context"
	"fmt"
	"net/http"
	"strconv"
	"strings"

	"github.com/outrider-webhooks/outrider/envelope/signature"
	"github.com/outrider-webhooks/outrider/internal/model"
)

// Deliver signs and sends a message. An error is a fault of ours, and no attempt; whatever the
// subscriber does wrong is in the Response.
func (t *Target) Deliver(ctx context.Context, m *Message, number int, traceparent string) (Response, error) {
	req := request{method: http.MethodPost, body: m.Body, number: number, stored: m.stored}
	return t.send(ctx, req, func(head []byte, a *Response) ([]byte, error) {
		return t.appendHeaders(appendNumber(head, "Content-Length", uint64(len(m.Body))), m, &a.Attempt, traceparent)
	})
}

// Sign returns the headers with which Deliver would describe and sign a message in an attempt.
func (t *Target) Sign(m *Message, a *model.Attempt, traceparent string) (model.HeaderLines, error) {
	head, err := t.appendHeaders(nil, m, a, traceparent)
	return model.HeaderLines(strings.ReplaceAll(string(head), "\r\n", "\n")), err
}

func (t *Target) appendHeaders(head []byte, m *Message, a *model.Attempt, traceparent string) ([]byte, error) {
	keys, err := t.keys(a.At)
	if err != nil {
		return nil, err
	}
	head = append(head, m.content...)
	head = appendHeader(head, "webhook-id", m.WebhookID)
	head = appendNumber(head, "webhook-timestamp", uint64(a.At.Unix()))
	switch {
	case keys.custom != nil:
		head = keys.custom.appendHeaders(head, m.WebhookID, a.At.Unix(), m.Body)
	case keys.signer != nil:
		head = t.appendSignature(head, keys.signer, m, a.At.Unix())
	}
	if keys.ids != "" {
		head = appendHeader(head, t.names.KeyIDs, keys.ids)
	}
	if m.event != nil {
		head = appendHeader(head, t.names.EventType, m.event.Type)
		head = appendNumber(head, t.names.Sequence, m.event.Seq)
	}
	if m.test {
		head = appendHeader(head, t.names.Test, "true")
	}
	head = appendHeader(head, t.names.Tenant, m.tenant)
	head = appendNumber(head, t.names.Attempt, uint64(a.Number))
	head = appendHeader(head, t.names.AttemptID, a.ID)
	if consent := t.ep.Consent; t.ep.Verify && consent != nil {
		head = appendHeader(head, "WebHook-Request-Origin", consent.Origin)
	}
	return appendHeader(head, "traceparent", traceparent), nil
}

func appendNumber(dst []byte, name string, n uint64) []byte {
	return append(strconv.AppendUint(append(append(dst, name...), ": "...), n, 10), "\r\n"...)
}

// appendSignature appends the header lines of the endpoint's scheme.
func (t *Target) appendSignature(head []byte, signer *signature.Signer, m *Message, unix int64) []byte {
	head = append(appendEscaped(head, t.signatureHeader(), '!'), ": "...)
	start := len(head)
	head = append(signer.Append(head, m.WebhookID, unix, m.Body), "\r\n"...)
	if t.ep.Signature != string(signature.Svix) {
		return head
	}
	value := head[start:]
	head = append(append(head, signature.Standard.Header()...), ": "...)
	head = append(head, value...)
	head = appendHeader(head, signature.HeaderSvixID, m.WebhookID)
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
