package portal

import (
	"fmt"
	"net/url"
	"regexp"
	"testing"

	"github.com/outrider-webhooks/outrider/internal/e2e/rig"
)

var (
	chosenOption = regexp.MustCompile(`(?s)<select[^>]* name="(\w+)".*?<option value="(\w+)" selected`)
	tickedBox    = regexp.MustCompile(`<input[^>]* name="(\w+)"[^>]* checked`)
)

// choices is what a browser would send for the selects and checkboxes of the last page.
func (c *client) choices() string {
	form := url.Values{"url": {"http://127.0.0.1:9/hook"}}
	for _, found := range chosenOption.FindAllStringSubmatch(c.body, -1) {
		form.Set(found[1], found[2])
	}
	for _, found := range tickedBox.FindAllStringSubmatch(c.body, -1) {
		form.Set(found[1], "on")
	}
	return form.Encode()
}

func TestTheFormKeepsTheHouseStyle(t *testing.T) {
	t.Parallel()
	hub := rig.Serve(t, "--endpoint-defaults",
		`{"format": "plain", "signature": "hmac", "hmac": {"header": "X-Sig"}, "header_prefix": "Acme", "retry_all": true}`)
	base := hub.URL + "/portal/t/acme/endpoints"
	expect := func(when string) string {
		t.Helper()
		ep := hub.List(rig.T("acme") + "/endpoints")[0]
		got := fmt.Sprintln(ep["format"], ep["signature"], ep.Object("hmac")["header"], ep["header_prefix"], ep["retry_all"])
		if got != "plain hmac X-Sig Acme true\n" {
			t.Errorf("%s, the settings are %s", when, got)
		}
		return ep.String("id")
	}
	c := newClient(t)
	c.get(200, link(hub, "acme", rig.Object{}))
	c.get(200, base+"/new")
	c.post(200, base+"/new", c.choices(), "Your endpoint is ready")
	id := expect("once created")
	c.get(200, base+"/"+id+"/edit")
	c.post(200, base+"/"+id+"/edit", c.choices())
	expect("once edited")
}
