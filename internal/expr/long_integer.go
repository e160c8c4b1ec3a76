package expr

import (
	"errors"
	"reflect"

	"cel.dev/cel-go/common/types"
	"cel.dev/cel-go/common/types/ref"
)

// longInteger is an integer that does not fit in 64 bits. A transform can pass it on, test it for
// equality and convert it. Any arithmetic on it fails, so that no digit is lost unnoticed.
type longInteger string

var longIntegerType = types.NewOpaqueType("long_integer")

func (n longInteger) ConvertToNative(reflect.Type) (any, error) {
	return nil, errors.New("the integer does not fit in 64 bits")
}

func (n longInteger) ConvertToType(to ref.Type) ref.Val {
	if to == types.TypeType {
		return longIntegerType
	}
	return types.String(n).ConvertToType(to)
}

func (n longInteger) Equal(other ref.Val) ref.Val {
	same, ok := other.(longInteger)
	return types.Bool(ok && same == n)
}

func (n longInteger) Type() ref.Type { return longIntegerType }

func (n longInteger) Value() any { return string(n) }
