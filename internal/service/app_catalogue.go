package service

import (
	"context"
	"encoding/json"
	"errors"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/outrider-webhooks/outrider/internal/api/wire"
	"github.com/outrider-webhooks/outrider/internal/registry"
)

// firstVersion is the version under which the Svix API shows a schema that has none.
const firstVersion = "1"

// AppEventType is an entry of the catalogue as the Svix API shows it.
type AppEventType struct {
	Name        string
	Description string
	// Group is the entry's category.
	Group                string
	Schemas              map[string]json.RawMessage
	Archived, Deprecated bool
	FeatureFlags         []string
	CreatedAt, UpdatedAt time.Time
}

// AppEventTypeInput changes the members that it gives. What the Svix API does not show stays as it is.
type AppEventTypeInput struct {
	Description  wire.Opt[string]
	Group        wire.Opt[string]
	Schemas      wire.Opt[map[string]json.RawMessage]
	Archived     wire.Opt[bool]
	Deprecated   wire.Opt[bool]
	FeatureFlags wire.Opt[[]string]
}

// WriteMode says what a write requires of the entry that is already stored.
type WriteMode int

const (
	// CreateOrUpdate requires nothing.
	CreateOrUpdate WriteMode = iota
	// CreateOnly requires that there is none, or that it is archived.
	CreateOnly
	// UpdateOnly requires that there is one.
	UpdateOnly
)

// AppCatalogue is the catalogue as the Svix API shows it. Any principal may read it, and an admin
// may change it.
type AppCatalogue struct {
	s  *Service
	by Principal
}

// Catalogue opens the catalogue.
func (a *Applications) Catalogue(p Principal) AppCatalogue { return AppCatalogue{s: a.s, by: p} }

func appEventTypeOf(t *registry.EventType) AppEventType {
	v := AppEventType{Name: t.Name, Description: t.Description, Group: t.Category, Archived: t.Archived, Deprecated: t.Deprecated,
		FeatureFlags: t.FeatureFlags, CreatedAt: t.CreatedAt, UpdatedAt: t.UpdatedAt}
	if len(t.Schemas) == 0 {
		return v
	}
	v.Schemas = map[string]json.RawMessage{}
	if schema, ok := t.Schemas[""]; ok {
		v.Schemas[firstVersion] = json.RawMessage(schema)
	}
	for version, schema := range t.Schemas {
		if version != "" {
			v.Schemas[version] = json.RawMessage(schema)
		}
	}
	return v
}

// List returns every entry, archived ones too, in no order.
func (c AppCatalogue) List(ctx context.Context) ([]AppEventType, error) {
	if err := c.s.deps.Registry.Sync(ctx); err != nil {
		return nil, err
	}
	all, err := c.s.types.List()
	return each(all, appEventTypeOf), err
}

func (c AppCatalogue) find(ctx context.Context, name string) (*registry.EventType, error) {
	if err := c.s.deps.Registry.Sync(ctx); err != nil {
		return nil, err
	}
	t, err := c.s.types.Get(name)
	if errors.Is(err, registry.ErrNotFound) {
		return nil, notFound("event type", name)
	}
	return t, err
}

// Get reads one entry.
func (c AppCatalogue) Get(ctx context.Context, name string) (AppEventType, error) {
	t, err := c.find(ctx, name)
	if err != nil {
		return AppEventType{}, err
	}
	return appEventTypeOf(t), nil
}

// Write creates or changes an entry, and reports whether it is new.
func (c AppCatalogue) Write(ctx context.Context, name string, mode WriteMode, in AppEventTypeInput) (_ AppEventType, created bool, _ error) {
	if err := c.by.mayOperate(); err != nil {
		return AppEventType{}, false, err
	}
	stored, err := c.s.types.Change(ctx, name, func(t *registry.EventType) (*registry.EventType, error) {
		now := time.Now().UTC()
		created = t == nil
		switch {
		case created && mode == UpdateOnly:
			return nil, notFound("event type", name)
		case !created && mode == CreateOnly && !t.Archived:
			return nil, Errorf(Conflict, "name", "there is an event type %.80q already", name).WithHint("change it, or choose another name")
		case created:
			if err := checkName("name", name); err != nil {
				return nil, err
			}
			t = &registry.EventType{Name: name, CreatedAt: now}
		}
		t.UpdatedAt = now
		return t, applyEventType(in, t)
	})
	if err := (auditor{c.s, c.by, ""}).audit(ctx, "event_type.saved", name, "", err); err != nil {
		return AppEventType{}, false, err
	}
	return appEventTypeOf(stored), created, nil
}

