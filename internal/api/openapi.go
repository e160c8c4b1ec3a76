package api

import (
	"cmp"
	"encoding/json"
	"fmt"
	"net/http"
	"reflect"
	"strconv"
	"strings"
	"sync"

	"github.com/danielgtaylor/huma/v2"
	"github.com/danielgtaylor/huma/v2/adapters/humago"

	"github.com/outrider-webhooks/outrider/envelope"
	"github.com/outrider-webhooks/outrider/internal/api/wire"
	"github.com/outrider-webhooks/outrider/internal/service"
)

const postEventsID = "post-events"

// startRoutes sets up the mux with the document, and with the handler for unknown routes.
func (s *Server) startRoutes() {
	s.mux = http.NewServeMux()
	s.huma = humago.New(s.mux, huma.Config{
		OpenAPI: &huma.OpenAPI{
			OpenAPI: "3.1.0",
			Info:    &huma.Info{Title: "Outrider", Version: "1", Description: "Webhook delivery. Durations are strings such as 250ms, 2h or 7d."},
			Components: &huma.Components{
				Schemas:         huma.NewMapRegistry("#/components/schemas/", huma.DefaultSchemaNamer),
				SecuritySchemes: map[string]*huma.SecurityScheme{"token": {Type: "http", Scheme: "bearer"}},
			},
			Security: []map[string][]string{{"token": {}}},
		},
		Formats: huma.DefaultFormats, DefaultFormat: "application/json", Transformers: []huma.Transformer{asProblem},
	})
	document := sync.OnceValues(func() ([]byte, error) { return json.MarshalIndent(s.huma.OpenAPI(), "", "  ") })
	s.mux.HandleFunc("GET /openapi.json", func(w http.ResponseWriter, _ *http.Request) {
		text, err := document()
		if err != nil {
			s.fail(w, err)
			return
		}
		w.Header().Set("Content-Type", "application/json")
		_, _ = w.Write(append(text[:len(text):len(text)], '\n')) // it fails only if the caller has gone
	})
	s.mux.HandleFunc("/", s.noRoute)
}

func (s *Server) noRoute(w http.ResponseWriter, r *http.Request) {
	var allowed []string
	for _, method := range []string{http.MethodGet, http.MethodPost, http.MethodPut, http.MethodPatch, http.MethodDelete} {
		if _, pattern := s.mux.Handler(&http.Request{Method: method, Host: r.Host, URL: r.URL}); pattern != "/" {
			allowed = append(allowed, method)
		}
	}
	switch {
	case len(allowed) > 0:
		w.Header().Set("Allow", strings.Join(allowed, ", "))
		s.fail(w, problemWithStatus(http.StatusMethodNotAllowed, &service.Error{
			Message: fmt.Sprintf("this route does not take %.16q", r.Method),
			Hint:    "use " + strings.Join(allowed, " or "),
		}))
	case len(r.URL.Path) > 1 && strings.HasSuffix(r.URL.Path, "/"):
		s.fail(w, service.Errorf(service.NotFound, "", "there is no route %.200q", r.URL.Path).WithHint("leave out the final slash"))
	default:
		s.fail(w, service.Errorf(service.NotFound, "", "there is no route %.200q", r.URL.Path).
			WithHint("see /openapi.json, where most start with /v1/tenants/{tenant}"))
	}
}

func (s *Server) content(mediaType string, t reflect.Type) map[string]*huma.MediaType {
	return map[string]*huma.MediaType{mediaType: {Schema: s.huma.OpenAPI().Components.Schemas.Schema(t, true, "")}}
}

// describe starts an operation's entry in the document.
func (s *Server) describe(op operation, out reflect.Type) *huma.Operation {
	status := cmp.Or(op.status, http.StatusOK)
	success := &huma.Response{Description: http.StatusText(status)}
	if op.streams != "" {
		success.Content = map[string]*huma.MediaType{op.streams: {}}
	} else if out != reflect.TypeFor[none]() {
		success.Content = s.content("application/json", out)
	}
	doc := &huma.Operation{
		OperationID: op.id, Tags: []string{op.tag}, Method: op.method, Path: op.path, Summary: op.summary, DefaultStatus: status,
		Responses: map[string]*huma.Response{
			strconv.Itoa(status): success,
			"default":            {Description: "A problem", Content: s.content(problemType, reflect.TypeFor[wire.Problem]())},
		},
	}
	if strings.HasPrefix(op.path, tenantPath) {
		doc.Parameters = []*huma.Param{{Name: "tenant", In: "path", Required: true,
			Schema: &huma.Schema{Type: huma.TypeString, Pattern: "^[A-Za-z0-9_.:@-]{1,128}$"}}}
	}
	if op.method == http.MethodPost {
		doc.Parameters = append(doc.Parameters, idempotencyParam())
	}
	return doc
}

// documented returns an operation's entry in the document.
func (s *Server) documented(op operation) *huma.Operation {
	item := s.huma.OpenAPI().Paths[op.path]
	return map[string]*huma.Operation{http.MethodGet: item.Get, http.MethodPost: item.Post, http.MethodPut: item.Put,
		http.MethodPatch: item.Patch, http.MethodDelete: item.Delete}[op.method]
}

// routePostEvents describes by hand the one route that does not go through huma.
func (s *Server) routePostEvents() {
	op := operation{id: postEventsID, tag: "Events", method: http.MethodPost, path: tenantPath + "/events",
		summary: "Post a CloudEvent, a batch, or a type and its data", status: http.StatusAccepted}
	s.mux.Handle(op.method+" "+op.path, s.postEvents())

	doc := s.describe(op, reflect.TypeFor[wire.Accepted]())
	doc.Description = "In binary mode the attributes are ce-* headers and the body is the data. A batch is validated whole. " +
		"Any body may be sent with Content-Encoding: gzip."
	text := &huma.Schema{Type: huma.TypeString}
	event := &huma.Schema{Type: huma.TypeObject, Required: []string{"specversion", "id", "source", "type"}, AdditionalProperties: true,
		Properties: map[string]*huma.Schema{"specversion": text, "id": text, "source": text, "type": text, "subject": text,
			"time": text, "datacontenttype": text, "dataschema": text, "data": {}, "data_base64": text}}
	plain := &huma.Schema{Type: huma.TypeObject, Required: []string{"type"}, AdditionalProperties: true, Properties: event.Properties,
		Description: "Without specversion, id defaults to the Idempotency-Key or a new one, source to " + service.DefaultSource + ", and time to now."}
	doc.RequestBody = &huma.RequestBody{Content: map[string]*huma.MediaType{
		"application/json":      {Schema: plain},
		envelope.MediaType:      {Schema: event},
		envelope.BatchMediaType: {Schema: &huma.Schema{Type: huma.TypeArray, Items: event}},
		"*/*":                   {},
	}}
	doc.Responses["200"] = &huma.Response{Description: "A duplicate", Content: s.content("application/json", reflect.TypeFor[wire.Accepted]())}
	one := doc.Responses["202"].Content["application/json"]
	many := s.content("application/json", reflect.TypeFor[wire.List[wire.Accepted]]())["application/json"]
	one.Schema = &huma.Schema{OneOf: []*huma.Schema{one.Schema, many.Schema}}
	s.huma.OpenAPI().AddOperation(doc)
}
