package registry

import (
	"fmt"
	"strings"
	"sync"

	"cel.dev/cel-go/cel"
	"cel.dev/cel-go/common/ast"
	"cel.dev/cel-go/common/types"
	"cel.dev/cel-go/interpreter"
)

const (
	maxFilterLength = 2048
	// maxFilterDepth bounds the type checker's work, and that of reading lists joined with +.
	maxFilterDepth = 32
	// typeVariable stands in for the attribute "type", which is a reserved name in CEL.
	typeVariable = "event_type"
)

// attributeVariables are the attributes that a filter can name as they are.
var attributeVariables = []string{"id", "source", "specversion", "subject", "time", "datacontenttype",
	"dataschema", "apiversion", "partitionkey", "sequence", "traceparent"}

var filterEnv = sync.OnceValues(func() (*cel.Env, error) {
	opts := []cel.EnvOption{
		cel.Variable("data", cel.DynType), cel.Variable("attributes", cel.MapType(cel.StringType, cel.StringType)),
		cel.CrossTypeNumericComparisons(true), cel.OptionalTypes(),
		cel.ParserExpressionSizeLimit(maxFilterLength), cel.ParserRecursionLimit(maxFilterDepth),
	}
	for _, name := range append([]string{typeVariable}, attributeVariables...) {
		opts = append(opts, cel.Variable(name, cel.StringType))
	}
	return cel.NewEnv(append(opts, tolls()...)...)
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
		if err := checkShape(tree.NativeRep().Expr()); err != nil {
			return nil, err
		}
		addTolls(tree.NativeRep())
		ast.PostOrderVisit(tree.NativeRep().Expr(), ast.NewExprVisitor(func(e ast.Expr) {
			if e.Kind() == ast.IdentKind && e.AsIdent() == "type" {
				e.SetKindCase(ast.NewExprFactory().NewIdent(e.ID(), typeVariable))
			}
		}))
		tree, issues = env.Check(tree)
	}
	if issues.Err() != nil {
		first := issues.Errors()[0]
		hint := ""
		if strings.Contains(first.Message, "undeclared reference") {
			hint = `; use data.NAME for the payload, type, source, subject or id, or attributes["NAME"] for an extension`
		}
		if strings.Contains(first.Message, "recursion") {
			return nil, fmt.Errorf("it is nested over %d levels deep; simplify it", maxFilterDepth)
		}
		return nil, fmt.Errorf("%s, at column %d%s", strings.TrimSuffix(first.Message, " (in container '')"), first.Location.Column()+1, hint)
	}
	if out := tree.OutputType(); !out.IsExactType(cel.BoolType) && !out.IsExactType(cel.DynType) {
		return nil, fmt.Errorf("it gives a %s, not true or false; write a comparison such as data.amount > 100", out)
	}
	program, err := env.Program(tree, cel.CostTracking(prices{}), cel.CostLimit(maxFilterCost), cel.EvalOptions(cel.OptOptimize))
	return &Filter{program}, err
}

func (activation) Parent() interpreter.Activation { return nil }

// Match reports whether the filter gives true. If it cannot be evaluated, because a field is
// missing or it costs too much, the error says why and the event does not match.
func (f *Filter) Match(in *FilterInput) (bool, error) {
	out, _, err := f.program.Eval(activation{in})
	return err == nil && out == types.True, err
}
