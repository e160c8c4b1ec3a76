package expr

import (
	"fmt"
	"slices"
	"strconv"

	"cel.dev/cel-go/common/ast"
	"cel.dev/cel-go/common/operators"
	"cel.dev/cel-go/common/types"
	"cel.dev/cel-go/common/types/ref"
	"cel.dev/cel-go/common/types/traits"
)

// Operand is a part of an event that a filter reads.
type Operand struct {
	// Path is as a filter would write it, such as data.items[0].price.
	Path string
	// Value describes what the event has there, such as `the string "149.90"` or "missing".
	Value string
	// NumberAsText is set for a string that holds a number.
	NumberAsText bool
}

// FilterOperands returns what a filter reads of an event, in the order in which it is written. CEL's
// own errors, such as "no such overload", name neither the field nor its value.
func FilterOperands(source string, in *Input) []Operand {
	env, err := filterEnv()
	if err != nil {
		return nil
	}
	tree, issues := env.Parse(source)
	if issues.Err() != nil {
		return nil
	}
	var (
		operands []Operand
		visit    func(e ast.NavigableExpr)
	)
	visit = func(e ast.NavigableExpr) {
		path, value, ok := followPath(e, in)
		if !ok {
			for _, child := range e.Children() {
				visit(child)
			}
		} else if !slices.ContainsFunc(operands, func(o Operand) bool { return o.Path == path }) {
			operands = append(operands, newOperand(path, value))
		}
	}
	visit(ast.NavigateAST(tree.NativeRep()))
	return operands
}

// followPath evaluates an expression that is a variable with only fields and constant indexes behind
// it. It reports false for any other. value is nil if the event has nothing there.
func followPath(e ast.Expr, in *Input) (path string, value ref.Val, ok bool) {
	var (
		parent ast.Expr
		key    ref.Val
		step   string
	)
	switch call := e.AsCall(); {
	case e.Kind() == ast.IdentKind:
		name := e.AsIdent()
		if name != "data" && name != "attributes" && name != "type" && !slices.Contains(attributeVariables, name) {
			return "", nil, false // the variable of a loop
		}
		native, _ := activation{in}.ResolveName(name)
		return name, types.DefaultTypeAdapter.NativeToValue(native), true
	case e.Kind() == ast.SelectKind:
		parent, key, step = e.AsSelect().Operand(), types.String(e.AsSelect().FieldName()), "."+e.AsSelect().FieldName()
	case call.FunctionName() == operators.OptSelect:
		parent, key = call.Args()[0], call.Args()[1].AsLiteral()
		step = fmt.Sprint(".", key.Value())
	case (call.FunctionName() == operators.Index || call.FunctionName() == operators.OptIndex) && call.Args()[1].Kind() == ast.LiteralKind:
		parent, key = call.Args()[0], call.Args()[1].AsLiteral()
		step = fmt.Sprintf("[%#v]", key.Value())
	default:
		return "", nil, false
	}
	path, value, ok = followPath(parent, in)
	if container, isContainer := value.(traits.Indexer); isContainer {
		if member := container.Get(key); !types.IsError(member) {
			return path + step, member, ok
		}
	} else if value != nil {
		return path, value, ok // it has no members, which is the thing to tell
	}
	return path + step, nil, ok
}

func newOperand(path string, value ref.Val) Operand {
	const shown = 80
	o := Operand{Path: path}
	switch v := value.(type) {
	case nil:
		o.Value = "missing"
	case types.String:
		o.Value = fmt.Sprintf("the string %.*q", shown, string(v))
		if len([]rune(string(v[:min(len(v), 4*shown+1)]))) > shown {
			o.Value += "…"
		}
		_, err := strconv.ParseFloat(string(v), 64)
		o.NumberAsText = err == nil
	case types.Int, types.Double:
		o.Value = fmt.Sprint("the number ", v.Value())
	case types.Bool:
		o.Value = fmt.Sprint(v.Value())
	case traits.Lister:
		o.Value = fmt.Sprint("a list of ", v.Size().Value())
	case traits.Mapper:
		o.Value = "an object"
	default:
		o.Value = "null"
	}
	return o
}
