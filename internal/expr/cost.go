package expr

import (
	"cel.dev/cel-go/cel"
	"cel.dev/cel-go/common/ast"
	"cel.dev/cel-go/common/operators"
	"cel.dev/cel-go/common/overloads"
	"cel.dev/cel-go/common/types"
	"cel.dev/cel-go/common/types/ref"
	"cel.dev/cel-go/common/types/traits"
)

// CEL's own prices do not bound an expression. It charges after a call, by the outermost size of the
// operands, and charges 1 for any call on data, whose type it does not know in advance. So prices
// gives our own, and the operands of a call that can take long are first passed through a toll: a
// function that returns its argument, and is charged for the work to come.
const (
	// A variable, a field or a simple call costs 1. This is how much of other kinds of work does.
	bytesPerCost        = 256
	builtBytesPerCost   = 32
	itemsPerCost        = 8
	patternStepsPerCost = 64
	// zoneCost is that of looking up a time zone, which reads a file.
	zoneCost = 100

	// No expression can call these by name.
	tollCompare = "@compare"
	tollSearch  = "@search"
	tollLoop    = "@loop"
	tollMatch   = "@match" // also takes the pattern's size
)

// tolls declares the tolls. loopOver is given what a loop is about to go through, and may replace it.
func tolls(loopOver func(ref.Val) ref.Val) []cel.EnvOption {
	value := cel.TypeParamType("T")
	declare := func(name string, pass func(ref.Val) ref.Val, args ...*cel.Type) cel.EnvOption {
		return cel.Function(name, cel.Overload(name, args, value, cel.FunctionBinding(func(args ...ref.Val) ref.Val { return pass(args[0]) })))
	}
	same := func(v ref.Val) ref.Val { return v }
	return []cel.EnvOption{
		declare(tollCompare, same, value), declare(tollSearch, same, value),
		declare(tollLoop, loopOver, value), declare(tollMatch, same, value, cel.IntType),
	}
}

// addTolls rewrites a parsed expression that has passed checkShape. It also lets null be one
// branch of a conditional, which CEL's type checker would refuse.
func addTolls(tree *ast.AST) {
	factory, id := ast.NewExprFactory(), ast.MaxID(tree)
	newID := func() int64 { id++; return id }
	wrap := func(e ast.Expr, toll string, more ...ast.Expr) {
		inner := factory.NewUnspecifiedExpr(newID())
		inner.SetKindCase(e)
		if place, ok := tree.SourceInfo().GetOffsetRange(e.ID()); ok { // for the column in an error
			tree.SourceInfo().SetOffsetRange(inner.ID(), place)
		}
		e.SetKindCase(factory.NewCall(e.ID(), toll, append([]ast.Expr{inner}, more...)...))
	}
	ast.PostOrderVisit(tree.Expr(), ast.NewExprVisitor(func(e ast.Expr) {
		text, pattern := regexOperands(e)
		switch name, args := e.AsCall().FunctionName(), e.AsCall().Args(); {
		case e.Kind() == ast.ComprehensionKind:
			wrap(e.AsComprehension().IterRange(), tollLoop)
			// A constant loop condition costs nothing, so without this an iteration could be free.
			if goOn := e.AsComprehension().LoopCondition(); goOn.Kind() == ast.LiteralKind {
				wrap(goOn, tollLoop)
			}
		case name == operators.Conditional:
			for _, branch := range args[1:] {
				if branch.Kind() == ast.LiteralKind && branch.AsLiteral().Type() == types.NullType {
					wrap(branch, overloads.TypeConvertDyn)
				}
			}
		case name == operators.In:
			wrap(args[1], tollSearch)
		case name == operators.Equals, name == operators.NotEquals:
			if args[0].Kind() != ast.LiteralKind && args[1].Kind() != ast.LiteralKind {
				wrap(args[1], tollCompare)
			}
		case pattern != nil:
			size, _ := patternSize(pattern) // checkShape has reported any fault
			wrap(text, tollMatch, factory.NewLiteral(newID(), types.Int(size)))
		}
	}))
}

// prices gives the cost of each call.
type prices struct{ limit int }

func (p prices) CallCost(function, _ string, args []ref.Val, result ref.Val) *uint64 {
	cost := 1
	switch function {
	case tollCompare:
		cost = weight(args[0], p.limit*bytesPerCost) / bytesPerCost
	case tollSearch:
		cost = 0
		if args[0].Type() == types.ListType {
			cost = weight(args[0], p.limit*bytesPerCost) / bytesPerCost
		}
	case tollLoop: // a map's keys are all listed before the first turn
		if m, ok := args[0].(traits.Mapper); ok {
			cost = int(m.Size().(types.Int)) / itemsPerCost
			if result.Type() == types.ListType { // and these were sorted
				cost *= itemsPerCost
			}
		}
	case functionJSON, functionJoin, functionURLEncode, functionHTML:
		cost += textSize(result) / builtBytesPerCost
		if list, ok := args[0].(traits.Lister); ok { // empty strings add nothing to the result
			cost += int(list.Size().(types.Int)) / itemsPerCost
		}
		if types.IsError(result) { // it may have stopped at the limit on text
			cost += p.limit
		}
	case presetSlack, presetDiscord, presetTeams:
		cost = p.limit / maxPresetCalls
	case tollMatch:
		size, _ := args[1].(types.Int)
		cost = min(textSize(args[0]), p.limit*patternStepsPerCost) * int(size) / patternStepsPerCost
	case operators.Equals, operators.NotEquals, overloads.StartsWith, overloads.EndsWith, overloads.Matches:
		cost += min(textSize(args[0]), textSize(args[len(args)-1])) / bytesPerCost
	default:
		for _, arg := range args {
			cost += textSize(arg) / bytesPerCost
		}
		if len(args) == 2 && args[0].Type() == types.TimestampType && args[1].Type() == types.StringType {
			cost += zoneCost
		}
	}
	return new(uint64(cost))
}

func textSize(v ref.Val) int {
	switch v := v.(type) {
	case types.String:
		return len(v)
	case types.Bytes:
		return len(v)
	}
	return 0
}

// weight is the work of going through all of v, in bytes of text. It stops soon after limit.
func weight(v ref.Val, limit int) int {
	total := bytesPerCost/itemsPerCost + textSize(v)
	switch v := v.(type) {
	case *types.Optional:
		if v.HasValue() {
			total += weight(v.GetValue(), limit)
		}
	case traits.Iterable:
		m, isMap := v.(traits.Mapper)
		for items := v.Iterator(); total <= limit+bytesPerCost && items.HasNext() == types.True; {
			item := items.Next()
			total += weight(item, limit-total)
			if isMap {
				total += weight(m.Get(item), limit-total)
			}
		}
	}
	return total
}
