package expr

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"

	"cel.dev/cel-go/cel"
	"cel.dev/cel-go/common/types"
	"cel.dev/cel-go/common/types/ref"
	"cel.dev/cel-go/common/types/traits"
	"cel.dev/cel-go/interpreter"
)

const (
	maxTransformLength = 4096
	// maxTransformCost allows a small object to be built for each of about a thousand items.
	maxTransformCost = 50_000
)

// MaxOutput is the most bytes that a transform may make of an event of a given size.
func MaxOutput(eventSize int) int { return 256<<10 + 2*eventSize }

var transformEnv = sync.OnceValues(func() (*cel.Env, error) {
	return newEnv(maxTransformLength, slices.Concat(tolls(inKeyOrder), textFunctions(), presetFunctions())...)
})

// inKeyOrder has a loop go through a map's keys in order, so that each run gives the same bytes.
func inKeyOrder(v ref.Val) ref.Val {
	if m, ok := v.(traits.Mapper); ok {
		return types.NewRefValList(types.DefaultTypeAdapter, sortedKeys(m))
	}
	return v
}

func sortedKeys(m traits.Mapper) []ref.Val {
	var keys []ref.Val
	for all := m.Iterator(); all.HasNext() == types.True; {
		keys = append(keys, all.Next())
	}
	slices.SortFunc(keys, func(a, b ref.Val) int {
		first, isText := a.(types.String)
		if second, alsoText := b.(types.String); isText && alsoText {
			return cmp.Compare(first, second)
		}
		return cmp.Or(cmp.Compare(a.Type().TypeName(), b.Type().TypeName()), cmp.Compare(fmt.Sprint(a.Value()), fmt.Sprint(b.Value())))
	})
	return keys
}

// Transform is a compiled expression that makes a request's body of an event.
type Transform struct{ program cel.Program }

// CompileTransform checks and compiles an endpoint's transform, which may be the name of a preset.
func CompileTransform(source string) (*Transform, error) {
	env, err := transformEnv()
	if err != nil {
		return nil, err
	}
	tree, err := check(env, expandPreset(source))
	if err != nil {
		return nil, err
	}
	program, err := newProgram(env, tree, maxTransformCost)
	return &Transform{program}, err
}

// Output is what a transform makes of an event.
type Output struct {
	Body []byte
	// IsText is set if the value was a string or bytes, which Body holds as they are. Otherwise Body is JSON.
	IsText bool
	// Skip is set if the value was null.
	Skip bool
}

// ContentType is the media type of the body, unless the endpoint names one.
func (o Output) ContentType(named string) string {
	if o.IsText {
		return cmp.Or(named, "text/plain; charset=utf-8")
	}
	return cmp.Or(named, "application/json")
}

// Apply runs the transform on an event whose stored form has size bytes. The same event always
// gives the same output.
func (t *Transform) Apply(event Event, size int) (Output, error) {
	value, _, err := t.program.Eval(activation{newInput(event, true)})
	if _, stopped := errors.AsType[interpreter.EvalCancelledError](err); stopped {
		return Output{}, errors.New("it is over the limit on a transform's work; make it do less")
	}
	if err != nil {
		return Output{}, explain(err)
	}
	w := jsonWriter{limit: MaxOutput(size)}
	var out Output
	switch value := present(value).(type) {
	case types.Null:
		return Output{Skip: true}, nil
	case types.String:
		out.IsText = true
		w.raw(string(value))
	case types.Bytes:
		out.IsText = true
		w.raw(string(value))
	default:
		w.value(value, 0)
	}
	out.Body = w.buf
	if w.err != nil {
		return Output{}, w.err
	}
	return out, nil
}

// explain shortens an error of CEL's, which may quote the event, and adds the usual cure.
func explain(err error) error {
	hint := ""
	switch text := err.Error(); {
	case strings.HasPrefix(text, "no such key"):
		hint = "; for a field that may be absent, write data.?NAME.orValue(DEFAULT)"
	case strings.HasPrefix(text, "no such overload"):
		hint = "; a value has the wrong type, so convert it with string(), int() or double()"
	}
	return fmt.Errorf("%.200s%s", strings.ToValidUTF8(err.Error(), "?"), hint)
}
