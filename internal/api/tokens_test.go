package api_test

import (
	"bytes"
	"strings"
	"testing"

	"github.com/outrider-webhooks/outrider/internal/api/wire"
	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/registry"
	"github.com/outrider-webhooks/outrider/internal/service"
	"github.com/outrider-webhooks/outrider/internal/testenv"
)

// link returns the secret of a new portal link.
func link(r *rig, tenantPath, body string) string {
	r.t.Helper()
	secret, ok := strings.CutPrefix(ask[wire.PortalLink](r, 201, "POST "+tenantPath+"/portal-links", body).URL, r.url+"/portal/enter?link=")
	if !ok {
		r.t.Fatal("the link leads elsewhere: " + secret)
	}
	return secret
}

func TestTokensWorkOnEveryHubUntilRevoked(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	second := newHub(t, r.nats)
	token := ask[wire.Token](r, 201, "POST /v1/tokens", `{"role":"publisher","tenant":"acme","description":"shop"}`)
	second.as(token.Token).post("1")
	r.as(token.Token).refused(403, "", `"acme" only`, "POST /v1/tenants/other/events", event("1", "1"), structured...)
	r.as("").want(200, "GET /v1/event-types", "", "Authorization", "bearer  "+token.Token)

	stored := must(model.Marshal(must(registry.Tokens(r.deps.Registry).List())))
	if listed := r.want(200, "GET /v1/tokens", "").body; !bytes.Contains(listed, []byte(token.ID)) || bytes.Contains(append(stored, listed...), []byte(token.Token[4:])) {
		t.Errorf("stored %s, listed %s", stored, listed)
	}
	r.want(204, "DELETE /v1/tokens/"+token.ID, "")
	r.as(token.Token).want(401, "GET /v1/event-types", "")
	testenv.Eventually(t, "the other hub to refuse it", func() bool { return second.as(token.Token).send("GET /v1/event-types", nil).status == 401 })
	r.want(404, "DELETE /v1/tokens/"+token.ID, "")

	r.withToken(`{"role":"admin","expires_in":"1h"}`).want(200, "GET /v1/config", "")
	r.withToken(`{"role":"admin","expires_in":"1ns"}`).want(401, "GET /v1/config", "")
	r.refused(422, "role", "admin, app", "POST /v1/tokens", `{}`)
	r.refused(422, "tenant", "required", "POST /v1/tokens", `{"role":"tenant"}`)
	r.refused(422, "tenant", "admins only", "POST /v1/tokens", `{"role":"tenant","tenant":"_system"}`)
	r.refused(422, "tenant", "every tenant", "POST /v1/tokens", `{"role":"admin","tenant":"acme"}`)
}

func TestRateLimitIsPerToken(t *testing.T) {
	t.Parallel()
	r := newRig(t, func(s *setup) { s.service.RateLimit = 0.001 })
	slow, fast := r.withToken(`{"role":"publisher"}`), r.withToken(`{"role":"publisher","rate_limit":1000}`)
	slow.post("1")
	same(t, "Retry-After", slow.want(429, postEvents, event("2", "1"), structured...).header.Get("Retry-After"), "1000")
	slow.want(429, "GET /v1/event-types", "")
	fast.post("3")
	fast.post("4")
}

func TestPortalLinks(t *testing.T) {
	t.Parallel()
	r, ctx := newRig(t), t.Context()
	maker := ask[wire.Token](r, 201, "POST /v1/tokens", `{"role":"tenant","tenant":"acme","expires_in":"1h"}`)
	secret := link(r.as(maker.Token), acme, `{"expires_in":"2h"}`)
	session := must(newHub(t, r.nats).service.Auth.RedeemLink(ctx, secret))
	same(t, "the session", []any{session.Role, session.Tenant, session.ExpiresAt}, []any{"tenant", "acme", maker.ExpiresAt})
	same(t, "opened twice", must(r.service.Auth.RedeemLink(ctx, secret)).Secret, session.Secret)
	r.as(session.Secret).want(200, "GET "+acme+"/endpoints", "")
	r.as(session.Secret).refused(403, "", "extend", "POST "+acme+"/portal-links", "")
	same(t, "tokens listed", len(get[wire.List[wire.Token]](r, "/v1/tokens").Items), 1)

	for name, bad := range map[string]string{"expired": link(r, acme, `{"expires_in":"1ns"}`), "a token": maker.Token, "a session": session.Secret, "the admin's": adminToken} {
		if _, err := r.service.Auth.RedeemLink(ctx, bad); !service.IsKind(err, service.Unauthenticated) {
			t.Errorf("redeeming %s: %v", name, err)
		}
	}
	r.want(204, "DELETE /v1/tokens/"+maker.ID, "")
	r.as(session.Secret).want(401, "GET "+acme+"/endpoints", "")

	session = must(r.service.Auth.RedeemLink(ctx, link(r, acme, "")))
	if err := r.service.Auth.EndSession(ctx, session.Principal); err != nil {
		t.Fatal(err)
	}
	r.as(session.Secret).want(401, "GET "+acme+"/endpoints", "")
	r.refused(403, "", "admins only", "POST /v1/tenants/_system/portal-links", "")

	public := newHub(t, r.nats, func(s *setup) { s.service.PublicURL = "https://hooks.example.com/" })
	public.want(200, "GET /v1/tokens", "") // which brings its view up to date
	url := ask[wire.PortalLink](public, 201, "POST "+acme+"/portal-links", "").URL
	same(t, "the public link", strings.HasPrefix(url, "https://hooks.example.com/portal/enter?link=otr_"), true)
	for _, token := range must(registry.Tokens(public.deps.Registry).List()) {
		if token.Expired(token.CreatedAt) {
			t.Errorf("the lapsed link %s is still stored", token.ID)
		}
	}
}
