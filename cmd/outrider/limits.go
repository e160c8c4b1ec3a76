package main

import (
	"github.com/outrider-webhooks/outrider/envelope"
	"github.com/outrider-webhooks/outrider/internal/config"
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
