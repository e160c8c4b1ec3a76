package api_test

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/outrider-webhooks/outrider/dispatcher"
	"github.com/outrider-webhooks/outrider/egress"
	"github.com/outrider-webhooks/outrider/envelope"
	"github.com/outrider-webhooks/outrider/internal/api"
	"github.com/outrider-webhooks/outrider/internal/api/wire"
	"github.com/outrider-webhooks/outrider/internal/broker/brokertest"
	"github.com/outrider-webhooks/outrider/internal/history"
	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/registry"
	"github.com/outrider-webhooks/outrider/internal/router"
	"github.com/outrider-webhooks/outrider/internal/service"
	"github.com/outrider-webhooks/outrider/internal/testenv"
)

const (
	adminToken = "the-admin-token-of-the-test"
	acme       = "/v1/tenants/acme"
	// idleURL is for endpoints of rigs that have no dispatcher, so nothing dials it.
	idleURL = "http://127.0.0.1:9/hook"
)

var (
	quiet  = slog.New(slog.DiscardHandler)
	master = registry.Keyring{registry.NewSealKey()}
)

// names resolves inside.example.com to a private address, and nothing else.
type names struct{}

func (names) LookupNetIP(_ context.Context, _, host string) ([]netip.Addr, error) {
	if strings.HasPrefix(host, "inside.example.com") {
		return []netip.Addr{netip.MustParseAddr("10.0.0.1")}, nil
	}
	return nil, &net.DNSError{Err: "no such host", Name: host, IsNotFound: true}
}

// setup is what an option of newRig may change.
type setup struct {
	deps    *service.Deps
	service service.Config
	api     api.Config
}

