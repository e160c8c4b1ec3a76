package api

import (
	"bytes"
	"encoding"
	"encoding/json"
	"errors"
	"maps"
	"reflect"
	"slices"
	"strings"
	"time"

	"github.com/outrider-webhooks/outrider/internal/api/wire"
	"github.com/outrider-webhooks/outrider/internal/config"
	"github.com/outrider-webhooks/outrider/internal/service"
)

// DecodeEndpoint reads an endpoint's settings as the route that creates one does.
func DecodeEndpoint(text string) (wire.EndpointInput, error) {
	return decode[wire.EndpointInput]([]byte(text))
}

// decode reads a JSON body strictly, whatever its Content-Type says. Unlike encoding/json it names
// the member at fault, and never quotes a value that may be a secret. No body is an empty object.
func decode[T any](body []byte) (T, error) {
	var v T
	text, err := config.DecodeText(body)
	if err != nil {
		return v, service.Errorf(service.Malformed, "", "the body is not text").WithHint("send JSON in UTF-8, uncompressed")
	}
	if strings.TrimSpace(text) == "" {
		return v, nil
	}
	var (
		raw    json.RawMessage
		syntax *json.SyntaxError
	)
	if err := json.Unmarshal([]byte(text), &raw); errors.As(err, &syntax) {
		return v, service.Errorf(service.Malformed, "", "the body is not valid JSON: %v, at byte %d", err, syntax.Offset).
			WithHint("send a JSON object")
	}
	if !bytes.HasPrefix(raw, []byte("{")) {
		return v, service.Errorf(service.Malformed, "", "the body is not a JSON object").WithHint("put its members in { }")
	}
	err = decodeValue("", raw, reflect.ValueOf(&v).Elem())
	return v, err
}

func decodeValue(path string, raw json.RawMessage, v reflect.Value) error {
	null := string(raw) == "null"
	switch target := v.Addr().Interface().(type) {
	case *json.RawMessage:
		if !null {
			*target = raw
		}
		return nil
	case *time.Time:
		if json.Unmarshal(raw, target) != nil {
			return invalid(path, "is not a time").WithHint("write it like \"2026-01-31T09:30:00Z\"")
		}
		return nil
	case encoding.TextUnmarshaler:
		var text string
		if null {
			return nil
		}
		if json.Unmarshal(raw, &text) != nil {
			return invalid(path, "is not a string").WithHint("write it in quotes and with a unit, like \"30s\"")
		}
		if err := target.UnmarshalText([]byte(text)); err != nil {
			return service.FromText(service.Invalid, path, err.Error())
		}
		return nil
	case json.Unmarshaler: // a wire.Opt
		v.FieldByName("Given").SetBool(true)
		if null {
			return nil
		}
		value := v.FieldByName("Value")
		value.Set(reflect.New(value.Type().Elem()))
		return decodeValue(path, raw, value.Elem())
	}
	switch kind := v.Kind(); {
	case null:
		return nil
	case kind == reflect.Struct, kind == reflect.Map:
		return decodeObject(path, raw, v)
	case kind == reflect.Slice:
		return decodeList(path, raw, v)
	case json.Unmarshal(raw, v.Addr().Interface()) == nil:
		return nil
	case kind == reflect.String:
		return invalid(path, "is not a string").WithHint("put it in quotes")
	case kind == reflect.Bool:
		return invalid(path, "is not a boolean").WithHint("write true or false, without quotes")
	case kind == reflect.Float64:
		return invalid(path, "is not a number").WithHint("write it like 2.5, without quotes")
	}
	return invalid(path, "is not a whole number").WithHint("write it like 10, without quotes")
}

func decodeList(path string, raw json.RawMessage, v reflect.Value) error {
	var items []json.RawMessage
	if json.Unmarshal(raw, &items) != nil {
		return invalid(path, "is not a list").WithHint("put its items in [ ]")
	}
	v.Set(reflect.MakeSlice(v.Type(), len(items), len(items)))
	for i, item := range items {
		if string(item) == "null" {
			return invalid(service.IndexPath(path, i), "is null").WithHint("leave it out")
		}
		if err := decodeValue(service.IndexPath(path, i), item, v.Index(i)); err != nil {
			return err
		}
	}
	return nil
}

func decodeObject(path string, raw json.RawMessage, v reflect.Value) error {
	var members map[string]json.RawMessage
	if json.Unmarshal(raw, &members) != nil {
		return invalid(path, "is not an object").WithHint("put its members in { }")
	}
	var known []string
	if v.Kind() == reflect.Map {
		v.Set(reflect.MakeMap(v.Type()))
	} else {
		known = jsonNames(v.Type())
	}
	for _, name := range slices.Sorted(maps.Keys(members)) {
		var err error
		switch i, at := slices.Index(known, name), service.MemberPath(path, name); {
		case i >= 0:
			err = decodeValue(at, members[name], v.Field(i))
		case v.Kind() == reflect.Struct:
			err = unknownMember(v.Type(), at, name, known)
		case string(members[name]) != "null":
			item := reflect.New(v.Type().Elem()).Elem()
			err = decodeValue(at, members[name], item)
			v.SetMapIndex(reflect.ValueOf(name), item)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func unknownMember(t reflect.Type, at, name string, known []string) error {
	if t == reflect.TypeFor[wire.EndpointInput]() && slices.Contains(jsonNames(reflect.TypeFor[wire.Endpoint]()), name) {
		return invalid(at, "is read-only").WithHint("leave it out (to change the state, POST to the endpoint's /pause or /resume)")
	}
	return invalid(at, "is not a known field").WithHint("%s", chooseAmong("fields", name, known))
}

// chooseAmong lists the names that are known, after the one that was probably meant.
func chooseAmong(what, name string, known []string) string {
	list := what + " are " + strings.Join(known, ", ")
	if question := config.DidYouMean(name, known); question != "" {
		return question + " The " + list
	}
	return "the " + list
}

func jsonNames(t reflect.Type) []string {
	names := make([]string, t.NumField())
	for i := range names {
		names[i], _, _ = strings.Cut(t.Field(i).Tag.Get("json"), ",")
	}
	return names
}
