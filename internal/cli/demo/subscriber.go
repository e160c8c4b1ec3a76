package demo

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/outrider-webhooks/outrider/envelope"
	"github.com/outrider-webhooks/outrider/envelope/signature"
)

// visit is one request, as its subscriber saw it.
type visit struct {
	order    int
	data     string
	verified bool
	// status is 0 until the request has been answered.
	status     int
	answeredAt time.Time
}

func (v visit) taken() bool { return v.status == http.StatusOK }

// subscriber is a local HTTP server that plays a character.
type subscriber struct {
	character
	url, secret string
	verifier    *signature.Verifier
	server      *http.Server

	mu     sync.Mutex // guards visits
	visits []*visit
}

// maxVisits is far more than the story has. It keeps live traffic from filling memory.
const maxVisits = 1000

func startSubscriber(c character) (*subscriber, error) {
	s := &subscriber{character: c}
	var err error
	s.secret, err = signature.Generate(signature.Standard)
	if err != nil {
		return nil, err
	}
	s.verifier, err = signature.NewVerifier(signature.Standard, s.secret)
	if err != nil {
		return nil, err
	}
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return nil, fmt.Errorf("start the %s subscriber: %w", c.name, err)
	}
	s.url = "http://" + listener.Addr().String() + "/" + c.name
	s.server = &http.Server{Handler: s, ReadTimeout: time.Minute}
	go func() { _ = s.server.Serve(listener) }() // a subscriber that has failed shows in the tally
	return s, nil
}

func (s *subscriber) stop() { _ = s.server.Close() }

func (s *subscriber) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	body, err := io.ReadAll(http.MaxBytesReader(w, r.Body, 2*envelope.DefaultMaxBytes))
	if err != nil || r.Method != http.MethodPost {
		http.Error(w, "this is a demo's subscriber, and takes webhooks only", http.StatusBadRequest)
		return
	}
	v := &visit{verified: s.verifier.Verify(signature.Message{
		ID: r.Header.Get("Webhook-Id"), Timestamp: r.Header.Get("Webhook-Timestamp"), Signature: r.Header.Get("Webhook-Signature"), Body: body,
	}, time.Now()) == nil}
	if events, _, err := (envelope.Limits{}).FromHTTP(r.Header, body); err == nil && len(events) == 1 {
		number, _ := strconv.ParseUint(events[0].Subject(), 10, 31) // 0 for what is no order, such as a ping
		v.order, v.data = int(number), string(events[0].Data())
	}
	s.mu.Lock()
	if len(s.visits) < maxVisits {
		s.visits = append(s.visits, v)
	}
	s.mu.Unlock()

	response := reply{status: http.StatusUnauthorized, body: `{"error":"the signature does not match"}`}
	if v.verified {
		attempt, _ := strconv.Atoi(r.Header.Get("Outrider-Attempt"))
		response = s.respond(v.order, attempt)
	}
	select {
	case <-time.After(response.after):
	case <-r.Context().Done():
		response.status = http.StatusRequestTimeout
	}
	s.mu.Lock()
	v.status, v.answeredAt = response.status, time.Now()
	s.mu.Unlock()
	w.WriteHeader(response.status)
	_, _ = io.WriteString(w, response.body) // it fails only if the sender has gone
}

func (s *subscriber) allVisits() []visit {
	s.mu.Lock()
	defer s.mu.Unlock()
	all := make([]visit, len(s.visits))
	for i, v := range s.visits {
		all[i] = *v
	}
	return all
}

func (s *subscriber) visitsOf(order int) []visit {
	return slices.DeleteFunc(s.allVisits(), func(v visit) bool { return v.order != order })
}
