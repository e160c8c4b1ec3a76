package api

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/outrider-webhooks/outrider/envelope"
	"github.com/outrider-webhooks/outrider/internal/api/wire"
	"github.com/outrider-webhooks/outrider/internal/broker"
	"github.com/outrider-webhooks/outrider/internal/history"
	"github.com/outrider-webhooks/outrider/internal/registry"
	"github.com/outrider-webhooks/outrider/internal/stream"
)

const problemType = "application/problem+json"

// refuse makes a problem of a message in the form "cause; cure".
func refuse(status int, field, format string, args ...any) *wire.Problem {
	text := fmt.Sprintf(format, args...)
	p := &wire.Problem{Title: http.StatusText(status), Status: status, Field: field, Detail: text}
	_, p.Cure, _ = strings.Cut(text, "; ")
	if field != "" {
		p.Detail = field + ": " + text
	}
	if status == http.StatusServiceUnavailable {
		p.RetryAfter = 1
	}
	return p
}

func invalid(field, format string, args ...any) *wire.Problem {
	return refuse(http.StatusUnprocessableEntity, field, format, args...)
}

func conflict(format string, args ...any) *wire.Problem {
	return refuse(http.StatusConflict, "", format, args...)
}

func notFound(what, id, list string) *wire.Problem {
	return refuse(http.StatusNotFound, "", "there is no %s %.80q; GET %s lists them", what, id, list)
}

// Problem is what a caller may be told of err. A failure of ours is logged, and its cause, which
// may name inside addresses, is left out.
func (s *Service) Problem(err error) *wire.Problem {
	var (
		problem *wire.Problem
		event   *envelope.Error
		schema  *registry.SchemaError
	)
	switch {
	case errors.As(err, &problem):
		return problem
	case errors.As(err, &event) && event.TooLarge:
		return refuse(http.StatusRequestEntityTooLarge, event.Field, "%s", event.Reason)
	case errors.As(err, &event):
		return refuse(http.StatusBadRequest, event.Field, "%s", event.Reason)
	case errors.As(err, &schema):
		return invalid(schema.Field, "%s", schema.Reason)
	case errors.Is(err, registry.ErrNotFound):
		return refuse(http.StatusNotFound, "", "it has been deleted")
	case errors.Is(err, registry.ErrTooManyEndpoints):
		return conflict("%v; delete one, or have the operator raise the limit", err)
	case errors.Is(err, registry.ErrMoving):
		return refuse(http.StatusConflict, "region", "%v", err)
	case errors.Is(err, history.ErrBadCursor):
		return badCursor()
	case errors.Is(err, history.ErrBadQuery):
		return invalid("", "%v", err)
	case errors.Is(err, history.ErrUnavailable):
		return refuse(http.StatusServiceUnavailable, "", "%v; try again", history.ErrUnavailable)
	case errors.Is(err, broker.ErrUnserved):
		return refuse(http.StatusServiceUnavailable, "", "%v; have the operator start one, or change the endpoint's region", err)
	}
	if now := time.Now().Unix(); !errors.Is(err, context.Canceled) && s.logged.Swap(now) != now {
		s.cfg.Log.Error("cannot answer an API request", "error", err)
	}
	cause := "the store cannot be read or written now"
	if errors.Is(err, stream.ErrDisconnected) {
		cause = "the hub is not connected to NATS"
	}
	return refuse(http.StatusServiceUnavailable, "", "%s; try again, and see /readyz and the hub's log for the cause", cause)
}

// fail answers with err's problem and returns its status.
func (s *Service) fail(w http.ResponseWriter, err error) int {
	p := s.Problem(err)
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
