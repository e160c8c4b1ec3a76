package envelope

import (
	"cmp"
	"iter"
	"slices"
	"strings"
)

const headerPrefix = "ce-"

// BinaryHeaders yields the HTTP headers of the event in binary mode, whose body is [Event.Data]:
// a percent-encoded ce-* header for each attribute, and Content-Type if the event has one. Names
// and values hold only printable ASCII.
func (e *Event) BinaryHeaders() iter.Seq2[string, string] {
	return func(yield func(string, string) bool) {
		for name, value := range e.Attributes() {
			if name != "datacontenttype" && !yield(headerPrefix+name, encodeHeader(value)) {
				return
			}
		}
		if contentType := e.ContentType(); contentType != "" {
			yield("Content-Type", contentType)
		}
	}
}

func needsEncoding(c byte) bool { return c <= ' ' || c > '~' || c == '"' || c == '%' }

func encodeHeader(value string) string {
	i := 0
	for i < len(value) && !needsEncoding(value[i]) {
		i++
	}
	if i == len(value) {
		return value
	}
	out := append(make([]byte, 0, 2*len(value)), value[:i]...)
	for _, c := range []byte(value[i:]) {
		if needsEncoding(c) {
			out = append(out, '%', upperHex[c>>4], upperHex[c&15])
		} else {
			out = append(out, c)
		}
	}
	return string(out)
}

// decodeHeader undoes quoting and then one round of percent-encoding. A % that starts no escape
// stands for itself, because the Go and Java SDKs send values unencoded.
func decodeHeader(value string) string {
	value = unquoteHeader(strings.Trim(value, " \t"))
	if !strings.Contains(value, "%") {
		return value
	}
	out := make([]byte, 0, len(value))
	for i := 0; i < len(value); i++ {
		c := value[i]
		if c == '%' && i+2 < len(value) {
			high, highOK := hexDigit(value[i+1])
			low, lowOK := hexDigit(value[i+2])
			if highOK && lowOK {
				c = high<<4 | low
				i += 2
			}
		}
		out = append(out, c)
	}
	return string(out)
}

// unquoteHeader returns the content of an RFC 9110 quoted-string, and anything else unchanged.
func unquoteHeader(value string) string {
	if !strings.HasPrefix(value, `"`) {
		return value
	}
	out := make([]byte, 0, len(value))
	for i := 1; i < len(value); i++ {
		switch {
		case value[i] == '"' && i == len(value)-1:
			return string(out)
		case value[i] == '"':
			return value
		case value[i] == '\\' && i+1 < len(value):
			i++
		}
		out = append(out, value[i])
	}
	return value
}

// headerValue finds a header whatever its letter case, which NATS does not fold.
func headerValue(h map[string][]string, name string) string {
	if values := h[name]; len(values) > 0 {
		return strings.TrimSpace(values[0])
	}
	for key, values := range h {
		if len(values) > 0 && strings.EqualFold(key, name) {
			return strings.TrimSpace(values[0])
		}
	}
	return ""
}

// headerAttributes decodes the ce-* headers. They are sorted, core attributes first, so that the
// same message always serialises to the same bytes.
func headerAttributes(h map[string][]string) []Attribute {
	var attrs []Attribute
	for key, values := range h {
		if len(key) < len(headerPrefix) || !strings.EqualFold(key[:len(headerPrefix)], headerPrefix) {
			continue
		}
		for _, value := range values {
			attrs = append(attrs, Attribute{Name: strings.ToLower(key[len(headerPrefix):]), Value: decodeHeader(value)})
		}
	}
	rank := func(a Attribute) uint { return uint(slices.Index(coreNames, a.Name)) } // -1 wraps to last
	slices.SortFunc(attrs, func(a, b Attribute) int {
		return cmp.Or(cmp.Compare(rank(a), rank(b)), cmp.Compare(a.Name, b.Name))
	})
	return attrs
}
