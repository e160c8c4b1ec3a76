package bench

import (
	"bytes"
	"crypto/tls"
	"io"
	"log"
	"net"
	"net/http"
	"net/netip"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/outrider-webhooks/outrider/internal/retry"
)

const (
	// hangPath never gets a response.
	hangPath = "/hang"
	// failPath always gets a 500.
	failPath = "/fail"
)

// copyPath is the path of the endpoint that gets a given copy of each event. Without fan-out it is 0.
func copyPath(copyIndex int) string { return "/" + strconv.Itoa(copyIndex) }

// sinkConfig says what kind of subscribers a sink stands for.
type sinkConfig struct {
	tls bool
	// origins is the number of addresses to spread endpoints over. Default: 1, with which all
	// endpoints can share a pool of connections.
	origins int
	// delay returns how long the response to an event takes. Default: no time.
	delay func(number int) time.Duration
}

// sink is the subscriber. It knows each event by the number in its data, and each of an event's
// copies by its path.
type sink struct {
	sinkConfig
	port uint16
	// ca is the certificate (PEM) that signs the sink's, if it uses TLS.
	ca string

	mu      sync.RWMutex // guards tallies and numbers
	tallies []*tally
	numbers int // how many event numbers the tallies have taken

	connections gauge
	hanging     gauge
	// failed counts the requests to hangPath and failPath.
	failed atomic.Int64
	strays atomic.Int64
}

func (t *trial) startSink(cfg sinkConfig) (*sink, error) {
	listener, origins, err := t.listenOnOrigins(max(cfg.origins, 1))
	if err != nil {
		return nil, err
	}
	cfg.origins = origins
	s := &sink{sinkConfig: cfg, port: listener.Addr().(*net.TCPAddr).AddrPort().Port()}
	if cfg.tls {
		certs, err := newCertificates(origins)
		if err != nil {
			listener.Close()
			return nil, err
		}
		s.ca = certs.caPEM
		listener = tls.NewListener(listener, &tls.Config{GetCertificate: certs.forConnection})
	}
	server := &http.Server{Handler: s, ConnState: s.countConnection, ErrorLog: log.New(io.Discard, "", 0)}
	go func() { _ = server.Serve(listener) }() // If it ends early, the missing events fail the run.
	t.onClose(server.Close)
	return s, nil
}

// url is that of a path at the origin of a numbered endpoint.
func (s *sink) url(endpoint int, path string) string {
	host := netip.AddrPortFrom(originAddr(endpoint%s.origins), s.port).String()
	if s.tls {
		return "https://" + host + path
	}
	return "http://" + host + path
}

// expect starts the tally of a load.
func (s *sink) expect(events, copies int) *tally {
	return s.add(&tally{copies: copies}, events)
}

// expectInOrder starts the tally of a load for one ordered key.
func (s *sink) expectInOrder(events int) *tally {
	return s.add(&tally{copies: 1, ordered: true}, events)
}

// expectNone starts the tally of a load whose deliveries all fail.
func (s *sink) expectNone(events int) *tally {
	return s.expect(events, 0)
}

func (s *sink) add(t *tally, events int) *tally {
	t.sink = s
	t.want = events * t.copies
	t.sent = make([]atomic.Int64, events)
	t.latency = make([]atomic.Int64, t.want)
	s.mu.Lock()
	defer s.mu.Unlock()
	t.first = s.numbers
	s.numbers += events
	s.tallies = append(s.tallies, t)
	return t
}

func (s *sink) countConnection(_ net.Conn, state http.ConnState) {
	switch state {
	case http.StateNew:
		s.connections.add(1)
	case http.StateClosed:
		s.connections.add(-1)
	}
}

var bodies = sync.Pool{New: func() any { return new(bytes.Buffer) }}

func (s *sink) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	body := bodies.Get().(*bytes.Buffer)
	body.Reset()
	defer bodies.Put(body)
	_, readErr := body.ReadFrom(r.Body)
	switch {
	case readErr != nil:
		w.WriteHeader(http.StatusInternalServerError)
	case r.URL.Path == hangPath:
		s.failed.Add(1)
		s.hanging.add(1)
		<-r.Context().Done()
		s.hanging.add(-1)
	case r.URL.Path == failPath:
		s.failed.Add(1)
		w.WriteHeader(http.StatusInternalServerError)
	default:
		number := s.recordAll(body.Bytes(), r.URL.Path)
		if s.delay != nil {
			retry.Sleep(r.Context(), s.delay(number))
		}
		w.WriteHeader(http.StatusNoContent)
	}
}

// recordAll notes the arrival of an event, or of each one in a batch, and returns the last one's number.
func (s *sink) recordAll(body []byte, path string) int {
	isBatch := bytes.HasPrefix(body, []byte("["))
	for {
		number, rest, err := eventNumber(body)
		if err != nil || !s.record(number, path) {
			s.strays.Add(1)
		}
		if !isBatch || !bytes.Contains(rest, []byte(numberKey)) {
			return number
		}
		body = rest
	}
}

// record returns false if no tally expects the delivery.
func (s *sink) record(number int, path string) bool {
	copyIndex, err := strconv.Atoi(path[1:])
	if err != nil {
		return false
	}
	s.mu.RLock()
	defer s.mu.RUnlock()
	for _, t := range s.tallies {
		if t.record(number, copyIndex) {
			return true
		}
	}
	return false
}

// gauge is a count that remembers its highest value.
type gauge struct {
	mu             sync.Mutex // guards the rest
	value, highest int
}

func (g *gauge) add(n int) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.value += n
	g.highest = max(g.highest, g.value)
}

func (g *gauge) current() int {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.value
}

func (g *gauge) peak() int {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.highest
}
