package standards

import (
	"crypto/hmac"
	"crypto/sha256"
	"fmt"
	"net/http"
	"net/url"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/outrider-webhooks/outrider/internal/e2e/rig"
	"github.com/outrider-webhooks/outrider/internal/testenv"
)

func sign(secret string, body []byte) []string {
	mac := hmac.New(sha256.New, []byte(secret))
	mac.Write(body)
	return []string{fmt.Sprintf("sha256=%x", mac.Sum(nil))}
}

// distributed makes the checks that websub.rocks makes of a notification.
func (c *callback) distributed(n int, contentType, body, secret string) {
	s := c.s
	s.Helper()
	got, fresh := c.content(n), s.open("GET", c.topic, "")
	link := []string{`<` + s.hub.URL + `/websub>; rel="hub", <` + c.topic + `>; rel="self"`}
	s.same("notification", []any{got.Header.Get("Content-Type"), string(got.Body), got.Header["Link"]}, []any{contentType, body, link})
	s.same("topic", []any{fresh.Status, fresh.Header.Get("Content-Type"), string(fresh.Body), fresh.Header["Link"]}, []any{200, contentType, body, link})
	var signature []string
	if secret != "" {
		signature = sign(secret, got.Body)
	}
	s.same("signature", got.Header["X-Hub-Signature"], signature)
}

const jsonType, firstBody = "application/json", `{"n":1}`

func TestWebSub(t *testing.T) {
	t.Parallel()
	run := share(t, rig.Serve(t))
	websubRocks(run)
	requestRules(run)
	verificationRules(run)
	distributionRules(run)
	topicRules(run)
}

func websubRocks(run func(string, func(scene))) {
	run("100 a typical subscription", func(s scene) {
		c := s.callback(s.publicTopic())
		query := c.subscribe("")
		s.same("verification", []string{query.Get("hub.topic"), query.Get("hub.lease_seconds")}, []string{c.topic, "864000"})
		s.publish(nil)
		s.same("ping", s.open("POST", "/websub", "hub.mode=publish&hub.topic="+url.QueryEscape(c.topic)).Status, 204)
		s.same("ping", s.open("POST", "/websub", "hub.mode=publish&hub.url="+url.QueryEscape(c.topic)).Status, 204)
		c.distributed(1, jsonType, firstBody, "")
	})
	run("101 with a secret", func(s scene) {
		c, long := s.callback(s.publicTopic()), strings.Repeat("k3y+/=é", 24)+"1234567"
		s.hub.Secret(long)
		for i, secret := range []string{"x", long} {
			c.subscribe("&hub.secret=" + url.QueryEscape(secret))
			s.publish(nil)
			c.distributed(i+1, jsonType, firstBody, secret)
		}
	})
	run("102 unknown parameters are ignored", func(s scene) {
		c := s.callback(s.publicTopic())
		s.same("parameters", len(c.subscribe("&foo=bar;baz&hub.foo=hub.bar&hub.verify=sync")), 4)
		s.publish(nil)
		c.distributed(1, jsonType, firstBody, "")
	})
	run("103 subscribing again updates", func(s scene) {
		c := s.callback(s.publicTopic())
		c.subscribe("&hub.secret=first")
		id := s.subscriptions()[0].String("id")
		c.subscribe("")
		s.same("subscription", s.subscriptions()[0].String("id"), id)
		s.same("deliveries", s.publish(nil), 1)
		c.distributed(1, jsonType, firstBody, "")
	})
	run("104 unsubscribe", func(s scene) {
		c := s.callback(s.publicTopic())
		c.subscribe("")
		query := c.ask("unsubscribe", "&hub.lease_seconds=junk")
		s.same("verification", []any{query.Get("hub.mode"), query.Get("hub.topic"), query.Has("hub.challenge"), len(query)}, []any{"unsubscribe", c.topic, true, 3})
		s.waitSubscriptions(0)
		s.same("deliveries", s.publish(nil), 0)
	})
	run("105 plain text", func(s scene) {
		c := s.callback(s.publicTopic())
		c.subscribe("")
		s.publish(obj{"datacontenttype": "text/plain; charset=UTF-8", "data": " é \"<b>\"\r\n"})
		c.distributed(1, "text/plain; charset=UTF-8", " é \"<b>\"\r\n", "")
	})
	run("106 JSON", func(s scene) {
		const data = `{"z": 1.10, "a": [12345678901234567890, "<&>"]}`
		c := s.callback(s.publicTopic())
		c.subscribe("")
		s.hub.Post(s.tenant, `{"specversion":"1.0","id":"1","source":"/","type":"a","datacontenttype":"application/feed+json","data":`+data+`}`)
		c.distributed(1, "application/feed+json", data, "")
	})
}

