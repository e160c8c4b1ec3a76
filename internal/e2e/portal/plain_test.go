package portal

import (
	"encoding/base64"
	"html"
	"io"
	"maps"
	"net/http"
	"net/http/cookiejar"
	"net/url"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	natsgo "github.com/nats-io/nats.go"

	"github.com/outrider-webhooks/outrider/internal/broker/brokertest"
	"github.com/outrider-webhooks/outrider/internal/e2e/rig"
	"github.com/outrider-webhooks/outrider/internal/testenv"
)

// client is a browser without scripts.
type client struct {
	t      *testing.T
	http   *http.Client
	header http.Header
	// These are of the last answer.
	answered   http.Header
	path, body string
	csrf       string
}

func newClient(t *testing.T) *client {
	jar, _ := cookiejar.New(nil)
	return &client{t: t, http: &http.Client{Jar: jar, Timeout: testenv.Timeout}, header: http.Header{}}
}

var csrfField = regexp.MustCompile(`name="csrf" value="([^"]+)"`)

func (c *client) send(status int, method, address string, form url.Values, texts []string) {
	c.t.Helper()
	req, err := http.NewRequest(method, address, strings.NewReader(form.Encode()))
	if err != nil {
		c.t.Fatal(err)
	}
	req.Header.Set("Content-Type", "application/x-www-form-urlencoded")
	maps.Copy(req.Header, c.header)
	resp, err := c.http.Do(req)
	if err != nil {
		c.t.Fatal(err)
	}
	defer resp.Body.Close()
	body, _ := io.ReadAll(resp.Body)
	c.answered, c.path, c.body = resp.Header, resp.Request.URL.Path, string(body)
	if found := csrfField.FindStringSubmatch(c.body); found != nil {
		c.csrf = found[1]
	}
	if resp.StatusCode != status {
		c.t.Fatalf("%s %s: status %d, want %d:\n%s", method, address, resp.StatusCode, status, body)
	}
	for _, text := range texts {
		if !strings.Contains(html.UnescapeString(c.body), text) {
			c.t.Fatalf("%s %s does not say %q:\n%s", method, address, text, body)
		}
	}
}

func (c *client) get(status int, address string, texts ...string) {
	c.t.Helper()
	c.send(status, http.MethodGet, address, nil, texts)
}

// post sends a form, given as a query, with the token of the last page unless it has its own.
func (c *client) post(status int, address, fields string, texts ...string) {
	c.t.Helper()
	form, err := url.ParseQuery(fields)
	if err != nil {
		c.t.Fatal(err)
	}
	if !form.Has("csrf") {
		form.Set("csrf", c.csrf)
	}
	c.send(status, http.MethodPost, address, form, texts)
}

