// Package brokertest starts a real NATS server for a test.
package brokertest

import (
	"context"
	"log/slog"
	"testing"
	"time"

	"github.com/outrider-webhooks/outrider/internal/broker"
	"github.com/outrider-webhooks/outrider/internal/stream/embedded"
)

// Server is a NATS server on a loopback port, with the hub's streams. It stops with the test.
type Server struct {
	t   testing.TB
	cfg embedded.Config
	srv *embedded.Server
}

// Start starts a server that syncs each write, as the default is. users are added to the one in URL.
func Start(t testing.TB, users ...embedded.User) *Server {
	t.Helper()
	s := &Server{t: t, cfg: embedded.Config{
		Dir: t.TempDir(), Listen: "127.0.0.1:0", Log: slog.New(slog.DiscardHandler),
		Users: append([]embedded.User{{Name: "test", Password: "test"}}, users...),
	}}
	s.Restart()
	t.Cleanup(s.Stop)
	s.cfg.Listen = s.srv.Addr()
	b := s.Connect()
	defer b.Close()
	if err := b.EnsureHub(context.Background(), broker.Retention{}); err != nil {
		t.Fatal(err)
	}
	return s
}

// Addr is the server's host and port.
func (s *Server) Addr() string { return s.cfg.Listen }

// URL reaches the server with every permission.
func (s *Server) URL() string { return "nats://test:test@" + s.Addr() }

// Connect opens a connection that closes with the test.
func (s *Server) Connect() *broker.Broker {
	s.t.Helper()
	b, err := broker.Connect(broker.Config{URL: s.URL(), SyncedWrites: true, Log: s.cfg.Log})
	if err != nil {
		s.t.Fatal(err)
	}
	s.t.Cleanup(b.Close)
	return b
}

// Stop stops the server and keeps its data.
func (s *Server) Stop() {
	if s.srv != nil {
		s.srv.Stop()
		s.srv = nil
	}
}

// Restart stops the server if it runs, and starts it on the same port and data.
func (s *Server) Restart() {
	s.t.Helper()
	s.Stop()
	var err error
	// Another test's outgoing connection may have the port for a moment.
	for range 100 {
		if s.srv, err = embedded.Start(s.cfg); err == nil {
			return
		}
		time.Sleep(100 * time.Millisecond)
	}
	s.t.Fatal(err)
}
