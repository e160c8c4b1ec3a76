package svix

import (
	"cmp"
	"net/http"
	"strings"
	"time"

	"github.com/outrider-webhooks/outrider/internal/api/wire"
	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/service"
)

const endpointPath = appPath + "/endpoint/{endpoint}"

type endpointIn struct {
	URL          wire.Opt[string]            `json:"url"`
	UID          wire.Opt[string]            `json:"uid"`
	Description  wire.Opt[string]            `json:"description"`
	Disabled     wire.Opt[bool]              `json:"disabled"`
	EventTypes   wire.Opt[[]string]          `json:"eventTypes"`
	FilterTypes  wire.Opt[[]string]          `json:"filterTypes"`
	Channels     wire.Opt[[]string]          `json:"channels"`
	Metadata     wire.Opt[map[string]string] `json:"metadata"`
	ThrottleRate wire.Opt[float64]           `json:"throttleRate"`
	RateLimit    wire.Opt[float64]           `json:"rateLimit"`
	Secret       wire.Opt[string]            `json:"secret"`
	Headers      wire.Opt[map[string]string] `json:"headers"`
}

// changes gives only the fields that are present.
func (in endpointIn) changes() service.AppEndpointInput {
	return service.AppEndpointInput{
		UID: in.UID, URL: in.URL, Description: in.Description, Metadata: in.Metadata, Channels: in.Channels, Disabled: in.Disabled,
		EventTypes: either(in.EventTypes, in.FilterTypes), RateLimit: either(in.ThrottleRate, in.RateLimit), Secret: in.Secret, Headers: in.Headers,
	}
}

// whole gives every field but the secret and the headers, which have routes of their own.
func (in endpointIn) whole() service.AppEndpointInput {
	all := in.changes()
	orNull(&all.UID)
	orNull(&all.URL)
	orNull(&all.Description)
	orNull(&all.Metadata)
	orNull(&all.EventTypes)
	orNull(&all.Channels)
	orNull(&all.RateLimit)
	orNull(&all.Disabled)
	return all
}

type endpointOut struct {
	ID           string            `json:"id"`
	UID          string            `json:"uid,omitempty"`
	URL          string            `json:"url"`
	Description  string            `json:"description"`
	Disabled     bool              `json:"disabled"`
	EventTypes   []string          `json:"eventTypes,omitempty"`
	FilterTypes  []string          `json:"filterTypes,omitempty"`
	Channels     []string          `json:"channels,omitempty"`
	Metadata     map[string]string `json:"metadata,omitzero"`
	ThrottleRate int               `json:"throttleRate,omitempty"`
	RateLimit    int               `json:"rateLimit,omitempty"`
	// Version is always 1. Svix has deprecated it, but older SDKs require it.
	Version   int       `json:"version"`
	CreatedAt time.Time `json:"createdAt"`
	UpdatedAt time.Time `json:"updatedAt"`
}

func (d dialect) endpoint(e service.AppEndpoint) endpointOut {
	out := endpointOut{
		ID: e.ID, UID: e.UID, URL: e.URL, Description: e.Description, Disabled: e.Disabled, FilterTypes: e.EventTypes, Channels: e.Channels,
		Metadata: object(e.Metadata), RateLimit: wholeRate(e.RateLimit), Version: 1, CreatedAt: e.CreatedAt, UpdatedAt: e.UpdatedAt,
	}
	if !d.strict {
		out.EventTypes = out.FilterTypes
		out.ThrottleRate = out.RateLimit
	}
	return out
}

