package httpserver

import (
	"context"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"testing/synctest"

	"github.com/outrider-webhooks/outrider/internal/testenv"
)

func wantError(t *testing.T, err error, part string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), part) {
		t.Errorf("error = %v, want one that says %q", err, part)
	}
}

func TestListenSaysWhatToDo(t *testing.T) {
	first, err := Listen("0")
	if err != nil {
		t.Fatal(err)
	}
	defer first.Close()
	if !strings.HasPrefix(first.Addr().String(), "127.0.0.1:") {
		t.Errorf("a bare port listens on %s", first.Addr())
	}
	_, err = ListenFlag("--metrics-listen", first.Addr().String())
	wantError(t, err, "already in use")
	wantError(t, err, "--metrics-listen")
	for _, addr := range []string{"", "localhost", "http://localhost:80", "127.0.0.1:99999"} {
		_, err = Listen(addr)
		wantError(t, err, "HOST:PORT")
	}
}

func TestServeFinishesRequestsInFlight(t *testing.T) {
	listener, err := Listen("127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	ctx, stop := context.WithCancel(t.Context())
	watched := closeWatcher{listener, make(chan struct{}, 2)}
	served := make(chan error)
	go func() {
		served <- Serve(ctx, watched, http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
			stop()
			<-watched.closed
			_, _ = io.WriteString(w, "finished")
		}), slog.Default())
	}()
	res, err := (&http.Client{Timeout: testenv.Timeout}).Get("http://" + listener.Addr().String())
	if err != nil {
		t.Fatal(err)
	}
	defer res.Body.Close()
	if body, _ := io.ReadAll(res.Body); string(body) != "finished" {
		t.Errorf("body = %q", body)
	}
	if err := <-served; err != nil {
		t.Error(err)
	}
}

type closeWatcher struct {
	net.Listener
	closed chan struct{}
}

func (w closeWatcher) Close() error {
	w.closed <- struct{}{}
	return w.Listener.Close()
}

func TestGateHoldsRequestsUntilItOpens(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		gate := NewGate()
		request := httptest.NewRequest(http.MethodGet, "/", nil)

		early := httptest.NewRecorder()
		gate.ServeHTTP(early, request)
		if early.Code != http.StatusServiceUnavailable || early.Header().Get("Retry-After") == "" {
			t.Errorf("a closed gate answered %d with %v", early.Code, early.Header())
		}

		waiting := httptest.NewRecorder()
		go gate.ServeHTTP(waiting, request)
		synctest.Wait()
		gate.Open(http.NotFoundHandler())
		synctest.Wait()
		if waiting.Code != http.StatusNotFound {
			t.Errorf("a request that waited got %d, want the handler's 404", waiting.Code)
		}
	})
}
