package expr

import (
	"bytes"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"strconv"
	"strings"

	"cel.dev/cel-go/common/types"
	"cel.dev/cel-go/common/types/ref"
	"cel.dev/cel-go/common/types/traits"
)

// errTooLong is wrapped by the error of a jsonWriter that has reached its limit.
var errTooLong = errors.New("its result is too long")

// jsonWriter writes CEL values as JSON, with each object's members in the order of their names. It
// stops at its limit, because a short list can refer to a large value many times. encoding/json
// would first have to convert the whole value.
type jsonWriter struct {
	limit  int
	indent bool

	buf []byte
	err error
}

// raw writes text as it is, or as much of it as fits.
func (w *jsonWriter) raw(text string) {
	if w.err != nil {
		return
	}
	if space := w.limit - len(w.buf); len(text) > space {
		text = text[:space]
		w.err = fmt.Errorf("%w: the limit is %d bytes", errTooLong, w.limit)
	}
	w.buf = append(w.buf, text...)
}

func (w *jsonWriter) fail(format, detail string) {
	if w.err == nil {
		w.err = fmt.Errorf(format, detail)
	}
}

// present replaces an optional with its value, or with null.
func present(v ref.Val) ref.Val {
	optional, ok := v.(*types.Optional)
	switch {
	case !ok:
		return v
	case optional.HasValue():
		return present(optional.GetValue())
	}
	return types.NullValue
}

func (w *jsonWriter) value(v ref.Val, depth int) {
	switch v := present(v).(type) {
	case types.Null:
		w.raw("null")
	case types.Bool:
		w.raw(strconv.FormatBool(bool(v)))
	case types.Int:
		w.raw(strconv.FormatInt(int64(v), 10))
	case types.Uint:
		w.raw(strconv.FormatUint(uint64(v), 10))
	case longInteger:
		w.raw(string(v))
	case types.Double:
		w.double(float64(v))
	case types.String:
		w.text(string(v))
	case types.Bytes:
		w.text(base64.StdEncoding.EncodeToString(v[:min(len(v), w.limit)]))
	case types.Timestamp, types.Duration:
		w.value(v.ConvertToType(types.StringType), depth)
	case traits.Mapper:
		w.object(v, depth)
	case traits.Lister:
		w.array(v, depth)
	default:
		w.fail("its result holds a %s, which JSON cannot", v.Type().TypeName())
	}
}

func (w *jsonWriter) double(f float64) {
	if math.IsInf(f, 0) || math.IsNaN(f) {
		w.fail("its result holds %s, which JSON cannot", fmt.Sprint(f))
		return
	}
	encoded, _ := json.Marshal(f) // every finite number can be
	w.raw(string(encoded))
}

func (w *jsonWriter) text(s string) {
	s = s[:min(len(s), w.limit)]
	if !strings.ContainsFunc(s, func(r rune) bool { return r < ' ' || r > '~' || r == '"' || r == '\\' }) {
		w.raw(`"`)
		w.raw(s)
		w.raw(`"`)
		return
	}
	var quoted bytes.Buffer
	encoder := json.NewEncoder(&quoted)
	encoder.SetEscapeHTML(false)
	_ = encoder.Encode(s) // every string can be
	w.raw(strings.TrimSuffix(quoted.String(), "\n"))
}

func (w *jsonWriter) object(m traits.Mapper, depth int) {
	if w.err != nil {
		return
	}
	w.raw("{")
	keys := sortedKeys(m)
	for i, key := range keys {
		name, ok := key.(types.String)
		if !ok {
			w.fail("its result has a map with a key of type %s; use strings as keys", key.Type().TypeName())
		}
		if w.err != nil {
			return
		}
		w.separate(i, depth+1)
		w.text(string(name))
		w.raw(":")
		if w.indent {
			w.raw(" ")
		}
		w.value(m.Get(key), depth+1)
	}
	w.end("}", len(keys), depth)
}

func (w *jsonWriter) array(list traits.Lister, depth int) {
	w.raw("[")
	n := 0
	for items := list.Iterator(); w.err == nil && items.HasNext() == types.True; n++ {
		w.separate(n, depth+1)
		w.value(items.Next(), depth+1)
	}
	w.end("]", n, depth)
}

// separate writes what comes before a container's ith item.
func (w *jsonWriter) separate(i, depth int) {
	if i > 0 {
		w.raw(",")
	}
	if w.indent {
		w.raw("\n" + strings.Repeat("  ", depth))
	}
}

func (w *jsonWriter) end(bracket string, items, depth int) {
	if items > 0 {
		w.separate(0, depth)
	}
	w.raw(bracket)
}