func (s *Server) routeEndpoints() {
	s.handleApp("POST "+appPath+"/endpoint", func(c call, app service.App) (response, error) {
		in, err := decode[endpointIn](c.body)
		if err != nil {
			return response{}, err
		}
		ep, err := app.Endpoints().Create(c, c.r.Header.Get(importHeader), in.changes())
		return respond(http.StatusCreated, c.dialect.endpoint(ep), err)
	})
	s.handleApp("GET "+appPath+"/endpoint", func(c call, app service.App) (response, error) {
		q := queryOf(c.r.URL)
		id := func(e service.AppEndpoint) string { return e.ID }
		part := cut(app.Endpoints().List(), id, q.descending(true), q.window())
		return respond(http.StatusOK, listOf(part, id, c.dialect.endpoint), q.err)
	})
	s.handleApp("GET "+endpointPath, func(c call, app service.App) (response, error) {
		ep, err := app.Endpoints().Get(c, c.path("endpoint"))
		return respond(http.StatusOK, c.dialect.endpoint(ep), err)
	})
	s.handleApp("PUT "+endpointPath, replaceEndpoint)
	s.handleApp("PATCH "+endpointPath, func(c call, app service.App) (response, error) {
		in, err := decode[endpointIn](c.body)
		if err != nil {
			return response{}, err
		}
		ep, err := app.Endpoints().Update(c, c.path("endpoint"), in.changes())
		return respond(http.StatusOK, c.dialect.endpoint(ep), err)
	})
	s.handleApp("DELETE "+endpointPath, func(c call, app service.App) (response, error) {
		return noContent, app.Endpoints().Delete(c, c.path("endpoint"))
	})
	s.routeSecrets()
	s.routeHeaders()
}

func replaceEndpoint(c call, app service.App) (response, error) {
	in, err := decode[endpointIn](c.body)
	if err != nil {
		return response{}, err
	}
	name := c.path("endpoint")
	// The endpoint stays where the caller has found it.
	if !in.UID.Given && !strings.HasPrefix(name, model.EndpointPrefix) {
		in.UID = wire.Set(name)
	}
	ep, err := app.Endpoints().Update(c, name, in.whole())
	if !service.IsKind(err, service.NotFound) {
		return respond(http.StatusOK, c.dialect.endpoint(ep), err)
	}
	ep, err = app.Endpoints().Create(c, "", in.changes())
	return respond(http.StatusCreated, c.dialect.endpoint(ep), err)
}

type secretOut struct {
	Key string `json:"key"`
}

type rotationIn struct {
	Key                string `json:"key"`
	GracePeriodSeconds *int32 `json:"gracePeriodSeconds"`
}

func (s *Server) routeSecrets() {
	s.handleApp("GET "+endpointPath+"/secret", func(c call, app service.App) (response, error) {
		key, err := app.Endpoints().Secret(c, c.path("endpoint"))
		return respond(http.StatusOK, secretOut{Key: key}, err)
	})
	s.handleApp("POST "+endpointPath+"/secret/rotate", func(c call, app service.App) (response, error) {
		in, err := decode[rotationIn](c.body)
		if err != nil {
			return response{}, err
		}
		var grace wire.Opt[wire.Duration]
		if in.GracePeriodSeconds != nil {
			grace = wire.Set(wire.Duration(time.Duration(*in.GracePeriodSeconds) * time.Second))
		}
		return noContent, app.Endpoints().RotateSecret(c, c.path("endpoint"), in.Key, grace)
	})
}

type headersIn struct {
	Headers wire.Opt[map[string]string] `json:"headers"`
}

// headerChanges removes the headers whose value is null, and those in DeleteHeaders.
type headerChanges struct {
	Headers       wire.Opt[map[string]*string] `json:"headers"`
	DeleteHeaders []string                     `json:"deleteHeaders"`
}

type headersOut struct {
	Headers   map[string]string `json:"headers"`
	Sensitive []string          `json:"sensitive"`
}

func (s *Server) routeHeaders() {
	s.handleApp("GET "+endpointPath+"/headers", func(c call, app service.App) (response, error) {
		shown, withheld, err := app.Endpoints().Headers(c, c.path("endpoint"))
		return respond(http.StatusOK, headersOut{Headers: shown, Sensitive: append([]string{}, withheld...)}, err)
	})
	s.handleApp("PUT "+endpointPath+"/headers", func(c call, app service.App) (response, error) {
		in, err := decode[headersIn](c.body)
		if err := cmp.Or(err, required("headers", in.Headers)); err != nil {
			return response{}, err
		}
		return noContent, app.Endpoints().SetHeaders(c, c.path("endpoint"), *in.Headers.Value)
	})
	s.handleApp("PATCH "+endpointPath+"/headers", func(c call, app service.App) (response, error) {
		in, err := decode[headerChanges](c.body)
		if err := cmp.Or(err, required("headers", in.Headers)); err != nil {
			return response{}, err
		}
		changes := *in.Headers.Value
		for _, name := range in.DeleteHeaders {
			changes[name] = nil
		}
		return noContent, app.Endpoints().PatchHeaders(c, c.path("endpoint"), changes)
	})
}