func requestRules(run func(string, func(scene))) {
	run("unreserved characters are decoded", func(s scene) {
		c := s.callback(s.publicTopic())
		c.url = c.URL + "/~cb%2Fx"
		c.subscribe("")
		c.url, c.topic = c.URL+"/%7E%63b%2Fx", strings.Replace(c.topic, "news", "%6eews", 1)
		s.same("echoed topic", c.subscribe("").Get("hub.topic"), c.topic)
		s.same("deliveries", s.publish(nil), 1)
		s.same("address", c.content(1).URI, "/~cb%2Fx")
	})
	run("202 does not wait for the verification", func(s scene) {
		c, answered := s.callback(s.publicTopic()), make(chan struct{})
		c.Answer(func(w http.ResponseWriter, r *http.Request) {
			select {
			case <-answered:
				echo(w, r)
			case <-r.Context().Done():
			}
		})
		c.ask("subscribe", "")
		s.same("deliveries before it", s.publish(nil), 0)
		close(answered)
		s.waitSubscriptions(1)
	})
	run("a faulty request is explained", func(s scene) {
		c := s.callback(s.publicTopic())
		with := func(topic, address string) string {
			return (&callback{topic: topic, url: address}).form("subscribe", "")
		}
		for body, names := range map[string]string{
			"":                                    "hub.mode",
			"a=%zz":                               "malformed",
			c.form("watch", ""):                   "hub.mode",
			with("", c.url):                       "hub.topic",
			with(c.URL+"/websub/t/news", c.url):   "hub.topic",
			with(c.topic, ""):                     "hub.callback",
			with(c.topic, "/cb"):                  "hub.callback",
			with(c.topic, "ftp"+c.url[4:]):        "https",
			"hub.mode=publish&hub.topic=" + c.url: "hub.topic",
			c.form("subscribe", "&hub.lease_seconds=-1"):                 "hub.lease_seconds",
			c.form("subscribe", "&hub.secret="+strings.Repeat("s", 200)): "hub.secret",
		} {
			if r := s.open("POST", "/websub", body); r.Status != 400 || !strings.Contains(string(r.Body), names) || !strings.HasPrefix(r.Header.Get("Content-Type"), "text/plain") {
				s.Errorf("%s: %d %s", body, r.Status, r.Body)
			}
		}
		s.same("JSON", s.open("POST", "/websub", "{}", "Content-Type", jsonType).Status, 415)
		s.same("too large", s.open("POST", "/websub", c.form("subscribe", "&a="+strings.Repeat("a", 40_000))).Status, 413)
		s.same("GET", s.open("GET", "/websub", "").Status, 405)
		s.same("requests to the callback", c.Count(), 0)
	})
}

