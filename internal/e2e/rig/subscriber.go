package rig

import (
	"bytes"
	"encoding/json"
	"encoding/pem"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/outrider-webhooks/outrider/internal/testenv"
)

// Request is a request that a subscriber has received.
type Request struct {
	At     time.Time
	Method string
	URI    string
	Header http.Header
	Body   []byte
}

// Event is the body of a structured delivery.
func (r Request) Event() Object {
	var event Object
	_ = json.Unmarshal(r.Body, &event) // any other body gives no members
	return event
}

// EventID is the CloudEvents id, in either format.
func (r Request) EventID() string {
	if id := r.Header.Get("ce-id"); id != "" {
		return id
	}
	return r.Event().String("id")
}

// Subscriber is an HTTP server that records what it receives.
type Subscriber struct {
	*httptest.Server
	t testing.TB

	mu             sync.Mutex
	handler        http.HandlerFunc
	requests       []Request
	inFlight, peak int
}

// Status is a handler that only answers with a status.
func Status(code int) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(code) }
}

// Hang is a handler that never answers.
func Hang(_ http.ResponseWriter, r *http.Request) { <-r.Context().Done() }

// NewSubscriber starts a subscriber. A nil handler answers 200.
func NewSubscriber(t testing.TB, handler http.HandlerFunc) *Subscriber {
	s := newSubscriber(t, handler)
	s.Start()
	return s
}

// NewTLSSubscriber starts a subscriber with a certificate that CA vouches for.
func NewTLSSubscriber(t testing.TB, handler http.HandlerFunc) *Subscriber {
	s := newSubscriber(t, handler)
	s.StartTLS()
	return s
}

func newSubscriber(t testing.TB, handler http.HandlerFunc) *Subscriber {
	s := &Subscriber{t: t, handler: handler}
	s.Server = httptest.NewUnstartedServer(http.HandlerFunc(s.serve))
	s.Config.ErrorLog = log.New(io.Discard, "", 0)
	t.Cleanup(func() {
		_ = s.Config.Close() // ends the handlers that hang
		s.Close()
	})
	return s
}

// CA is the certificate of a TLS subscriber, in PEM.
func (s *Subscriber) CA() string {
	return string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: s.Certificate().Raw}))
}

func (s *Subscriber) serve(w http.ResponseWriter, r *http.Request) {
	body, err := io.ReadAll(r.Body)
	if err != nil {
		return // the sender died half-way
	}
	r.Body = io.NopCloser(bytes.NewReader(body))
	s.mu.Lock()
	s.requests = append(s.requests, Request{At: time.Now(), Method: r.Method, URI: r.RequestURI, Header: r.Header, Body: body})
	s.inFlight++
	s.peak = max(s.peak, s.inFlight)
	handler := s.handler
	s.mu.Unlock()
	defer func() {
		s.mu.Lock()
		s.inFlight--
		s.mu.Unlock()
	}()
	if handler != nil {
		handler(w, r)
	}
}

// Answer changes how later requests are answered.
func (s *Subscriber) Answer(handler http.HandlerFunc) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.handler = handler
}

// Requests returns what has been received, in order of arrival.
func (s *Subscriber) Requests() []Request {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Clone(s.requests)
}

// Count is the number of requests so far.
func (s *Subscriber) Count() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return len(s.requests)
}

// Peak is the most requests that were being handled at one time.
func (s *Subscriber) Peak() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.peak
}

// Wait waits for at least n requests and returns them all.
func (s *Subscriber) Wait(n int) []Request {
	s.t.Helper()
	testenv.Drains(s.t, fmt.Sprintf("%d requests", n), func() int { return n - s.Count() })
	return s.Requests()
}
