package registry

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"
)

const typeKind = "type"

// EventType is an entry of the catalogue. It must not be copied.
type EventType struct {
	Name        string `json:"name"`
	DisplayName string `json:"display_name,omitempty"`
	Category    string `json:"category,omitempty"`
	Description string `json:"description,omitempty"`
	// Translations holds the description by language tag. The other two hold what their names say.
	Translations            map[string]string `json:"translations,omitempty"`
	DisplayNameTranslations map[string]string `json:"display_name_translations,omitempty"`
	CategoryTranslations    map[string]string `json:"category_translations,omitempty"`
	// Example is JSON, as it was written.
	Example     string `json:"example,omitempty"`
	Deprecated  bool   `json:"deprecated,omitempty"`
	Deprecation string `json:"deprecation,omitempty"`
	// Archived and FeatureFlags belong to the Svix API, where no endpoint can subscribe to an archived type.
	Archived     bool     `json:"archived,omitempty"`
	FeatureFlags []string `json:"feature_flags,omitempty"`
	// Schemas holds a JSON Schema for each apiversion. The one under "" applies to events whose apiversion
	// is absent or has no schema.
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
