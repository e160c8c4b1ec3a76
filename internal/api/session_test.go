package api_test

import (
	"testing"

	"github.com/outrider-webhooks/outrider/internal/api/wire"
)

func TestAnOperatorsSessionEndsWithItsToken(t *testing.T) {
	t.Parallel()
	r, ctx := newRig(t), t.Context()
	session := must(r.service.Auth.SignIn(ctx, adminToken))
	newHub(t, r.nats).as(session.Secret).want(200, "GET /v1/config", "")
	newHub(t, r.nats, func(s *setup) { s.service.AdminToken = "the-next-admin-token" }).as(session.Secret).want(401, "GET /v1/config", "")

	tenant := ask[wire.Token](r, 201, "POST /v1/tokens", `{"role":"tenant","tenant":"acme"}`)
	for name, bad := range map[string]string{"a tenant's token": tenant.Token, "a session": session.Secret, "nothing": ""} {
		if _, err := r.service.Auth.SignIn(ctx, bad); err == nil {
			t.Errorf("%s signs in", name)
		}
	}

	admin := ask[wire.Token](r, 201, "POST /v1/tokens", `{"role":"admin","expires_in":"1h"}`)
	session = must(r.service.Auth.SignIn(ctx, admin.Token))
	same(t, "the expiry", session.ExpiresAt, admin.ExpiresAt)
	r.want(204, "DELETE /v1/tokens/"+admin.ID, "")
	r.as(session.Secret).want(401, "GET /v1/config", "")
}
