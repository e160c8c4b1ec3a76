package model

import "strings"

// The sources of the events that the Svix API makes. Each says where the event's id comes from.
const (
	// SvixSource starts them all. Alone it is for a message whose id is its eventId.
	SvixSource = "/outrider/svix"
	// SvixKeyedSource is for a message whose id is its idempotency key.
	SvixKeyedSource = SvixSource + "/key"
	// SvixUnnamedSource is for a message whose id is generated.
	SvixUnnamedSource = SvixSource + "/new"
	// SvixExampleSource is followed by the id of the one endpoint that an example is for.
	SvixExampleSource = SvixSource + "/example/"
)

// Addressee is the endpoint that an example is for, whatever its event types and filter. It is ""
// for any other event.
func (e *Event) Addressee() string {
	if endpoint, ok := strings.CutPrefix(e.Source, SvixExampleSource); ok {
		return endpoint
	}
	return ""
}
