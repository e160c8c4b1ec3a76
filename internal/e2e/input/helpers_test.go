package input

import (
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/outrider-webhooks/outrider/internal/e2e/rig"
	"github.com/outrider-webhooks/outrider/internal/testenv"
)

const (
	structured = "application/cloudevents+json"
	batched    = "application/cloudevents-batch+json"
	memoryCap  = 768 << 20
)

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// serve runs a hub that cannot have more than memoryCap.
func serve(t *testing.T, args ...string) *rig.Hub {
	hub := rig.StartHub(t, []string{"GOMEMLIMIT=256MiB", "GOMAXPROCS=4"}, "serve", slices.Concat(rig.Loopback, args)...)
	capMemory(t, hub.PID(), memoryCap)
	return hub
}

func event(id, data string) string {
	return fmt.Sprintf(`{"specversion":"1.0","id":%q,"source":"/shop","type":"order.paid","data":%s}`, id, data)
}

// eventOf is an event of exactly size bytes.
func eventOf(id string, size int) string {
	return event(id, `"`+strings.Repeat("x", size-len(event(id, `""`)))+`"`)
}

func batchOf(events ...string) string { return "[" + strings.Join(events, ",") + "]" }

func as(contentType string) http.Header { return http.Header{"Content-Type": {contentType}} }

func binary(id, contentType string) http.Header {
	return http.Header{"Content-Type": {contentType}, "Ce-Specversion": {"1.0"}, "Ce-Id": {id}, "Ce-Source": {"/shop"}, "Ce-Type": {"order.paid"}}
}

// answer is a response, or the failure to get one.
type answer struct {
	rig.Response
	err error
}

func try(hub *rig.Hub, method, path string, header http.Header, body any) answer {
	r, err := hub.Try(method, path, header, body)
	return answer{r, err}
}

func post(hub *rig.Hub, tenant string, header http.Header, body string) answer {
	return try(hub, http.MethodPost, rig.T(tenant)+"/events", header, body)
}

// stream posts events with the header names as they are written. A size of -1 sends them chunked.
// Like curl with a large body, it waits for 100 Continue.
func stream(hub *rig.Hub, tenant string, header http.Header, body io.Reader, size int64) (a answer) {
	req, err := http.NewRequest(http.MethodPost, hub.URL+rig.T(tenant)+"/events", io.NopCloser(body))
	if err != nil {
		return answer{err: err}
	}
	req.Header, req.ContentLength = header.Clone(), size
	req.Header["authorization"], req.Header["Expect"] = []string{"bearer " + rig.AdminToken}, []string{"100-continue"}
	transport := &http.Transport{ExpectContinueTimeout: testenv.Timeout}
	defer transport.CloseIdleConnections()
	resp, err := (&http.Client{Timeout: testenv.Timeout, Transport: transport}).Do(req)
	if err != nil {
		return answer{err: err}
	}
	defer resp.Body.Close()
	a.Status = resp.StatusCode
	a.Body, a.err = io.ReadAll(resp.Body)
	return a
}

// is requires a status, and a body that has each of the texts.
func (a answer) is(t *testing.T, status int, says ...string) answer {
	t.Helper()
	if a.err != nil || a.Status != status || slices.ContainsFunc(says, func(s string) bool { return !strings.Contains(string(a.Body), s) }) {
		t.Errorf("got %d %.400s (error: %v); want %d with %q", a.Status, a.Body, a.err, status, says)
	}
	return a
}

// cases runs subtests on one hub, each as a tenant of its own name.
func cases(t *testing.T, hub *rig.Hub) func(string, func(*testing.T, *rig.Hub, string)) {
	return func(name string, test func(t *testing.T, hub *rig.Hub, tenant string)) {
		t.Run(name, func(t *testing.T) { test(t, hub.For(t), strings.ReplaceAll(name, " ", "-")) })
	}
}
