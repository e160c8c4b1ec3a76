package registry

import (
	"bytes"
	"encoding/json"
	"iter"
	"maps"
	"sync"

	"cel.dev/cel-go/common/types"
)

// FilterEvent is what a filter reads of an event.
type FilterEvent interface {
	Attribute(name string) string
	Attributes() iter.Seq2[string, string]
	Data() []byte
	DataIsJSON() bool
}

// FilterInput offers one event to any number of filters, and decodes its data at most once. The
// decoded form is only looked at; it is never sent.
type FilterInput struct {
	event      FilterEvent
	data       func() any
	attributes func() map[string]string
}

// NewFilterInput wraps an event.
func NewFilterInput(event FilterEvent) *FilterInput {
	attributes := sync.OnceValue(func() map[string]string { return maps.Collect(event.Attributes()) })
	return &FilterInput{event: event, attributes: attributes, data: sync.OnceValue(func() any {
		if !event.DataIsJSON() {
			return string(event.Data())
		}
		var v any
		d := json.NewDecoder(bytes.NewReader(event.Data()))
		d.UseNumber()
		if d.Decode(&v) != nil || v == nil {
			return types.NullValue
		}
		return exactNumbers(v)
	})}
}

// exactNumbers keeps whole numbers whole, so that large ids compare correctly.
func exactNumbers(v any) any {
	switch v := v.(type) {
	case json.Number:
		if n, err := v.Int64(); err == nil {
			return n
		}
		f, _ := v.Float64() // out of range gives an infinity, which still compares
		return f
	case []any:
		for i := range v {
			v[i] = exactNumbers(v[i])
		}
	case map[string]any:
		for k := range v {
			v[k] = exactNumbers(v[k])
		}
	}
	return v
}

type activation struct{ *FilterInput }

func (a activation) ResolveName(name string) (any, bool) {
	switch name {
	case "data":
		return a.data(), true
	case "attributes":
		return a.attributes(), true
	case typeVariable:
		name = "type"
	}
	return a.event.Attribute(name), true
}
