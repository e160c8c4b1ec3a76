package api_test

import (
	"bytes"
	"context"
	"crypto/x509"
	"encoding/json"
	"encoding/pem"
	"fmt"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/outrider-webhooks/outrider/internal/api/wire"
	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/registry"
)

func TestNullRestoresEveryDefault(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	plain, _ := r.endpoint(idleURL, "")
	same(t, "defaults", fmt.Sprint(plain.Format, " ", plain.Signature, " ", plain.Timeout, plain.MaxConcurrency, plain.RetrySchedule, plain.Breaker, " ", plain.State),
		"structured standard 10s 10 [5s 30s 2m 10m 30m 2h 12h 24h 24h] {10 5s} active")
	same(t, "default ordered_window", plain.OrderedWindow, 1)

	const settings = `{"event_types":["order.*"],"filter":"data.n > 1","api_version":"2","format":"binary","signature":"stripe",
		"signature_header":"X-Sig","timeout":"250ms","max_concurrency":3,"rate_limit":0.5,"retry_schedule":["1s","7d"],"retry_all":true,
		"breaker":{"cooldown":"1m30s","failures":0},"ordered":true,"ordered_window":64,"verify":true,"description":"<b>","metadata":{"a":"b"}}`
	ep, path := r.endpoint(idleURL, ","+settings[1:len(settings)-1])
	var given map[string]any
	if err := json.Unmarshal([]byte(settings), &given); err != nil {
		t.Fatal(err)
	}
	read := ask[map[string]any](r, 200, "PATCH "+path, "{}")
	for name, value := range given {
		same(t, name, read[name], value)
		given[name] = nil
	}
	same(t, "state", []any{read["state"], read["breaker_state"], read["secret"]}, []any{"unverified", "off", nil})

	reset := ask[wire.Endpoint](r, 200, "PATCH "+path, string(must(json.Marshal(given))))
	plain.ID, plain.Secret, plain.CreatedAt, plain.UpdatedAt = ep.ID, "", reset.CreatedAt, reset.UpdatedAt
	same(t, "after nulls", reset, plain)

	in := wire.EndpointInput{RetrySchedule: wire.Set([]wire.Duration{}), Breaker: wire.Set(wire.BreakerInput{Failures: wire.Set(3)}), Filter: wire.Null[string]()}
	got := ask[wire.Endpoint](r, 200, "PATCH "+path, "\ufeff"+string(must(json.Marshal(in))))
	same(t, "a client's patch", fmt.Sprint(got.RetrySchedule, got.Breaker), "[] {3 5s}")

	r.want(204, "DELETE "+path, "")
	r.refused(404, "", "no endpoint", "GET "+path, "")
}

