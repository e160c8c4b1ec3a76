package input

import (
	"bytes"
	"compress/gzip"
	"fmt"
	"net/http"
	"net/url"
	"os/exec"
	"regexp"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/iotest"

	"golang.org/x/text/encoding/unicode"

	"github.com/outrider-webhooks/outrider/internal/e2e/rig"
	"github.com/outrider-webhooks/outrider/internal/testenv"
)

func TestWhatProducersSend(t *testing.T) {
	t.Parallel()
	run := cases(t, serve(t))

	run("curl is shown calls that work", func(t *testing.T, hub *rig.Hub, tenant string) {
		if _, err := exec.LookPath("curl"); err != nil {
			testenv.Missing(t, "curl", "apt-get install curl")
		}
		curl := func(args string) string {
			out, err := exec.Command("sh", "-c", `curl -qsS --noproxy '*' "$0" -H "Authorization: Bearer $1" `+args,
				hub.URL+rig.T(tenant)+"/events", rig.AdminToken).CombinedOutput()
			check(t, err)
			return strings.ReplaceAll(string(out), `\"`, `"`)
		}
		for _, wrong := range []string{`-d '` + event("1", "1") + `'`, `-d '{"order":42}'`, `-H 'Content-Type: application/json' -d '{"order":42}'`} {
			refusal := curl(wrong)
			calls := regexp.MustCompile(`(-H '[^']*' )+-d '[^']*'`).FindAllString(refusal, 2)
			if !strings.Contains(refusal, `"status":400`) || len(calls) != 2 {
				t.Errorf("curl %s: %s", wrong, refusal)
			}
			for _, call := range calls {
				if out := curl(call); !strings.Contains(out, "webhook_id") {
					t.Errorf("curl %s: %s", call, out)
				}
			}
		}
	})

	run("near misses", func(t *testing.T, hub *rig.Hub, tenant string) {
		var zipped bytes.Buffer
		z := gzip.NewWriter(&zipped)
		fmt.Fprint(z, event("1", "1"))
		check(t, z.Close())
		post(hub, tenant, http.Header{"Content-Type": {structured}, "Content-Encoding": {"deflate"}}, zipped.String()).is(t, 400, "uncompressed")
		post(hub, tenant, binary("1", "application/x-www-form-urlencoded"), `{"order":42}`).is(t, 400, "-H 'Content-Type: application/json'")
		post(hub, tenant, as(structured), batchOf(event("1", "1"))).is(t, 400, batched)
		post(hub, tenant, as(batched), event("1", "1")).is(t, 400, structured)
		post(hub, tenant, as(structured), event("1", "1")+"\n"+event("2", "1")).is(t, 400, "line 2")
		post(hub, tenant, as(structured+"; charset=iso-8859-1"), event("1", "\"caf\xe9\"")).is(t, 400, "UTF-8")
		post(hub, tenant, as(structured), "").is(t, 400, "empty")
		try(hub, "POST", rig.T(tenant)+"/events/", as(structured), event("1", "1")).is(t, 404, "final slash")
		if stored := hub.List(rig.T(tenant) + "/events"); len(stored) > 0 {
			t.Errorf("refused, yet stored: %v", stored)
		}
	})

	run("paths with a part missing", func(t *testing.T, hub *rig.Hub, tenant string) {
		ep := hub.Endpoint(tenant, rig.NewSubscriber(t, nil).URL, nil)
		for call, says := range map[string]string{
			"POST /v1/tenants//events":                    "names no tenant",
			"GET /v1/tenants//events":                     "names no tenant",
			"POST /" + rig.T(tenant) + "/events":          "base URL",
			"GET //readyz":                                "base URL",
			"POST " + rig.T(tenant) + "/endpoints//pause": "empty segment",
			"GET /portal/t//endpoints":                    "empty segment",
			"GET /websub//prices":                         "empty segment",
			"GET /v1/tenants/./events":                    "%2E",
			"DELETE " + ep.Path + "/keys/..":              "dots",
			"DELETE " + ep.Path + "/keys/../../" + ep.ID:  "dots",
		} {
			method, path, _ := strings.Cut(call, " ")
			a := try(hub, method, path, nil, nil).is(t, 404, path, says)
			if kind := a.Header.Get("Content-Type"); kind != "application/problem+json" || a.JSON.String("cure") == "" {
				t.Errorf("%s: %s of the type %q", call, a.Body, kind)
			}
		}
		hub.Do(200, "GET", ep.Path, nil)
		for _, name := range []string{"%2E", "%2E%2E", "...", ".a"} {
			hub.Do(200, "GET", rig.T(name)+"/events?subject=a//b/../c", nil)
		}
	})

	run("spellings of one event", func(t *testing.T, hub *rig.Hub, tenant string) {
		const data = `{"name": "Zoë"}`
		sub := rig.NewSubscriber(t, nil)
		hub.Endpoint(tenant, sub.URL, rig.Object{"format": "binary"})
		utf16, err := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(event("utf16", data) + "\r\n")
		check(t, err)
		spellings := map[string]http.Header{
			utf16:                          as(structured),
			"\ufeff" + event("bom", data):  as(structured),
			event("json", data):            as("application/json"),
			event("case", data):            {"content-type": {`Application/CloudEvents+JSON;Charset="UTF-8"`}},
			batchOf(event("batch", data)):  {"CONTENT-TYPE": {"APPLICATION/CLOUDEVENTS-BATCH+JSON; charset=utf-8"}},
			event("identity", data) + "\n": {"Content-Type": {structured}, "Content-Encoding": {"identity"}},
			data:                           {"content-type": {"application/json"}, "CE-SPECVERSION": {"1.0"}, "ce-id": {"binary"}, "cE-Source": {"/shop"}, "CE-type": {"order.paid"}},
		}
		for body, header := range spellings {
			stream(hub, tenant, header, iotest.OneByteReader(strings.NewReader(body)), -1).is(t, 202)
		}
		for _, r := range sub.Wait(len(spellings)) {
			if string(r.Body) != data || r.Header.Get("ce-type") != "order.paid" {
				t.Errorf("%s arrived as %q with %v", r.EventID(), r.Body, r.Header)
			}
		}
	})

	run("endpoint URLs", func(t *testing.T, hub *rig.Hub, tenant string) {
		sub := rig.NewSubscriber(t, nil)
		want := map[string]string{
			"": "/", "?a=1": "/?a=1", "/a?": "/a?", "/a#part": "/a", "/A/ \n": "/A/", "//a/../b/./": "//a/../b/./",
			"/a%2Fb%2f?x=%20+&y=a;b": "/a%2Fb%2f?x=%20+&y=a;b", "/a b?c=d e": "/a%20b?c=d%20e", "/é?q=é": "/%C3%A9?q=%C3%A9",
			"/a%2Fb/é": "/a%2Fb/%C3%A9", "/a%2Fb/{id}/x:y@z,(1)": "/a%2Fb/%7Bid%7D/x:y@z,(1)",
		}
		for written := range want {
			hub.Endpoint(tenant, strings.ToUpper(sub.URL)+written, rig.Object{"headers": rig.Object{"X-Written": "=" + url.QueryEscape(written)}})
		}
		hub.Send(tenant, nil)
		for _, r := range sub.Wait(len(want)) {
			written, err := url.QueryUnescape(r.Header.Get("X-Written")[1:])
			check(t, err)
			if r.URI != want[written] {
				t.Errorf("%q was requested as %q, want %q", written, r.URI, want[written])
			}
		}
	})

	run("list ends", func(t *testing.T, hub *rig.Hub, tenant string) {
		lists := []string{"/events", "/deliveries", "/endpoints"}
		for _, list := range lists {
			if a := try(hub, "GET", rig.T(tenant)+list, nil, nil).is(t, 200, `"items":[]`); a.JSON["next_cursor"] != nil {
				t.Errorf("the empty %s has a cursor", list)
			}
			try(hub, "GET", rig.T(tenant)+list+"?cursor=null", nil, nil).is(t, 422, "next_cursor")
		}
		sub := rig.NewSubscriber(t, nil)
		for i := range 4 {
			kind := fmt.Sprint("kind", i)
			ep := hub.Endpoint(tenant, sub.URL, rig.Object{"event_types": []string{kind}})
			hub.WaitDelivery(ep, hub.Send(tenant, rig.Object{"type": kind}), "delivered")
		}
		for _, list := range lists {
			for limit, want := range map[int]string{1: "[1 1 1 1]", 2: "[2 2]", 3: "[3 1]", 4: "[4]", 5: "[4]"} {
				var pages []int
				seen := map[string]bool{}
				for cursor := ""; len(pages) == 0 || cursor != "" && len(pages) < 9; {
					page := hub.Do(200, "GET", fmt.Sprint(rig.T(tenant), list, "?limit=", limit, "&cursor=", cursor), nil)
					pages, cursor = append(pages, len(page.List("items"))), page.String("next_cursor")
					for _, item := range page.List("items") {
						seen[item.String("id")] = true
					}
				}
				if fmt.Sprint(pages) != want || len(seen) != 4 {
					t.Errorf("%s by %d: pages of %v with %d different items, want %s", list, limit, pages, len(seen), want)
				}
			}
		}
	})
}

