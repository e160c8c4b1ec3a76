package main

import (
	"context"
	"errors"

	"github.com/outrider-webhooks/outrider/envelope"
	"github.com/outrider-webhooks/outrider/internal/config"
	"github.com/outrider-webhooks/outrider/internal/registry"
)

// EventFlags are embedded by every command that takes events in.
type EventFlags struct {
	MaxEventSize config.ByteSize `group:"Limits" default:"1MiB" help:"Largest event, on the way in; at most 4MiB."`
	MaxJSONDepth int             `name:"max-json-depth" group:"Limits" default:"200" help:"Deepest nesting of JSON in an event."`
}

// largestEvent still fits a NATS message of 8 MiB when its data is stored as base64.
const largestEvent = 4 << 20

func (f EventFlags) limits() (envelope.Limits, error) {
	if f.MaxEventSize < 1 || f.MaxEventSize > largestEvent {
		return envelope.Limits{}, config.Usagef("--max-event-size must be from 1 to %s; send larger data by reference", config.ByteSize(largestEvent))
	}
	if f.MaxJSONDepth < 1 {
		return envelope.Limits{}, config.Usagef("--max-json-depth must be at least 1")
	}
	return envelope.Limits{MaxBytes: int(f.MaxEventSize), MaxDepth: f.MaxJSONDepth}, nil
}

// validator turns the catalogue's *SchemaError into the *envelope.Error by which the relay and the router
// recognise an invalid event.
func validator(validate registry.Validator) func(*envelope.Event) error {
	return func(ev *envelope.Event) error {
		err := validate(context.Background(), ev)
		if fault, ok := errors.AsType[*registry.SchemaError](err); ok {
			return &envelope.Error{Field: fault.Field, Reason: fault.Reason}
		}
		return err
	}
}
