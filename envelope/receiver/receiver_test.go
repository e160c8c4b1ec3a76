package receiver

import (
	"context"
	"errors"
	"io"
	"math"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"testing/iotest"
	"time"

	"github.com/outrider-webhooks/outrider/envelope"
	"github.com/outrider-webhooks/outrider/envelope/signature"
)

func TestAnswers(t *testing.T) {
	cfg, c := testConfig(), &collector{}
	cfg.MaxBodyBytes = 200
	r := must(New(must(NewBoltStore(openBolt(t))), c.handle, cfg))
	good := event("1", "")
	fitting := good + strings.Repeat(" ", 200-len(good))
	cutOff := signed("cut", good)
	cutOff.Body = io.NopCloser(iotest.ErrReader(io.ErrUnexpectedEOF))

	for _, tc := range []struct {
		name string
		req  *http.Request
		want int
		says string
	}{
		{"new", signed("a", good), 202, ""},
		{"duplicate", signed("a", good), 200, ""},
		{"unsigned", httptest.NewRequest(http.MethodPost, "/", strings.NewReader(good)), 401, ""},
		{"forged duplicate", with(signed("b", good), signature.HeaderID, "a"), 401, ""},
		{"wrong secret", signedWith(signature.Standard, must(signature.Generate(signature.Standard)), time.Now(), "b", good), 401, ""},
		{"too old", signedWith(signature.Standard, testSecret, time.Now().Add(-time.Hour), "b", good), 401, ""},
		{"not an event", signed("b", `{"specversion":"1.0"}`), 400, "id: is required"},
		{"other content", with(signed("b", "hello"), "Content-Type", "text/plain"), 400, "Content-Type"},
		{"a batch under another's id", with(signed("batch_b", "[]"), "Content-Type", envelope.BatchMediaType), 400, "does not fit"},
		{"long id", signed(strings.Repeat("x", 256), good), 400, "webhook-id"},
		{"too large", signed("b", fitting+" "), 413, "200 bytes"},
		{"cut off", cutOff, 408, "whole"},
		{"refusals used up no id", signed("b", fitting), 202, ""},
		{"GET", httptest.NewRequest(http.MethodGet, "/", nil), 405, "POST"},
	} {
		w := answer(r, tc.req)
		if w.Code != tc.want || !strings.Contains(w.Body.String(), tc.says) || tc.says == "" && w.Body.Len() > 0 {
			t.Errorf("%s: %d %q, want %d %q", tc.name, w.Code, w.Body, tc.want, tc.says)
		}
	}
	drain(t, r)
	c.want(t, "a", "b")
}

func TestMiddlewareInEachScheme(t *testing.T) {
	for _, scheme := range []signature.Scheme{signature.Standard, signature.Ed25519, signature.Stripe, signature.GitHub} {
		older, newer, stranger := must(signature.Generate(scheme)), must(signature.Generate(scheme)), must(signature.Generate(scheme))
		cfg := testConfig()
		cfg.Scheme, cfg.Secrets, cfg.SignatureHeader = scheme, []string{newer, older}, "Shop-Signature"
		echo := must(Middleware(cfg))(http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) { must(io.Copy(w, req.Body)) }))
		for secret, want := range map[string]string{older: " any\x00body", newer: " any\x00body", stranger: ""} {
			req := signedWith(scheme, secret, time.Now(), "a", " any\x00body")
			if w := answer(echo, with(req, "Shop-Signature", req.Header.Get(scheme.Header()))); w.Body.String() != want || (w.Code == 401) != (want == "") {
				t.Errorf("%s: %d %q, want %q", scheme, w.Code, w.Body, want)
			}
		}
	}
}

