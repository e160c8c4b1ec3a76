package api_test

import (
	"strings"
	"testing"

	"github.com/outrider-webhooks/outrider/internal/api/wire"
)

func TestAViewerReadsAndChangesNothing(t *testing.T) {
	t.Parallel()
	r := newRig(t).routing()
	_, path := r.endpoint(idleURL, "")
	viewer, confined := r.withToken(`{"role":"viewer"}`), r.withToken(`{"role":"viewer","tenant":"other"}`)
	for _, op := range operations(r) {
		if !strings.HasPrefix(op, "GET ") {
			viewer.want(403, parameter.ReplaceAllString(op, "acme"), "{}")
		}
	}
	for _, readable := range []string{path, acme + "/deliveries", "/v1/deliveries", "/v1/status", "/v1/audit"} {
		viewer.want(200, "GET "+readable, "")
		confined.want(403, "GET "+readable, "")
	}
	confined.want(200, "GET /v1/tenants/other/endpoints", "")
	viewer.want(403, "GET /v1/tokens", "")
}

func TestAnAppManagesTenantsAndNotTheInstallation(t *testing.T) {
	t.Parallel()
	r := newRig(t).routing()
	app := r.withToken(`{"role":"app"}`)
	_, path := app.endpoint(idleURL, "")
	app.post("1")
	app.want(200, "POST "+path+"/pause", "")
	app.want(201, "POST /v1/tenants/other/portal-links", "{}")
	for _, op := range operations(r) {
		if strings.Contains(op, "/v1/tenants/{tenant}") || strings.Contains(op, "/v1/tokens") || strings.Contains(op, "/v1/config") {
			app.want(403, parameter.ReplaceAllString(op, "_system"), "{}")
		}
	}
	system := ask[wire.Endpoint](r, 201, "POST /v1/tenants/_system/endpoints", `{"url":"`+idleURL+`"}`)
	r.want(200, "GET /v1/endpoints/"+system.ID, "")
	if got := app.send("GET /v1/endpoints/"+system.ID, nil); got.status < 400 {
		t.Errorf("an app reads an endpoint of _system by its id: %s", got.body)
	}
}

func TestTheAuditLogSaysWhoChangedWhat(t *testing.T) {
	t.Parallel()
	r := newRig(t).routing()
	token := ask[wire.Token](r, 201, "POST /v1/tokens", `{"role":"tenant","tenant":"acme"}`)
	own := r.as(token.Token)
	ep, path := own.endpoint(idleURL, "")
	own.want(200, "PATCH "+path, `{"headers":{"X-Key":"a-secret-value"}}`)
	own.want(422, "PATCH "+path, `{"timeout":"never"}`)
	own.want(201, "POST "+path+"/keys", "{}")
	own.want(202, "POST "+path+"/replay", `{"status":"dead"}`)
	own.want(204, "DELETE "+path, "")

	var got []string
	for _, e := range get[wire.List[wire.AuditEntry]](own, acme+"/audit").Items {
		if e.Actor.TokenID == token.ID {
			got = append(got, e.Action)
		}
		if e.Action == "endpoint.updated" && (e.Target != ep.ID || e.Detail != "headers") {
			t.Errorf("the update is recorded as %+v", e)
		}
	}
	if want := "endpoint.deleted replay.started key.rotated endpoint.updated endpoint.created"; strings.Join(got, " ") != want {
		t.Errorf("recorded %q, want %s", got, want)
	}
	all := string(r.want(200, "GET /v1/audit", "").body)
	if !strings.Contains(all, "token.created") || strings.Contains(all, "a-secret-value") || strings.Contains(all, token.Token) {
		t.Errorf("the whole log is %s", all)
	}
}
