package wire

import (
	"encoding/json"
	"time"
)

// EventType is an entry of the catalogue. What was read can be put back as it is.
type EventType struct {
	Name                    string                     `json:"name,omitempty" doc:"If given, the same as in the path."`
	DisplayName             string                     `json:"display_name,omitempty" doc:"For people, such as Order paid."`
	Category                string                     `json:"category,omitempty"`
	Description             string                     `json:"description,omitempty"`
	Translations            map[string]string          `json:"translations,omitempty" doc:"The description by language tag."`
	DisplayNameTranslations map[string]string          `json:"display_name_translations,omitempty" doc:"By language tag."`
	CategoryTranslations    map[string]string          `json:"category_translations,omitempty" doc:"By language tag."`
	Example                 json.RawMessage            `json:"example,omitempty" doc:"Of the data."`
	Deprecated              bool                       `json:"deprecated,omitempty"`
	Deprecation             string                     `json:"deprecation,omitempty" doc:"What to use instead. It implies deprecated."`
	Schema                  json.RawMessage            `json:"schema,omitempty" doc:"The JSON Schema of the data, where schemas has none for the event."`
	Schemas                 map[string]json.RawMessage `json:"schemas,omitempty" doc:"A JSON Schema for each apiversion."`
	Validate                bool                       `json:"validate,omitempty" doc:"Refuse events whose data does not fit."`
	CreatedAt               time.Time                  `json:"created_at,omitzero" readOnly:"true"`
	UpdatedAt               time.Time                  `json:"updated_at,omitzero" readOnly:"true"`
}
