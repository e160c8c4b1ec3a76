package cli

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"slices"

	"github.com/outrider-webhooks/outrider/internal/api/wire"
	"github.com/outrider-webhooks/outrider/internal/cli/client"
	"github.com/outrider-webhooks/outrider/internal/config"
)

// Type is the commands about the catalogue of event types.
type Type struct {
	Connection
	Set    typeSet    `cmd:"" aliases:"put,create,update" help:"Add an event type, or change what is given of one."`
	List   typeList   `cmd:"" aliases:"ls" help:"List event types."`
	Get    typeGet    `cmd:"" aliases:"show" help:"Show an event type, with its example and schemas."`
	Delete typeDelete `cmd:"" aliases:"rm" help:"Take an event type out of the catalogue."`
}

// TypeArg names an event type.
type TypeArg struct {
	Name identifier `arg:"" help:"The type's name, such as order.paid."`
}

func (a TypeArg) path() string { return client.Path("event-types", string(a.Name)) }

type typeSet struct {
	TypeArg
	DisplayName            *string  `env:"-" placeholder:"TEXT" help:"Its name for people, such as 'Order paid'."`
	Description            *string  `env:"-" placeholder:"TEXT" help:"What the event means."`
	Category               *string  `env:"-" placeholder:"NAME" help:"The heading under which it is listed."`
	Translation            []string `env:"-" sep:"none" placeholder:"LANG=TEXT" help:"The description in another language. Repeatable. An empty text removes it."`
	DisplayNameTranslation []string `env:"-" sep:"none" placeholder:"LANG=TEXT" help:"The same for the display name."`
	CategoryTranslation    []string `env:"-" sep:"none" placeholder:"LANG=TEXT" help:"The same for the category."`
	Example                *string  `env:"-" placeholder:"FILE" help:"Example of the data: JSON, inline or in a file. Empty removes it."`
	Schema                 *string  `env:"-" placeholder:"FILE" help:"JSON Schema of the data, inline or in a file. Empty removes it."`
	VersionSchema          []string `env:"-" sep:"none" placeholder:"VERSION=FILE" help:"JSON Schema for one apiversion. Repeatable."`
	ValidateData           *bool    `env:"-" name:"validate" negatable:"" help:"Refuse events whose data does not fit the schema."`
	Deprecation            *string  `env:"-" placeholder:"TEXT" help:"Deprecate it, and say what to use instead. Empty takes that back."`
	File                   string   `env:"-" short:"f" placeholder:"FILE" help:"Replace the whole entry with this JSON, as get --json prints it. Other flags then change it."`
}

func (c *typeSet) Run(ctx context.Context, s *session) error {
	t, err := c.start(ctx, s)
	if err != nil {
		return err
	}
	given(c.Description).Apply(&t.Description, "")
	given(c.DisplayName).Apply(&t.DisplayName, "")
	given(c.Category).Apply(&t.Category, "")
	given(c.ValidateData).Apply(&t.Validate, false)
	if c.Deprecation != nil {
		t.Deprecation, t.Deprecated = *c.Deprecation, *c.Deprecation != ""
	}
	t.Translations, err = withPairs(t.Translations, "--translation", c.Translation)
	if err == nil {
		t.DisplayNameTranslations, err = withPairs(t.DisplayNameTranslations, "--display-name-translation", c.DisplayNameTranslation)
	}
	if err == nil {
		t.CategoryTranslations, err = withPairs(t.CategoryTranslations, "--category-translation", c.CategoryTranslation)
	}
	if err != nil {
		return err
	}
	t.Example, err = replaceJSON(t.Example, "--example", c.Example)
	if err != nil {
		return err
	}
	t.Schema, err = replaceJSON(t.Schema, "--schema", c.Schema)
	if err != nil {
		return err
	}
	for _, text := range c.VersionSchema {
		version, file, err := cutPair("--version-schema", text, "=")
		if err != nil {
			return err
		}
		if t.Schemas == nil {
			t.Schemas = map[string]json.RawMessage{}
		}
		t.Schemas[version], err = replaceJSON(nil, "--version-schema", &file)
		if err != nil {
			return err
		} else if file == "" {
			delete(t.Schemas, version)
		}
	}
	return show(ctx, s, client.JSON(http.MethodPut, c.path(), t), s.showType)
}

// start returns the entry that the flags change.
func (c *typeSet) start(ctx context.Context, s *session) (t wire.EventType, err error) {
	if c.File == "" {
		if t, _, err = call[wire.EventType](ctx, s, client.Get(c.path(), nil)); missing(err) {
			err = nil
		}
		return t, err
	}
	value, err := jsonArgument("--file", c.File)
	if err != nil {
		return t, err
	}
	decoder := json.NewDecoder(bytes.NewReader(value))
	decoder.DisallowUnknownFields()
	if err := decoder.Decode(&t); err != nil {
		return t, config.Usagef(`--file: %w; it should look like the output of "outrider type get --json"`, err)
	}
	return t, nil
}

func replaceJSON(current json.RawMessage, flag string, argument *string) (json.RawMessage, error) {
	switch {
	case argument == nil:
		return current, nil
	case *argument == "":
		return nil, nil
	}
	return jsonArgument(flag, *argument)
}

type typeList struct {
	Category string `env:"-" placeholder:"NAME" help:"Only those of this category."`
	PageFlags
}

func (c *typeList) Run(ctx context.Context, s *session) error {
	return listing[wire.EventType]{"NAME|CATEGORY|NOTES|DESCRIPTION", func(t wire.EventType) []string {
		return []string{t.Name, brief(t.Category, 30), joined(", ", only(t.Validate, "validated"), only(t.Deprecated, "deprecated")), brief(t.Description, 80)}
	}}.page(ctx, s, client.Get(client.Path("event-types"), url.Values{"category": {c.Category}}), c.PageFlags,
		"No event types. Add one with: "+s.suggest("type set NAME --description TEXT"))
}

type typeGet struct{ TypeArg }

func (c *typeGet) Run(ctx context.Context, s *session) error {
	return show(ctx, s, client.Get(c.path(), nil), s.showType)
}

func (s *session) showType(t wire.EventType) {
	s.field("name", t.Name)
	s.field("display name", joined("; ", t.DisplayName, pairs(t.DisplayNameTranslations, ": ")))
	s.field("category", joined("; ", t.Category, pairs(t.CategoryTranslations, ": ")))
	s.field("description", t.Description)
	s.field("translations", pairs(t.Translations, ": "))
	s.field("deprecated", only(t.Deprecated, joined(": ", "yes", t.Deprecation)))
	s.field("validated", only(t.Validate, "yes"))
	s.field("example", string(t.Example))
	s.field("schema", string(t.Schema))
	for _, version := range slices.Sorted(maps.Keys(t.Schemas)) {
		s.field("schema "+version, string(t.Schemas[version]))
	}
}

type typeDelete struct{ TypeArg }

func (c *typeDelete) Run(ctx context.Context, s *session) error {
	return s.remove(ctx, c.path(), fmt.Sprintf("Deleted %s from the catalogue.", c.Name))
}