func applyEventType(in AppEventTypeInput, t *registry.EventType) error {
	in.Description.Apply(&t.Description, "")
	in.Group.Apply(&t.Category, "")
	in.Archived.Apply(&t.Archived, false)
	in.Deprecated.Apply(&t.Deprecated, false)
	in.FeatureFlags.Apply(&t.FeatureFlags, nil)
	if !t.Deprecated {
		t.Deprecation = ""
	}
	if !in.Schemas.Given {
		return checkType(t)
	}
	// The schema without a version stays, because it may be what events are validated against.
	maps.DeleteFunc(t.Schemas, func(version, _ string) bool { return version != "" })
	if t.Schemas == nil {
		t.Schemas = map[string]string{}
	}
	var given map[string]json.RawMessage
	in.Schemas.Apply(&given, nil)
	for version, schema := range given {
		t.Schemas[version] = string(schema)
	}
	if err := checkType(t); err != nil {
		return err
	}
	if t.Validate {
		return checkSchemas(t)
	}
	for _, version := range slices.Sorted(maps.Keys(given)) {
		if err := checkDocumentedSchema(version, t.Schemas[version]); err != nil {
			return err
		}
	}
	return nil
}

// checkDocumentedSchema checks a schema that no event is validated against. Svix reads a schema as
// draft 7, so one that is valid only in that draft passes too.
func checkDocumentedSchema(version, schema string) error {
	field := MemberPath("schemas", version)
	if err := checkName(field, version); err != nil {
		return err
	}
	_, err := registry.CompileSchema(schema)
	if err == nil {
		return nil
	}
	if members, isObject := strings.CutPrefix(schema, "{"); isObject {
		if _, err := registry.CompileSchema(`{"$schema":"http://json-schema.org/draft-07/schema#",` + members); err == nil {
			return nil
		}
	}
	return FromText(Invalid, field, err.Error())
}

// Expunge removes an entry for good. Endpoints that name it go on getting such messages.
func (c AppCatalogue) Expunge(ctx context.Context, name string) error {
	operator, err := c.s.Operator(c.by)
	if err != nil {
		return err
	}
	return operator.DeleteEventType(ctx, name)
}

// example returns one of a type's examples: those in its schemas, the latest version's first, and
// then its own. A type that has none has the one example {}.
func (c AppCatalogue) example(ctx context.Context, name string, index int) ([]byte, error) {
	t, err := c.find(ctx, name)
	if err != nil {
		return nil, err
	}
	var examples []json.RawMessage
	for _, version := range slices.Backward(slices.SortedFunc(maps.Keys(t.Schemas), compareVersions)) {
		var schema struct {
			Examples []json.RawMessage `json:"examples"`
			Example  json.RawMessage   `json:"example"`
		}
		if json.Unmarshal([]byte(t.Schemas[version]), &schema) != nil {
			continue // a schema may be true or false
		}
		examples = append(examples, schema.Examples...)
		if schema.Example != nil {
			examples = append(examples, schema.Example)
		}
	}
	if t.Example != "" {
		examples = append(examples, json.RawMessage(t.Example))
	}
	if len(examples) == 0 {
		examples = append(examples, json.RawMessage("{}"))
	}
	if index < 0 || index >= len(examples) {
		return nil, invalid("exampleIndex", "is out of range").WithHint("use 0 to %d", len(examples)-1)
	}
	return examples[index], nil
}

// compareVersions orders whole numbers by their value, and dates by their text.
func compareVersions(a, b string) int {
	if len(a) != len(b) {
		return len(a) - len(b)
	}
	return strings.Compare(a, b)
}
