package portal

import (
	"bytes"
	"fmt"
	"net/http"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/cdproto/emulation"
	"github.com/chromedp/chromedp"

	"github.com/outrider-webhooks/outrider/internal/e2e/rig"
)

func refuse(status int, text string) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) { http.Error(w, text, status) }
}

func TestTheResponseThatExplainsAFailureIsTwoClicksAway(t *testing.T) {
	t.Parallel()
	b, hub := newBrowser(t), rig.Serve(t)
	held := hub.Endpoint("held", rig.NewSubscriber(t, refuse(http.StatusUnauthorized, "the key has expired")).URL, nil)
	for range 12 {
		hub.Send("held", nil)
	}
	hub.WaitState(held, "suspended")
	for range 12 {
		hub.Send("held", nil) // these are never tried, and fill the list of latest deliveries
	}
	choosy := hub.Endpoint("choosy", rig.NewSubscriber(t, refuse(http.StatusUnprocessableEntity, "refunds are unknown here")).URL, nil)
	hub.WaitDelivery(choosy, hub.Send("choosy", nil), "dead")

	for _, c := range []struct{ tenant, health, response string }{
		{"held", "Suspended", "the key has expired"},
		{"choosy", "1 dead letter", "refunds are unknown here"},
	} {
		first := link(hub, c.tenant, rig.Object{})
		b.open(first)
		b.see("#endpoints tbody", c.health)
		if eval[bool](b, `!!document.querySelector("td.state .good")`) {
			t.Errorf("%s: the list shows the endpoint in green", c.tenant)
		}
		b.follow("a.cause")
		b.see("#timeline", c.response)

		b.open(hub.URL + "/portal/t/" + c.tenant + "/endpoints")
		b.follow("a.row")
		b.follow(".banner a.cause")
		b.see("#timeline", c.response)
	}

	b.follow("#title p a")
	b.do(chromedp.Click(chromedp.CSS("#discarding summary")))
	b.follow("#discard")
	b.see("#standing", "Cancelled")
	if dead := hub.List(rig.T("choosy") + "/deliveries?status=dead"); len(dead) > 0 {
		t.Errorf("dead letters are left: %v", dead)
	}
}

func TestEventsAreSearchedInTheViewersTimeZone(t *testing.T) {
	t.Parallel()
	b, hub := newBrowser(t), rig.Serve(t)
	const zone = "Asia/Tokyo"
	tokyo := time.FixedZone(zone, 9*60*60)
	if _, err := chromedp.Call(b.ctx, emulation.SetTimezoneOverride, emulation.SetTimezoneOverrideParams{TimezoneID: zone}); err != nil {
		t.Fatal(err)
	}
	paid := hub.Send("acme", rig.Object{"subject": "order/1"})
	refunded := hub.Send("acme", rig.Object{"type": "order.refunded", "subject": "order/2"})
	joined := hub.Send("acme", rig.Object{"type": "user.joined"})
	b.open(link(hub, "acme", rig.Object{}))
	events := hub.URL + "/portal/t/acme/events"
	b.open(events)
	b.see("#events", joined)
	b.see("[data-zone]", zone)

	local := func(offset time.Duration) string { return time.Now().Add(offset).In(tokyo).Format("2006-01-02T15:04") }
	for _, c := range []struct {
		fields map[string]string
		want   []string
	}{
		{map[string]string{"type": "order.*"}, []string{refunded, paid}},
		{map[string]string{"subject": "order/1"}, []string{paid}},
		{map[string]string{"since": local(-time.Hour), "until": local(time.Hour)}, []string{joined, refunded, paid}},
		{map[string]string{"until": local(-time.Hour)}, nil},
	} {
		b.open(events)
		for name, value := range c.fields {
			b.set(name, value)
		}
		b.follow("#search")
		got := eval[string](b, `[...document.querySelectorAll("#events .beside")].map(e => e.innerText).join()`)
		if got != strings.Join(c.want, ",") {
			t.Errorf("%v finds %q, want %v", c.fields, got, c.want)
		}
	}
	b.open(events + "?id=" + paid)
	b.follow("a.row")
	b.see("main", "order/1")
}

