package receiver

import (
	"context"
	"database/sql"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"go.etcd.io/bbolt"
	_ "modernc.org/sqlite"

	"github.com/outrider-webhooks/outrider/envelope"
	"github.com/outrider-webhooks/outrider/envelope/signature"
	"github.com/outrider-webhooks/outrider/internal/testenv"
)

const testSecret = "whsec_AAECAwQFBgcICQoLDA0ODxAREhMUFRYXGBkaGxwdHh8="

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func testConfig() Config {
	return Config{
		Secrets: []string{testSecret}, RetryDelay: 10 * time.Millisecond, MaxRetryDelay: 100 * time.Millisecond,
		DrainTimeout: testenv.Timeout, Log: slog.New(slog.DiscardHandler),
	}
}

func openBolt(t *testing.T) *bbolt.DB {
	db := must(bbolt.Open(filepath.Join(t.TempDir(), "inbox.db"), 0o600, &bbolt.Options{NoSync: true}))
	t.Cleanup(func() { _ = db.Close() })
	return db
}

func sqliteDSN(t *testing.T) string {
	return "file:" + filepath.Join(t.TempDir(), "app.db") + "?_pragma=synchronous(off)"
}

func openSQLite(t *testing.T, dsn string) *sql.DB {
	db := must(sql.Open("sqlite", dsn))
	t.Cleanup(func() { _ = db.Close() })
	return db
}

// event is a structured event with the given id and further members.
func event(id, members string) string {
	return fmt.Sprintf(`{"specversion":"1.0","id":%q,"source":"/shop","type":"order.paid"%s}`, id, members)
}

func signedWith(scheme signature.Scheme, secret string, at time.Time, id, body string) *http.Request {
	req := must(http.NewRequest(http.MethodPost, "/hook", strings.NewReader(body)))
	req.Header.Set("Content-Type", envelope.MediaType)
	req.Header.Set(signature.HeaderID, id)
	req.Header.Set(signature.HeaderTimestamp, strconv.FormatInt(at.Unix(), 10))
	req.Header.Set(scheme.Header(), string(must(signature.NewSigner(scheme, secret)).Append(nil, id, at.Unix(), []byte(body))))
	return req
}

func signed(id, body string) *http.Request {
	return signedWith(signature.Standard, testSecret, time.Now(), id, body)
}

func with(req *http.Request, headers ...string) *http.Request {
	for i := 0; i < len(headers); i += 2 {
		req.Header.Set(headers[i], headers[i+1])
	}
	return req
}

func answer(h http.Handler, req *http.Request) *httptest.ResponseRecorder {
	w := httptest.NewRecorder()
	h.ServeHTTP(w, req)
	return w
}

// status sends a request as a sender would: again, for as long as an overloaded store is slow.
func status(h http.Handler, req *http.Request) int {
	body := string(must(io.ReadAll(req.Body)))
	for deadline := time.Now().Add(testenv.Timeout); ; time.Sleep(10 * time.Millisecond) {
		req.Body = io.NopCloser(strings.NewReader(body))
		if code := answer(h, req).Code; code != http.StatusServiceUnavailable || time.Now().After(deadline) {
			return code
		}
	}
}

func wantStatus(t *testing.T, h http.Handler, req *http.Request, want int) {
	t.Helper()
	if got := status(h, req); got != want {
		t.Fatalf("%s: status %d, want %d", req.Header.Get(signature.HeaderID), got, want)
	}
}

// start runs r until the returned function is called, or the test ends.
func start(t *testing.T, r *Receiver) (stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	var wg sync.WaitGroup
	wg.Go(func() {
		if err := r.Run(ctx); err != nil {
			t.Error(err)
		}
	})
	stop = func() { cancel(); wg.Wait() }
	t.Cleanup(stop)
	return stop
}

// drain handles everything that is due.
func drain(t *testing.T, r *Receiver) { start(t, r)() }

// collector is a handler that remembers what it was given.
type collector struct {
	mu  sync.Mutex
	got []*Delivery
}

func (c *collector) handle(_ context.Context, d *Delivery) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.got = append(c.got, d)
	return nil
}

func (c *collector) ids() (ids []string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, d := range c.got {
		ids = append(ids, d.ID)
	}
	slices.Sort(ids)
	return ids
}

func (c *collector) want(t *testing.T, ids ...string) {
	t.Helper()
	if got := c.ids(); !slices.Equal(got, ids) {
		t.Fatalf("handled %v, want %v", got, ids)
	}
}