func TestWithoutScripts(t *testing.T) {
	t.Parallel()
	const logo = `<svg xmlns="http://www.w3.org/2000/svg"/>`
	logoFile := filepath.Join(t.TempDir(), "logo.svg")
	if err := os.WriteFile(logoFile, []byte(logo), 0o600); err != nil {
		t.Fatal(err)
	}
	shared := rig.Serve(t, "--portal-name", "Tea & Co", "--portal-logo", logoFile, "--portal-embed-origin", "https://App.example.com/")
	run := func(tenant string, test func(t *testing.T, hub *rig.Hub, c *client, base string)) {
		t.Run(tenant, func(t *testing.T) {
			hub, c := shared.For(t), newClient(t)
			c.get(200, link(hub, tenant, rig.Object{}), "No endpoints yet", "Tea & Co")
			test(t, hub, c, hub.URL+"/portal/t/"+tenant)
		})
	}

	run("empty-pages", func(_ *testing.T, hub *rig.Hub, c *client, base string) {
		c.get(200, hub.URL, "No endpoints yet")
		c.get(200, base+"/deliveries", "Add an endpoint")
		c.get(200, base+"/deliveries?event_id=none", "No delivery matches")
		c.get(422, base+"/deliveries?since=soon", `id="e-since"`)
		c.get(422, base+"/deliveries?cursor=junk", "cursor")
		c.get(200, base+"/replays", "No replays")
		c.post(200, base+"/replays", "", "no dead letters")
		c.get(200, base+"/event-types", "No event types")
		c.get(404, base+"/deliveries/none", "nothing here")
		c.get(404, hub.URL+"/portal/none", "nothing here")
		c.get(200, hub.URL+"/portal/assets/logo", logo)
	})

	run("forms", func(t *testing.T, hub *rig.Hub, c *client, base string) {
		subscriber := rig.NewSubscriber(t, nil)
		for name, value := range map[string]string{"timeout": "2h", "retry_schedule": "5s soon", "max_concurrency": "many", "rate_limit": "NaN",
			"filter": "data.", "headers": "Host: x", "event_types": "a*b"} {
			c.post(422, base+"/endpoints/new", url.Values{"url": {subscriber.URL}, name: {value}}.Encode(), `id="e-`+name+`"`, value, subscriber.URL)
		}
		ep := hub.Endpoint("forms", strings.Replace(subscriber.URL, "//", "//user:hunter2-hunter2@", 1),
			rig.Object{"headers": rig.Object{"X-Key": "open-sesame"}, "metadata": rig.Object{"team": "shop"}, "event_types": []string{"order.*"}, "ordered_window": 64})
		page := base + "/endpoints/" + ep.ID
		masked := strings.Replace(subscriber.URL, "//", "//user:***@", 1)
		c.get(200, page+"/edit", masked, "X-Key: ***", `value="order.*" checked`)
		c.post(200, page+"/edit", url.Values{"url": {masked}, "headers": {"X-Key: ***\r\n"}, "retry_schedule": {"1s, 2m"}}.Encode(), "changes are saved", "1s 2m")
		c.post(200, page+"/ping", "", "The ping arrived")
		got := http.Request{Header: subscriber.Wait(1)[0].Header}
		_, password, _ := got.BasicAuth()
		if team := hub.Do(200, http.MethodGet, ep.Path, nil).Object("metadata").String("team"); password != "hunter2-hunter2" || got.Header.Get("X-Key") != "open-sesame" || team != "shop" {
			t.Errorf("an edit lost something: headers %v, team %q", got.Header, team)
		}
		if window := hub.Do(200, http.MethodGet, ep.Path, nil).Int("ordered_window"); window != 64 {
			t.Errorf("after an edit, ordered_window is %d", window)
		}
		c.post(200, page+"/pause", "", "This endpoint is paused")
		c.post(200, page+"/resume", "", "is resumed", "Active")
		c.post(200, page+"/rotate", "overlap=1h", "whsec_")
		old := hub.List(ep.Path + "/keys")[1].String("id")
		c.get(200, page, old+"/retire")
		c.post(200, page+"/keys/"+old+"/retire", "", "key is retired")
		c.post(200, page+"/delete", "", "endpoint is deleted", "No endpoints yet")
	})

	run("deliveries", func(t *testing.T, hub *rig.Hub, c *client, base string) {
		subscriber := rig.NewSubscriber(t, rig.Status(503))
		ep := hub.Endpoint("deliveries", subscriber.URL, rig.Object{"retry_schedule": []string{"3h"}})
		const event = `{"specversion":"1.0", "id":"one","source":"/test","type":"order.paid","data":{"n":12345678901234567890.10}}`
		hub.Post("deliveries", event)
		page := base + "/deliveries/" + hub.WaitDelivery(ep, "one", "retrying").String("id")
		c.get(200, page, "Next retry in ", "503 Service Unavailable", "12345678901234567890.10")
		c.get(200, page+"/payload")
		if c.body != event {
			t.Errorf("the download is %s", c.body)
		}
		subscriber.Answer(rig.Status(400))
		c.post(200, page+"/resend", "", "is queued")
		hub.WaitDelivery(ep, "one", "dead")
		hub.WaitDelivery(ep, hub.Send("deliveries", nil), "dead")
		c.post(200, page+"/discard", "", "It was discarded")
		c.get(200, base+"/deliveries?status=dead&since=1h", "Replay all of these")
		c.post(422, base+"/replays", "status=all", `id="e-since"`)
		subscriber.Answer(rig.Status(401))
		c.post(200, base+"/replays", "endpoint_id=&since=1h", "replay has started")
		hub.Send("deliveries", nil)
		hub.Send("deliveries", nil)
		hub.WaitState(ep, "suspended")
		c.get(200, base+"/endpoints/"+ep.ID, "This endpoint is suspended", "HTTP 401", "then resume", ">0%<")
	})

	run("password", func(t *testing.T, hub *rig.Hub, c *client, base string) {
		hub.Secret("ssw0rd-in-url")
		subscriber := rig.NewSubscriber(t, rig.Status(410))
		with := func(password string) string { return strings.Replace(subscriber.URL, "//", "//u:"+password+"@", 1) }
		hidden := func() {
			t.Helper()
			if strings.Contains(c.body, "ssw0rd") || strings.Contains(c.body, base64.StdEncoding.EncodeToString([]byte("u:p@ssw0rd-in-url"))) {
				t.Errorf("%s shows the password:\n%s", c.path, c.body)
			}
		}
		c.post(200, base+"/endpoints/new", url.Values{"url": {with("p%40ssw0rd-in-url")}}.Encode(), "whsec_")
		hidden()
		ep := rig.Endpoint{Tenant: "password", ID: hub.List(rig.T("password") + "/endpoints")[0].String("id")}
		ep.Path = rig.T(ep.Tenant) + "/endpoints/" + ep.ID
		delivery := hub.WaitDelivery(ep, hub.Send(ep.Tenant, nil), "dead").String("id")
		hub.WaitState(ep, "disabled")
		if user, password, _ := (&http.Request{Header: subscriber.Wait(1)[0].Header}).BasicAuth(); user != "u" || password != "p@ssw0rd-in-url" {
			t.Errorf("the subscriber got the user %q and the password %q", user, password)
		}

		page := base + "/endpoints/" + ep.ID
		c.post(200, hub.URL+"/portal/login", "token="+rig.AdminToken, with("***"))
		hidden()
		for _, address := range []string{base + "/endpoints", page, page + "/edit", base + "/deliveries", base + "/deliveries/" + delivery, base + "/replays"} {
			c.get(200, address, "u:***@")
			hidden()
		}
		// Go's error for a failed request quotes the URL.
		subscriber.Answer(func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) })
		c.post(200, page+"/ping", "", "The ping failed")
		hidden()
	})

	run("guards", func(t *testing.T, hub *rig.Hub, c *client, base string) {
		if policy := c.answered.Get("Content-Security-Policy"); strings.Contains(policy, "unsafe") || !strings.HasSuffix(policy, "frame-ancestors https://app.example.com") {
			t.Errorf("the policy is %s", policy)
		}
		ep := hub.Endpoint("guards", rig.NewSubscriber(t, nil).URL, nil)
		pause := base + "/endpoints/" + ep.ID + "/pause"
		stranger := newClient(t)
		stranger.post(401, pause, "csrf="+c.csrf)
		stranger.get(200, link(hub, "stranger", rig.Object{}))
		stranger.post(403, pause, "")
		c.post(403, pause, "csrf=")
		c.post(403, pause, "csrf="+stranger.csrf)
		c.get(404, pause)
		c.header.Set("Origin", "https://app.example.com")
		c.post(403, pause, "", "another site")
		c.header.Del("Origin")
		if state := hub.Do(200, http.MethodGet, ep.Path, nil).String("state"); state != "active" {
			t.Errorf("the endpoint is %s", state)
		}
		c.get(200, hub.URL+"/portal/operator", "Operator sign-in")

		address, _ := url.Parse(base)
		stranger.http.Jar.SetCookies(address, c.http.Jar.Cookies(address))
		stranger.get(200, base+"/endpoints")
		c.post(200, base+"/logout", "", "signed out")
		stranger.get(401, base+"/endpoints")
	})

	run("cookies", func(t *testing.T, hub *rig.Hub, c *client, _ string) {
		c.http.CheckRedirect = func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }
		for _, step := range [][3]string{
			{"Accept", "text/html", `^outrider_tenant=\w+; Path=/; Max-Age=\d+; HttpOnly; SameSite=Lax$`},
			{"X-Forwarded-Proto", "https", `^__Host-.*; HttpOnly; Secure; SameSite=Lax$`},
			{"Sec-Fetch-Dest", "iframe", `^__Host-.*; HttpOnly; Secure; SameSite=None; Partitioned$`},
		} {
			c.header.Set(step[0], step[1])
			c.get(303, link(hub, "cookies", rig.Object{}))
			if cookie := c.answered.Get("Set-Cookie"); !regexp.MustCompile(step[2]).MatchString(cookie) {
				t.Errorf("with %s the cookie is %s", step[0], cookie)
			}
		}
	})

	t.Run("operator", func(t *testing.T) {
		hub, c := shared.For(t), newClient(t)
		subscriber := rig.NewSubscriber(t, rig.Status(410))
		ep := hub.Endpoint("eu:shop@1", subscriber.URL, nil)
		hub.Send(ep.Tenant, nil)
		hub.WaitState(ep, "disabled")
		hub.Endpoint("far", subscriber.URL, rig.Object{"region": "mars"})

		c.get(200, hub.URL, "Operator sign-in")
		c.post(401, hub.URL+"/portal/login", "token=wrong", `id="e-token"`)
		c.post(403, hub.URL+"/portal/login", "token="+hub.Do(201, http.MethodPost, "/v1/tokens", rig.Object{"role": "tenant", "tenant": "far"}).String("token"))
		c.post(200, hub.URL+"/portal/login", "token="+rig.AdminToken, "Region mars has 1 endpoint", "Unserved", "Disabled", "/portal/t/eu:shop@1/endpoints/"+ep.ID)
		address, _ := url.Parse(hub.URL)
		session := c.http.Jar.Cookies(address)[0].Value
		hub.Secret(session)
		if strings.Contains(session, rig.AdminToken) {
			t.Error("the cookie holds the admin token")
		}
		c.get(200, hub.URL+"/portal/operator/rejected", "Nothing has been rejected")
		c.get(400, hub.URL+"/portal/operator/tenants?tenant=a+b", `id="e-tenant"`, `value="a b"`, "eu:shop@1")
		c.get(200, hub.URL+"/portal/operator/tenants?tenant=eu:shop@1", "as an operator", subscriber.URL)
		if policy := c.answered.Get("Content-Security-Policy"); !strings.HasSuffix(policy, "frame-ancestors 'none'") {
			t.Errorf("an operator's page may be framed: %s", policy)
		}
		c.post(200, hub.URL+"/portal/operator/logout", "", "Operator sign-in")
		c.get(401, hub.URL+"/portal/t/far/endpoints")
	})
}