func TestBadSettingsNameTheirField(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	_, path := r.endpoint(idleURL, "")
	before := r.want(200, "GET "+path, "").body
	for _, c := range [][3]string{
		{`"url":null`, "url", "required"},
		{`"url":"ftp://example.com"`, "url", "https://"},
		{`"url":"http://[::1]/"`, "url", "--allow-cidr"},
		{`"url":"https://u:hunter2@inside.example.com/"`, "url", "denied"},
		{`"url":"https://u:hunter2%zz@example.com/"`, "url", "not valid"},
		{`"url":"https://u:***@example.com/"`, "url", "masked"},
		{`"event_type":["a"]`, "event_type", `"event_types"`},
		{`"state":"paused"`, "state", "read-only"},
		{`"event_types":"a"`, "event_types", "list"},
		{`"event_types":["a",1]`, "event_types[1]", "string"},
		{`"event_types":["*.paid"]`, "event_types[0]", "prefix"},
		{`"event_types":[""]`, "event_types[0]", "empty"},
		{`"filter":"amount > 1"`, "filter", "data.NAME"},
		{`"format":"xml"`, "format", "structured, binary or plain"},
		{`"signature":"md5"`, "signature", "ed25519"},
		{`"signature_header":"X-Sig"`, "signature_header", "fixed"},
		{`"signature":"github","signature_header":"Webhook-Id"`, "signature_header", "sets itself"},
		{`"secret":"hunter2"`, "secret", "whsec_"},
		{`"secret":""`, "secret", "empty"},
		{`"timeout":10`, "timeout", "unit"},
		{`"timeout":"61s"`, "timeout", "60s"},
		{`"timeout":"0s"`, "timeout", "60s"},
		{`"max_concurrency":0`, "max_concurrency", "1 to"},
		{`"max_concurrency":1.5`, "max_concurrency", "whole"},
		{`"ordered_window":0`, "ordered_window", "1 to 1000"},
		{`"ordered_window":1001`, "ordered_window", "1 to 1000"},
		{`"rate_limit":-1`, "rate_limit", "range"},
		{`"retry_schedule":["1s","soon"]`, "retry_schedule[1]", "duration"},
		{`"retry_schedule":["8d"]`, "retry_schedule[0]", "7d"},
		{`"breaker":{"failure":1}`, "breaker.failure", `"failures"`},
		{`"breaker":{"cooldown":"6m"}`, "breaker.cooldown", "5m"},
		{`"ordered":"yes"`, "ordered", "true or false"},
		{`"region":"eu.*"`, "region", "eu-west"},
		{`"metadata":{"a":1}`, "metadata.a", "string"},
		{`"headers":{"Webhook-Signature":"hunter2"}`, "headers.Webhook-Signature", "sets itself"},
		{`"headers":{"CE-Type":"x"}`, "headers.CE-Type", "sets itself"},
		{`"headers":{"outrider-tenant":"x"}`, "headers.outrider-tenant", "sets itself"},
		{`"headers":{"Transfer-Encoding":"x"}`, "headers.Transfer-Encoding", "sets itself"},
		{`"signature":"stripe","headers":{"stripe-signature":"x"}`, "headers.stripe-signature", "signature"},
		{`"headers":{"X":"hunter2\r\nY: z"}`, "headers.X", "line break"},
		{`"headers":{"X\n":"a"}`, `headers."X\n"`, "name"},
		{`"headers":{"X":"***"}`, "headers.X", "no stored value"},
		{`"headers":{"Authorization":"a"},"auth":{"bearer":"hunter2"}`, "headers.Authorization", "remove one"},
		{`"auth":{"bearer":"a","basic":{"username":"u"}}`, "auth", "one of them"},
		{`"auth":{"bearer":["hunter2"]}`, "auth.bearer", "string"},
		{`"auth":{"oauth2":{"token_url":"https://inside.example.com","client_id":"a","client_secret":"hunter2"}}`, "auth.oauth2.token_url", "denied"},
		{`"auth":{"oauth2":{"token_url":"` + idleURL + `","client_id":"a"}}`, "auth.oauth2.client_secret", "required"},
		{`"auth":{"client_key":"hunter2"}`, "auth.client_cert", "pair"},
		{`"auth":{"ca":"/etc/ca.pem"}`, "auth.ca", "PEM"},
	} {
		for _, request := range []string{"POST " + acme + "/endpoints", "PATCH " + path} {
			p := r.refused(422, c[1], c[2], request, `{"url":"`+idleURL+`","description":"new",`+c[0]+`}`)
			if strings.Contains(p.Detail, "hunter2") || p.Cure == "" && c[1] != "url" {
				t.Errorf("%s: quotes a secret or has no cure: %s", c[0], p.Detail)
			}
		}
	}
	r.refused(400, "", "not valid JSON", "PATCH "+path, `{"url":`)
	r.refused(400, "", "not a JSON object", "PATCH "+path, `[]`)
	r.refused(422, "url", "required", "POST "+acme+"/endpoints", "")
	r.refused(413, "", "limit", "PATCH "+path, strings.Repeat(" ", 1<<20+1))
	same(t, "the endpoint", string(r.want(200, "GET "+path, "").body), string(before))
	same(t, "endpoints", len(r.deps.Registry.AllEndpoints()), 1)
}

