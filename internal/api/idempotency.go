package api

import (
	"context"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strings"

	"github.com/danielgtaylor/huma/v2"

	"github.com/outrider-webhooks/outrider/internal/api/wire"
	"github.com/outrider-webhooks/outrider/internal/service"
	"github.com/outrider-webhooks/outrider/internal/web"
)

// idempotencyParam describes the header in the OpenAPI document.
func idempotencyParam() *huma.Param {
	return &huma.Param{
		Name: service.IdempotencyField, In: "header", Schema: &huma.Schema{Type: huma.TypeString},
		Description: "For 24 hours, a repeat with the same token, path and key gets the first answer, and with another body a 422.",
	}
}

// idempotent describes a request to [service.Once]. Only a POST has a key.
func idempotent(r *http.Request, body []byte) service.Idempotent {
	key := web.IdempotencyKey(r)
	if key == "" || r.Method != http.MethodPost {
		return service.Idempotent{}
	}
	return service.Idempotent{Key: key, Route: r.URL.Path, Body: body}
}

// publishOnce stores the events of a request. A repeat of its idempotency key is answered as a
// duplicate, also after the dedupe window.
func (s *Server) publishOnce(ctx context.Context, w http.ResponseWriter, p posting) ([]wire.Accepted, error) {
	req := p.idempotent
	if req.Key == "" {
		return p.publish(ctx)
	}
	req.Body = withAttributes(p.header, req.Body)
	// A plain event without an id has the key as its id, so the stream drops any second copy.
	req.Harmless = true
	all, replayed, err := service.Once(ctx, s.service, p.by, req, p.publish)
	if replayed {
		web.MarkReplayed(w.Header())
		for i := range all {
			all[i].Duplicate = true
		}
	}
	return all, err
}

// withAttributes returns all that a request says of its events, which in binary mode includes headers.
func withAttributes(h http.Header, body []byte) []byte {
	var attributes []byte
	for _, name := range slices.Sorted(maps.Keys(h)) {
		if strings.HasPrefix(name, "Ce-") {
			attributes = fmt.Appendf(attributes, "%s%q", name, h[name])
		}
	}
	if attributes == nil {
		return body
	}
	return append(attributes, body...)
}