func TestSessionsWorkOnAnyHub(t *testing.T) {
	t.Parallel()
	nats := brokertest.Start(t)
	first := rig.StartHub(t, nil, "hub", "--nats-url", nats.URL())
	second := rig.StartHub(t, nil, "hub", "--nats-url", nats.URL())
	c := newClient(t) // whose cookies, like a browser's, ignore ports
	c.get(200, link(first, "acme", rig.Object{}))
	c.post(200, second.URL+"/portal/t/acme/replays", "", "no dead letters")
	c.post(200, first.URL+"/portal/login", "token="+rig.AdminToken)
	c.get(200, second.URL+"/portal/operator", "Overview")

	conn, err := natsgo.Connect(nats.URL())
	if err == nil {
		defer conn.Close()
		err = conn.Publish("outrider.events.acme", []byte("<b>no event</b>"))
	}
	if err != nil {
		t.Fatal(err)
	}
	testenv.Eventually(t, "the operator to see the rejected message", func() bool {
		c.get(200, second.URL+"/portal/operator/rejected")
		return strings.Contains(c.body, "&lt;b&gt;no event&lt;/b&gt;")
	})
}

func TestBadPortalFlagsStopTheStart(t *testing.T) {
	t.Parallel()
	for _, c := range [][3]string{
		{"--portal-embed-origin", "https://app.example.com/settings", "with no path"},
		{"--portal-logo", "absent.png", "absent.png"},
		{"--portal-logo", filepath.Join(rig.Root(), "go.mod"), "not an image"},
	} {
		if out, code := rig.Run(t, "serve", c[0], c[1]); code != 2 || !strings.Contains(out, c[2]) {
			t.Errorf("%s %s: exit code %d: %s", c[0], c[1], code, out)
		}
	}
}
