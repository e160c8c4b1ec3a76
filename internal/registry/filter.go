package registry

import (
	"bytes"
	"encoding/json"
	"fmt"
	"iter"
	"maps"
	"strings"
	"sync"

	"cel.dev/cel-go/cel"
	"cel.dev/cel-go/common/ast"
	"cel.dev/cel-go/common/types"
	"cel.dev/cel-go/interpreter"
)

const (
	maxFilterLength = 2048
	// maxFilterCost bounds one evaluation to about a millisecond, so that a filter cannot slow
	// the routing of other endpoints' events.
	maxFilterCost = 10_000
	// typeVariable stands in for the attribute "type", which is a reserved name in CEL.
	typeVariable = "event_type"
)

var filterEnv = sync.OnceValues(func() (*cel.Env, error) {
	opts := []cel.EnvOption{
		cel.Variable("data", cel.DynType), cel.Variable("attributes", cel.MapType(cel.StringType, cel.StringType)),
		cel.CrossTypeNumericComparisons(true), cel.OptionalTypes(), cel.ParserExpressionSizeLimit(maxFilterLength),
		cel.ASTValidators(cel.ValidateRegexLiterals()),
	}
	for _, name := range []string{typeVariable, "id", "source", "specversion", "subject", "time", "datacontenttype",
		"dataschema", "apiversion", "partitionkey", "sequence", "traceparent"} {
		opts = append(opts, cel.Variable(name, cel.StringType))
	}
	return cel.NewEnv(opts...)
})

// Filter is a compiled CEL expression.
type Filter struct{ program cel.Program }

// CompileFilter checks and compiles an endpoint's filter.
func CompileFilter(source string) (*Filter, error) {
	env, err := filterEnv()
	if err != nil {
		return nil, err
	}
	tree, issues := env.Parse(source)
	if issues.Err() == nil {
		ast.PostOrderVisit(tree.NativeRep().Expr(), ast.NewExprVisitor(func(e ast.Expr) {
			if e.Kind() == ast.IdentKind && e.AsIdent() == "type" {
				e.SetKindCase(ast.NewExprFactory().NewIdent(e.ID(), typeVariable))
			}
		}))
		tree, issues = env.Check(tree)
	}
	if issues.Err() != nil {
		first := issues.Errors()[0]
		cure := ""
		if strings.Contains(first.Message, "undeclared reference") {
			cure = `; use data.NAME for the payload, type, source, subject or id, or attributes["NAME"] for an extension`
		}
		return nil, fmt.Errorf("%s, at column %d%s", strings.TrimSuffix(first.Message, " (in container '')"), first.Location.Column()+1, cure)
	}
	if out := tree.OutputType(); !out.IsExactType(cel.BoolType) && !out.IsExactType(cel.DynType) {
		return nil, fmt.Errorf("it gives a %s, not true or false; write a comparison such as data.amount > 100", out)
	}
	program, err := env.Program(tree, cel.CostLimit(maxFilterCost), cel.EvalOptions(cel.OptOptimize))
	return &Filter{program}, err
}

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
	event FilterEvent
	data  func() any
}

// NewFilterInput wraps an event.
func NewFilterInput(event FilterEvent) *FilterInput {
	return &FilterInput{event: event, data: sync.OnceValue(func() any {
		if !event.DataIsJSON() {
			return string(event.Data())
		}
		var v any
		d := json.NewDecoder(bytes.NewReader(event.Data()))
		if d.UseNumber(); d.Decode(&v) != nil || v == nil {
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

func (activation) Parent() interpreter.Activation { return nil }

func (a activation) ResolveName(name string) (any, bool) {
	switch name {
	case "data":
		return a.data(), true
	case "attributes":
		return maps.Collect(a.event.Attributes()), true
	case typeVariable:
		name = "type"
	}
	return a.event.Attribute(name), true
}

// Match reports whether the filter gives true. If it cannot be evaluated, because a field is
// missing or it costs too much, the error says why and the event does not match.
func (f *Filter) Match(in *FilterInput) (bool, error) {
	out, _, err := f.program.Eval(activation{in})
	return err == nil && out == types.True, err
}
