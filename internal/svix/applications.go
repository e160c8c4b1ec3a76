package svix

import (
	"net/http"
	"strings"
	"time"

	"github.com/outrider-webhooks/outrider/internal/api/wire"
	"github.com/outrider-webhooks/outrider/internal/service"
)

const appPath = "/app/{app}"

type applicationIn struct {
	Name         wire.Opt[string]            `json:"name"`
	UID          wire.Opt[string]            `json:"uid"`
	Metadata     wire.Opt[map[string]string] `json:"metadata"`
	ThrottleRate wire.Opt[float64]           `json:"throttleRate"`
	RateLimit    wire.Opt[float64]           `json:"rateLimit"`
}

// changes gives only the fields that are present.
func (in applicationIn) changes() service.ApplicationInput {
	return service.ApplicationInput{UID: in.UID, Name: in.Name, Metadata: in.Metadata, EndpointRate: either(in.ThrottleRate, in.RateLimit)}
}

// whole gives every field. The service refuses it without a name.
func (in applicationIn) whole() service.ApplicationInput {
	all := in.changes()
	orNull(&all.UID)
	orNull(&all.Name)
	orNull(&all.Metadata)
	orNull(&all.EndpointRate)
	return all
}

type applicationOut struct {
	ID           string            `json:"id"`
	UID          string            `json:"uid,omitempty"`
	Name         string            `json:"name"`
	Metadata     map[string]string `json:"metadata"`
	ThrottleRate int               `json:"throttleRate,omitempty"`
	RateLimit    int               `json:"rateLimit,omitempty"`
	CreatedAt    time.Time         `json:"createdAt"`
	UpdatedAt    time.Time         `json:"updatedAt"`
}

func (d dialect) application(a service.Application) applicationOut {
	out := applicationOut{ID: a.ID, UID: a.UID, Name: a.Name, Metadata: object(a.Metadata), RateLimit: wholeRate(a.EndpointRate),
		CreatedAt: a.CreatedAt, UpdatedAt: a.UpdatedAt}
	if !d.strict {
		out.ThrottleRate = out.RateLimit
	}
	return out
}

func (s *Server) routeApplications() {
	s.handle("POST /app", s.createApplication)
	s.handle("GET /app", s.listApplications)
	s.handle("PUT "+appPath, s.replaceApplication)
	s.handleApp("GET "+appPath, func(c call, app service.App) (response, error) {
		return respond(http.StatusOK, c.dialect.application(app.Application), nil)
	})
	s.handle("PATCH "+appPath, func(c call) (response, error) {
		in, err := decode[applicationIn](c.body)
		if err != nil {
			return response{}, err
		}
		app, err := s.apps.Update(c, c.by, c.path("app"), in.changes())
		return respond(http.StatusOK, c.dialect.application(app), err)
	})
	s.handle("DELETE "+appPath, func(c call) (response, error) {
		return noContent, s.apps.Delete(c, c.by, c.path("app"))
	})
}

func (s *Server) createApplication(c call) (response, error) {
	q := queryOf(c.r.URL)
	getIfExists := q.flag("get_if_exists", false)
	if q.err != nil {
		return response{}, q.err
	}
	in, err := decode[applicationIn](c.body)
	if err != nil {
		return response{}, err
	}
	app, err := s.apps.Create(c, c.by, c.r.Header.Get(importHeader), in.whole())
	if getIfExists && in.UID.Value != nil && service.IsKind(err, service.Conflict) {
		existing, err := s.apps.Open(c, c.by, *in.UID.Value)
		return respond(http.StatusOK, c.dialect.application(existing.Application), err)
	}
	return respond(http.StatusCreated, c.dialect.application(app), err)
}

func (s *Server) listApplications(c call) (response, error) {
	q := queryOf(c.r.URL)
	w := q.window()
	descending := q.descending(false)
	if q.err != nil {
		return response{}, q.err
	}
	apps, err := s.apps.List(c, c.by)
	id := func(a service.Application) string { return a.ID }
	return respond(http.StatusOK, listOf(cut(apps, id, descending, w), id, c.dialect.application), err)
}

func (s *Server) replaceApplication(c call) (response, error) {
	in, err := decode[applicationIn](c.body)
	if err != nil {
		return response{}, err
	}
	name := c.path("app")
	// The application stays where the caller has found it.
	if !in.UID.Given && !strings.HasPrefix(name, service.ApplicationPrefix) {
		in.UID = wire.Set(name)
	}
	app, err := s.apps.Update(c, c.by, name, in.whole())
	if !service.IsKind(err, service.NotFound) {
		return respond(http.StatusOK, c.dialect.application(app), err)
	}
	app, err = s.apps.Create(c, c.by, "", in.whole())
	return respond(http.StatusCreated, c.dialect.application(app), err)
}

// createNamed creates the application that a request describes, after its path has named none.
func (s *Server) createNamed(c call, in applicationIn) error {
	if in.UID.Value == nil || *in.UID.Value != c.path("app") {
		return invalid("application.uid", "is not the application that the path names").WithHint("give the same uid in both")
	}
	_, err := s.apps.Create(c, c.by, "", in.whole())
	if service.IsKind(err, service.Conflict) {
		return nil // another request has just created it
	}
	return err
}
