// Package wire holds what the HTTP API takes and gives, for the server and its clients alike.
package wire

import (
	"encoding/json"
	"reflect"

	"github.com/danielgtaylor/huma/v2"
)

// Problem is an RFC 9457 error.
type Problem struct {
	Title  string `json:"title"`
	Status int    `json:"status"`
	Detail string `json:"detail" doc:"The whole message: field, cause and cure."`
	Field  string `json:"field,omitempty" doc:"The member, parameter or header at fault."`
	Cure   string `json:"cure,omitempty" doc:"What to do about it."`
	// RetryAfter is in seconds.
	RetryAfter int `json:"retry_after,omitempty" doc:"As the Retry-After header."`
}

func (p *Problem) Error() string { return p.Detail }

// List is one page of a list, newest first.
type List[T any] struct {
	Items      []T    `json:"items" nullable:"false"`
	NextCursor string `json:"next_cursor,omitempty" doc:"Absent on the last page."`
}

// Page asks for one page of a list.
type Page struct {
	Limit  int    `query:"limit" minimum:"1" maximum:"1000" doc:"Default 100."`
	Cursor string `query:"cursor" doc:"The next_cursor of the page before."`
}

// Opt is a member that may be absent, which changes nothing, or null, which restores the default.
type Opt[T any] struct {
	Given bool
	// Value is nil for null.
	Value *T
}

// Set gives a member a value.
func Set[T any](v T) Opt[T] { return Opt[T]{true, &v} }

// Null restores a member's default.
func Null[T any]() Opt[T] { return Opt[T]{Given: true} }

// Apply makes the change to dst, whose default is fallback.
func (o Opt[T]) Apply(dst *T, fallback T) {
	if o.Value != nil {
		*dst = *o.Value
	} else if o.Given {
		*dst = fallback
	}
}

// MarshalJSON writes the value or null. The omitzero option leaves out an absent member.
func (o Opt[T]) MarshalJSON() ([]byte, error) { return json.Marshal(o.Value) }

// UnmarshalJSON undoes MarshalJSON.
func (o *Opt[T]) UnmarshalJSON(data []byte) error {
	o.Given = true
	return json.Unmarshal(data, &o.Value)
}

// Schema describes the member in the OpenAPI document.
func (Opt[T]) Schema(r huma.Registry) *huma.Schema {
	s := r.Schema(reflect.TypeFor[T](), true, "")
	if s.Ref != "" {
		return &huma.Schema{OneOf: []*huma.Schema{s, {Type: "null"}}}
	}
	s.Nullable = true
	return s
}
