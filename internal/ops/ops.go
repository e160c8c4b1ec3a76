// Package ops serves the routes that operators and their tools read: health, readiness, metrics and profiles.
package ops

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/outrider-webhooks/outrider/internal/httpserver"
)

// checkTimeout bounds /readyz, whatever its checks do.
const checkTimeout = 2 * time.Second

// Server serves /healthz, /readyz and /metrics for one process.
type Server struct {
	// Registry is what /metrics shows. It starts with the Go runtime's and the process's figures.
	Registry *prometheus.Registry

	mu     sync.Mutex // guards checks
	checks []check
}

type check struct {
	name  string
	ready func(context.Context) error
}

// New returns a Server with no checks, which is ready.
func New() *Server {
	registry := prometheus.NewRegistry()
	registry.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	return &Server{Registry: registry}
}

// AddCheck makes /readyz wait for ready to return nil. Anyone who can reach the listener reads
// its error. A check replaces an earlier one of the same name, also while serving.
func (s *Server) AddCheck(name string, ready func(context.Context) error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.checks = append(slices.DeleteFunc(s.checks, func(c check) bool { return c.name == name }), check{name, ready})
}

// Mount adds the three routes to mux.
func (s *Server) Mount(mux *http.ServeMux) {
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) { writeText(w, http.StatusOK, "ok") })
	mux.HandleFunc("GET /readyz", func(w http.ResponseWriter, r *http.Request) {
		if waiting := s.waitingFor(r.Context()); len(waiting) > 0 {
			writeText(w, http.StatusServiceUnavailable, strings.Join(waiting, "\n"))
			return
		}
		writeText(w, http.StatusOK, "ready")
	})
	mux.Handle("GET /metrics", promhttp.HandlerFor(s.Registry, promhttp.HandlerOpts{ErrorHandling: promhttp.ContinueOnError}))
}

// Serve answers the three routes, and nothing else, until ctx ends.
func (s *Server) Serve(ctx context.Context, listener net.Listener, log *slog.Logger) error {
	mux := http.NewServeMux()
	s.Mount(mux)
	return httpserver.Serve(ctx, listener, mux, log)
}

// waitingFor runs the checks side by side and returns a line for each that fails.
func (s *Server) waitingFor(ctx context.Context) []string {
	s.mu.Lock()
	checks := slices.Clone(s.checks)
	s.mu.Unlock()

	// The wait outlasts the checks' deadline, so that a check that times out can still report why.
	grace, stop := context.WithTimeout(ctx, checkTimeout+checkTimeout/4)
	defer stop()
	ctx, cancel := context.WithTimeout(ctx, checkTimeout)
	defer cancel()
	results := make([]chan error, len(checks))
	for i, c := range checks {
		results[i] = make(chan error, 1)
		go func() { results[i] <- c.ready(ctx) }()
	}
	var waiting []string
	for i, c := range checks {
		err := errors.New("no answer")
		select {
		case err = <-results[i]:
		case <-grace.Done():
			if len(results[i]) > 0 {
				err = <-results[i]
			}
		}
		if err != nil {
			waiting = append(waiting, fmt.Sprintf("waiting for %s: %v", c.name, err))
		}
	}
	return waiting
}

func writeText(w http.ResponseWriter, status int, text string) {
	w.Header().Set("Content-Type", "text/plain; charset=utf-8")
	w.Header().Set("X-Content-Type-Options", "nosniff")
	w.Header().Set("Cache-Control", "no-store")
	w.WriteHeader(status)
	fmt.Fprintln(w, text)
}
