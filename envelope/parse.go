package envelope

import (
	"encoding/base64"
	"slices"
	"strconv"
)

// Parse validates an event in the JSON format. The event keeps structured, which the caller must
// not change afterwards. A byte order mark is dropped, and UTF-16 is converted to UTF-8.
func (l Limits) Parse(structured []byte) (*Event, error) {
	return result(l.withDefaults().parse(structured, false))
}

// Restore reads back the [Event.Bytes] and [Event.Padded] of an event that was accepted earlier,
// whatever its size and depth. The event keeps raw.
func Restore(raw []byte, padded bool) (*Event, error) {
	return result(unlimited.parse(raw, padded))
}

// ParseExtensions reads a JSON object of attributes for [Limits.Build], which writes integers and
// booleans as such. Null members are left out; empty input, or null, gives no attributes.
func ParseExtensions(object []byte) ([]Attribute, error) {
	const field = "extensions"
	object, err := toUTF8(field, object)
	if err != nil {
		return nil, err
	}
	s := scanner{buf: object}
	if s.end() || s.literal("null") && s.end() {
		return nil, nil
	}
	s.pos = 0
	if s.peek() != '{' {
		return nil, refuse(field, `must be a JSON object, such as {"apiversion":"2"}`)
	}
	m, err := readMembers(&s, DefaultMaxDepth)
	switch {
	case err != nil:
	case !s.end():
		err = s.fault("", 0)
	case m.data != nil || m.base64 != nil:
		err = checkName("data")
	default:
		err = checkEach(m.attrs)
	}
	if err != nil {
		return nil, within(field, err)
	}
	return slices.DeleteFunc(m.attrs, func(a Attribute) bool { return a.kind == kindNull }), nil
}

// within places an error inside the named container.
func within(container string, err *Error) *Error {
	if err.Field == "" {
		err.Field = container
	} else {
		err.Field = container + "." + err.Field
	}
	return err
}

func (l Limits) parse(doc []byte, padded bool) (*Event, *Error) {
	if err := l.checkSize("", len(doc)); err != nil {
		return nil, err
	}
	doc, err := toUTF8("", doc)
	if err != nil {
		return nil, err
	}
	s := scanner{buf: doc}
	if s.end() {
		return nil, refuse("", "the body is empty; send a CloudEvent such as %s", exampleEvent)
	}
	if s.peek() == '[' {
		return nil, refuse("", "expected one event but found a JSON array; over HTTP, send a batch as %s", BatchMediaType)
	}
	e, err := l.readEvent(&s, padded)
	if err != nil {
		return nil, err
	}
	if !s.end() {
		return nil, s.fault("", 0)
	}
	e.raw = slices.Clip(doc)
	return e, nil
}

// parseBatch validates a whole batch. Each event keeps its own part of doc.
func (l Limits) parseBatch(doc []byte) ([]*Event, *Error) {
	if len(doc) > l.MaxBatchBytes {
		return nil, tooLarge("", "the batch is over the limit of %d bytes; split it", l.MaxBatchBytes)
	}
	doc, err := toUTF8("", doc)
	if err != nil {
		return nil, err
	}
	s := scanner{buf: doc}
	if !s.take('[') {
		return nil, refuse("", "a batch is a JSON array of events; send a single event as %s", MediaType)
	}
	events := []*Event{}
	for !s.take(']') {
		if len(events) > 0 && !s.take(',') {
			s.fail("a comma or ]")
			return nil, s.fault("", 0)
		}
		if len(events) == l.MaxBatchEvents {
			return nil, tooLarge("", "the batch is over the limit of %d events; split it", l.MaxBatchEvents)
		}
		e, err := l.readEvent(&s, false)
		if err != nil {
			return nil, within("["+strconv.Itoa(len(events))+"]", err)
		}
		events = append(events, e)
	}
	if !s.end() {
		return nil, s.fault("", 0)
	}
	return events, nil
}

// readEvent reads the event at the scanner's position.
func (l Limits) readEvent(s *scanner, padded bool) (*Event, *Error) {
	s.peek()
	start := s.pos
	m, err := readMembers(s, l.MaxDepth)
	if err != nil {
		return nil, err
	}
	e := &Event{raw: s.buf[start:s.pos:s.pos], attrs: m.attrs}
	if err := l.checkSize("", len(e.raw)); err != nil {
		return nil, err
	}
	if err := checkAttributes(e.attrs); err != nil {
		return nil, err
	}
	if err := e.readData(m, l.MaxDepth); err != nil {
		return nil, err
	}
	if padded && e.form == formJSON && len(m.paddedData) > len(m.data) {
		e.data, e.padded = m.paddedData, true
	}
	return e, nil
}

func isAbsent(value []byte) bool { return value == nil || value[0] == 'n' }

func (e *Event) readData(m members, maxDepth int) *Error {
	contentType := e.Attribute("datacontenttype")
	switch {
	case !isAbsent(m.base64) && !isAbsent(m.data):
		return refuse("data_base64", "cannot be given together with data; keep one")
	case !isAbsent(m.base64):
		return e.readBase64(m.base64, contentType, maxDepth)
	case m.data != nil && (contentType == "" || isJSONType(contentType)):
		e.form, e.data, e.isJSON = formJSON, m.data, true
	case isAbsent(m.data):
	case m.data[0] != '"':
		return refuse("data", "must be a string, because datacontenttype %s is not JSON; for a JSON value use application/json", show(contentType))
	default:
		text, ok := unquote(m.data)
		if !ok {
			return halfSurrogate("data")
		}
		e.form, e.data = formText, text
	}
	return nil
}

func (e *Event) readBase64(value []byte, contentType string, maxDepth int) *Error {
	if value[0] != '"' {
		return refuse("data_base64", "must be a string of base64")
	}
	text, ok := unquote(value)
	data, err := base64.StdEncoding.AppendDecode(nil, text)
	if !ok || err != nil {
		return refuse("data_base64", "is not base64: use the standard alphabet (A-Z a-z 0-9 + /), padded with =")
	}
	e.form, e.data = formBase64, data
	if isJSONType(contentType) {
		// sdk-go writes JSON given to it as bytes in this form. Bytes that are not JSON after all
		// are still a valid event; they are only not offered as JSON.
		fault, tooDeep := checkJSON("data_base64", data, maxDepth)
		if tooDeep {
			return fault
		}
		e.isJSON = fault == nil
	}
	return nil
}
