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

// TestSource is followed by the id of the one endpoint that a test event is for.
const TestSource = "/outrider/test/"

// IsTest reports whether the event is an example that an endpoint's owner has asked for.
func (e *Event) IsTest() bool { return strings.HasPrefix(e.Source, TestSource) }

// Addressee is the endpoint that an example is for, whatever its event types and filter. It is ""
// for any other event.
func (e *Event) Addressee() string {
	for _, prefix := range [...]string{SvixExampleSource, TestSource} {
		if endpoint, ok := strings.CutPrefix(e.Source, prefix); ok {
			return endpoint
		}
	}
	return ""
}
