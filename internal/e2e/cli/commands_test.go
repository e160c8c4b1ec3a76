package cli_test

import (
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"

	"github.com/outrider-webhooks/outrider/internal/e2e/rig"
)

// The parts share a hub, and each has a tenant of its own.
func TestCommands(t *testing.T) {
	t.Parallel()
	hub := rig.Serve(t)
	for tenant, part := range map[string]func(*testing.T, *rig.Hub, user, string){
		"send": sendKeepsBytes, "batches": sendTakesBatches, "settings": endpointSettings, "replays": replays,
		"tokens": tokensAndExitCodes, "escapes": textStaysText,
	} {
		t.Run(tenant, func(t *testing.T) { part(t, hub, newUser(t, hub, tenant), tenant) })
	}
	// The catalogue is everyone's, so it comes last.
	t.Run("catalogue", func(t *testing.T) { catalogue(t, newUser(t, hub, "catalogue")) })
}

const awkward = `{"b":1, "a":12345678901234567890,"c":1.10,"d":"<é>"}`

func utf16(t *testing.T, text string) string {
	encoded, err := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(text)
	if err != nil {
		t.Fatal(err)
	}
	return encoded
}

func cloudEvent(id string) string {
	return `{"specversion":"1.0","id":"` + id + `","source":"/s","type":"t","data":` + awkward + `}`
}

func sendKeepsBytes(t *testing.T, hub *rig.Hub, u user, tenant string) {
	sub := rig.NewSubscriber(t, nil)
	hub.Endpoint(tenant, sub.URL, rig.Object{"format": "binary"})
	for i, c := range []struct {
		args        []string
		stdin, want string
	}{
		{[]string{"--type", "t", "--data", awkward, "--subject", "é 100%"}, "", awkward},
		{[]string{"--type", "t"}, awkward + "\r\n", awkward + "\r\n"},
		{[]string{"--type", "t", file(t, "\ufeff"+awkward)}, "", awkward},
		{[]string{"--type", "t", file(t, utf16(t, awkward+"\r\n"))}, "", awkward},
		{[]string{"--type", "t", "--content-type", "image/png", "-"}, "\xff\xfe\x00\r\n", "\xff\xfe\x00\r\n"},
		{[]string{"--type", "t"}, "", ""},
		{[]string{file(t, utf16(t, cloudEvent("utf16")))}, "", awkward},
		{nil, " " + cloudEvent("whole") + "\n", awkward},
	} {
		if r := u.pipe(strings.NewReader(c.stdin), append([]string{"event", "send"}, c.args...)...); r.code != 0 {
			t.Fatalf("send %q: %s", c.args, r.stderr)
		}
		if got := string(sub.Wait(i + 1)[i].Body); got != c.want {
			t.Errorf("send %q: the subscriber got %q, want %q", c.args, got, c.want)
		}
	}
	if got := u.run("event", "get", "whole", "--payload"); strings.TrimSpace(got) != cloudEvent("whole") {
		t.Errorf("--payload printed %q", got)
	}
	contains(t, u.run("event", "get", "whole", "--json"), cloudEvent("whole"))
	contains(t, u.run("event", "list", "--subject", "é 100%", "--since", "1h"), "é 100%")
	contains(t, u.run("event", "send", file(t, cloudEvent("whole"))), "duplicate")

	u.fails(2, "--content-type", "event", "send", "--type", "t", "--data", "{oops")
	u.fails(2, "add --type", "event", "send", file(t, awkward))
	u.fails(2, "is empty", "event", "send", file(t, "\r\n"))
	u.fails(2, "give --type", "event", "send")
	u.fails(1, "limit", "event", "send", "--type", "t", file(t, `"`+strings.Repeat("x", 1<<20)+`"`))
}

func sendTakesBatches(t *testing.T, _ *rig.Hub, u user, _ string) {
	var lines strings.Builder
	for i := range 1001 {
		lines.WriteString(cloudEvent(fmt.Sprint("line-", i)) + "\r\n")
	}
	u.fails(2, "line 1003", "event", "send", file(t, lines.String()+"\r\n{oops}\r\n"))
	u.fails(2, "event 1002 of 1002: id", "event", "send", file(t, lines.String()+cloudEvent("")))
	contains(t, u.run("event", "send", file(t, "\ufeff"+lines.String())), "Accepted 1001 events.")
	contains(t, u.run("event", "send", file(t, "[\n"+cloudEvent("line-0")+",\n"+cloudEvent("new")+"\n]")), "Accepted 1 event, and dropped 1 duplicate")
	u.until("new", "event", "list", "-n", "1")
	if got := strings.Count(u.run("event", "export"), "\n"); got != 1002 {
		t.Errorf("the export has %d lines", got)
	}
	cursor := find(t, u.pipe(nil, "event", "list", "-n", "1").stderr, `--cursor=\S+`)
	contains(t, u.run("event", "list", "-n", "1", cursor), "line-1000")
	if got := u.run("event", "get", "line-7", "--payload"); got != cloudEvent("line-7") {
		t.Errorf("stored %q", got)
	}
}

