package portal

import (
	"fmt"
	"net/http"
	"net/url"
	"testing"

	"github.com/chromedp/cdproto/emulation"
	"github.com/chromedp/chromedp"

	"github.com/outrider-webhooks/outrider/internal/e2e/rig"
)

func TestSigningOutEndsTheSessionOfAFrameOnTheSameSite(t *testing.T) {
	t.Parallel()
	b := newBrowser(t)
	product := rig.NewSubscriber(t, func(w http.ResponseWriter, r *http.Request) {
		fmt.Fprintf(w, `<!doctype html><iframe width=1200 height=800 src=%q></iframe>`, r.FormValue("link"))
	})
	hub := rig.Serve(t, "--portal-embed-origin", product.URL)
	hub.Endpoint("acme", product.URL, nil)
	b.open(product.URL + "?link=" + url.QueryEscape(link(hub, "acme", rig.Object{})))
	b.clickInFrame("a.row")
	b.open(link(hub, "acme", rig.Object{}))
	b.follow(".account button")
	b.see("h1", "You are signed out")
	b.open(hub.URL + "/portal/t/acme/endpoints")
	b.see("h1", "Your session has ended")
}

func (b browser) prefer(scheme string) {
	b.t.Helper()
	media := emulation.SetEmulatedMediaParams{Features: []*emulation.MediaFeature{{Name: "prefers-color-scheme", Value: scheme}}}
	if _, err := chromedp.Call(b.ctx, emulation.SetEmulatedMedia, media); err != nil {
		b.t.Fatal(err)
	}
}

func (b browser) isDark() bool {
	return eval[bool](b, `getComputedStyle(document.body).backgroundColor.match(/\d+/)[0] < 128`)
}

func TestALinkSetsTheThemeAndTheWayBack(t *testing.T) {
	t.Parallel()
	b, hub := newBrowser(t), rig.Serve(t, "--portal-accent", "#aa0055")
	b.prefer("dark")
	b.open(link(hub, "other", rig.Object{}))
	if !b.isDark() {
		t.Error("without a theme, the portal does not follow the browser")
	}
	const back = "http://127.0.0.1:9/settings?tab=hooks&x=1"
	b.open(link(hub, "acme", rig.Object{"theme": "light", "return_url": back}))
	if b.isDark() {
		t.Error("the light theme is dark")
	}
	if got := eval[string](b, `getComputedStyle(document.querySelector(".primary")).backgroundColor`); got != "rgb(170, 0, 85)" {
		t.Errorf("the main button is %s", got)
	}
	b.follow(".account button")
	b.open(hub.URL + "/portal/t/acme/endpoints")
	b.see("h1", "Your session has ended")
	if got := eval[string](b, `document.querySelector("#back").href`); got != back || b.isDark() {
		t.Errorf("the ended session leads to %q; dark: %v", got, b.isDark())
	}
	hub.Do(http.StatusUnprocessableEntity, http.MethodPost, rig.T("acme")+"/portal-links", rig.Object{"return_url": "javascript:alert(1)"})
}

func TestAReadOnlyLinkChangesNothing(t *testing.T) {
	t.Parallel()
	b, hub := newBrowser(t), rig.Serve(t)
	ep := hub.Endpoint("acme", "http://127.0.0.1:9/hook", nil)
	b.open(link(hub, "acme", rig.Object{"read_only": true}))
	b.follow("a.row")
	b.see("header", "Read only")
	if n := eval[int](b, `document.querySelectorAll("main form").length + 1`) - 1; n != 0 {
		t.Errorf("the page offers %d forms", n)
	}

	c := newClient(t)
	c.get(200, link(hub, "acme", rig.Object{"read_only": true}))
	base := hub.URL + "/portal/t/acme"
	for _, action := range []string{"pause", "delete", "rotate", "ping", "test", "token", "discard", "edit"} {
		c.post(403, base+"/endpoints/"+ep.ID+"/"+action, "")
	}
	c.post(403, base+"/endpoints/new", "url=http://127.0.0.1:9/")
	c.post(403, base+"/replays", "endpoint_id="+ep.ID)
	hub.WaitState(ep, "active")
	c.post(200, base+"/logout", "", "You are signed out")
}

func TestTheAuditLogNamesThePersonOfALink(t *testing.T) {
	t.Parallel()
	b, hub := newBrowser(t), rig.Serve(t)
	hub.Endpoint("acme", "http://127.0.0.1:9/hook", nil)
	b.open(link(hub, "acme", rig.Object{"user": "<b>user-17</b>"}))
	b.follow("a.row")
	b.follow("#pause")
	b.follow(`nav a[href$="/audit"]`)
	b.see("tbody tr", "Endpoint paused")
	b.see("tbody tr", "<b>user-17</b>")
}
