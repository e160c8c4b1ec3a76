package portal

import (
	"fmt"
	"net/http"
	"os"
	"strings"
	"testing"

	"github.com/chromedp/cdproto/emulation"
	"github.com/chromedp/chromedp"

	"github.com/outrider-webhooks/outrider/internal/e2e/rig"
)

// With SCREENSHOTS set to a directory, the test also leaves a picture of each page there.
func TestNoPageIsWiderThanAPhone(t *testing.T) {
	t.Parallel()
	server := newMailServer(t)
	b, hub := newBrowser(t), serveWithRejectedRow(t, server.flags()...)
	hub.Do(http.StatusOK, http.MethodPut, "/v1/event-types/order.paid", rig.Object{
		"display_name": "Order paid", "category": "Orders", "description": "An order was paid.", "example": rig.Object{"order": 42},
	})
	hub.Do(http.StatusCreated, http.MethodPost, rig.T("acme")+"/contacts", rig.Object{"email": "ops@example.com"})
	hub.Endpoint("acme", rig.NewSubscriber(t, nil).URL+"/webhooks/shop", rig.Object{"description": "Shop"})
	ep := hub.Endpoint("acme", rig.NewSubscriber(t, refuse(http.StatusBadRequest, "no such order")).URL+"/"+strings.Repeat("long", 20), nil)
	var dead rig.Object
	for i := range 3 {
		dead = hub.WaitDelivery(ep, hub.Send("acme", rig.Object{"subject": fmt.Sprint("order/", i)}), "dead")
	}
	b.open(strings.Replace(link(hub, "acme", rig.Object{"return_url": "http://127.0.0.1:9/settings"}), publicURL, hub.URL, 1))
	for name, path := range map[string]string{
		"endpoints": "endpoints", "endpoint": "endpoints/" + ep.ID, "events": "events", "event": "events/" + dead.String("webhook_id"),
		"deliveries": "deliveries", "delivery": "deliveries/" + dead.String("id"), "replays": "replays", "types": "event-types",
		"email": "notices", "audit": "audit",
	} {
		b.open(hub.URL + "/portal/t/acme/" + path)
		b.look(name)
	}
	b.open(hub.URL + "/portal/t/acme/endpoints/new")
	eval[bool](b, `document.querySelectorAll("details").forEach(d => d.open = true), true`)
	b.look("form")
	b.set("url", "http://127.0.0.1:9/hook")
	b.follow("#save")
	b.look("secret")
	polled := hub.Do(http.StatusCreated, http.MethodPost, rig.T("acme")+"/endpoints", rig.Object{"mode": "poll"})
	b.open(hub.URL + "/portal/t/acme/endpoints/" + polled.String("id"))
	b.follow("#token")
	b.look("token")
	b.follow(".account button")
	b.look("signed-out")
	b.open(hub.URL + contactPage.FindString(server.wait("ops@example.com", "To confirm").text))
	b.look("contact")
	b.open(hub.URL + "/portal/login")
	b.look("login")
	b.signInAsOperator(hub)
	for _, page := range []string{"", "search", "tenants", "rejected", "audit"} {
		b.open(strings.TrimSuffix(hub.URL+"/portal/operator/"+page, "/"))
		b.look("operator-" + page)
	}
}

func (b browser) look(name string) {
	b.t.Helper()
	for _, width := range []int64{390, 1280} {
		size := emulation.SetDeviceMetricsOverrideParams{Width: width, Height: 700, DeviceScaleFactor: 1}
		if _, err := chromedp.Call(b.ctx, emulation.SetDeviceMetricsOverride, size); err != nil {
			b.t.Fatal(err)
		}
		if got := eval[int64](b, "document.documentElement.scrollWidth"); got == 0 || got > width {
			b.t.Errorf("%s is %d pixels wide in a window of %d", name, got, width)
		}
		if dir := os.Getenv("SCREENSHOTS"); dir != "" {
			for _, scheme := range []string{"light", "dark"} {
				b.prefer(scheme)
				b.save(fmt.Sprintf("%s/%s-%d-%s.png", dir, name, width, scheme))
			}
		}
	}
}

func (b browser) save(file string) {
	b.t.Helper()
	picture, err := chromedp.Run(b.ctx, chromedp.FullScreenshot(100))
	if err == nil {
		err = os.WriteFile(file, picture, 0o600)
	}
	if err != nil {
		b.t.Fatal(err)
	}
}
