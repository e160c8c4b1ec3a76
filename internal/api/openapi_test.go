package api_test

import (
	"bytes"
	"encoding/json"
	"flag"
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/outrider-webhooks/outrider/internal/api/wire"
)

var update = flag.Bool("update", false, "rewrite docs/openapi.json")

func TestCommittedDocumentIsCurrent(t *testing.T) {
	t.Parallel()
	const path = "../../docs/openapi.json"
	served := newRig(t).as("").want(200, "GET /openapi.json", "").body
	if *update {
		if err := os.WriteFile(path, served, 0o644); err != nil {
			t.Fatal(err)
		}
	}
	if committed := must(os.ReadFile(path)); !bytes.Equal(bytes.ReplaceAll(committed, []byte("\r\n"), []byte("\n")), served) {
		t.Fatal("docs/openapi.json is stale; run: go test ./internal/api -run Document -update")
	}
}

// operations returns every "METHOD /path" of the served document.
func operations(r *rig) (all []string) {
	doc := get[struct {
		Paths map[string]map[string]json.RawMessage
	}](r, "/openapi.json")
	for path, methods := range doc.Paths {
		for method := range methods {
			all = append(all, strings.ToUpper(method)+" "+path)
		}
	}
	if len(all) < 40 {
		r.t.Fatalf("the document has only %d operations", len(all))
	}
	return all
}

var parameter = regexp.MustCompile(`\{\w+\}`)

func TestNoRouteIsOpen(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	other, own, publisher := r.withToken(`{"role":"tenant","tenant":"other"}`), r.withToken(`{"role":"tenant","tenant":"acme"}`), r.withToken(`{"role":"publisher"}`)
	session := r.as(must(r.service.Auth.RedeemLink(t.Context(), link(r, "/v1/tenants/other", ""))).Secret)
	unredeemed := r.as(link(r, acme, ""))

	for _, op := range operations(r) {
		request := func(tenant string) string {
			return parameter.ReplaceAllString(strings.Replace(op, "{tenant}", tenant, 1), "x")
		}
		for _, stranger := range []*rig{r.as(""), r.as("wrong"), r.as("otr_" + strings.Repeat("0", 64)), unredeemed} {
			if got := stranger.want(401, request("acme"), "{}"); got.header.Get("WWW-Authenticate") == "" {
				t.Errorf("%s: a 401 without WWW-Authenticate", op)
			}
		}
		if strings.HasPrefix(op, "GET /v1/event-types") { // the catalogue is everyone's
			continue
		}
		other.want(403, request("acme"), "{}")
		session.want(403, request("acme"), "{}")
		own.want(403, request("_system"), "{}")
		if op == "POST /v1/tenants/{tenant}/events" {
			own.want(403, request("acme"), "{}")
		} else {
			publisher.want(403, request("acme"), "{}")
		}
	}
}

// A tenant may also put another's ids under its own name.
func TestIDsDoNotCrossTenants(t *testing.T) {
	t.Parallel()
	r := newRig(t).routing()
	ep, path := r.endpoint(idleURL, "")
	accepted := r.post("1")
	ids := map[string]string{
		"endpoints": ep.ID, "events": accepted.WebhookID, "deliveries": r.await("1", "pending", 0).ID,
		"replays": ask[wire.Replay](r, 202, "POST "+path+"/replay", `{"status":"dead"}`).ID,
	}
	key := get[wire.List[wire.Key]](r, path+"/keys").Items[0].ID
	other := r.withToken(`{"role":"tenant","tenant":"other"}`)

	for _, op := range operations(r) {
		method, rest, ok := strings.Cut(op, " /v1/tenants/{tenant}/")
		kind, _, _ := strings.Cut(rest, "/")
		request := method + " /v1/tenants/other/" + parameter.ReplaceAllString(strings.Replace(rest, "{key}", key, 1), ids[kind])
		switch {
		case !ok:
		case parameter.MatchString(rest) && ids[kind] != "":
			other.want(404, request, "{}")
		case method == "GET" && !parameter.MatchString(rest):
			for _, query := range []string{"", "?endpoint_id=" + ep.ID, "?id=" + accepted.WebhookID, "?event_id=1"} {
				if got := other.send(request+query, nil); got.status == 200 && (bytes.Contains(got.body, []byte(ep.ID)) || bytes.Contains(got.body, []byte(`"events":1`))) {
					t.Errorf("%s%s shows another tenant's: %s", request, query, got.body)
				}
			}
		}
	}
}

func TestWhatIsNoRoute(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	r.refused(404, "", "/openapi.json", "GET /v1/endpoints", "")
	r.refused(404, "", "final slash", "GET "+acme+"/endpoints/", "")
	r.refused(405, "", "GET or POST", "PUT "+acme+"/endpoints", "")
	r.refused(400, "tenant", "1 to 128", "GET /v1/tenants/a%20b/endpoints", "")
	r.refused(422, "endpoint", `"endpoint_id"`, "GET "+acme+"/deliveries?endpoint=x", "")
	r.refused(422, "status", "give it once", "GET "+acme+"/deliveries?status=dead&status=pending", "")
	r.refused(422, "status", "pending, retrying", "GET "+acme+"/deliveries?status=failed", "")
	r.refused(422, "since", "is not a time", "GET "+acme+"/events?since=yesterday", "")
	r.refused(422, "until", "not after since", "GET "+acme+"/events?since=1h&until=2h", "")
	r.refused(422, "", "longer step", "GET "+acme+"/series?since=30d", "")
	for _, list := range []string{acme + "/endpoints", acme + "/events", acme + "/deliveries", "/v1/tokens", "/v1/event-types", "/v1/rejected-events"} {
		for _, limit := range []string{"0", "-1", "1001", "ten"} {
			r.refused(422, "limit", "1 to 1000", "GET "+list+"?limit="+limit, "")
		}
		r.refused(422, "cursor", "next_cursor", "GET "+list+"?cursor=junk", "")
		same(t, list, string(r.want(200, "GET "+list+"?limit=1000", "").body), `{"items":[]}`+"\n")
	}
}
