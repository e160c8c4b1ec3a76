package envelope

import (
	"bytes"
	"encoding/base64"
	"slices"
	"strconv"
	"unicode/utf8"
)

// Build makes an event and serialises it, once. It adds specversion if that is absent, leaves out
// string attributes whose value is empty, and keeps neither argument.
//
// [Event.Data] gives back exactly data. JSON is embedded as it is, text as a string, and anything
// else as data_base64; empty data is no data. Data that datacontenttype declares to be JSON must be
// valid JSON. Without a datacontenttype, data is embedded as JSON if it is JSON.
func (l Limits) Build(attrs []Attribute, data []byte) (*Event, error) {
	own := make([]Attribute, 0, len(attrs)+1)
	if lookup(attrs, "specversion") == "" {
		own = append(own, Attribute{Name: "specversion", Value: specVersion})
	}
	for _, a := range attrs {
		if a.Value != "" {
			own = append(own, a)
		}
	}
	return result(l.withDefaults().build(own, data, true))
}

// build keeps attrs, so the caller must not change them afterwards. mayImplyJSON says whether data with no
// content type may be treated as JSON.
func (l Limits) build(attrs []Attribute, data []byte, mayImplyJSON bool) (*Event, *Error) {
	if err := l.checkSize("data", len(data)); err != nil {
		return nil, err
	}
	attributeBytes := 0
	for _, a := range attrs {
		attributeBytes += len(a.Name) + len(a.Value)
	}
	if err := checkAttributeSize(len(attrs), attributeBytes); err != nil {
		return nil, err
	}
	if err := checkAttributes(attrs); err != nil {
		return nil, err
	}
	form, err := l.chooseForm(lookup(attrs, "datacontenttype"), data, mayImplyJSON)
	if err != nil {
		return nil, err
	}

	dataBytes := len(data)
	if form != formJSON {
		dataBytes = base64.StdEncoding.EncodedLen(len(data))
	}
	raw := appendAttributes(make([]byte, 0, attributeBytes+len(`"":"",`)*len(attrs)+len(`{"data_base64":""}`)+dataBytes), attrs)
	e := &Event{attrs: attrs, form: form}
	switch form {
	case formJSON:
		raw = append(append(raw, `,"data":`...), data...)
		e.data, e.isJSON = slices.Clip(raw[len(raw)-len(data):]), true
		e.padded = isSpace(data[0]) || isSpace(data[len(data)-1])
	case formText:
		raw = appendQuoted(append(raw, `,"data":`...), data)
		e.data = bytes.Clone(data)
	case formBase64:
		raw = append(base64.StdEncoding.AppendEncode(append(raw, `,"data_base64":"`...), data), '"')
		e.data = bytes.Clone(data)
	}
	e.raw = slices.Clip(append(raw, '}'))
	return e, nil
}

func (l Limits) chooseForm(contentType string, data []byte, mayImplyJSON bool) (dataForm, *Error) {
	switch {
	case len(data) == 0:
		return formNone, nil
	case isJSONType(contentType):
		return formJSON, checkDeclaredJSON(data, l.MaxDepth)
	case contentType == "" && mayImplyJSON:
		if err, tooDeep := checkJSON("data", data, l.MaxDepth); err == nil || tooDeep {
			return formJSON, err
		}
	case isTextType(contentType) && utf8.Valid(data) && escapedLen(data) <= base64.StdEncoding.EncodedLen(len(data)):
		return formText, nil
	}
	return formBase64, nil
}

// checkDeclaredJSON reports an encoding that JSON does not allow. It does not convert the data, because
// the subscriber must get exactly the bytes that were sent.
func checkDeclaredJSON(data []byte, maxDepth int) *Error {
	const hint = "data is delivered byte for byte, so save it as UTF-8 without a BOM, or send it as application/octet-stream"
	if bytes.HasPrefix(data, utf8BOM) {
		return refuse("data", "starts with a byte order mark (BOM), which JSON does not allow; "+hint)
	}
	if utf16Order(data) != nil {
		return refuse("data", "is UTF-16, which JSON does not allow; "+hint)
	}
	err, tooDeep := checkJSON("data", data, maxDepth)
	if err != nil && !tooDeep {
		err.Reason += "; mend it, or give the data its true content type"
	}
	return err
}

// appendAttributes appends the start of the event's object.
func appendAttributes(dst []byte, attrs []Attribute) []byte {
	separator := byte('{')
	for _, a := range attrs {
		dst = append(append(append(dst, separator, '"'), a.Name...), '"', ':')
		if a.isLiteral() {
			dst = append(dst, a.Value...)
		} else {
			dst = appendQuoted(dst, []byte(a.Value))
		}
		separator = ','
	}
	return dst
}

// isLiteral reports whether the value is written without quotes. It looks at the value too, because
// a caller may have changed it since ParseExtensions set the kind.
func (a Attribute) isLiteral() bool {
	switch a.kind {
	case kindBoolean:
		return a.Value == "true" || a.Value == "false"
	case kindInteger:
		n, err := strconv.ParseInt(a.Value, 10, 32)
		return err == nil && strconv.FormatInt(n, 10) == a.Value
	}
	return false
}