func TestNewRefusesBadConfig(t *testing.T) {
	store := must(NewBoltStore(openBolt(t)))
	for want, cfg := range map[string]Config{
		"no Secrets": {},
		"is empty":   {Secrets: []string{""}},
		"not both":   {Secrets: []string{testSecret}, Unverified: true},
		"unknown":    {Secrets: []string{testSecret}, Scheme: "md5"},
		"negative":   {Secrets: []string{testSecret}, Workers: -1},
	} {
		if _, err := New(store, new(collector).handle, cfg); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestRetryDelayDoublesToItsCap(t *testing.T) {
	cfg := must(Config{Unverified: true}.withDefaults())
	for tries, want := range map[int]time.Duration{1: time.Second, 2: 2 * time.Second, 12: 2048 * time.Second, 13: time.Hour, math.MaxInt32: time.Hour} {
		if got := cfg.retryDelay(tries); got != want {
			t.Errorf("after %d tries: %s, want %s", tries, got, want)
		}
	}
}

func TestStopEndsAStuckHandlerAndKeepsItsDelivery(t *testing.T) {
	store, cfg := must(NewBoltStore(openBolt(t))), testConfig()
	cfg.DrainTimeout, cfg.Timeout = time.Millisecond, time.Hour
	running := make(chan struct{})
	r := must(New(store, func(ctx context.Context, _ *Delivery) error {
		close(running)
		<-ctx.Done()
		return errors.New("interrupted")
	}, cfg))
	stop := start(t, r)
	wantStatus(t, r, signed("a", event("1", "")), 202)
	<-running
	stop()
	if waiting := must(store.due(t.Context(), time.Now().Add(time.Hour), 10)); len(waiting) != 1 {
		t.Errorf("waiting: %v", waiting)
	}
}

func TestCloudEventsHandshake(t *testing.T) {
	for _, tc := range []struct {
		origins               []string
		perMinute             int
		origin, allowed, rate string
	}{
		{[]string{"Hooks.Example"}, 0, "hooks.example", "hooks.example", "*"},
		{[]string{"*"}, 120, "hooks.example", "hooks.example", "120"},
		{[]string{"hooks.example"}, 0, "hooks.example.test", "", ""},
		{nil, 0, "hooks.example", "", ""},
		{[]string{"*"}, 0, "", "", ""},
	} {
		cfg := testConfig()
		cfg.Origins, cfg.RatePerMinute = tc.origins, tc.perMinute
		h := answer(must(Middleware(cfg))(nil), with(httptest.NewRequest(http.MethodOptions, "/", nil), "WebHook-Request-Origin", tc.origin)).Header()
		if h.Get("WebHook-Allowed-Origin") != tc.allowed || h.Get("WebHook-Allowed-Rate") != tc.rate || !strings.Contains(h.Get("Allow"), "POST") {
			t.Errorf("%v asked by %q: %v", tc.origins, tc.origin, h)
		}
	}
}

func TestWebSub(t *testing.T) {
	cfg, c := testConfig(), &collector{}
	cfg.Scheme, cfg.Topics = signature.GitHub, []string{"wanted"}
	r := must(New(must(NewBoltStore(openBolt(t))), c.handle, cfg))

	for _, tc := range []struct {
		query string
		code  int
		echo  bool
	}{
		{"hub.mode=subscribe&hub.topic=wanted&hub.challenge=<b>", 200, true},
		{"hub.topic=ours&hub.mode=subscribe&hub.topic=wanted&hub.challenge=<b>", 200, true},
		{"hub.mode=subscribe&hub.topic=other&hub.challenge=<b>", 404, false},
		{"hub.mode=unsubscribe&hub.topic=wanted&hub.challenge=<b>", 404, false},
		{"hub.mode=unsubscribe&hub.topic=other&hub.challenge=<b>", 200, true},
		{"hub.mode=denied&hub.topic=wanted&hub.challenge=<b>", 200, false},
		{"hub.mode=subscribe&hub.topic=wanted", 400, false},
	} {
		w := answer(r, httptest.NewRequest(http.MethodGet, "/?"+tc.query, nil))
		if w.Code != tc.code || (w.Body.String() == "<b>") != tc.echo || tc.echo && w.Header().Get("Content-Type") != "application/octet-stream" {
			t.Errorf("%s: %d %q %v", tc.query, w.Code, w.Body, w.Header())
		}
	}

	fromHub := func(id, contentType string) *http.Request {
		req := signedWith(signature.GitHub, testSecret, time.Now(), id, `{"order":42}`)
		with(req, "X-Hub-Signature", req.Header.Get(signature.GitHub.Header()), "Content-Type", contentType).Header.Del(signature.GitHub.Header())
		return req
	}
	wantStatus(t, r, fromHub("a", "application/json"), 202)
	wantStatus(t, r, fromHub("b", envelope.MediaType), 400)
	drain(t, r)
	c.want(t, "a")
	if c.got[0].Event != nil || string(c.got[0].Body) != `{"order":42}` {
		t.Errorf("got %+v", c.got[0])
	}
}