func endpointSettings(t *testing.T, hub *rig.Hub, u user, tenant string) {
	sub := rig.NewTLSSubscriber(t, nil)
	made := u.json("endpoint", "create", sub.URL, "--ca", file(t, sub.CA()), "--event-types", "a.*,b", "--header", "X-One: 1, 2", "--bearer", "opens-the-door",
		"--retry-schedule", "1s,2d", "--ordered", "--timeout", "3s", "--breaker-failures", "0", "--metadata", "team=red", "--file", `{"rate_limit": 500}`)
	id := made.String("id")
	hub.Secret(made.String("secret"), "opens-the-door")
	contains(t, u.run("endpoint", "get", id), "a.*, b", "1s 2d", "500 a second, ordered, timeout 3s", "team=red", "X-One: ***")

	changed := u.run("endpoint", "update", id, "--header", "X-Two: 2", "--no-ordered", "--unset", "event-types,rate-limit", "--retry-schedule", "none", "--metadata", "tier=1", "--json")
	contains(t, changed, `"event_types":[]`, `"ordered":false`, `"retry_schedule":[]`, `"timeout":"3s"`, `"failures":0`, `{"team":"red","tier":"1"}`)
	old := u.json("endpoint", "keys", id).List("items")[0].String("id")
	contains(t, u.run("endpoint", "rotate", id, "--overlap", "1h"), "whsec_")
	u.run("endpoint", "ping", id)
	u.run("endpoint", "retire", id, old)
	u.run("endpoint", "ping", id)
	pings := sub.Wait(2)
	if h := pings[0].Header; h.Get("X-One") != "1, 2" || h.Get("X-Two") != "2" || h.Get("Authorization") != "Bearer opens-the-door" ||
		strings.Count(h.Get("Webhook-Signature"), "v1,") != 2 || strings.Count(pings[1].Header.Get("Webhook-Signature"), "v1,") != 1 {
		t.Errorf("the pings had %v and %v", h, pings[1].Header)
	}

	// --url is the hub. Mistaken for the endpoint's, it must not get the token.
	other := rig.NewSubscriber(t, nil)
	u.fails(2, "--endpoint-url", "endpoint", "update", id, "--url", other.URL)
	u.fails(2, "--endpoint-url", "endpoint", "update", id, "--url", other.URL+"/hook", "--timeout", "1s")
	u.fails(2, "<endpoint-url>", "endpoint", "create", "--url", other.URL)
	if other.Count() > 0 {
		t.Error("a subscriber was taken for the hub")
	}
	u.fails(1, "use 1ms to 60s", "endpoint", "update", id, "--timeout", "5m")
	u.fails(1, "filtre", "endpoint", "update", id, "--unset", "filtre")
	u.fails(2, "is empty", "endpoint", "delete", "")
	u.run("endpoint", "delete", id)
	u.fails(4, `"outrider endpoint list --tenant `+tenant+`" lists them`, "endpoint", "get", id)
}

func replays(t *testing.T, hub *rig.Hub, u user, tenant string) {
	sub := rig.NewSubscriber(t, rig.Status(http.StatusGone))
	first := hub.Endpoint(tenant, sub.URL, nil)
	event := hub.Send(tenant, nil)
	dead := hub.WaitDelivery(first, event, "dead").String("id")
	hub.WaitState(first, "disabled")
	sub.Answer(nil)
	out := u.run("delivery", "replay")
	contains(t, out, "1 delivery queued for "+first.ID, "is disabled")
	u.run(u.suggested(out, "Let its deliveries flow")...)
	hub.WaitDelivery(first, event, "delivered")
	contains(t, u.run("delivery", "retry", dead, "--wait"), "200 OK")
	contains(t, u.run("delivery", "attempts", dead), "410 Gone")
	u.fails(1, "only one that waits or is dead", "delivery", "discard", dead)

	second := hub.Endpoint(tenant, sub.URL, nil)
	u.fails(2, "--endpoint", "delivery", "replay", "--since", "1h")
	if job := u.json("delivery", "replay", "--endpoint", second.ID, "--since", "1h"); job.String("state") != "done" || job.Int("replayed") != 1 {
		t.Errorf("the replay ended as %v", job)
	}
	hub.WaitDelivery(second, event, "delivered")
	later := u.json("endpoint", "replay", second.ID, "--since", "1h", "--at", "2h").String("id")
	find(t, u.run("endpoint", "replays", second.ID), later+` +\S+ +scheduled`)
	contains(t, u.run("endpoint", "cancel-replay", later), "cancelled")
}