func TestSecretsAreKeptAndNeverShown(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	server := httptest.NewTLSServer(nil)
	server.Close()
	pair := server.TLS.Certificates[0]
	cert := pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: pair.Certificate[0]})
	key := pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: must(x509.MarshalPKCS8PrivateKey(pair.PrivateKey))})
	ep, path := r.endpoint("https://u:hunter2%40@new.example.com/a",
		fmt.Sprintf(`,"headers":{"X-Key":"hunter2"},"auth":{"client_cert":%q,"client_key":%q,"ca":%[1]q}`, cert, key))
	same(t, "shown", []any{ep.URL, ep.Headers, ep.AuthKinds, len(ep.Warnings)},
		[]any{"https://u:***@new.example.com/a", map[string]string{"X-Key": "***"}, []string{"basic", "client_cert", "ca"}, 1})

	r.want(200, "PATCH "+path, `{"url":"https://u:***@new.example.com/a","headers":{"x-key":"***","B":"hunter2"}}`)
	same(t, "the URL", r.secrets(ep.ID).URL, "https://u:hunter2%40@new.example.com/a")
	same(t, "the headers", r.secrets(ep.ID).Headers, map[string]string{"x-key": "hunter2", "B": "hunter2"})
	r.want(200, "PATCH "+path, `{"url":"https://u:***@new.example.com/b?c"}`)
	same(t, "another path", r.secrets(ep.ID).URL, "https://u:hunter2%40@new.example.com/b?c")
	r.refused(422, "url", "masked", "PATCH "+path, `{"url":"https://u:***@other.example.com/a"}`)

	r.want(200, "PATCH "+path, `{"url":"`+idleURL+`","auth":{"bearer":"hunter2","client_cert":null}}`)
	same(t, "auth", r.secrets(ep.ID).Auth, model.Auth{Bearer: "hunter2", CA: string(cert)})
	r.want(200, "PATCH "+path, `{"auth":{"oauth2":{"token_url":"`+idleURL+`","client_id":"a","client_secret":"hunter2"}}}`)
	same(t, "kinds", get[wire.Endpoint](r, path).AuthKinds, []string{"oauth2", "ca"})
	for _, read := range []string{path, path + "/keys", acme + "/endpoints", "/v1/status"} {
		if body := r.want(200, "GET "+read, "").body; bytes.Contains(body, []byte("hunter2")) || bytes.Contains(body, []byte(ep.Secret)) {
			t.Errorf("%s shows a secret: %s", read, body)
		}
	}
	r.want(200, "PATCH "+path, `{"auth":null}`)
	same(t, "auth", r.secrets(ep.ID).Auth, model.Auth{})
}

func TestListsShowStateAndSurviveChange(t *testing.T) {
	t.Parallel()
	r := newRig(t).routing()
	var ids []string
	for i := range 40 {
		ep, _ := r.endpoint(idleURL, fmt.Sprintf(`,"event_types":["%s"]`, map[bool]string{true: "order.paid", false: "other"}[i == 0]))
		ids = slices.Insert(ids, 0, ep.ID)
	}
	r.post("1")
	r.await("1", "pending", 0)
	r.want(200, "POST "+acme+"/endpoints/"+ids[0]+"/pause", "")
	suspended := model.StateChange{Endpoint: ids[1], Health: &model.Health{Suspended: true, Open: true, Reason: "answered 403", Since: time.Now()}}
	if err := r.deps.Broker.State.Change(t.Context(), "default", []model.StateChange{suspended}); err != nil {
		t.Fatal(err)
	}
	all := get[wire.List[wire.Endpoint]](newHub(t, r.nats), acme+"/endpoints").Items
	same(t, "states", []any{all[0].State, all[1].State, all[1].StateReason, all[1].BreakerState, all[38].Backlog, all[39].Backlog, all[39].OldestAge > 0},
		[]any{"paused", "suspended", "answered 403", "open", 0, 1, true})
	for _, id := range ids[:2] {
		ep := ask[wire.Endpoint](r, 200, "POST "+acme+"/endpoints/"+id+"/resume", "")
		same(t, "resumed", ep.State+" "+ep.BreakerState, "active closed")
	}

	var seen []string
	for cursor, pages := "", 1; ; pages++ {
		page := get[wire.List[wire.Endpoint]](r, acme+"/endpoints?limit=10&cursor="+cursor)
		for _, ep := range page.Items {
			seen = append(seen, ep.ID)
		}
		r.want(204, "DELETE "+acme+"/endpoints/"+seen[len(seen)-1], "")
		if cursor = page.NextCursor; cursor == "" {
			same(t, "pages", pages, 4)
			break
		}
	}
	same(t, "ids", seen, ids)
}

