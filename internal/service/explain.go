package service

import (
	"context"
	"errors"
	"time"

	"github.com/outrider-webhooks/outrider/envelope"
	"github.com/outrider-webhooks/outrider/internal/broker"
	"github.com/outrider-webhooks/outrider/internal/history"
	"github.com/outrider-webhooks/outrider/internal/registry"
	"github.com/outrider-webhooks/outrider/internal/stream"
)

// Explain returns what a caller may be told of an error from any operation. An internal failure is
// logged, at most once a second, and its cause is left out because it may name internal addresses.
func (s *Service) Explain(err error) *Error {
	if refusal := classify(err); refusal != nil {
		return refusal
	}
	now := time.Now().Unix()
	if !errors.Is(err, context.Canceled) && s.lastLogged.Swap(now) != now {
		s.cfg.Log.Error("cannot answer an API request", "error", err)
	}
	cause := "the store cannot be read or written now"
	if errors.Is(err, stream.ErrDisconnected) {
		cause = "the hub is not connected to NATS"
	}
	return Errorf(Unavailable, "", "%s", cause).WithHint("try again, and see /readyz and the hub's log for the cause")
}

// classify gives a kind to the errors of the packages below. It returns nil for an internal failure.
func classify(err error) *Error {
	var (
		refusal *Error
		event   *envelope.Error
		schema  *registry.SchemaError
	)
	switch {
	case errors.As(err, &refusal):
		return refusal
	case errors.As(err, &event) && event.TooLarge:
		return FromText(TooLarge, event.Field, event.Reason)
	case errors.As(err, &event):
		return FromText(Malformed, event.Field, event.Reason)
	case errors.As(err, &schema):
		return FromText(Invalid, schema.Field, schema.Reason)
	case errors.Is(err, registry.ErrNotFound):
		return Errorf(NotFound, "", "it has been deleted")
	case errors.Is(err, registry.ErrEndpointLimit):
		return rateLimited(quotaRetry, "%v", err).WithHint("delete one, or have the operator raise limits.endpoints")
	case errors.Is(err, registry.ErrTooManyEndpoints):
		return conflict("%v", err).WithHint("delete one, or have the operator raise the limit")
	case errors.Is(err, registry.ErrUIDTaken):
		return Errorf(Conflict, "uid", "%v", registry.ErrUIDTaken).WithHint("choose another, or change that endpoint")
	case errors.Is(err, registry.ErrIDUsed):
		return conflict("%v", registry.ErrIDUsed).WithHint("create the endpoint without it")
	case errors.Is(err, registry.ErrMoving):
		return FromText(Conflict, "region", err.Error())
	case errors.Is(err, history.ErrBadCursor):
		return badCursor()
	case errors.Is(err, history.ErrBadQuery):
		return FromText(Invalid, "", err.Error())
	case errors.Is(err, history.ErrUnavailable):
		return Errorf(Unavailable, "", "%v", history.ErrUnavailable).WithHint("try again")
	case errors.Is(err, broker.ErrUnserved):
		return Errorf(Unavailable, "", "%v", err).WithHint("have the operator start one, or change the endpoint's region")
	}
	return nil
}

// IsKind reports whether err is a refusal of the given kind.
func IsKind(err error, kind Kind) bool {
	refusal := classify(err)
	return refusal != nil && refusal.Kind == kind
}
