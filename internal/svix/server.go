// Package svix serves the API of Svix at /api/v1, so that Svix's SDKs work with Outrider. It reads a
// request, calls the [service] and writes the response; the rules are all the service's.
package svix

import (
	"context"
	"encoding/json"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/outrider-webhooks/outrider/internal/service"
	"github.com/outrider-webhooks/outrider/internal/web"
)

// Prefix starts the path of every route.
const Prefix = "/api/v1"

// requestTimeout bounds every operation but the sending of a message.
const requestTimeout = 30 * time.Second

// Server serves the routes below Prefix. It is safe for concurrent use and has nothing to run.
type Server struct {
	service  *service.Service
	apps     *service.Applications
	bodies   web.Budgets
	requests *prometheus.CounterVec
	mux      *http.ServeMux
}

// New builds the routes. metrics may be nil.
func New(svc *service.Service, metrics prometheus.Registerer) *Server {
	s := &Server{
		service: svc,
		apps:    svc.Applications(),
		bodies:  web.NewBudgets(0, maxMessageBody(svc)),
		requests: promauto.With(metrics).NewCounterVec(prometheus.CounterOpts{
			Name: "outrider_svix_requests_total", Help: "Requests to the Svix API answered."}, []string{"route", "code"}),
		mux: http.NewServeMux(),
	}
	s.routeApplications()
	s.routeEndpoints()
	s.routeMessages()
	s.routeAttempts()
	s.routeEventTypes()
	s.routeAccess()
	s.routeUnsupported()
	return s
}

// ServeHTTP ignores a final slash, and lets any origin in. That is safe because no route takes a cookie.
func (s *Server) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if r.Header.Get("Origin") != "" {
		w.Header().Set("Access-Control-Allow-Origin", "*")
	}
	if r.Method == http.MethodOptions {
		w.Header().Set("Access-Control-Allow-Methods", "GET, POST, PUT, PATCH, DELETE")
		w.Header().Set("Access-Control-Allow-Headers", r.Header.Get("Access-Control-Request-Headers"))
		w.WriteHeader(http.StatusNoContent)
		return
	}
	if strings.HasSuffix(r.URL.EscapedPath(), "/") && r.URL.Path != Prefix+"/" {
		r = r.Clone(r.Context())
		r.URL.Path = strings.TrimSuffix(r.URL.Path, "/")
		r.URL.RawPath = strings.TrimSuffix(r.URL.RawPath, "/")
	}
	s.mux.ServeHTTP(w, r)
}

// response is a status and a JSON body, which may be empty. It is stored for an idempotency key.
type response struct {
	Status int    `json:"status"`
	Body   []byte `json:"body"`
}

var noContent = response{Status: http.StatusNoContent}

// respond encodes the result of an operation, unless that has failed.
func respond[T any](status int, body T, err error) (response, error) {
	if err != nil {
		return response{}, err
	}
	encoded, err := json.Marshal(body)
	return response{Status: status, Body: encoded}, err
}

// route serves a method and a path below Prefix.
func (s *Server) route(pattern string, serve func(http.ResponseWriter, *http.Request) (response, error)) {
	method, path, _ := strings.Cut(pattern, " ")
	s.mux.HandleFunc(strings.TrimSpace(method+" "+Prefix+path), func(w http.ResponseWriter, r *http.Request) {
		answer, err := serve(w, r)
		if err != nil {
			answer = s.refusal(w.Header(), r, err)
		}
		if answer.Body != nil {
			w.Header().Set("Content-Type", "application/json")
		}
		w.WriteHeader(answer.Status)
		_, _ = w.Write(answer.Body) // it fails only if the caller has gone
		s.requests.WithLabelValues(pattern, strconv.Itoa(answer.Status)).Inc()
	})
}

// call is an authenticated request whose body has been read.
type call struct {
	context.Context
	r       *http.Request
	by      service.Principal
	body    []byte
	dialect dialect
}

func (c call) path(name string) string { return c.r.PathValue(name) }

// handle serves a route that needs a token. A POST honours its idempotency key.
func (s *Server) handle(pattern string, run func(call) (response, error)) {
	s.route(pattern, func(w http.ResponseWriter, r *http.Request) (response, error) {
		by, err := web.Authenticate(r, s.service.Auth)
		if err != nil {
			return response{}, err
		}
		body, held, err := s.bodies.Others.Read(w, r, web.MaxBody, "send less")
		defer s.bodies.Others.Release(held)
		if err != nil {
			return response{}, err
		}
		var once service.Idempotent
		if r.Method == http.MethodPost {
			once = service.Idempotent{Key: web.IdempotencyKey(r), Route: r.URL.RequestURI()}
		}
		ctx, cancel := context.WithTimeout(r.Context(), requestTimeout)
		defer cancel()
		answer, replayed, err := service.Once(ctx, s.service, by, once, func(ctx context.Context) (response, error) {
			return run(call{Context: ctx, r: r, by: by, body: body, dialect: dialectOf(r)})
		})
		if replayed {
			web.MarkReplayed(w.Header())
		}
		return answer, err
	})
}

// handleApp serves a route whose path names an application.
func (s *Server) handleApp(pattern string, run func(call, service.App) (response, error)) {
	s.handle(pattern, func(c call) (response, error) {
		app, err := s.apps.Open(c, c.by, c.path("app"))
		if err != nil {
			return response{}, err
		}
		return run(c, app)
	})
}

// dialect is the set of fields that a caller's SDK understands.
type dialect struct {
	// strict is set for the Go SDKs before 2.0, some of which fail on a field that they do not know.
	strict bool
}

func dialectOf(r *http.Request) dialect {
	library, _, _ := strings.Cut(r.UserAgent(), " ")
	before2 := strings.HasPrefix(library, "svix-libs/1.") || strings.HasPrefix(library, "svix-libs/0.")
	return dialect{strict: before2 && strings.HasSuffix(library, "/go")}
}