func TestRegionsLimitAndVerifyHook(t *testing.T) {
	t.Parallel()
	told := make(chan string, 10)
	r := newRig(t, func(s *setup) {
		s.deps.Registry = must(registry.New(s.deps.Broker, registry.Config{Master: master, MaxEndpoints: 2}))
		s.deps.Verify = func(ctx context.Context, ep *model.Endpoint) {
			told <- ep.ID
			must(s.deps.Registry.Amend(ctx, ep.ID, func(ep *model.Endpoint, _ *model.Secrets) error {
				ep.Consent = &model.Consent{At: time.Now()}
				return nil
			}))
		}
	})
	tenant := r.withToken(`{"role":"tenant","tenant":"acme"}`)
	_, path := tenant.endpoint(idleURL, "")
	tenant.refused(422, "region", "no region", "PATCH "+path, `{"region":"eu"}`)
	ep, _ := r.endpoint(idleURL, `,"region":"EU","verify":true`)
	same(t, "verified", []any{ep.Region, len(ep.Warnings), ep.State, len(told), <-told}, []any{"eu", 1, "active", 1, ep.ID})
	moving := ask[wire.Endpoint](tenant, 200, "PATCH "+path, `{"region":"eu"}`)
	same(t, "moving", moving.Region+">"+moving.MovingTo, "default>eu")
	tenant.refused(409, "region", "still moving", "PATCH "+path, `{"region":null}`)
	r.refused(409, "", "may have 2", "POST "+acme+"/endpoints", `{"url":"`+idleURL+`"}`)
}

func BenchmarkListEndpoints(b *testing.B) {
	r := newRig(b).routing()
	for range 1000 {
		r.endpoint(idleURL, "")
	}
	r.post("1") // so that each has a backlog, which is the worst case
	r.await("1", "pending", 0)
	for b.Loop() {
		r.want(200, "GET "+acme+"/endpoints?limit=1000", "")
	}
}

func TestASemicolonInTheInputDoesNotStartTheHint(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	p := r.refused(422, "format", `"a; b" is not a format`, "POST "+acme+"/endpoints", `{"url":"`+idleURL+`","format":"a; b"}`)
	same(t, "the hint", p.Cure, "use structured, binary or plain")
}

func TestARefusalNamesTheRouteOfItsList(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	r.want(200, "PUT /v1/event-types/order.paid", "{}")
	p := r.refused(404, "", `there is no endpoint "x"; GET`, "GET "+acme+"/endpoints/x", "")
	same(t, "without a hint", p.Cure, "GET /v1/tenants/acme/endpoints lists them")
	p = r.refused(422, "event_types[0]", "matches nothing", "POST "+acme+"/endpoints", `{"url":"`+idleURL+`","event_types":["order.pad"]}`)
	same(t, "after a hint", p.Cure, `did you mean "order.paid"? GET /v1/event-types lists them`)
}