func tokensAndExitCodes(t *testing.T, hub *rig.Hub, u user, tenant string) {
	made := u.json("token", "create", "--role", "publisher", "--expires-in", "1d", "--description", "the shop")
	token := file(t, utf16(t, made.String("token")+"\r\n"))
	find(t, u.run("token", "list"), made.String("id")+` +publisher +`+tenant)
	u.run("event", "send", "--type", "t", "--token-file", token)
	u.fails(5, "publisher", "endpoint", "list", "--token-file", token)
	u.run("token", "revoke", made.String("id"))
	u.fails(5, "--token", "event", "send", "--type", "t", "--token-file", token)
	contains(t, u.run("token", "create", "--role", "admin"), "otr_")
	contains(t, u.run("token", "portal-link"), hub.URL+"/portal/")

	u.fails(4, "has no event", "event", "get", "../../nothing")
	u.fails(4, "outrider event get", "delivery", "get", "order-42")
	u.fails(2, "2h for two hours ago", "event", "list", "--since", "lately")
	hub.Endpoint("one", hub.URL, nil)
	hub.Endpoint("two", hub.URL, nil)
	anyone := user{t, u.env[:2]}
	anyone.fails(2, "such as", "endpoint", "list")
	anyone.fails(2, "--tenant", "event", "send", "--type", "t")
	user{t, u.env[:1]}.fails(2, "--token", "status")

	for says, handler := range map[string]http.HandlerFunc{
		"not as a hub does":   rig.Status(http.StatusNotFound),
		"other than the API":  func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, "<html>") },
		"redirects to":        func(w http.ResponseWriter, r *http.Request) { http.Redirect(w, r, "/login", http.StatusFound) },
		`"outrider serve", o`: func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) },
	} {
		u.fails(3, says, "status", "--url", rig.NewSubscriber(t, handler).URL)
	}
	cut := rig.NewSubscriber(t, func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Length", "100")
		_, _ = io.WriteString(w, "{}\n")
	})
	u.fails(3, "incomplete", "event", "export", "--url", cut.URL)
}

func textStaysText(t *testing.T, hub *rig.Hub, u user, tenant string) {
	const steering = "\x1b[2J\a\u009b\u202e\rend"
	sub := rig.NewSubscriber(t, func(w http.ResponseWriter, _ *http.Request) {
		w.WriteHeader(http.StatusBadRequest)
		_, _ = io.WriteString(w, steering)
	})
	ep := hub.Endpoint(tenant, sub.URL, rig.Object{"description": steering})
	event := hub.Send(tenant, rig.Object{"subject": "\u202eend", "data": steering})
	delivery := hub.WaitDelivery(ep, event, "dead").String("id")
	for _, command := range []string{"endpoint list", "endpoint get " + ep.ID, "endpoint ping " + ep.ID, "event list", "event get " + event, "delivery get " + delivery} {
		out := u.pipe(nil, strings.Fields(command)...).stdout
		if strings.ContainsAny(out, "\x1b\a\u009b\u202e\r") || !strings.Contains(out, `\u202e`) {
			t.Errorf("%s printed %q", command, out)
		}
	}
}

func catalogue(t *testing.T, u user) {
	u.run("type", "set", "order.paid", "--description", "Paid.", "--translation", "de=Bezahlt.", "--example", `{"total": 1.10}`,
		"--schema", file(t, "\ufeff"+`{"required": ["total"]}`), "--validate")
	contains(t, u.run("type", "set", "order.paid", "--category", "Orders"), "Paid.", "de: Bezahlt.", "1.10", "required", "Orders")
	u.fails(1, "total", "event", "send", "--type", "order.paid", "--data", "{}")
	saved := file(t, u.run("type", "get", "order.paid", "--json"))
	u.run("type", "delete", "order.paid")
	u.fails(4, "outrider type list", "type", "get", "order.paid")
	u.run("type", "set", "order.paid", "--file", saved, "--deprecation", "Use order.settled.")
	find(t, u.run("type", "list"), `order.paid +Orders +validated, deprecated +Paid.`)
	u.fails(1, `did you mean "order.paid"`, "endpoint", "create", rig.NewSubscriber(t, nil).URL, "--event-types", "order.payd")
}
