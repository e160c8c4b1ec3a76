package svix

import (
	"cmp"
	"encoding/json"
	"net/http"
	"slices"
	"time"

	"github.com/outrider-webhooks/outrider/internal/api/wire"
	"github.com/outrider-webhooks/outrider/internal/service"
)

const eventTypePath = "/event-type/{name}"

type eventTypeIn struct {
	Name         wire.Opt[string]                     `json:"name"`
	Description  wire.Opt[string]                     `json:"description"`
	GroupName    wire.Opt[string]                     `json:"groupName"`
	Schemas      wire.Opt[map[string]json.RawMessage] `json:"schemas"`
	Archived     wire.Opt[bool]                       `json:"archived"`
	Deprecated   wire.Opt[bool]                       `json:"deprecated"`
	FeatureFlag  wire.Opt[string]                     `json:"featureFlag"`
	FeatureFlags wire.Opt[[]string]                   `json:"featureFlags"`
}

// changes gives only the fields that are present.
func (in eventTypeIn) changes() service.AppEventTypeInput {
	single := wire.Opt[[]string]{Given: in.FeatureFlag.Given}
	if in.FeatureFlag.Value != nil {
		single = wire.Set([]string{*in.FeatureFlag.Value})
	}
	return service.AppEventTypeInput{Description: in.Description, Group: in.GroupName, Schemas: in.Schemas,
		Archived: in.Archived, Deprecated: in.Deprecated, FeatureFlags: either(in.FeatureFlags, single)}
}

// whole gives every field.
func (in eventTypeIn) whole() service.AppEventTypeInput {
	all := in.changes()
	orNull(&all.Group)
	orNull(&all.Schemas)
	orNull(&all.Archived)
	orNull(&all.Deprecated)
	orNull(&all.FeatureFlags)
	return all
}

type eventTypeOut struct {
	Name         string                     `json:"name"`
	Description  string                     `json:"description"`
	GroupName    string                     `json:"groupName,omitempty"`
	Schemas      map[string]json.RawMessage `json:"schemas,omitempty"`
	Archived     bool                       `json:"archived"`
	Deprecated   bool                       `json:"deprecated"`
	FeatureFlag  string                     `json:"featureFlag,omitempty"`
	FeatureFlags []string                   `json:"featureFlags,omitempty"`
	CreatedAt    time.Time                  `json:"createdAt"`
	UpdatedAt    time.Time                  `json:"updatedAt"`
}

func (d dialect) eventType(t service.AppEventType) eventTypeOut {
	out := eventTypeOut{Name: t.Name, Description: t.Description, GroupName: t.Group, Schemas: t.Schemas, Archived: t.Archived,
		Deprecated: t.Deprecated, FeatureFlag: cmp.Or(t.FeatureFlags...), CreatedAt: t.CreatedAt, UpdatedAt: t.UpdatedAt}
	if !d.strict {
		out.FeatureFlags = t.FeatureFlags
	}
	return out
}

func (s *Server) routeEventTypes() {
	s.handle("POST /event-type", s.createEventType)
	s.handle("GET /event-type", s.listEventTypes)
	s.handle("GET "+eventTypePath, func(c call) (response, error) {
		t, err := s.apps.Catalogue(c.by).Get(c, c.path("name"))
		return respond(http.StatusOK, c.dialect.eventType(t), err)
	})
	s.handle("PUT "+eventTypePath, func(c call) (response, error) {
		in, err := decode[eventTypeIn](c.body)
		if err := cmp.Or(err, required("description", in.Description)); err != nil {
			return response{}, err
		}
		t, created, err := s.apps.Catalogue(c.by).Write(c, c.path("name"), service.CreateOrUpdate, in.whole())
		if created {
			return respond(http.StatusCreated, c.dialect.eventType(t), err)
		}
		return respond(http.StatusOK, c.dialect.eventType(t), err)
	})
	s.handle("PATCH "+eventTypePath, func(c call) (response, error) {
		in, err := decode[eventTypeIn](c.body)
		if err != nil {
			return response{}, err
		}
		t, _, err := s.apps.Catalogue(c.by).Write(c, c.path("name"), service.UpdateOnly, in.changes())
		return respond(http.StatusOK, c.dialect.eventType(t), err)
	})
	s.handle("DELETE "+eventTypePath, s.deleteEventType)
}

func (s *Server) createEventType(c call) (response, error) {
	in, err := decode[eventTypeIn](c.body)
	if err := cmp.Or(err, required("name", in.Name), required("description", in.Description)); err != nil {
		return response{}, err
	}
	t, _, err := s.apps.Catalogue(c.by).Write(c, *in.Name.Value, service.CreateOnly, in.whole())
	if service.IsKind(err, service.Conflict) {
		err = &failure{status: http.StatusConflict, Code: "event_type_exists", Detail: err.Error()}
	}
	return respond(http.StatusCreated, c.dialect.eventType(t), err)
}

func (s *Server) listEventTypes(c call) (response, error) {
	q := queryOf(c.r.URL)
	w := q.window()
	descending := q.descending(false)
	includeArchived := q.flag("include_archived", false)
	withContent := q.flag("with_content", false)
	if q.err != nil {
		return response{}, q.err
	}
	types, err := s.apps.Catalogue(c.by).List(c)
	types = slices.DeleteFunc(types, func(t service.AppEventType) bool { return t.Archived && !includeArchived })
	name := func(t service.AppEventType) string { return t.Name }
	view := func(t service.AppEventType) eventTypeOut {
		if !withContent {
			t.Schemas = nil
		}
		return c.dialect.eventType(t)
	}
	return respond(http.StatusOK, listOf(cut(types, name, descending, w), name, view), err)
}

func (s *Server) deleteEventType(c call) (response, error) {
	q := queryOf(c.r.URL)
	expunge := q.flag("expunge", false)
	catalogue := s.apps.Catalogue(c.by)
	switch {
	case q.err != nil:
		return response{}, q.err
	case expunge:
		return noContent, catalogue.Expunge(c, c.path("name"))
	}
	_, _, err := catalogue.Write(c, c.path("name"), service.UpdateOnly, service.AppEventTypeInput{Archived: wire.Set(true)})
	return noContent, err
}
