package api

import (
	"encoding/json"
	"errors"
	"net/http"
	"strconv"

	"github.com/outrider-webhooks/outrider/internal/api/wire"
	"github.com/outrider-webhooks/outrider/internal/registry"
	"github.com/outrider-webhooks/outrider/internal/service"
	"github.com/outrider-webhooks/outrider/internal/web"
)

const problemType = "application/problem+json"

func invalid(field, format string, args ...any) *service.Error {
	return service.Errorf(service.Invalid, field, format, args...)
}

// problemOf writes a refusal as an RFC 9457 problem, with the route of any list that it refers to.
func problemOf(refusal *service.Error) *wire.Problem {
	e := *refusal
	e.Hint = withRoute(e.Hint, e.See)
	if e.Kind == service.Unauthenticated && e.Field == "" {
		e.Field = "Authorization"
	}
	return problemWithStatus(web.Status(e.Kind), &e)
}

// problemWithStatus ignores e's kind. It is for the statuses that only HTTP has, such as 405.
func problemWithStatus(status int, e *service.Error) *wire.Problem {
	return &wire.Problem{
		Title:      http.StatusText(status),
		Status:     status,
		Detail:     e.Error(),
		Field:      e.Field,
		Cure:       e.Hint,
		RetryAfter: web.RetryAfter(e),
	}
}

// withRoute adds to a hint where this API serves a list.
func withRoute(hint string, list service.Listing) string {
	route := routeHint(list)
	if hint == "" || route == "" {
		return hint + route
	}
	return hint + " " + route
}

func routeHint(list service.Listing) string {
	tenant := "GET /v1/tenants/" + list.Tenant
	switch list.Of {
	case service.EndpointResource:
		return tenant + "/endpoints lists them"
	case service.KeyResource:
		return "GET the endpoint's /keys lists them"
	case service.EventResource:
		return "to look for a CloudEvents id, " + tenant + "/events?id=ID"
	case service.DeliveryResource:
		return tenant + "/deliveries lists them"
	case service.ReplayResource:
		return tenant + "/replays lists them"
	case service.TopicResource:
		return tenant + "/topics lists them"
	case service.EventTypeResource:
		return "GET /v1/event-types lists them"
	case service.TokenResource:
		return "GET /v1/tokens lists the ids, which start with " + registry.TokenPrefix
	case service.RejectedEventResource:
		return "GET /v1/rejected-events says why"
	}
	return ""
}

// fail responds with err's problem and returns its status.
func (s *Server) fail(w http.ResponseWriter, err error) int {
	var p *wire.Problem
	switch {
	case errors.As(err, &p):
	case errors.Is(err, web.ErrSlowBody):
		p = problemWithStatus(http.StatusRequestTimeout, web.ErrSlowBody)
	default:
		p = problemOf(s.service.Explain(err))
	}
	if p.RetryAfter > 0 {
		w.Header().Set("Retry-After", strconv.Itoa(p.RetryAfter))
	}
	if p.Status == http.StatusUnauthorized {
		w.Header().Set("WWW-Authenticate", `Bearer realm="outrider"`)
	}
	writeJSON(w, p.Status, problemType, p)
	return p.Status
}

func writeJSON[T any](w http.ResponseWriter, status int, contentType string, body T) {
	w.Header().Set("Content-Type", contentType)
	w.Header().Set("X-Content-Type-Options", "nosniff")
	w.WriteHeader(status)
	enc := json.NewEncoder(w)
	enc.SetEscapeHTML(false)
	_ = enc.Encode(body) // it fails only if the caller has gone
}
