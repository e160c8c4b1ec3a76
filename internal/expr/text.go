package expr

import (
	"html"
	"net/url"
	"strings"

	"cel.dev/cel-go/cel"
	"cel.dev/cel-go/common/overloads"
	"cel.dev/cel-go/common/types"
	"cel.dev/cel-go/common/types/ref"
	"cel.dev/cel-go/common/types/traits"
)

// The functions with which a transform builds text. CEL's own extensions for that are left out,
// because they cannot be stopped while they build.
const (
	functionJSON      = "json"
	functionJoin      = "join"
	functionURLEncode = "urlencode"
	functionHTML      = "html"

	// maxText is the most that one call builds: as much as a transform can pay for.
	maxText = maxTransformCost * builtBytesPerCost
)

func textFunctions() []cel.EnvOption {
	unary := func(name string, build func(ref.Val) ref.Val) cel.EnvOption {
		return cel.Function(name, cel.Overload(name, []*cel.Type{cel.DynType}, cel.StringType, cel.UnaryBinding(build)))
	}
	listAndText := []*cel.Type{cel.ListType(cel.DynType), cel.StringType}
	return []cel.EnvOption{
		unary(functionJSON, toJSON),
		unary(functionURLEncode, escaper(func(s string) string { return strings.ReplaceAll(url.QueryEscape(s), "+", "%20") })),
		unary(functionHTML, escaper(html.EscapeString)),
		cel.Function(functionJoin, cel.MemberOverload(functionJoin, listAndText, cel.StringType, cel.BinaryBinding(join))),
		cel.Function(overloads.TypeConvertString, cel.Overload("long_integer_to_string", []*cel.Type{longIntegerType}, cel.StringType,
			cel.UnaryBinding(func(v ref.Val) ref.Val { return v.ConvertToType(types.StringType) }))),
	}
}

// plain writes a string as it is, and any other value as JSON.
func (w *jsonWriter) plain(v ref.Val) {
	if text, ok := present(v).(types.String); ok {
		w.raw(string(text))
	} else {
		w.value(v, 0)
	}
}

func (w *jsonWriter) result() ref.Val {
	if w.err != nil {
		return types.WrapErr(w.err)
	}
	return types.String(w.buf)
}

func toJSON(v ref.Val) ref.Val {
	w := jsonWriter{limit: maxText}
	w.value(v, 0)
	return w.result()
}

func escaper(escape func(string) string) func(ref.Val) ref.Val {
	return func(v ref.Val) ref.Val {
		w := jsonWriter{limit: maxText}
		w.plain(v)
		if w.err != nil {
			return w.result()
		}
		return types.String(escape(string(w.buf)))
	}
}

func join(list, separator ref.Val) ref.Val {
	w := jsonWriter{limit: maxText}
	items := list.(traits.Lister).Iterator()
	for n := 0; w.err == nil && items.HasNext() == types.True; n++ {
		if n > 0 {
			w.plain(separator)
		}
		w.plain(items.Next())
	}
	return w.result()
}
