package config

import (
	"context"
	"errors"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/outrider-webhooks/outrider/internal/testenv"
)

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
	wantError(t, err, "already in use", "--metrics-listen")
	for _, addr := range []string{"", "localhost", "http://localhost:80", "127.0.0.1:99999"} {
		_, err = Listen(addr)
		wantError(t, err, "HOST:PORT")
	}
}

func TestOps(t *testing.T) {
	t.Parallel()
	ops, mux := NewOps(), http.NewServeMux()
	ops.Mount(mux)
	check := func(path string, status int, says string) {
		t.Helper()
		w := httptest.NewRecorder()
		mux.ServeHTTP(w, httptest.NewRequest(http.MethodGet, path, nil))
		if w.Code != status || !strings.Contains(w.Body.String(), says) {
			t.Errorf("%s: %d %q", path, w.Code, w.Body)
		}
	}
	ops.AddCheck("nats", func(context.Context) error { return errors.New("not connected") })
	check("/readyz", 503, "waiting for nats: not connected")
	check("/healthz", 200, "ok")
	check("/metrics", 200, "go_goroutines")
	ops.AddCheck("nats", func(context.Context) error { return nil })
	check("/readyz", 200, "ready")
	ops.AddCheck("disk", func(context.Context) error {
		<-t.Context().Done()
		return nil
	})
	check("/readyz", 503, "waiting for disk: no answer")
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
	res, err := (&http.Client{Timeout: testenv.Patience}).Get("http://" + listener.Addr().String())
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
