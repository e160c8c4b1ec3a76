package bench

import (
	"bytes"
	"encoding/pem"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/outrider-webhooks/outrider/internal/retry"
)

// hangPath is never answered.
const hangPath = "/hang"

// sink is the subscriber. It knows each event by the number in its data, and each of an event's
// copies by the number that is its path.
type sink struct {
	url, ca string
	start   time.Time
	copies  int

	sent    []atomic.Int64 // by event: nanoseconds from start
	latency []atomic.Int64 // by event and copy; 0 until it arrives

	arrived, duplicates, strays atomic.Int64
	last                        atomic.Int64 // the time of the latest arrival
}

func (t *trial) sink(events, copies int, secure bool) (*sink, error) {
	s := &sink{start: time.Now(), copies: copies, sent: make([]atomic.Int64, events), latency: make([]atomic.Int64, events*copies)}
	server := httptest.NewUnstartedServer(s)
	server.Config.ErrorLog = log.New(io.Discard, "", 0)
	if secure {
		server.StartTLS()
		s.ca = string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: server.Certificate().Raw}))
	} else {
		server.Start()
	}
	s.url = server.URL
	t.onClose(server.Config.Close)
	return s, nil
}

func (s *sink) now() int64 { return int64(time.Since(s.start)) }

var bodies = sync.Pool{New: func() any { return new(bytes.Buffer) }}

func (s *sink) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	body := bodies.Get().(*bytes.Buffer)
	defer bodies.Put(body)
	body.Reset()
	if _, err := body.ReadFrom(r.Body); err != nil {
		return
	}
	if r.URL.Path == hangPath {
		<-r.Context().Done()
		return
	}
	_, rest, _ := bytes.Cut(body.Bytes(), []byte(numberKey))
	digits, _, _ := bytes.Cut(rest, []byte(","))
	n, errN := strconv.Atoi(string(digits))
	replica, errCopy := strconv.Atoi(r.URL.Path[1:])
	now := s.now()
	switch {
	case errN != nil || errCopy != nil || n < 0 || n >= len(s.sent) || replica < 0 || replica >= s.copies:
		s.strays.Add(1)
	case s.latency[n*s.copies+replica].CompareAndSwap(0, max(now-s.sent[n].Load(), 1)):
		s.last.Store(now)
		s.arrived.Add(1)
	default:
		s.duplicates.Add(1)
	}
	w.WriteHeader(http.StatusNoContent)
}

// stallTime is how long nothing may arrive before the missing events count as lost.
const stallTime = 2 * time.Minute

// await returns when every copy of every event has arrived.
func (t *trial) await(s *sink) error {
	want := int64(len(s.latency))
	for seen, since := int64(-1), time.Now(); ; {
		n := s.arrived.Load()
		if t.step("%d of %d delivered", n, want); n == want {
			break
		}
		if n != seen {
			seen, since = n, time.Now()
		} else if time.Since(since) > stallTime {
			return fmt.Errorf("%d of %d deliveries did not arrive", want-n, want)
		}
		if !retry.Sleep(t.ctx, 100*time.Millisecond) {
			return t.ctx.Err()
		}
	}
	t.step("")
	if n := s.strays.Load(); n > 0 {
		return fmt.Errorf("%d requests held no event that was sent", n)
	}
	return nil
}

// percentiles returns the median and the 99th percentile of the latency, in milliseconds.
func (s *sink) percentiles() (p50, p99 float64) {
	all := make([]int64, len(s.latency))
	for i := range all {
		all[i] = s.latency[i].Load()
	}
	slices.Sort(all)
	return float64(all[len(all)/2]) / 1e6, float64(all[(len(all)*99+99)/100-1]) / 1e6
}