func TestCopiesThatRaceAreOneEvent(t *testing.T) {
	t.Parallel()
	// With a sync for each write, the events of concurrent requests share a batch.
	hub, sub := rig.StartHub(t, nil, "serve", rig.Loopback...), rig.NewSubscriber(t, nil)
	ep := hub.Endpoint("acme", sub.URL, rig.Object{"ordered": true})
	const events, copies = 3, 30
	var (
		wg    sync.WaitGroup
		fresh [events]atomic.Int32
	)
	for n := range events * copies {
		wg.Go(func() {
			id := fmt.Sprint(n % events)
			header, body := as(structured), event(id, "1")
			switch n / events % 3 {
			case 1:
				header, body = binary(id, "application/json"), "1"
			case 2:
				header, body = as(batched), batchOf(body, body)
			}
			a := post(hub, "acme", header, body)
			if a.Status != http.StatusOK {
				a.is(t, 202)
			}
			fresh[n%events].Add(int32(bytes.Count(a.Body, []byte(`"duplicate":false`))))
		})
	}
	wg.Wait()
	for id := range fresh {
		if n := fresh[id].Load(); n != 1 {
			t.Errorf("%d copies of event %d were answered as new", n, id)
		}
	}
	hub.WaitDelivery(ep, hub.Send("acme", nil), "delivered")
	if sub.Count() != events+1 {
		t.Errorf("the subscriber got %d requests, want %d", sub.Count(), events+1)
	}
}
