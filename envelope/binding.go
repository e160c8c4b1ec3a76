package envelope

import (
	"bytes"
	"net/http"
	"slices"
	"strings"
)

const (
	structuredPrefix = "application/cloudevents"
	batchPrefix      = "application/cloudevents-batch"
	mediaTypeForm    = "application/x-www-form-urlencoded"

	exampleEvent = `{"specversion":"1.0","id":"1","source":"/shop","type":"order.paid","data":{"order":42}}`
	exampleCalls = `send a whole event with -H 'Content-Type: ` + MediaType + `' -d '` + exampleEvent + `', or only its data with ` +
		`-H 'Content-Type: application/json' -H 'ce-specversion: 1.0' -H 'ce-id: 1' -H 'ce-source: /shop' -H 'ce-type: order.paid' -d '{"order":42}'`
)

// FromHTTP reads the events of an HTTP message in structured, binary or batch mode. A batch is
// validated whole and may be empty; the other modes give exactly one event. A whole CloudEvent sent
// as application/json counts as structured. The events may keep body.
func (l Limits) FromHTTP(h http.Header, body []byte) (events []*Event, batch bool, err error) {
	l = l.withDefaults()
	contentType := headerValue(h, "Content-Type")
	batch = strings.HasPrefix(baseType(contentType), batchPrefix)

	fault := checkRepresentation(h, contentType)
	switch {
	case fault != nil:
	case batch:
		events, fault = l.parseBatch(body)
	default:
		events = make([]*Event, 1)
		events[0], fault = l.singleFromHTTP(h, contentType, body)
	}
	if fault != nil {
		return nil, batch, fault
	}
	return events, batch, nil
}

// FromNATS reads the event of a NATS message: binary if it has a ce-specversion header and no
// CloudEvents Content-Type, and structured otherwise. The event may keep body.
func (l Limits) FromNATS(h map[string][]string, body []byte) (*Event, error) {
	l = l.withDefaults()
	contentType := headerValue(h, "Content-Type")
	if err := checkRepresentation(h, contentType); err != nil {
		return nil, err
	}
	if strings.HasPrefix(baseType(contentType), structuredPrefix) || headerValue(h, "ce-specversion") == "" {
		return result(l.parse(body, false))
	}
	return result(l.fromBinary(headerAttributes(h), contentType, body))
}

// checkRepresentation refuses a body that is compressed, or in an event format other than JSON.
func checkRepresentation(h map[string][]string, contentType string) *Error {
	if coding := headerValue(h, "Content-Encoding"); coding != "" && !strings.EqualFold(coding, "identity") {
		return refuse("Content-Encoding", "%s is not supported; send the body uncompressed", show(coding))
	}
	base := baseType(contentType)
	if strings.HasPrefix(base, structuredPrefix) && strings.Contains(base, "+") && !isJSONType(base) {
		return refuse("Content-Type", "the event format %s is not supported; use %s or %s", show(base), MediaType, BatchMediaType)
	}
	return nil
}

func (l Limits) singleFromHTTP(h http.Header, contentType string, body []byte) (*Event, *Error) {
	base := baseType(contentType)
	if strings.HasPrefix(base, structuredPrefix) {
		return l.fromStructured(body)
	}
	if attrs := headerAttributes(h); len(attrs) > 0 {
		if base == mediaTypeForm && isJSONContainer(body) {
			return nil, refuse("Content-Type", "is %s, which curl -d sends unless told otherwise, but the body is JSON; add -H 'Content-Type: application/json'", mediaTypeForm)
		}
		return l.fromBinary(attrs, contentType, body)
	}
	switch base {
	case mediaTypeJSON:
		return l.fromStructured(body)
	case mediaTypeForm:
		return nil, refuse("Content-Type", "is %s, which curl -d sends unless told otherwise; %s", mediaTypeForm, exampleCalls)
	case "":
		return nil, refuse("Content-Type", "is missing and there are no ce-* headers; %s", exampleCalls)
	}
	return nil, refuse("Content-Type", "%s is not a CloudEvents type and there are no ce-* headers; %s", show(base), exampleCalls)
}

func (l Limits) fromBinary(attrs []Attribute, contentType string, body []byte) (*Event, *Error) {
	// NATS carries the content type as ce-datacontenttype, HTTP as Content-Type. Either will do.
	declared := lookup(attrs, "datacontenttype")
	if declared == "" && contentType != "" {
		attrs = append(attrs, Attribute{Name: "datacontenttype", Value: contentType})
	} else if contentType != "" && baseType(declared) != baseType(contentType) {
		return nil, refuse("datacontenttype", "the ce-datacontenttype header says %s but Content-Type says %s; send only one", show(declared), show(contentType))
	}
	e, err := l.build(attrs, body, false)
	if err != nil && slices.Contains(requiredNames, err.Field) && lookup(attrs, err.Field) == "" {
		err.Reason += "; set the header " + headerPrefix + err.Field
	}
	return e, err
}

// fromStructured is parse with a better error for JSON that is not meant as a CloudEvent: the error shows
// how to send such data, and not the first CloudEvents rule that it breaks.
func (l Limits) fromStructured(body []byte) (*Event, *Error) {
	e, err := l.parse(body, false)
	if err != nil && len(body) <= l.MaxBytes && isPlainJSON(body) {
		return nil, refuse("specversion", "is required: the body is JSON but not a CloudEvent, which has specversion, id, source and type; %s", exampleCalls)
	}
	return e, err
}

func isPlainJSON(body []byte) bool {
	doc, err := toUTF8("", body)
	if err == nil {
		err, _ = checkJSON("", doc, DefaultMaxDepth)
	}
	return err == nil && !bytes.Contains(bytes.ToLower(doc), []byte(`"specversion"`))
}

func isJSONContainer(body []byte) bool {
	s := scanner{buf: body}
	first := s.peek()
	return (first == '{' || first == '[') && s.value(DefaultMaxDepth) && s.end()
}
