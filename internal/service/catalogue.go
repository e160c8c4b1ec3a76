package service

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"golang.org/x/text/language"

	"github.com/outrider-webhooks/outrider/internal/api/wire"
	"github.com/outrider-webhooks/outrider/internal/config"
	"github.com/outrider-webhooks/outrider/internal/registry"
)

const (
	maxTypeText = 16 << 10
	// maxTypeBytes keeps an entry, as stored, inside the smallest message that NATS is set up for.
	maxTypeBytes = 512 << 10
)

func typeView(t *registry.EventType) wire.EventType {
	v := wire.EventType{Name: t.Name, Category: t.Category, Description: t.Description, Translations: maps.Clone(t.Translations),
		DisplayName: t.DisplayName, DisplayNameTranslations: maps.Clone(t.DisplayNameTranslations), CategoryTranslations: maps.Clone(t.CategoryTranslations),
		Example: json.RawMessage(t.Example), Deprecated: t.Deprecated, Deprecation: t.Deprecation, Validate: t.Validate,
		Schemas: map[string]json.RawMessage{}, CreatedAt: t.CreatedAt, UpdatedAt: t.UpdatedAt}
	for version, schema := range t.Schemas {
		if version == "" {
			v.Schema = json.RawMessage(schema)
		} else {
			v.Schemas[version] = json.RawMessage(schema)
		}
	}
	return v
}

// EventTypes lists the catalogue, which any principal may read. category may be empty.
func (s *Service) EventTypes(ctx context.Context, category string, page wire.Page) (list wire.List[wire.EventType], err error) {
	if err := s.deps.Registry.Sync(ctx); err != nil {
		return list, err
	}
	all, err := s.types.List()
	if err != nil {
		return list, err
	}
	all = slices.DeleteFunc(all, func(t *registry.EventType) bool { return category != "" && t.Category != category })
	all, list.NextCursor, err = paginate(all, page, func(t *registry.EventType) string {
		return fmt.Sprintf("%020d%s", t.CreatedAt.UnixNano(), t.Name)
	})
	list.Items = each(all, typeView)
	return list, err
}

// EventType reads one entry of the catalogue.
func (s *Service) EventType(ctx context.Context, name string) (wire.EventType, error) {
	if err := s.deps.Registry.Sync(ctx); err != nil {
		return wire.EventType{}, err
	}
	t, err := s.types.Get(name)
	if err == nil {
		return typeView(t), nil
	}
	if !errors.Is(err, registry.ErrNotFound) {
		return wire.EventType{}, err
	}
	all, err := s.types.List()
	if err != nil {
		return wire.EventType{}, err
	}
	names := each(all, func(t *registry.EventType) string { return t.Name })
	return wire.EventType{}, notFound("event type", name).WithHint("%s", config.DidYouMean(name, names)).see(EventTypeResource, "")
}

// PutEventType stores an entry of the catalogue in place of any of that name.
func (o Operator) PutEventType(ctx context.Context, name string, in wire.EventType) (wire.EventType, error) {
	if err := o.by.mayOperate(); err != nil {
		return wire.EventType{}, err
	}
	t := &registry.EventType{Name: name, Category: in.Category, Description: in.Description, Translations: in.Translations,
		DisplayName: in.DisplayName, DisplayNameTranslations: in.DisplayNameTranslations, CategoryTranslations: in.CategoryTranslations,
		Example: string(in.Example), Deprecated: in.Deprecated || in.Deprecation != "", Deprecation: in.Deprecation,
		Schemas: map[string]string{}, Validate: in.Validate}
	for version, schema := range in.Schemas {
		if version == "" {
			return wire.EventType{}, invalid("schemas", "has an empty apiversion").WithHint("give that one as schema")
		}
		t.Schemas[version] = string(schema)
	}
	if len(in.Schema) > 0 {
		t.Schemas[""] = string(in.Schema)
	}
	if in.Name != "" && in.Name != name {
		return wire.EventType{}, invalid("name", "differs from the name in the path").WithHint("leave it out")
	}
	if err := firstError(checkType(t), checkSchemas(t)); err != nil {
		return wire.EventType{}, err
	}
	_, err := o.s.types.Change(ctx, name, func(old *registry.EventType) (*registry.EventType, error) {
		t.UpdatedAt = time.Now().UTC()
		t.CreatedAt = t.UpdatedAt
		if old != nil {
			t.CreatedAt = old.CreatedAt
		}
		return t, nil
	})
	return typeView(t), o.audit(ctx, "event_type.saved", name, "", err)
}

func checkType(t *registry.EventType) error {
	switch {
	case t.Name == "" || t.Name != strings.TrimSpace(t.Name) || strings.Contains(t.Name, "*") || t.Name != strings.ToValidUTF8(t.Name, ""):
		return invalid("name", "is empty, has a * or a space at one end, or is not UTF-8").WithHint("write it like order.paid")
	case strings.HasPrefix(t.Name, "outrider."):
		return invalid("name", "starts with outrider., which is kept for Outrider's own events").WithHint("choose another")
	}
	err := firstError(checkTranslations("translations", t.Translations, maxTypeText), checkLine("display_name", t.DisplayName, maxName),
		checkTranslations("display_name_translations", t.DisplayNameTranslations, maxName), checkTranslations("category_translations", t.CategoryTranslations, maxName))
	if err != nil {
		return err
	}
	if stored, err := json.Marshal(t); err != nil || len(stored) > maxTypeBytes {
		return Errorf(TooLarge, "", "the entry is over the limit of %d bytes", maxTypeBytes).
			WithHint("shorten its schemas or example")
	}
	return firstError(checkLine("name", t.Name, registry.MaxTypeName), checkLine("category", t.Category, maxName),
		checkLength("description", t.Description, maxTypeText), checkLength("deprecation", t.Deprecation, maxTypeText))
}

func checkTranslations(name string, translations map[string]string, limit int) error {
	for tag, text := range translations {
		field := MemberPath(name, tag)
		if _, err := language.Parse(tag); err != nil {
			return invalid(field, "is not a language tag").WithHint("write it like de or pt-BR")
		}
		if err := checkLength(field, text, limit); err != nil {
			return err
		}
	}
	return nil
}

// checkSchemas checks that each schema compiles, and that the example fits one of them, since
// subscribers write their code against the example.
func checkSchemas(t *registry.EventType) error {
	if t.Validate && len(t.Schemas) == 0 {
		return invalid("validate", "there is no schema to validate with").WithHint("give schema or schemas")
	}
	var misfit *registry.SchemaError
	fits := t.Example == "" || len(t.Schemas) == 0
	for _, version := range slices.Sorted(maps.Keys(t.Schemas)) {
		field := "schema"
		if version != "" {
			field = MemberPath("schemas", version)
		}
		if err := checkLine(field, version, maxName); err != nil {
			return err
		}
		schema, err := registry.CompileSchema(t.Schemas[version])
		if err != nil {
			return FromText(Invalid, field, err.Error())
		}
		if !fits {
			misfit = schema.Check([]byte(t.Example))
			fits = misfit == nil
		}
	}
	if !fits {
		return invalid("example", "fits no schema of this type (%v)", misfit).WithHint("give an example of the data alone")
	}
	return nil
}

// DeleteEventType removes an entry. Endpoints that name it go on getting such events.
func (o Operator) DeleteEventType(ctx context.Context, name string) error {
	if err := o.by.mayOperate(); err != nil {
		return err
	}
	if _, err := o.s.EventType(ctx, name); err != nil {
		return err
	}
	return o.audit(ctx, "event_type.deleted", name, "", o.s.types.Delete(ctx, name))
}
