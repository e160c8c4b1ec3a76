package registry

import (
	"slices"
	"time"

	"github.com/outrider-webhooks/outrider/internal/model"
)

// Mismatch is the setting, other than its filter, by which an endpoint does not take an event.
type Mismatch int

// The mismatches, in the order in which they are looked for.
const (
	NoMismatch Mismatch = iota
	// NotAddressed is for an example that was sent to another endpoint.
	NotAddressed
	TypeMismatch
	// AlertNotNamed is for a tenant's copy of an alert, which goes only where its type is listed by name.
	AlertNotNamed
	VersionMismatch
	// LeaseEnded is for a WebSub subscription.
	LeaseEnded
)

// FindMismatch applies an endpoint's settings, apart from its filter, to an event of its tenant that is routed at a time.
func FindMismatch(ep *model.Endpoint, ev *model.Event, at time.Time) Mismatch {
	switch addressee := ev.Addressee(); {
	case addressee == ep.ID:
	case addressee != "":
		return NotAddressed
	case !model.TypeMatches(ep.EventTypes, ev.Type):
		return TypeMismatch
	case ev.Alert && ev.Tenant != model.SystemTenant && !slices.Contains(ep.EventTypes, ev.Type):
		return AlertNotNamed
	}
	return FindMismatchBeyondType(ep, ev, at)
}

// FindMismatchBeyondType is FindMismatch for an endpoint that is known to take the event's type.
func FindMismatchBeyondType(ep *model.Endpoint, ev *model.Event, at time.Time) Mismatch {
	switch {
	case ep.APIVersion != "" && ev.APIVersion != "" && ep.APIVersion != ev.APIVersion:
		return VersionMismatch
	case ep.WebSub != nil && !at.Before(ep.WebSub.Until):
		return LeaseEnded
	}
	return NoMismatch
}
