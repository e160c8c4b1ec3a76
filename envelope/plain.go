package envelope

import (
	"bytes"
	"net/http"
	"slices"
	"strings"
)

const examplePlain = `{"type":"order.paid","data":{"order":42}}`

// FromProducer is [Limits.FromHTTP] that also takes a plain event: an application/json object that
// has a type and no specversion, such as {"type":"order.paid","data":{"order":42}}. Its other
// members are attributes, and its data keeps its bytes. defaults is called only for a plain event,
// and gives the attributes that it may leave out, which must include id and source.
func (l Limits) FromProducer(h http.Header, body []byte, defaults func() []Attribute) (events []*Event, batch bool, err error) {
	contentType := headerValue(h, "Content-Type")
	if baseType(contentType) != mediaTypeJSON || len(headerAttributes(h)) > 0 || checkRepresentation(h, contentType) != nil {
		return l.FromHTTP(h, body)
	}
	event, fault := l.withDefaults().fromPlain(body, defaults)
	switch {
	case fault != nil:
		return nil, false, fault
	case event != nil:
		return []*Event{event}, false, nil
	}
	events, batch, err = l.FromHTTP(h, body)
	if refusal, ok := err.(*Error); ok && refusal.Field == "specversion" && isPlainJSON(body) { //nolint:errorlint // FromHTTP wraps nothing
		refusal.Reason += ", or a plain event with -H 'Content-Type: application/json' -d '" + examplePlain + "'"
	}
	return events, batch, err
}

// fromPlain returns neither an event nor an error if body is not meant as a plain event.
func (l Limits) fromPlain(body []byte, defaults func() []Attribute) (*Event, *Error) {
	if err := l.checkSize("", len(body)); err != nil {
		return nil, err
	}
	doc, err := toUTF8("", body)
	if err != nil {
		return nil, err
	}
	// Most CloudEvents start like this, and are then spared a second pass.
	if bytes.HasPrefix(doc, []byte(`{"specversion"`)) {
		return nil, nil
	}
	s := scanner{buf: doc}
	m, err := readMembers(&s, l.MaxDepth)
	if err != nil && err.Field == "data" {
		return nil, err
	}
	if err != nil || !m.isPlain() {
		return nil, nil
	}
	if !s.end() {
		return nil, s.fault("", 0)
	}
	if err := m.checkPlain(); err != nil {
		return nil, err
	}

	attrs := []Attribute{{Name: "specversion", Value: specVersion}}
	for _, a := range defaults() {
		if lookup(m.attrs, a.Name) == "" {
			attrs = append(attrs, a)
		}
	}
	for _, a := range m.attrs {
		if a.kind != kindNull {
			attrs = append(attrs, a)
		}
	}
	read := Event{attrs: attrs}
	if err := read.readData(m, l.MaxDepth); err != nil {
		return nil, err
	}
	return l.build(attrs, read.data, read.form == formJSON)
}

// isPlain reports whether the object has a type or data, and nothing that is meant as specversion.
func (m members) isPlain() bool {
	hasVersion := slices.ContainsFunc(m.attrs, func(a Attribute) bool {
		return strings.EqualFold(strings.ReplaceAll(a.Name, "_", ""), "specversion")
	})
	return !hasVersion && (m.data != nil || lookup(m.attrs, "type") != "")
}

func (m members) checkPlain() *Error {
	if lookup(m.attrs, "type") == "" {
		return refuse("type", "is required; send an event such as %s", examplePlain)
	}
	// Without data, an unknown member is far more likely to be payload than an extension.
	for _, a := range m.attrs {
		if m.data == nil && m.base64 == nil && !slices.Contains(coreNames, a.Name) {
			return refuse("data", "is missing, and %s would not reach the subscriber as payload; put the payload in data, as in %s", show(a.Name), examplePlain)
		}
	}
	return checkEach(m.attrs)
}
