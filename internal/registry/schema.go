package registry

import (
	"bytes"
	"errors"
	"fmt"
	"strings"

	"github.com/santhosh-tekuri/jsonschema/v6"
)

// Schema is a compiled JSON Schema.
type Schema struct{ compiled *jsonschema.Schema }

const schemaURL = "outrider:///schema.json"

// CompileSchema reads a JSON Schema, of draft 2020-12 unless it names another. It fetches nothing,
// from the network or from a file.
func CompileSchema(text string) (*Schema, error) {
	doc, err := jsonschema.UnmarshalJSON(strings.NewReader(text))
	if err != nil {
		return nil, fmt.Errorf("is not JSON: %w", err)
	}
	c := jsonschema.NewCompiler()
	c.DefaultDraft(jsonschema.Draft2020)
	c.UseLoader(jsonschema.SchemeURLLoader{}) // the default reads files
	if err := c.AddResource(schemaURL, doc); err != nil {
		return nil, err
	}
	compiled, err := c.Compile(schemaURL)
	var (
		outside *jsonschema.LoadURLError
		invalid *jsonschema.SchemaValidationError
		fault   *jsonschema.ValidationError
	)
	switch {
	case errors.As(err, &outside):
		return nil, fmt.Errorf("refers to %.200q, and nothing is ever fetched; copy that schema into $defs", outside.URL)
	case errors.As(err, &invalid) && errors.As(invalid.Err, &fault):
		place, reason := firstFault(fault)
		return nil, fmt.Errorf("is not a valid JSON Schema at %.200q: %s", "/"+strings.Join(place, "/"), reason)
	case err != nil:
		return nil, fmt.Errorf("is not a valid JSON Schema: %s", strings.ReplaceAll(err.Error(), schemaURL, ""))
	}
	return &Schema{compiled}, nil
}

// Check returns the first place where JSON data does not fit, or nil.
func (s *Schema) Check(data []byte) *SchemaError {
	value, err := jsonschema.UnmarshalJSON(bytes.NewReader(data))
	if err == nil {
		err = s.compiled.Validate(value)
	}
	var fault *jsonschema.ValidationError
	if errors.As(err, &fault) {
		place, reason := firstFault(fault)
		return &SchemaError{printable(strings.Join(append([]string{"data"}, place...), ".")), reason}
	}
	if err != nil {
		return &SchemaError{"data", printable(err.Error())}
	}
	return nil
}

func firstFault(e *jsonschema.ValidationError) (place []string, reason string) {
	for len(e.Causes) > 0 {
		e = e.Causes[0]
	}
	return e.InstanceLocation, printable(e.BasicOutput().Error.String())
}

// printable shortens text that quotes an event, and escapes what a log or a terminal would obey.
func printable(text string) string {
	quoted := fmt.Sprintf("%.300q", text)
	return strings.ReplaceAll(quoted[1:len(quoted)-1], `\"`, `"`)
}
