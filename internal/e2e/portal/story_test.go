package portal

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/chromedp/chromedp"
	standardwebhooks "github.com/standard-webhooks/standard-webhooks/libraries/go"

	"github.com/outrider-webhooks/outrider/internal/e2e/rig"
)

func TestATenantFixesAnEndpointAndReplays(t *testing.T) {
	t.Parallel()
	b, hub := newBrowser(t), rig.Serve(t)
	wrong := rig.NewSubscriber(t, func(w http.ResponseWriter, _ *http.Request) {
		http.Error(w, "not a webhook route", http.StatusBadRequest)
	})
	right := rig.NewSubscriber(t, nil)
	hub.Do(http.StatusOK, http.MethodPut, "/v1/event-types/order.paid", rig.Object{"description": "An order was paid."})

	b.open(link(hub, "acme", rig.Object{}))
	b.see("main", "No endpoints yet")
	b.follow(".empty .primary")
	b.fill("#f-url", "ftp://127.0.0.1/")
	b.fill("#f-description", "Shop")
	b.do(chromedp.Click(chromedp.CSS(`[value="order.paid"]`)))
	b.follow("#save")
	b.see("#e-url", "http")
	kept := eval[string](b, `const f = new FormData(document.querySelector("main form")); [f.get("url"), f.get("description"), f.get("type")].join()`)
	if kept != "ftp://127.0.0.1/,Shop,order.paid" {
		t.Fatalf("the refused form holds %q", kept)
	}
	b.fill("#f-url", wrong.URL)
	b.follow("#save")
	secret := b.text("#secret")
	hub.Secret(secret)
	b.do(chromedp.Reload())
	b.see("main", "No deliveries yet")
	if strings.Contains(b.text("body"), secret) || len(hub.List(rig.T("acme")+"/endpoints")) != 1 {
		t.Fatal("a reload showed the secret again, or made another endpoint")
	}

	event := hub.Send("acme", nil)
	b.see("#standing", "1 dead letter")
	b.follow("a.row")
	b.see("#timeline", "400 Bad Request")
	b.see("#timeline", "not a webhook route")

	b.follow("#title p a")
	b.follow("#edit")
	b.fill("#f-url", right.URL)
	b.follow("#save")
	b.follow("#replay")
	b.see("#replays", "Done")
	b.see("#replays", "1 queued again")
	b.follow("#replays a")
	b.see("#deliveries", "Delivered")
	b.see("#deliveries", event)

	got := right.Wait(1)[0]
	verifier, err := standardwebhooks.NewWebhook(secret)
	if err == nil {
		err = verifier.Verify(got.Body, got.Header)
	}
	if err != nil || got.EventID() != event {
		t.Errorf("event %s arrived, and the secret shown gives: %v", got.EventID(), err)
	}

	// A new row must not take the focus from the one that has it.
	b.do(chromedp.Focus(chromedp.CSS("a.row")))
	b.see("#deliveries", hub.Send("acme", nil))
	if row := eval[string](b, `document.activeElement.closest("tr").innerText`); !strings.Contains(row, event) {
		t.Errorf("after a live update the focus is on %q", row)
	}
}

func TestMarkupIsInertAndBadLinksAreRefused(t *testing.T) {
	t.Parallel()
	const markup = `</textarea></pre></title><img class=planted src=x onerror=window.ran=1><script class=planted>window.ran=1</script>`
	b, hub := newBrowser(t), rig.Serve(t)
	subscriber := rig.NewSubscriber(t, func(w http.ResponseWriter, _ *http.Request) {
		w.WriteHeader(http.StatusBadRequest)
		fmt.Fprint(w, markup)
	})
	hub.Do(http.StatusOK, http.MethodPut, "/v1/event-types/order.paid", rig.Object{"description": markup})
	ep := hub.Endpoint("acme", subscriber.URL, rig.Object{"description": markup})
	hub.Post("acme", `{"specversion":"1.0","id":"first","source":"/test","type":"order.paid","data":{"note":"`+markup+`"}}`)
	delivery := hub.WaitDelivery(ep, "first", "dead").String("id")

	inert := func(selector string) {
		t.Helper()
		b.see(selector, markup)
		if !eval[bool](b, `!window.ran && !document.querySelector(".planted")`) {
			t.Errorf("markup came alive at %s", eval[string](b, "location.pathname"))
		}
	}
	acme := hub.URL + "/portal/t/acme"
	b.open(link(hub, "acme", rig.Object{}))
	inert("a.row")
	b.open(acme + "/event-types")
	inert("article")
	b.open(acme + "/deliveries/" + delivery)
	inert("#payload")
	inert(".response")
	b.open(acme + "/endpoints/" + ep.ID)
	inert("h1")
	b.follow("#ping")
	inert("#ping-result")
	hub.Send("acme", rig.Object{"id": markup})
	inert("tbody") // by a live update
	b.follow("#edit")
	if got := eval[string](b, `document.getElementById("f-description").value`); got != markup {
		t.Errorf("the form holds %q", got)
	}
	if !eval[bool](b, `document.body.append(Object.assign(document.createElement("script"), {text: "window.ran = 1"})), !window.ran`) {
		t.Error("the page's policy lets an inline script run")
	}

	other := hub.Endpoint("globex", subscriber.URL, nil)
	b.open(hub.URL + "/portal/t/globex/endpoints")
	b.see("h1", "belongs to another account")
	b.open(acme + "/endpoints/" + other.ID)
	b.see("h1", "There is nothing here")
	b.open(link(hub, "globex", rig.Object{"expires_in": "1ns"}))
	b.see("h1", "This link has expired")
	elsewhere := rig.Serve(t)
	b.open(strings.Replace(link(elsewhere, "globex", rig.Object{}), elsewhere.URL, hub.URL, 1))
	b.see("h1", "This link has expired or is not valid")
	b.open(hub.URL + "/portal/t/globex/endpoints")
	b.see("h1", "belongs to another account")
}

// A page on http and a frame on https are different sites, although both are on 127.0.0.1.
func TestThePortalWorksInAnotherSitesFrame(t *testing.T) {
	t.Parallel()
	b := newBrowser(t)
	product := rig.NewSubscriber(t, func(w http.ResponseWriter, r *http.Request) {
		fmt.Fprintf(w, `<!doctype html><iframe width=1200 height=800 src=%q></iframe>`, r.FormValue("link"))
	})
	hub := rig.Serve(t, "--portal-embed-origin", product.URL)
	ep := hub.Endpoint("acme", product.URL, nil)
	target, _ := url.Parse(hub.URL)
	var crossed atomic.Bool
	front := httptest.NewTLSServer(&httputil.ReverseProxy{Rewrite: func(r *httputil.ProxyRequest) {
		r.SetURL(target)
		r.SetXForwarded()
		r.Out.Host = r.In.Host
		if r.In.Header.Get("Sec-Fetch-Site") == "cross-site" {
			crossed.Store(true)
		}
	}})
	t.Cleanup(front.Close)

	b.open(product.URL + "?link=" + url.QueryEscape(strings.Replace(link(hub, "acme", rig.Object{}), hub.URL, front.URL, 1)))
	for _, selector := range []string{"a.row", "#pause"} {
		b.clickInFrame(selector)
	}
	hub.WaitState(ep, "paused")
	if !crossed.Load() {
		t.Error("the browser did not take the frame for another site's")
	}
	b.open(front.URL + "/portal/t/acme/endpoints")
	b.see("h1", "Your session has ended") // the frame's cookie is for the frame alone
}
