package svix

import (
	"encoding/json"
	"errors"
	"net/http"
	"strconv"
	"strings"

	"github.com/outrider-webhooks/outrider/internal/service"
	"github.com/outrider-webhooks/outrider/internal/web"
)

// failure is the body of every error but that of invalid input.
type failure struct {
	status int
	Code   string `json:"code"`
	Detail string `json:"detail"`
}

func (f *failure) Error() string { return f.Detail }

// validation is the body of the error of invalid input.
type validation struct {
	Detail []violation `json:"detail"`
}

type violation struct {
	Loc  []string `json:"loc"`
	Msg  string   `json:"msg"`
	Type string   `json:"type"`
}

func invalid(field, format string, args ...any) *service.Error {
	return service.Errorf(service.Invalid, field, format, args...)
}

// fieldNames gives Svix's name for each field that the service names otherwise.
var fieldNames = map[string]string{
	"event_types": "filterTypes", "rate_limit": "throttleRate", "overlap": "gracePeriodSeconds", "expires_in": "expiry",
	"data": "payload", "category": "groupName", "datacontenttype": "transformationsParams",
}

// locate turns the path of a field, such as event_types[2], into Svix's form.
func locate(r *http.Request, field string) []string {
	path := strings.FieldsFunc(field, func(r rune) bool { return r == '.' || r == '[' || r == ']' })
	if len(path) > 0 && r.URL.Query().Has(path[0]) {
		return append([]string{"query"}, path...)
	}
	if len(path) > 0 && fieldNames[path[0]] != "" {
		path[0] = fieldNames[path[0]]
	}
	return append([]string{"body"}, path...)
}

// refusal is the response for an error.
func (s *Server) refusal(header http.Header, r *http.Request, err error) response {
	f, ok := errors.AsType[*failure](err)
	if !ok {
		e := s.service.Explain(err)
		if e.Kind == service.Invalid || e.Kind == service.Malformed {
			body, _ := json.Marshal(validation{[]violation{{Loc: locate(r, e.Field), Msg: e.Text(), Type: "value_error"}}}) // strings always encode
			return response{Status: http.StatusUnprocessableEntity, Body: body}
		}
		if seconds := web.RetryAfter(e); seconds > 0 {
			header.Set("Retry-After", strconv.Itoa(seconds))
		}
		f = failureOf(e)
	}
	body, _ := json.Marshal(f) // strings always encode
	return response{Status: f.status, Body: body}
}

func failureOf(e *service.Error) *failure {
	f := &failure{status: web.Status(e.Kind), Detail: e.Error()}
	switch e.Kind {
	case service.Unauthenticated:
		f.Code = "authentication_failed"
	case service.Forbidden:
		f.Code = "insufficient access"
	case service.NotFound:
		f.Code = "not_found"
	case service.Conflict:
		f.Code = "conflict"
	case service.TooLarge:
		f.Code = "payload_too_large"
	case service.RateLimited:
		f.Code = "rate_limit_exceeded"
	case service.Gone:
		f.status = http.StatusBadRequest
		f.Code = "generic_error"
	default:
		f.Code = "server_error"
	}
	return f
}