func TestAnAttemptCopiedAsCurlSendsTheSameRequest(t *testing.T) {
	t.Parallel()
	b, hub := newBrowser(t), rig.Serve(t)
	sub := rig.NewSubscriber(t, rig.Status(http.StatusBadRequest))
	ep := hub.Endpoint("acme", sub.URL+"/hook?a=1&b=[2]", nil)
	delivery := hub.WaitDelivery(ep, hub.Send("acme", rig.Object{"data": rig.Object{"note": "it's $(exit 1) `exit 1` \\ é"}}), "dead")
	b.open(link(hub, "acme", rig.Object{}))
	b.open(hub.URL + "/portal/t/acme/deliveries/" + delivery.String("id"))
	b.do(chromedp.Click(chromedp.CSS(`[data-copy^="curl-"]`)))
	command := eval[string](b, `document.querySelector(".curl pre").textContent`)
	shell := exec.CommandContext(t.Context(), "sh", "-c", command)
	shell.Env = append(shell.Environ(), "no_proxy=*")
	if out, err := shell.CombinedOutput(); err != nil {
		t.Fatalf("%s: %v\n%s", command, err, out)
	}
	got := sub.Wait(2)
	for _, name := range []string{"webhook-id", "webhook-timestamp", "webhook-signature", "Content-Type"} {
		if got[0].Header.Get(name) != got[1].Header.Get(name) {
			t.Errorf("%s was %q, and curl sends %q", name, got[0].Header.Get(name), got[1].Header.Get(name))
		}
	}
	if !bytes.Equal(got[0].Body, got[1].Body) {
		t.Errorf("the body was %s, and curl sends %s", got[0].Body, got[1].Body)
	}
}

func TestATestEventShowsWhatAPingHides(t *testing.T) {
	t.Parallel()
	b, hub := newBrowser(t), rig.Serve(t)
	sub := rig.NewSubscriber(t, func(w http.ResponseWriter, r *http.Request) {
		if r.Header.Get("Outrider-Event-Type") == "order.refunded" {
			http.Error(w, "no refunds", http.StatusBadRequest)
		}
	})
	hub.Do(http.StatusOK, http.MethodPut, "/v1/event-types/order.refunded", rig.Object{"example": rig.Object{"amount": 12}})
	hub.Endpoint("acme", sub.URL, nil)
	b.open(link(hub, "acme", rig.Object{}))
	b.follow("a.row")
	b.follow("#ping")
	b.see("#ping-result", "The ping arrived")
	b.follow("#test")
	b.see("#ping-result", "no refunds")
	got := sub.Wait(2)[1]
	if event := got.Event(); event["test"] != "true" || event.Object("data").Int("amount") != 12 || got.Header.Get("Outrider-Test") != "true" {
		t.Errorf("the test is %v %s", got.Header, got.Body)
	}
}

func TestTheFormSetsCredentialsASecretAndTheShape(t *testing.T) {
	t.Parallel()
	const secret = "whsec_bXktb3duLXNlY3JldC1vZi0zMi1ieXRlcy1sb25nISE="
	b, hub := newBrowser(t), rig.Serve(t)
	hub.Secret(secret, "bearer-of-the-shop")
	sub := rig.NewTLSSubscriber(t, nil)
	hub.Do(http.StatusOK, http.MethodPut, "/v1/event-types/order.paid", rig.Object{"example": rig.Object{"n": 7}})
	b.open(link(hub, "acme", rig.Object{}))
	b.follow(".empty .primary")
	b.set("url", sub.URL)
	b.set("transform", `{"count": data.n}`)
	b.set("preview_type", "order.paid")
	b.do(chromedp.Click(chromedp.CSS("#shape summary")))
	b.follow("#preview")
	b.see("#preview-result", `"count": 7`)
	for name, value := range map[string]string{
		"secret": secret, "auth": "bearer", "auth.bearer": "bearer-of-the-shop", "auth.ca": sub.CA(),
		"batch.max_events": "5", "batch.max_wait": "10ms",
	} {
		b.set(name, value)
	}
	b.follow("#save")
	b.see("#secret", secret)

	// Saving the form as it stands keeps what it cannot show.
	b.follow("#continue")
	b.follow("#edit")
	if page := eval[string](b, "document.documentElement.outerHTML"); strings.Contains(page, "bearer-of-the-shop") || strings.Contains(page, secret) {
		t.Error("the form shows a saved secret")
	}
	b.follow("#save")
	hub.Send("acme", nil)
	got := sub.Wait(1)[0]
	if sent := fmt.Sprintf("%s %s", got.Header.Get("Authorization"), got.Body); sent != `Bearer bearer-of-the-shop [{"count":1}]` {
		t.Errorf("received %s", sent)
	}
}

func TestTheCatalogueSpeaksTheReadersLanguage(t *testing.T) {
	t.Parallel()
	hub := rig.Serve(t)
	hub.Do(http.StatusOK, http.MethodPut, "/v1/event-types/order.paid", rig.Object{
		"display_name": "Order paid", "display_name_translations": rig.Object{"de": "Bestellung bezahlt"},
		"category": "Orders", "category_translations": rig.Object{"de": "Bestellungen"},
	})
	c := newClient(t)
	c.get(200, link(hub, "acme", rig.Object{}))
	for _, page := range []string{"/event-types", "/endpoints/new"} {
		c.header.Set("Accept-Language", "de-AT, en;q=0.5")
		c.get(200, hub.URL+"/portal/t/acme"+page, "Bestellung bezahlt", "Bestellungen")
		c.header.Set("Accept-Language", "fr")
		c.get(200, hub.URL+"/portal/t/acme"+page, "Order paid", "Orders")
	}
}
