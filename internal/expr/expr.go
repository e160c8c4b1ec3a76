// Package expr compiles and runs the CEL expressions of endpoints: filters, which choose events,
// and transforms, which reshape them. Tenants write them, so the work of each run is bounded.
package expr

import (
	"fmt"
	"strings"

	"cel.dev/cel-go/cel"
	"cel.dev/cel-go/common/ast"
)

const (
	// maxDepth bounds the type checker's work, and that of reading lists joined with +.
	maxDepth = 32
	// typeVariable stands in for the attribute "type", which is a reserved name in CEL.
	typeVariable = "event_type"
)

// attributeVariables are the attributes that an expression can name as they are.
var attributeVariables = []string{"id", "source", "specversion", "subject", "time", "datacontenttype",
	"dataschema", "apiversion", "partitionkey", "sequence", "traceparent"}

// newEnv declares the event's variables, for expressions of at most maxLength characters.
func newEnv(maxLength int, more ...cel.EnvOption) (*cel.Env, error) {
	opts := []cel.EnvOption{
		cel.Variable("data", cel.DynType), cel.Variable("attributes", cel.MapType(cel.StringType, cel.StringType)),
		cel.CrossTypeNumericComparisons(true), cel.OptionalTypes(),
		cel.ParserExpressionSizeLimit(maxLength), cel.ParserRecursionLimit(maxDepth),
	}
	for _, name := range append([]string{typeVariable}, attributeVariables...) {
		opts = append(opts, cel.Variable(name, cel.StringType))
	}
	return cel.NewEnv(append(opts, more...)...)
}

// check parses an expression, prepares it for being priced, and checks its types.
func check(env *cel.Env, source string) (*cel.Ast, error) {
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
	if issues.Err() == nil {
		return tree, nil
	}
	first := issues.Errors()[0]
	if strings.Contains(first.Message, "recursion") {
		return nil, fmt.Errorf("it is nested over %d levels deep; simplify it", maxDepth)
	}
	hint := ""
	if strings.Contains(first.Message, "undeclared reference") {
		hint = `; use data.NAME for the payload, type, source, subject or id, or attributes["NAME"] for an extension`
	}
	return nil, fmt.Errorf("%s, at column %d%s", strings.TrimSuffix(first.Message, " (in container '')"), first.Location.Column()+1, hint)
}

// newProgram makes a program that stops once it has cost limit.
func newProgram(env *cel.Env, tree *cel.Ast, limit int) (cel.Program, error) {
	return env.Program(tree, cel.CostTracking(prices{limit}), cel.CostLimit(uint64(limit)), cel.EvalOptions(cel.OptOptimize))
}
