// Package envelope is a CloudEvent as bytes. It validates the CloudEvents 1.0 JSON format and the
// HTTP and NATS bindings, and keeps what it was given: a structured event is never serialised
// again, any other is serialised once, and data never passes through a map or a float.
//
// The package does no I/O and no input makes it panic. Every refusal is an [*Error].
package envelope

import "iter"

// Media types of the CloudEvents JSON format.
const (
	MediaType      = "application/cloudevents+json"
	BatchMediaType = "application/cloudevents-batch+json"
)

const mediaTypeJSON = "application/json"

// dataForm is how the data is written in the structured bytes.
type dataForm uint8

const (
	formNone   dataForm = iota
	formJSON            // "data" is the JSON value itself
	formText            // "data" is a string that holds the text
	formBase64          // "data_base64"
)

// Event is a valid CloudEvent. It is immutable and safe for concurrent use; the slices it returns
// are its own and must not be changed.
type Event struct {
	raw    []byte
	attrs  []Attribute
	data   []byte
	form   dataForm
	isJSON bool
	padded bool
}

// Bytes returns the event in the JSON format: the body of a structured-mode message.
func (e *Event) Bytes() []byte { return e.raw }

// ID returns the id attribute, which is unique only within the source.
func (e *Event) ID() string { return e.Attribute("id") }

// Source returns the source attribute as it was written.
func (e *Event) Source() string { return e.Attribute("source") }

// Type returns the type attribute.
func (e *Event) Type() string { return e.Attribute("type") }

// Subject returns the subject attribute, or "".
func (e *Event) Subject() string { return e.Attribute("subject") }

// ContentType returns the datacontenttype attribute. Without one, a "data" member implies
// application/json; "data_base64", or no data, implies nothing and the result is "".
func (e *Event) ContentType() string {
	declared := e.Attribute("datacontenttype")
	if declared == "" && e.form == formJSON {
		return mediaTypeJSON
	}
	return declared
}

// Attribute returns the canonical string of an attribute, or "" if it is absent.
func (e *Event) Attribute(name string) string { return lookup(e.attrs, name) }

// Attributes yields the name and canonical string of each attribute, in the order written.
func (e *Event) Attributes() iter.Seq2[string, string] {
	return func(yield func(string, string) bool) {
		for _, a := range e.attrs {
			if a.kind != kindNull && !yield(a.Name, a.Value) {
				return
			}
		}
	}
}

// Data returns the data as the body of a binary-mode message: JSON as written (a JSON string keeps
// its quotes), text unquoted, base64 decoded. It is empty if the event has none.
func (e *Event) Data() []byte { return e.data }

// DataIsJSON reports whether Data is declared, or implied, to be JSON and is valid JSON.
func (e *Event) DataIsJSON() bool { return e.isJSON }

// Key returns what the event is ordered by: partitionkey, else subject, else "".
func (e *Event) Key() string {
	if key := e.Attribute("partitionkey"); key != "" {
		return key
	}
	return e.Subject()
}

// Padded reports whether Data is JSON with whitespace around it. Bytes holds that whitespace but
// cannot say that it belongs to the data, so store this flag beside it and pass it to [Restore].
func (e *Event) Padded() bool { return e.padded }