func verificationRules(run func(string, func(scene))) {
	run("only a 2xx with the challenge confirms", func(s scene) {
		c, elsewhere := s.callback(s.publicTopic()), rig.NewSubscriber(s, echo)
		withStatus := func(status int) http.HandlerFunc {
			return func(w http.ResponseWriter, r *http.Request) {
				w.Header().Set("Location", elsewhere.URL+r.RequestURI)
				w.WriteHeader(status)
				echo(w, r)
			}
		}
		challenges := map[string]bool{}
		for i, answer := range []http.HandlerFunc{
			rig.Status(200), withStatus(302), withStatus(404), withStatus(500),
			func(w http.ResponseWriter, r *http.Request) { echo(w, r); fmt.Fprint(w, "x") },
		} {
			c.Answer(answer)
			challenge := c.ask("subscribe", "").Get("hub.challenge")
			if challenges[challenge] || !regexp.MustCompile(`^[A-Za-z0-9]{20,}$`).MatchString(challenge) {
				s.Errorf("the challenge %q is weak or used", challenge)
			}
			challenges[challenge] = true
			c.awaitVerifications()
			s.same(fmt.Sprint("subscriptions after answer ", i), len(s.subscriptions()), 0)
		}
		s.same("redirects followed", elsewhere.Count(), 0)
		c.Answer(withStatus(202))
		c.ask("subscribe", "")
		s.waitSubscriptions(1)
	})
	run("what is not confirmed changes nothing", func(s scene) {
		c := s.callback(s.publicTopic())
		c.subscribe("&hub.secret=old")
		c.Answer(rig.Status(404))
		c.ask("subscribe", "&hub.secret=new&hub.lease_seconds=1")
		c.ask("unsubscribe", "")
		c.awaitVerifications()
		s.publish(nil)
		c.distributed(1, jsonType, firstBody, "old")
	})
	run("the callback's query is kept", func(s scene) {
		const own = "/cb?z=1&a=b%20c+d&hub.topic=mine"
		c := s.callback(s.publicTopic())
		c.url = c.URL + own
		s.same("topics", c.subscribe("")["hub.topic"], []string{"mine", c.topic})
		if uri := c.Requests()[0].URI; !strings.HasPrefix(uri, own+"&hub.") {
			s.Errorf("verified at %s", uri)
		}
		s.publish(nil)
		s.same("address", c.content(1).URI, own)
	})
	run("leases end unless renewed", func(s scene) {
		topic := s.publicTopic()
		renewed, lapsing := s.callback(topic), s.callback(topic)
		renewed.subscribe("&hub.lease_seconds=2")
		s.same("longest lease", renewed.subscribe("&hub.lease_seconds=99999999999999999999").Get("hub.lease_seconds"), "864000")
		s.same("lease", lapsing.subscribe("&hub.lease_seconds=2").Get("hub.lease_seconds"), "2")
		s.same("what is left", s.waitSubscriptions(1)[0].String("url"), renewed.url)
		if held := time.Since(lapsing.Requests()[0].At); held < time.Second {
			s.Errorf("the lease ended after %v", held)
		}
		s.same("deliveries", s.publish(nil), 1)
	})
	run("an unknown topic is denied", func(s scene) {
		c := s.callback(s.publicTopic() + "2")
		query := c.ask("subscribe", "")
		s.same("denial", []any{query.Get("hub.mode"), query.Get("hub.topic"), query.Has("hub.reason"), query.Has("hub.challenge")}, []any{"denied", c.topic, true, false})
	})
}

func distributionRules(run func(string, func(scene))) {
	for _, status := range []int{302, 400, 404, 500} {
		run(fmt.Sprint("a subscriber that answers ", status, " stays"), func(s scene) {
			c, elsewhere := s.callback(s.publicTopic()), rig.NewSubscriber(s, nil)
			c.subscribe("")
			ep := s.endpointOf(s.subscriptions()[0])
			c.Answer(func(w http.ResponseWriter, r *http.Request) { http.Redirect(w, r, elsewhere.URL, status) })
			failed := s.hub.WaitDelivery(ep, s.hub.Send(s.tenant, nil), "retrying")
			s.hub.WaitState(ep, "active")
			c.Answer(func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, "error: this body means nothing") })
			s.hub.WaitDelivery(ep, s.hub.Send(s.tenant, nil), "delivered")
			if status == 500 {
				s.hub.WaitDelivery(ep, failed.String("event_id"), "delivered")
			}
			s.same("redirects followed", elsewhere.Count(), 0)
		})
	}
	run("410 stops deliveries until a renewal", func(s scene) {
		c := s.callback(s.publicTopic())
		c.subscribe("")
		ep := s.endpointOf(s.subscriptions()[0])
		c.Answer(rig.Status(410))
		s.publish(nil)
		s.hub.WaitState(ep, "disabled")
		c.Answer(echo)
		c.subscribe("")
		s.hub.WaitDelivery(ep, s.hub.Send(s.tenant, nil), "delivered")
	})
}

func (s scene) endpointOf(view obj) rig.Endpoint {
	return rig.Endpoint{ID: view.String("id"), Tenant: s.tenant, Path: rig.T(s.tenant) + "/endpoints/" + view.String("id")}
}

