package format

import (
	"fmt"
	"strings"
	"testing"

	"github.com/outrider-webhooks/outrider/internal/e2e/rig"
)

func TestUID(t *testing.T) {
	run := share(t)

	run("every path takes it in place of the id", func(s scene) {
		sub, ep := s.subscribe(obj{"uid": "billing.EU-1"})
		const path = "/endpoints/billing.EU-1"
		s.equal("id", s.hub.Do(200, "GET", s.path(path), nil).String("id"), ep.ID)
		s.equal("uid", s.hub.Do(200, "PATCH", s.path(path), obj{"description": "x"}).String("uid"), "billing.EU-1")
		s.equal("state", s.post(200, path+"/pause", nil).JSON.String("state"), "paused")
		s.equal("state", s.post(200, path+"/resume", nil).JSON.String("state"), "active")
		key := s.post(201, path+"/keys", obj{}).JSON.String("id")
		s.equal("keys", len(s.hub.List(s.path(path+"/keys"))), 2)
		s.hub.Do(204, "DELETE", s.path(path+"/keys/"+key), nil)
		s.post(200, path+"/ping", nil)
		s.equal("pings", sub.Count(), 1)
		s.equal("replayed", s.post(202, path+"/replay", obj{"status": "dead"}).JSON.String("endpoint_id"), ep.ID)
		s.hub.Do(404, "GET", rig.T(s.tenant+"-other")+path, nil)
		s.hub.Do(204, "DELETE", s.path(path), nil)
		s.hub.Do(404, "GET", ep.Path, nil)
	})

	run("it is unique in its tenant, and free again once given up", func(s scene) {
		named := obj{"url": unusedURL, "uid": "a"}
		first := s.hub.Endpoint(s.tenant, unusedURL, named)
		second := s.hub.Endpoint(s.tenant, unusedURL, nil)
		s.hub.Endpoint(s.tenant+"-other", unusedURL, named)
		s.equal("field", s.post(409, "/endpoints", named).JSON.String("field"), "uid")
		s.hub.Do(409, "PATCH", second.Path, named)
		s.hub.Do(200, "PATCH", first.Path, named)
		s.hub.Do(200, "PATCH", first.Path, obj{"uid": nil})
		s.hub.Do(200, "PATCH", second.Path, named)
		s.hub.Do(204, "DELETE", second.Path, nil)
		s.post(201, "/endpoints", named)

		for _, uid := range []string{"a/b", "a b", "..", "é", strings.Repeat("x", 257), first.ID} {
			s.refuses("uid", obj{"uid": uid})
		}
	})
}

func TestUIDIsUniqueAcrossHubs(t *testing.T) {
	t.Parallel()
	hubs := twoHubs(t)
	const uids = 10
	created := map[string]int{}
	for _, r := range atOnce(t, 4*uids, func(i int) (rig.Response, error) {
		return hubs[i%2].Try("POST", rig.T("acme")+"/endpoints", nil, obj{"url": unusedURL, "uid": fmt.Sprint("u", i/4)})
	}) {
		if r.Status == 201 {
			created[r.JSON.String("uid")]++
		} else if r.Status != 409 {
			t.Errorf("status %d: %s", r.Status, r.Body)
		}
	}
	if stored := hubs[1].List(rig.T("acme") + "/endpoints"); len(created) != uids || len(stored) != uids {
		t.Errorf("%d endpoints are stored for %d uids; created: %v", len(stored), uids, created)
	}
}
