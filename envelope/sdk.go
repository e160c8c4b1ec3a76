package envelope

import (
	"bytes"
	"maps"
	"slices"
	"strconv"
	"time"

	"github.com/cloudevents/sdk-go/v2/event"
	"github.com/cloudevents/sdk-go/v2/types"
)

// CloudEvent returns the event as sdk-go's type, with its own copy of the data. That type
// normalises time and source, so sign, store and compare [Event.Bytes], not what it marshals to.
func (e *Event) CloudEvent() (event.Event, error) {
	ce := event.New()
	for _, a := range e.attrs {
		switch {
		case a.kind == kindNull:
		case a.Name == "id":
			ce.SetID(a.Value)
		case a.Name == "source":
			ce.SetSource(a.Value)
		case a.Name == "type":
			ce.SetType(a.Value)
		case a.Name == "subject":
			ce.SetSubject(a.Value)
		case a.Name == "dataschema":
			ce.SetDataSchema(a.Value)
		case a.Name == "time":
			t, _ := parseTime(a.Value)
			ce.SetTime(t)
		case a.Name == "specversion", a.Name == "datacontenttype":
		case !a.isLiteral():
			ce.SetExtension(a.Name, a.Value)
		case a.kind == kindBoolean:
			ce.SetExtension(a.Name, a.Value == "true")
		default:
			n, _ := strconv.ParseInt(a.Value, 10, 32)
			ce.SetExtension(a.Name, int32(n))
		}
	}
	if contentType := e.ContentType(); contentType != "" {
		ce.SetDataContentType(contentType)
	}
	if len(e.data) > 0 {
		ce.DataEncoded, ce.DataBase64 = bytes.Clone(e.data), e.form == formBase64
	}
	if err := ce.Validate(); err != nil {
		return event.Event{}, refuse("", "sdk-go cannot hold this event: %q", err)
	}
	return ce, nil
}

// FromCloudEvent builds an event from sdk-go's type, as [Limits.Build] does. It leaves the limits
// on size and depth to whoever accepts the event.
func FromCloudEvent(ce event.Event) (*Event, error) {
	if ce.Context == nil {
		return nil, refuse("", "the event is empty; make it with event.New")
	}
	if len(ce.FieldErrors) > 0 {
		field := slices.Min(slices.Collect(maps.Keys(ce.FieldErrors)))
		return nil, refuse(fieldName(field), "sdk-go refused the value: %q", ce.FieldErrors[field])
	}
	var at string
	if t := ce.Time(); !t.IsZero() {
		at = t.Format(time.RFC3339Nano)
	}
	attrs := slices.DeleteFunc([]Attribute{
		{Name: "specversion", Value: ce.SpecVersion()},
		{Name: "id", Value: ce.ID()},
		{Name: "source", Value: ce.Source()},
		{Name: "type", Value: ce.Type()},
		{Name: "subject", Value: ce.Subject()},
		{Name: "time", Value: at},
		{Name: "datacontenttype", Value: ce.DataContentType()},
		{Name: "dataschema", Value: ce.DataSchema()},
	}, func(a Attribute) bool { return a.Value == "" })

	extensions := ce.Extensions()
	for _, name := range slices.Sorted(maps.Keys(extensions)) {
		value, err := types.Validate(extensions[name])
		a := Attribute{Name: name}
		if err == nil {
			a.Value, err = types.Format(value)
		}
		if err != nil {
			return nil, refuse(fieldName(name), "is not a CloudEvents value: %q", err)
		}
		switch value.(type) {
		case int32:
			a.kind = kindInteger
		case bool:
			a.kind = kindBoolean
		}
		attrs = append(attrs, a)
	}
	return result(unlimited.build(attrs, ce.Data(), !ce.DataBase64))
}