// rig is a hub, and a client of its API.
type rig struct {
	t       testing.TB
	nats    *brokertest.Server
	deps    service.Deps
	service *service.Service
	handler http.Handler
	url     string
	token   string
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func newRig(t testing.TB, options ...func(*setup)) *rig {
	return newHub(t, brokertest.Start(t), options...)
}

func newHub(t testing.TB, nats *brokertest.Server, options ...func(*setup)) *rig {
	b := nats.Connect()
	r := &rig{t: t, nats: nats, token: adminToken, deps: service.Deps{
		Broker:   b,
		Registry: must(registry.New(b, registry.Config{Master: master, Log: quiet})),
		History:  must(history.New(history.DepsFrom(b), history.Config{Dir: t.TempDir(), Log: quiet})),
		Policy: must(egress.NewPolicy(egress.PolicyConfig{
			Allow: []netip.Prefix{netip.MustParsePrefix("127.0.0.1/32")}, AllowHTTP: true, Resolver: names{}})),
	}}
	s := setup{deps: &r.deps, service: service.Config{AdminToken: adminToken, Version: "test", Log: quiet}, api: api.Config{Log: quiet}}
	for _, option := range options {
		option(&s)
	}
	r.run(r.deps.Registry.Run)
	r.run(r.deps.History.Run)
	r.service = must(service.New(r.deps, s.service))
	r.handler = api.New(r.service, s.api)
	server := httptest.NewServer(r.handler)
	t.Cleanup(server.Close)
	r.url = server.URL
	return r
}

func (r *rig) run(part func(context.Context) error) {
	done := make(chan error, 1)
	ctx, cancel := context.WithCancel(context.Background())
	go func() { done <- part(ctx) }()
	r.t.Cleanup(func() {
		cancel()
		if err := <-done; err != nil && !errors.Is(err, context.Canceled) {
			r.t.Error(err)
		}
	})
}

func (r *rig) routing() *rig {
	h := r.deps.History
	r.run(router.New(r.deps.Broker, r.deps.Registry, router.Config{Log: quiet, CatchUp: h.Sync,
		Status: func(ctx context.Context, seq uint64, endpoint string) (model.Status, int, error) {
			d, err := h.Delivery(ctx, seq, endpoint)
			if errors.Is(err, history.ErrNotFound) {
				err = nil
			}
			return d.Status, d.Attempts, err
		}}).Run)
	return r
}

func (r *rig) sending() *rig {
	d := must(dispatcher.New(r.routing().nats.Connect(), dispatcher.Config{Keys: master.ForRegion(model.DefaultRegion),
		Policy: r.deps.Policy, Dialer: must(egress.NewDialer(r.deps.Policy, egress.DialerConfig{})), Log: quiet}))
	r.run(d.Run)
	testenv.Eventually(r.t, "the dispatcher to be ready", func() bool { return d.Ready(r.t.Context()) == nil })
	return r
}

func (r *rig) as(token string) *rig {
	other := *r
	other.token = token
	return &other
}

func (r *rig) withToken(spec string) *rig {
	return r.as(ask[wire.Token](r, 201, "POST /v1/tokens", spec).Token)
}

type reply struct {
	status int
	header http.Header
	body   []byte
}

// send makes a request such as "GET /v1/status". headers are names and values in turn.
func (r *rig) send(request string, body io.Reader, headers ...string) reply {
	r.t.Helper()
	method, path, _ := strings.Cut(request, " ")
	req := must(http.NewRequestWithContext(r.t.Context(), method, r.url+path, body))
	if r.token != "" {
		req.Header.Set("Authorization", "Bearer "+r.token)
	}
	for i := 0; i < len(headers); i += 2 {
		req.Header.Set(headers[i], headers[i+1])
	}
	res, err := http.DefaultClient.Do(req)
	if err != nil {
		r.t.Fatal(err)
	}
	defer res.Body.Close()
	return reply{res.StatusCode, res.Header, must(io.ReadAll(res.Body))}
}

func (r *rig) want(status int, request, body string, headers ...string) reply {
	r.t.Helper()
	got := r.send(request, strings.NewReader(body), headers...)
	if got.status != status {
		r.t.Fatalf("%s %.200s: got %d %s, want %d", request, body, got.status, got.body, status)
	}
	return got
}

func ask[T any](r *rig, status int, request, body string, headers ...string) (v T) {
	r.t.Helper()
	got := r.want(status, request, body, headers...)
	if err := json.Unmarshal(got.body, &v); err != nil {
		r.t.Fatalf("%s: %v in %s", request, err, got.body)
	}
	return v
}

func get[T any](r *rig, path string) T {
	r.t.Helper()
	return ask[T](r, 200, "GET "+path, "")
}

// refused wants a problem that names field and says text.
func (r *rig) refused(status int, field, text, request, body string, headers ...string) wire.Problem {
	r.t.Helper()
	got := r.send(request, strings.NewReader(body), headers...)
	var p wire.Problem
	if json.Unmarshal(got.body, &p) != nil || got.status != status || p.Status != status || p.Field != field ||
		!strings.Contains(p.Detail, text) || got.header.Get("Content-Type") != "application/problem+json" {
		r.t.Errorf("%s %.200s: got %d %s, want %d about %q with %q", request, body, got.status, got.body, status, field, text)
	}
	return p
}

// endpoint creates one for acme. members continues the JSON object.
func (r *rig) endpoint(url, members string) (ep wire.Endpoint, path string) {
	r.t.Helper()
	ep = ask[wire.Endpoint](r, 201, "POST "+acme+"/endpoints", fmt.Sprintf(`{"url":%q%s}`, url, members))
	return ep, acme + "/endpoints/" + ep.ID
}

func (r *rig) secrets(id string) model.Secrets {
	ep, _ := r.deps.Registry.Endpoint(id)
	return must(r.deps.Registry.Secrets(ep))
}

var structured = []string{"Content-Type", envelope.MediaType}

func event(id, data string) string {
	return fmt.Sprintf(`{"specversion":"1.0","id":%q,"source":"/shop","type":"order.paid","data":%s}`, id, data)
}

func (r *rig) post(id string) wire.Accepted {
	r.t.Helper()
	return ask[wire.Accepted](r, 202, "POST "+acme+"/events", event(id, `{"n":1}`), structured...)
}

// await waits for an event's one delivery to have a status after a number of attempts.
func (r *rig) await(eventID, status string, attempts int) (d wire.Delivery) {
	r.t.Helper()
	testenv.Eventually(r.t, fmt.Sprintf("%s to be %s after %d attempts", eventID, status, attempts), func() bool {
		for _, d = range get[wire.List[wire.Delivery]](r, acme+"/deliveries?event_id="+eventID).Items {
			if d.Status == status && d.Attempts == attempts {
				return true
			}
		}
		return false
	})
	return d
}

// subscriber answers with its status, and keeps the last request.
type subscriber struct {
	url    string
	status atomic.Int32

	mu     sync.Mutex
	header http.Header
	body   []byte
}

func newSubscriber(t testing.TB, status int32) *subscriber {
	s := &subscriber{}
	s.status.Store(status)
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		s.mu.Lock()
		s.header, s.body = r.Header, body
		s.mu.Unlock()
		w.WriteHeader(int(s.status.Load()))
		fmt.Fprint(w, "said \xff<b>")
	}))
	t.Cleanup(server.Close)
	s.url = server.URL
	return s
}

func (s *subscriber) last() (http.Header, []byte) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.header, s.body
}

func same[T any](t testing.TB, what string, got, want T) {
	t.Helper()
	if g, w := must(json.Marshal(got)), must(json.Marshal(want)); !bytes.Equal(g, w) {
		t.Errorf("%s: got %s, want %s", what, g, w)
	}
}
