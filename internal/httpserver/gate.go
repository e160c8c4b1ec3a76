package httpserver

import (
	"context"
	"net/http"
	"time"
)

const (
	gateTimeout     = 3 * time.Second
	startingProblem = `{"title":"Service Unavailable","status":503,"detail":"Outrider is still starting; /readyz says what it is waiting for"}`
)

// Gate stands in for a handler that is not built yet. A request that arrives during the start waits
// up to three seconds for Open, and then gets a 503.
type Gate struct {
	opened  chan struct{}
	handler http.Handler // set before opened is closed
}

// NewGate returns a closed gate.
func NewGate() *Gate { return &Gate{opened: make(chan struct{})} }

// Open passes the waiting requests and all later ones to handler. Call it once.
func (g *Gate) Open(handler http.Handler) {
	g.handler = handler
	close(g.opened)
}

func (g *Gate) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if g.wait(r.Context()) {
		g.handler.ServeHTTP(w, r)
		return
	}
	w.Header().Set("Retry-After", "1")
	w.Header().Set("Content-Type", "application/problem+json")
	w.WriteHeader(http.StatusServiceUnavailable)
	_, _ = w.Write([]byte(startingProblem)) // it fails only if the client has gone
}

// wait reports whether the gate opened in time.
func (g *Gate) wait(ctx context.Context) bool {
	select {
	case <-g.opened:
		return true
	default:
	}
	ctx, cancel := context.WithTimeout(ctx, gateTimeout)
	defer cancel()
	select {
	case <-g.opened:
		return true
	case <-ctx.Done():
		return false
	}
}
