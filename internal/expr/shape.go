package expr

import (
	"errors"
	"fmt"
	"slices"

	"cel.dev/cel-go/common/ast"
	"cel.dev/cel-go/common/operators"
	"cel.dev/cel-go/common/overloads"
	"cel.dev/cel-go/common/types"
)

// maxPatternSize bounds the instructions that an expression's regular expressions compile to together.
const maxPatternSize = 1000

// checkShape refuses the expressions whose work cannot be priced as they run.
//
// A loop's variable is CEL's only way to name a value. If it may name what was built from another
// variable, each loop can double a value and its type, and a short expression takes all the memory or
// time there is, already in the type checker.
func checkShape(root ast.Expr) error {
	var (
		fault    error
		patterns int
	)
	ast.PostOrderVisit(root, ast.NewExprVisitor(func(e ast.Expr) {
		switch _, pattern := regexOperands(e); {
		case fault != nil:
		case e.Kind() == ast.StructKind:
			fault = errors.New("it makes a message, which no event holds; write a map such as {\"a\": 1}")
		case e.Kind() == ast.ComprehensionKind:
			if loop := e.AsComprehension(); !holdsPlain(loop.IterRange()) || !plain(loop.AccuInit()) {
				fault = errors.New("it loops over values that it has itself put together with +, [ ] or { }; loop over the event's data, and put them together inside that loop")
			}
		case pattern != nil:
			var size int
			size, fault = patternSize(pattern)
			patterns += size
			if patterns > maxPatternSize {
				fault = fmt.Errorf("its regular expressions compile to over %d steps; use fewer, or lower counts in { }", maxPatternSize)
			}
		}
	}))
	return fault
}

// regexOperands returns nil unless e is a call of matches, in either of its forms.
func regexOperands(e ast.Expr) (text, pattern ast.Expr) {
	if e.Kind() != ast.CallKind || e.AsCall().FunctionName() != overloads.Matches {
		return nil, nil
	}
	if both := operands(e.AsCall()); len(both) == 2 {
		return both[0], both[1]
	}
	return nil, nil
}

func operands(call ast.CallExpr) []ast.Expr {
	if call.IsMemberFunction() {
		return append([]ast.Expr{call.Target()}, call.Args()...)
	}
	return call.Args()
}

func patternSize(pattern ast.Expr) (int, error) {
	text, ok := pattern.AsLiteral().(types.String)
	if !ok {
		return 0, errors.New(`the pattern of matches is not a string in quotes; write it like subject.matches("^eu-")`)
	}
	size, err := types.RegexProgramSize(string(text))
	if err != nil {
		return 0, fmt.Errorf("%.200q", err.Error())
	}
	return size, nil
}

func anywhere(root ast.Expr, is func(ast.Expr) bool) (found bool) {
	ast.PostOrderVisit(root, ast.NewExprVisitor(func(e ast.Expr) { found = found || is(e) }))
	return found
}

// plain reports whether a value is a constant, or no larger than a variable that it comes from.
func plain(value ast.Expr) bool {
	return !anywhere(value, func(e ast.Expr) bool {
		builds := e.Kind() == ast.ListKind || e.Kind() == ast.MapKind || e.Kind() == ast.ComprehensionKind ||
			e.Kind() == ast.CallKind && e.AsCall().FunctionName() == operators.Add
		return builds && anywhere(e, func(e ast.Expr) bool { return e.Kind() == ast.IdentKind })
	})
}

// holdsPlain reports whether each item of a list is plain.
func holdsPlain(list ast.Expr) bool {
	all := func(items []ast.Expr, is func(ast.Expr) bool) bool {
		return !slices.ContainsFunc(items, func(e ast.Expr) bool { return !is(e) })
	}
	switch call := list.AsCall(); {
	case list.Kind() == ast.ListKind:
		return all(list.AsList().Elements(), plain)
	case list.Kind() == ast.ComprehensionKind: // filter and map add to their result in the step
		return holdsPlain(list.AsComprehension().LoopStep()) && holdsPlain(list.AsComprehension().Result())
	case call.FunctionName() == operators.Add:
		return all(call.Args(), holdsPlain)
	case call.FunctionName() == operators.Conditional:
		return all(call.Args()[1:], holdsPlain)
	}
	return plain(list)
}