func topicRules(run func(string, func(scene))) {
	run("topics are declared", func(s scene) {
		path := rig.T(s.tenant) + "/topics"
		s.topic(obj{})
		got := s.hub.Do(200, "GET", path+"/news", nil)
		s.same("topic", []any{got["public"], got["url"], got["hub"]}, []any{false, s.hub.URL + "/websub/" + s.tenant + "/news", s.hub.URL + "/websub"})
		s.same("put back", s.hub.Do(200, "PUT", path+"/news", got)["created_at"], got["created_at"])
		s.same("list", len(s.hub.List(path)), 1)
		s.same("field", s.hub.Do(422, "PUT", path+"/a%3Eb", nil)["field"], "name")
		s.same("field", s.hub.Do(422, "PUT", path+"/a", obj{"event_types": []string{"*.paid"}})["field"], "event_types[0]")
		s.hub.Do(204, "DELETE", path+"/news", nil)
		s.hub.Do(404, "DELETE", path+"/news", nil)
		s.hub.Do(404, "GET", path+"/news", nil)
	})
	run("content is the latest matching event", func(s scene) {
		topic := s.topic(obj{"public": true, "event_types": []string{"order.*", "page"}})
		read := func(want string) rig.Response {
			s.Helper()
			r := s.open("GET", topic, "")
			s.same("content", []any{r.Status, string(r.Body), strings.Contains(r.Header.Get("Link"), `rel="hub"`)}, []any{200, want, true})
			return r
		}
		others := func() {
			var batch []obj
			for range 40 {
				batch = append(batch, s.hub.Event(obj{"type": "other"}))
			}
			s.hub.Post(s.tenant, batch)
			s.publish(obj{"type": "other"})
		}
		read("")
		s.publish(obj{"data": 1})
		others()
		read("1")
		others()
		read("1")
		s.publish(obj{"type": "page", "datacontenttype": "text/html", "data": "<script>1</script>"})
		page := read("<script>1</script>").Header
		s.same("guards", []string{page.Get("Content-Security-Policy"), page.Get("X-Content-Type-Options")}, []string{"sandbox; default-src 'none'", "nosniff"})
		s.publish(obj{"type": "order.sent", "data": 2})
		read("2")
	})
	run("a public topic does not show alerts", func(s scene) {
		topic := s.publicTopic()
		s.hub.Endpoint(s.tenant, rig.NewSubscriber(s, rig.Status(410)).URL, nil)
		watcher := rig.NewSubscriber(s, nil)
		s.hub.Endpoint(s.tenant, watcher.URL, obj{"event_types": []string{"outrider.endpoint.disabled"}})
		s.publish(nil)
		watcher.Wait(1)
		testenv.Eventually(s, "the alert in the history", func() bool { return len(s.hub.List(rig.T(s.tenant)+"/events")) > 1 })
		s.same("content", string(s.open("GET", topic, "").Body), firstBody)
	})
	run("a private topic is as an absent one", func(s scene) {
		topic := s.topic(obj{})
		s.publish(nil)
		private, absent := s.callback(topic), s.callback(topic+"2")
		for _, token := range [][]string{nil, {"Authorization", "Bearer wrong"}, s.token("tenant", "other"), s.token("publisher", s.tenant)} {
			a, b := s.open("GET", private.topic, "", token...), s.open("GET", absent.topic, "", token...)
			a.Header.Del("Date")
			b.Header.Del("Date")
			s.same("status", a.Status, 404)
			s.same("answer", a, b)
			x, y := private.ask("subscribe", "", token...), absent.ask("subscribe", "", token...)
			s.same("denial", []string{x.Get("hub.mode"), x.Get("hub.reason")}, []string{"denied", y.Get("hub.reason")})
		}
		own := s.token("tenant", s.tenant)
		s.same("content", string(s.open("GET", topic, "", own...).Body), firstBody)
		private.subscribe("", own...)
		s.same("deliveries", s.publish(nil), 1)
	})
	run("subscriptions follow their topic", func(s scene) {
		topic := s.topic(obj{"public": true, "event_types": []string{"a"}})
		stranger, member := s.callback(topic), s.callback(topic)
		stranger.subscribe("")
		member.subscribe("", s.token("tenant", s.tenant)...)
		s.topic(obj{"public": true, "event_types": []string{"b"}})
		s.same("deliveries", []int{s.publish(obj{"type": "a"}), s.publish(obj{"type": "b"})}, []int{0, 2})

		s.same("subscriptions", s.hub.Do(200, "PUT", rig.T(s.tenant)+"/topics/news", nil).Int("subscriptions"), 1)
		s.same("deliveries", s.publish(nil), 1)
		s.same("the stranger is told", stranger.get(3).Get("hub.mode"), "denied")

		s.hub.Do(204, "DELETE", rig.T(s.tenant)+"/topics/news", nil)
		s.same("deliveries", s.publish(nil), 0)
		s.same("the member is told", []string{member.get(3).Get("hub.mode"), member.get(3).Get("hub.topic")}, []string{"denied", topic})
	})
}
