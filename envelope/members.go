package envelope

import (
	"slices"
	"strconv"
)

// members is an event's JSON object taken apart, before its meaning is checked.
type members struct {
	attrs []Attribute
	// data and base64 are the JSON values of those members, or nil. paddedData is data with the
	// whitespace on both sides of it.
	data, paddedData, base64 []byte
}

// attributeSpan locates an attribute in the text gathered by readMembers.
type attributeSpan struct {
	nameEnd, valueEnd int
	kind              kind
}

// readMembers reads the object at the scanner's position. The attributes are copied into one
// string, so that there is one allocation for all and none of them keeps a large event alive.
func readMembers(s *scanner, maxDepth int) (m members, err *Error) {
	if !s.take('{') {
		s.fail("an event, which is an object that starts with {,")
		return m, s.fault("", 0)
	}
	text, spans := make([]byte, 0, 512), make([]attributeSpan, 0, 16)
	for first := true; !s.take('}'); first = false {
		if !first && !s.take(',') {
			s.fail("a comma or }")
			return m, s.fault("", 0)
		}
		quoted := s.name()
		if quoted == nil {
			return m, s.fault("", 0)
		}
		name, ok := unquote(quoted)
		if !ok {
			return m, halfSurrogate(fieldName(string(quoted)))
		}
		afterColon := s.pos
		s.peek()
		start := s.pos
		if !s.value(maxDepth) {
			return m, s.fault(fieldName(string(name)), maxDepth)
		}
		value := s.buf[start:s.pos:s.pos]

		switch string(name) {
		case "data":
			if m.data != nil {
				return m, givenTwice("data")
			}
			s.peek()
			m.data, m.paddedData = value, slices.Clip(s.buf[afterColon:s.pos])
		case "data_base64":
			if m.base64 != nil {
				return m, givenTwice("data_base64")
			}
			m.base64 = value
		default:
			text = append(text, name...)
			span := attributeSpan{nameEnd: len(text)}
			text, span.kind, err = appendCanonical(text, name, value)
			if err != nil {
				return m, err
			}
			span.valueEnd = len(text)
			spans = append(spans, span)
			if err := checkAttributeSize(len(spans), len(text)); err != nil {
				return m, err
			}
		}
	}

	all, start := string(text), 0
	m.attrs = make([]Attribute, len(spans))
	for i, span := range spans {
		m.attrs[i] = Attribute{Name: all[start:span.nameEnd], Value: all[span.nameEnd:span.valueEnd], kind: span.kind}
		start = span.valueEnd
	}
	return m, nil
}

// appendCanonical appends the canonical string of an attribute's JSON value.
func appendCanonical(dst, name, value []byte) ([]byte, kind, *Error) {
	switch value[0] {
	case '"':
		dst, ok := appendUnquoted(dst, value)
		if !ok {
			return nil, 0, halfSurrogate(fieldName(string(name)))
		}
		return dst, kindString, nil
	case 'n':
		return dst, kindNull, nil
	case 't', 'f':
		return append(dst, value...), kindBoolean, nil
	case '{', '[':
		return nil, 0, refuse(fieldName(string(name)), "an attribute is a string, an integer or a boolean; objects and arrays belong in data")
	}
	n, err := strconv.ParseInt(string(value), 10, 32)
	if err != nil {
		return nil, 0, refuse(fieldName(string(name)), "a number in an attribute must be an integer that fits 32 bits; write it as the string %s", show(string(value)))
	}
	return strconv.AppendInt(dst, n, 10), kindInteger, nil
}

func halfSurrogate(field string) *Error {
	return refuse(field, `holds half of a surrogate pair (\uD800 to \uDFFF), which is not a character`)
}
