package expr

import (
	"fmt"
	"sync"

	"cel.dev/cel-go/cel"
	"cel.dev/cel-go/common/types"
	"cel.dev/cel-go/common/types/ref"
)

const (
	maxFilterLength = 2048
	// maxFilterCost bounds one evaluation, so that a filter cannot hold up the routing of other
	// endpoints' events.
	maxFilterCost = 10_000
)

var filterEnv = sync.OnceValues(func() (*cel.Env, error) {
	return newEnv(maxFilterLength, tolls(func(v ref.Val) ref.Val { return v })...)
})

// Filter is a compiled expression that chooses events.
type Filter struct{ program cel.Program }

// CompileFilter checks and compiles an endpoint's filter.
func CompileFilter(source string) (*Filter, error) {
	env, err := filterEnv()
	if err != nil {
		return nil, err
	}
	tree, err := check(env, source)
	if err != nil {
		return nil, err
	}
	if out := tree.OutputType(); !out.IsExactType(cel.BoolType) && !out.IsExactType(cel.DynType) {
		return nil, fmt.Errorf("it gives a %s, not true or false; write a comparison such as data.amount > 100", out)
	}
	program, err := newProgram(env, tree, maxFilterCost)
	return &Filter{program}, err
}

// Match reports whether the filter gives true. If it cannot be evaluated, because a field is
// missing or it costs too much, the error says why and the event does not match.
func (f *Filter) Match(in *Input) (bool, error) {
	out, _, err := f.program.Eval(activation{in})
	return err == nil && out == types.True, err
}
