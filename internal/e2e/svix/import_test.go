package svix

import (
	"strings"
	"testing"

	sdk "github.com/svix/svix-webhooks/go"

	"github.com/outrider-webhooks/outrider/internal/e2e/rig"
)

func TestAnImportLeavesASubscriberVerifying(t *testing.T) {
	t.Parallel()
	from := newScene(t, rig.Serve(t))
	paid := from.eventType("paid")
	old := from.eventType("old")
	sub, id := from.subscribe(nil, sdk.EndpointIn{FilterTypes: []string{paid, old}, Channels: []string{"eu"}})
	headers := from.path("/endpoint/" + id + "/headers")
	from.call(204, "PUT", headers, obj{"headers": obj{"X-Team": "a", "Authorization": "Bearer hidden-value"}})
	check(from.sdk.EventType.Delete(from.ctx, old))
	secret := from.secret(id)

	to := from
	to.hub = rig.Serve(t)
	to.sdk = client(to.hub, rig.AdminToken)
	runImport := func(code int, want string, args ...string) {
		t.Helper()
		out, got := rig.Run(t, append([]string{"import", "svix", "--from", from.hub.URL, "--from-token", rig.AdminToken, "--url", to.hub.URL, "--token", rig.AdminToken}, args...)...)
		if got != code || !strings.Contains(out, want) || strings.Contains(out, secret) {
			t.Fatalf("exit code %d, want %d and %q:\n%s", got, code, want, out)
		}
	}
	runImport(5, "--from-token", "--from-token", "wrong")
	runImport(1, "3 would be created", "--dry-run")
	to.equal("applications after the dry run", len(to.call(200, "GET", "/app", nil).List("data")), 0)
	runImport(1, "without the header Authorization")
	to.call(204, "PATCH", headers, obj{"headers": obj{"Authorization": "Bearer hidden-value"}})
	runImport(0, "0 created, 4 updated, 0 refused")

	to.equal("the application's id", must(to.sdk.Application.Get(to.ctx, to.app)).Id, must(from.sdk.Application.Get(to.ctx, to.app)).Id)
	to.equal("the archived type", must(to.sdk.EventType.Get(to.ctx, old)).GetArchived(), true)
	to.equal("the endpoint", must(to.sdk.Endpoint.Get(to.ctx, to.app, id)).Channels, "[eu]")
	to.send(paid, "eu")
	r := sub.Wait(1)[0]
	to.equal("the request", []any{verify(secret, r), r.Header.Get("X-Team"), r.Header.Get("Authorization")}, "[<nil> a Bearer hidden-value]")
	to.equal("signatures", strings.Count(r.Header.Get("svix-signature"), "v1,"), 1)
}
