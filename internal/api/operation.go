package api

import (
	"cmp"
	"context"
	"net/http"
	"net/url"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/danielgtaylor/huma/v2"
	"github.com/danielgtaylor/huma/v2/adapters/humago"

	"github.com/outrider-webhooks/outrider/internal/api/wire"
	"github.com/outrider-webhooks/outrider/internal/service"
	"github.com/outrider-webhooks/outrider/internal/web"
)

const requestTimeout = 30 * time.Second

// operation describes a route. The [open] function that it is registered with decides who may call it.
type operation struct {
	id, tag, method, path, summary string
	// status is that of success. Default: 200.
	status int
	// timeout replaces requestTimeout.
	timeout time.Duration
	// streams is the media type of a response that is a stream.
	streams string
	// unkept is set on a POST that creates nothing, whose answer is not kept for an Idempotency-Key.
	unkept bool
}

// none is the parameters, body or response of an operation that has none.
type none struct{}

// call is a request that has passed authentication and authorisation.
type call[H, Params, Body any] struct {
	context.Context
	// as is the handle that the operation's open returned.
	as     H
	params Params
	body   Body
	r      *http.Request

	by         service.Principal
	idempotent service.Idempotent
}

// open authorises a principal for a request, and returns the handle that it may use.
type open[H any] func(service.Principal, *http.Request) (H, error)

func (s *Server) asTenant(p service.Principal, r *http.Request) (service.Tenant, error) {
	return s.service.Tenant(p, r.PathValue("tenant"))
}

func (s *Server) asOperator(p service.Principal, _ *http.Request) (service.Operator, error) {
	return s.service.Operator(p)
}

func (s *Server) asAnyone(service.Principal, *http.Request) (*service.Service, error) {
	return s.service, nil
}

// download is a response that writes itself.
type download func(http.ResponseWriter)

type callKey struct{}

// handle adds an operation to the routes and to the OpenAPI document. huma parses Params. The body is
// decoded here instead, because huma's errors would quote it, including any secrets.
func handle[H, Params, Body, Out any](s *Server, op operation, as open[H], run func(call[H, Params, Body]) (Out, error)) {
	type state = call[H, Params, Body]
	doc := s.describe(op, reflect.TypeFor[Out]())
	hasBody := reflect.TypeFor[Body]() != reflect.TypeFor[none]()

	admit := func(w http.ResponseWriter, r *http.Request) (c state, err error) {
		p, err := web.Authenticate(r, s.service.Auth)
		if err != nil {
			return c, err
		}
		c.by = p
		c.idempotent = idempotent(r, nil)
		c.as, err = as(p, r)
		if err != nil {
			return c, err
		}
		if err := checkQuery(r, doc.Parameters); err != nil || !hasBody {
			return c, err
		}
		raw, held, err := s.bodies.Others.Read(w, r, web.MaxBody, "send less")
		defer s.bodies.Others.Release(held)
		if err == nil {
			c.idempotent = idempotent(r, raw)
			c.body, err = decode[Body](raw)
		}
		return c, err
	}
	doc.Middlewares = huma.Middlewares{func(hc huma.Context, next func(huma.Context)) {
		start := time.Now()
		r, w := humago.Unwrap(hc)
		w.Header().Set("Cache-Control", "no-store")
		w.Header().Set("X-Content-Type-Options", "nosniff")
		ctx, cancel := context.WithTimeout(r.Context(), cmp.Or(op.timeout, requestTimeout))
		defer cancel()
		c, err := admit(w, r)
		c.Context = ctx
		c.r = r
		if err != nil {
			s.fail(countedWriter{w, hc}, err)
		} else {
			next(huma.WithValue(hc, callKey{}, c))
		}
		s.metrics.duration.WithLabelValues(op.id).Observe(time.Since(start).Seconds())
		s.metrics.requests.WithLabelValues(op.id, strconv.Itoa(hc.Status())).Inc()
	}}
	huma.Register(s.huma, *doc, func(ctx context.Context, params *Params) (*huma.StreamResponse, error) {
		c := ctx.Value(callKey{}).(state)
		c.params = *params
		if op.unkept {
			c.idempotent = service.Idempotent{}
		}
		c.idempotent.Timeout = cmp.Or(op.timeout, requestTimeout)
		out, replayed, err := service.Once(c.Context, s.service, c.by, c.idempotent, func(ctx context.Context) (Out, error) {
			c.Context = ctx
			return run(c)
		})
		return &huma.StreamResponse{Body: func(hc huma.Context) {
			if replayed {
				_, w := humago.Unwrap(hc)
				web.MarkReplayed(w.Header())
			}
			respond(s, hc, doc.DefaultStatus, out, err)
		}}, nil
	})

	doc = s.documented(op) // huma has added the parameters to its own copy
	if hasBody {
		doc.RequestBody = &huma.RequestBody{Content: s.content("application/json", reflect.TypeFor[Body]())}
	}
}

func respond[Out any](s *Server, hc huma.Context, status int, out Out, err error) {
	_, raw := humago.Unwrap(hc)
	w := countedWriter{raw, hc}
	if err != nil {
		s.fail(w, err)
		return
	}
	switch out := any(out).(type) {
	case none:
		w.WriteHeader(status)
	case download:
		out(w)
	case wire.Event:
		body, err := out.AppendJSON(nil)
		if err != nil {
			s.fail(w, err)
			return
		}
		rawBody("application/json", append(body, '\n'))(w)
	default:
		writeJSON(w, status, "application/json", out)
	}
}

// countedWriter passes the status through huma, which keeps it for the metrics.
type countedWriter struct {
	http.ResponseWriter
	hc huma.Context
}

func (w countedWriter) WriteHeader(status int)      { w.hc.SetStatus(status) }
func (w countedWriter) Unwrap() http.ResponseWriter { return w.ResponseWriter }

// checkQuery refuses what would otherwise be ignored, since a mistyped filter would match everything.
func checkQuery(r *http.Request, params []*huma.Param) error {
	query, err := url.ParseQuery(r.URL.RawQuery)
	if err != nil {
		return service.Errorf(service.Malformed, "", "the query is malformed").
			WithHint("percent-encode each %% and semicolon in it")
	}
	var known []string
	for _, p := range params {
		if p.In == "query" {
			known = append(known, p.Name)
		}
	}
	for name, values := range query {
		switch field := service.MemberPath("", name); {
		case len(known) == 0:
			return invalid(field, "this route takes no query parameters").WithHint("leave it out")
		case !slices.Contains(known, name):
			return invalid(field, "is not a known parameter").
				WithHint("%s", chooseAmong("parameters", name, known))
		case len(values) > 1:
			return invalid(field, "is given %d times", len(values)).WithHint("give it once")
		}
	}
	return nil
}

// asProblem rewrites huma's refusal of a parameter in our form.
func asProblem(_ huma.Context, _ string, v any) (any, error) {
	model, ok := v.(*huma.ErrorModel)
	if !ok || len(model.Errors) == 0 {
		return v, nil
	}
	_, field, _ := strings.Cut(model.Errors[0].Location, ".")
	message := strings.TrimPrefix(model.Errors[0].Message, "invalid value: ")
	if field == "limit" {
		return problemOf(service.BadLimit()), nil
	}
	return problemWithStatus(model.Status, service.FromText(service.Invalid, field, message)), nil
}
