package expr

import (
	"bytes"
	"encoding/json"
	"iter"
	"maps"
	"strings"
	"sync"

	"cel.dev/cel-go/common/types"
	"cel.dev/cel-go/interpreter"
)

// Event is what an expression reads of an event.
type Event interface {
	Attribute(name string) string
	Attributes() iter.Seq2[string, string]
	Data() []byte
	DataIsJSON() bool
}

// Input offers one event to any number of filters, and decodes its data at most once.
type Input struct {
	event      Event
	data       func() any
	attributes func() map[string]string
}

// NewInput wraps an event.
func NewInput(event Event) *Input { return newInput(event, false) }

// newInput wraps an event. With keepDigits, an integer that is too large for CEL does not become a double.
func newInput(event Event, keepDigits bool) *Input {
	attributes := sync.OnceValue(func() map[string]string { return maps.Collect(event.Attributes()) })
	return &Input{event: event, attributes: attributes, data: sync.OnceValue(func() any {
		if !event.DataIsJSON() {
			return string(event.Data())
		}
		var v any
		d := json.NewDecoder(bytes.NewReader(event.Data()))
		d.UseNumber()
		if d.Decode(&v) != nil || v == nil {
			return types.NullValue
		}
		return exactNumbers(v, keepDigits)
	})}
}

// exactNumbers keeps whole numbers whole, so that large ids compare correctly.
func exactNumbers(v any, keepDigits bool) any {
	switch v := v.(type) {
	case json.Number:
		if n, err := v.Int64(); err == nil {
			return n
		}
		if keepDigits && !strings.ContainsAny(string(v), ".eE") {
			return longInteger(v)
		}
		f, _ := v.Float64() // out of range gives an infinity, which still compares
		return f
	case []any:
		for i := range v {
			v[i] = exactNumbers(v[i], keepDigits)
		}
	case map[string]any:
		for k := range v {
			v[k] = exactNumbers(v[k], keepDigits)
		}
	}
	return v
}

type activation struct{ *Input }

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

func (activation) Parent() interpreter.Activation { return nil }
