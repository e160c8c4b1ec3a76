// Package api is Outrider's native HTTP API. It reads a request, calls the [service] and writes the
// response; the rules are all the service's.
package api

import (
	"cmp"
	"log/slog"
	"net/http"

	"github.com/danielgtaylor/huma/v2"
	"github.com/prometheus/client_golang/prometheus"
	"go.opentelemetry.io/otel/trace"

	"github.com/outrider-webhooks/outrider/internal/service"
	"github.com/outrider-webhooks/outrider/internal/web"
)

// Config holds the API's settings.
type Config struct {
	// BodyMemory bounds the large bodies of events being read at one time. Default: 128 MiB.
	BodyMemory int64
	// Tracer, if set, records a span for each request that posts events.
	Tracer  trace.Tracer
	Log     *slog.Logger
	Metrics prometheus.Registerer
}

// Server serves /v1/ and /openapi.json. It is safe for concurrent use and has nothing to run.
type Server struct {
	service *service.Service
	cfg     Config
	metrics *metrics
	bodies  web.Budgets

	mux  *http.ServeMux
	huma huma.API
}

// New builds the routes.
func New(svc *service.Service, cfg Config) *Server {
	limits := svc.Limits()
	cfg.Log = cmp.Or(cfg.Log, slog.Default())
	s := &Server{
		service: svc,
		cfg:     cfg,
		metrics: newMetrics(cfg.Metrics),
		bodies:  web.NewBudgets(cfg.BodyMemory, max(limits.MaxBytes, limits.MaxBatchBytes)),
	}
	s.routes()
	return s
}

// ServeHTTP serves the routes, and responds to any other path with a 404 problem.
func (s *Server) ServeHTTP(w http.ResponseWriter, r *http.Request) { s.mux.ServeHTTP(w, r) }
