package ops

import (
	"context"
	"errors"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
)

func TestOps(t *testing.T) {
	t.Parallel()
	ops, mux := New(), http.NewServeMux()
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
