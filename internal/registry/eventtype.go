package registry

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/santhosh-tekuri/jsonschema/v6"
)

const typeKind = "type"

// EventType is an entry of the catalogue. It must not be copied.
type EventType struct {
	Name        string `json:"name"`
	Category    string `json:"category,omitempty"`
	Description string `json:"description,omitempty"`
	// Translations holds the description by language tag.
	Translations map[string]string `json:"translations,omitempty"`
	// Example is JSON, as it was written.
	Example     string `json:"example,omitempty"`
	Deprecated  bool   `json:"deprecated,omitempty"`
	Deprecation string `json:"deprecation,omitempty"`
	// Schemas holds a JSON Schema for each apiversion. That of "" is for events of any other, or none.
	Schemas map[string]string `json:"schemas,omitempty"`
	// Validate refuses events whose data does not fit.
	Validate  bool      `json:"validate,omitempty"`
	CreatedAt time.Time `json:"created_at"`
	UpdatedAt time.Time `json:"updated_at"`

	compiled sync.Map // *Schema by apiversion
}

// EventTypes is the catalogue, by name.
func EventTypes(r *Registry) *Collection[EventType] { return NewCollection[EventType](r, typeKind) }

// TypedEvent is what validation reads of an event.
type TypedEvent interface {
	Attribute(name string) string
	Data() []byte
	DataIsJSON() bool
}

// SchemaError reports an event that its type refuses. Sending it again will not help.
type SchemaError struct {
	// Field is "apiversion", "data", or a place in the data such as "data.items.0.price".
	Field  string
	Reason string
}

func (e *SchemaError) Error() string { return e.Field + ": " + e.Reason }

// check returns a *SchemaError if the type asks for validation and the event fails it.
func (t *EventType) check(event TypedEvent) error {
	if !t.Validate {
		return nil
	}
	version := event.Attribute("apiversion")
	if _, ok := t.Schemas[version]; !ok {
		if _, ok := t.Schemas[""]; !ok {
			return &SchemaError{"apiversion", fmt.Sprintf("%s has no schema for %.64q; use one of %s",
				t.Name, version, strings.Join(slices.Sorted(maps.Keys(t.Schemas)), ", "))}
		}
		version = ""
	}
	schema, ok := t.compiled.Load(version)
	if !ok {
		compiled, err := CompileSchema(t.Schemas[version])
		if err != nil {
			return fmt.Errorf("the stored schema of %s: %w", t.Name, err)
		}
		schema, _ = t.compiled.LoadOrStore(version, compiled)
	}
	data := event.Data()
	if len(data) == 0 {
		data = []byte("null")
	} else if !event.DataIsJSON() {
		return &SchemaError{"data", "is not JSON, which the schema of " + t.Name + " needs; send JSON, as application/json"}
	}
	if fault := schema.(*Schema).Check(data); fault != nil {
		fault.Reason += "; make the data fit the schema of " + t.Name + ", or change the schema"
		return fault
	}
	return nil
}

// Schema is a compiled JSON Schema.
type Schema struct{ compiled *jsonschema.Schema }

const schemaURL = "outrider:///schema.json"

// CompileSchema reads a JSON Schema, of draft 2020-12 unless it names another. It fetches nothing,
// from the network or from a file.
func CompileSchema(text string) (*Schema, error) {
	doc, err := jsonschema.UnmarshalJSON(strings.NewReader(text))
	if err != nil {
		return nil, fmt.Errorf("is not JSON: %w", err)
	}
	c := jsonschema.NewCompiler()
	c.DefaultDraft(jsonschema.Draft2020)
	c.UseLoader(jsonschema.SchemeURLLoader{}) // the default reads files
	if err := c.AddResource(schemaURL, doc); err != nil {
		return nil, err
	}
	compiled, err := c.Compile(schemaURL)
	var (
		outside *jsonschema.LoadURLError
		invalid *jsonschema.SchemaValidationError
		fault   *jsonschema.ValidationError
	)
	switch {
	case errors.As(err, &outside):
		return nil, fmt.Errorf("refers to %.200q, and nothing is ever fetched; copy that schema into $defs", outside.URL)
	case errors.As(err, &invalid) && errors.As(invalid.Err, &fault):
		place, reason := firstFault(fault)
		return nil, fmt.Errorf("is not a valid JSON Schema at %.200q: %s", "/"+strings.Join(place, "/"), reason)
	case err != nil:
		return nil, fmt.Errorf("is not a valid JSON Schema: %s", strings.ReplaceAll(err.Error(), schemaURL, ""))
	}
	return &Schema{compiled}, nil
}

// Check returns the first place where JSON data does not fit, or nil.
func (s *Schema) Check(data []byte) *SchemaError {
	value, err := jsonschema.UnmarshalJSON(bytes.NewReader(data))
	if err == nil {
		err = s.compiled.Validate(value)
	}
	var fault *jsonschema.ValidationError
	if errors.As(err, &fault) {
		place, reason := firstFault(fault)
		return &SchemaError{printable(strings.Join(append([]string{"data"}, place...), ".")), reason}
	}
	if err != nil {
		return &SchemaError{"data", printable(err.Error())}
	}
	return nil
}

func firstFault(e *jsonschema.ValidationError) (place []string, reason string) {
	for len(e.Causes) > 0 {
		e = e.Causes[0]
	}
	return e.InstanceLocation, printable(e.BasicOutput().Error.String())
}

// printable shortens text that quotes an event, and escapes what a log or a terminal would obey.
func printable(text string) string {
	quoted := fmt.Sprintf("%.300q", text)
	return strings.ReplaceAll(quoted[1:len(quoted)-1], `\"`, `"`)
}
