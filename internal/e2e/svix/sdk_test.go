package svix

import (
	"net/http"
	"strings"
	"testing"
	"time"

	sdk "github.com/svix/svix-webhooks/go"

	"github.com/outrider-webhooks/outrider/internal/e2e/rig"
	"github.com/outrider-webhooks/outrider/internal/testenv"
)

const oldSecret = "whsec_MfKQ9r8GKYqrTwjUPD8ILPZIo2LaLaSx"

func TestTheGoSDK(t *testing.T) {
	run := share(t)
	run("applications", applications)
	run("event types", eventTypes)
	run("endpoints", endpoints)
	run("secrets and headers", secretsAndHeaders)
	run("messages", messages)
	run("channels and disabled endpoints", channels)
	run("attempts, resend and recover", attempts)
	run("examples", examples)
	run("portal access", portalAccess)
}

func applications(s scene) {
	apps := s.sdk.Application
	made := must(apps.Get(s.ctx, s.app))
	s.equal("the id's length", len(made.Id), len("app_")+27)
	in := &sdk.ApplicationIn{Name: "Again", Uid: made.Uid}
	s.equal("a second one", statusOf(apps.Create(s.ctx, in)), 409)
	s.equal("get or create", must(apps.GetOrCreate(s.ctx, in)).Id, made.Id)
	s.equal("the update", must(apps.Update(s.ctx, made.Id, in)).Name, "Again")
	patched := must(apps.Patch(s.ctx, s.app, &sdk.ApplicationPatch{Metadata: &map[string]string{"plan": "gold"}}))
	s.equal("the patch", []any{patched.Name, patched.Metadata}, "[Again map[plan:gold]]")
	s.equal("the tenant", s.hub.Do(200, "GET", rig.T(s.app), nil).String("name"), "Again")

	seen := 0
	for options := (&sdk.ApplicationListOptions{Limit: new(int32(2))}); ; {
		page := must(apps.List(s.ctx, options))
		for _, app := range page.Data {
			if app.Id == made.Id {
				seen++
			}
		}
		if page.Done {
			break
		}
		options.Iterator = page.Iterator.Get()
	}
	s.equal("times listed", seen, 1)

	once := &sdk.PostOptions{IdempotencyKey: new("one")}
	first := must(apps.CreateWithOptions(s.ctx, &sdk.ApplicationIn{Name: "No uid"}, once))
	s.equal("a repeat", must(apps.CreateWithOptions(s.ctx, &sdk.ApplicationIn{Name: "Other"}, once)).Id, first.Id)

	s.subscribe(nil, sdk.EndpointIn{})
	check(apps.Delete(s.ctx, s.app))
	s.equal("after the deletion", statusOf(apps.Get(s.ctx, made.Id)), 404)
	s.equal("its endpoints", len(s.hub.List(rig.T(s.app)+"/endpoints")), 0)
}

func (s scene) eventType(name string) string {
	name = s.app + "." + name
	must(s.sdk.EventType.Create(s.ctx, &sdk.EventTypeIn{Name: name, Description: "A type",
		Schemas: map[string]any{"1": obj{"type": "object", "examples": []obj{{"sample": true}}}}}))
	return name
}

func eventTypes(s scene) {
	types := s.sdk.EventType
	name := s.eventType("paid")
	listed := func(options *sdk.EventTypeListOptions) bool {
		for _, t := range must(types.List(s.ctx, options)).Data {
			if t.Name == name {
				return true
			}
		}
		return false
	}
	s.equal("a second one", statusOf(types.Create(s.ctx, &sdk.EventTypeIn{Name: name, Description: "x"})), 409)
	s.equal("the schemas", len(must(types.Get(s.ctx, name)).Schemas), 1)
	s.equal("the patch", must(types.Patch(s.ctx, name, &sdk.EventTypePatch{Deprecated: new(true)})).Description, "A type")
	s.equal("the update", must(types.Update(s.ctx, name, &sdk.EventTypeUpdate{Description: "New"})).Deprecated, false)
	s.equal("in the native catalogue", s.hub.Do(200, "GET", "/v1/event-types/"+name, nil).String("description"), "New")
	check(types.Delete(s.ctx, name))
	s.equal("listed once archived", []bool{listed(nil), listed(&sdk.EventTypeListOptions{IncludeArchived: new(true)})}, "[false true]")
	s.equal("subscribing to it", statusOf(s.sdk.Endpoint.Create(s.ctx, s.app, &sdk.EndpointIn{Url: unusedURL, FilterTypes: []string{name}})), 422)
	s.eventType("paid")
	s.equal("listed once revived", listed(nil), true)
	check(types.DeleteWithOptions(s.ctx, name, &sdk.EventTypeDeleteOptions{Expunge: new(true)}))
	s.equal("once expunged", statusOf(types.Get(s.ctx, name)), 404)
}

func endpoints(s scene) {
	eps := s.sdk.Endpoint
	name := s.eventType("paid")
	in := &sdk.EndpointIn{Url: unusedURL, Uid: new("main"), FilterTypes: []string{name}, Channels: []string{"eu"}, RateLimit: new(int32(5))}
	made := must(eps.Create(s.ctx, s.app, in))
	s.equal("a second one", statusOf(eps.Create(s.ctx, s.app, in)), 409)
	got := must(eps.Get(s.ctx, s.app, "main"))
	s.equal("the settings", []any{got.Id, got.FilterTypes, got.Channels, got.GetRateLimit()}, []any{made.Id, in.FilterTypes, "[eu]", 5})
	native := s.hub.Do(200, "GET", rig.T(s.app)+"/endpoints/"+made.Id, nil)
	s.equal("its behaviour", []any{native["format"], native["signature"], native["retry_all"], native["retry_schedule"]}, "[plain svix true [5s 5m 30m 2h 5h 10h 10h]]")
	s.equal("the patch", must(eps.Patch(s.ctx, s.app, "main", &sdk.EndpointPatch{Description: new("Main")})).Channels, "[eu]")
	replaced := must(eps.Update(s.ctx, s.app, made.Id, &sdk.EndpointUpdate{Url: unusedURL + "2"}))
	s.equal("the update", []any{replaced.Url, replaced.Description, replaced.Channels, replaced.FilterTypes}, []any{unusedURL + "2", "", "[]", "[]"})
	second := must(eps.Create(s.ctx, s.app, &sdk.EndpointIn{Url: unusedURL}))
	s.equal("the newest is first", must(eps.List(s.ctx, s.app, nil)).Data[0].Id, second.Id)
	check(eps.Delete(s.ctx, s.app, made.Id))
	s.equal("after the deletion", statusOf(eps.Get(s.ctx, s.app, made.Id)), 404)
}

func secretsAndHeaders(s scene) {
	eps := s.sdk.Endpoint
	sub, id := s.subscribe(nil, sdk.EndpointIn{Secret: new(oldSecret)})
	s.equal("the secret", s.secret(id), oldSecret)
	check(eps.RotateSecret(s.ctx, s.app, id, &sdk.EndpointSecretRotateIn{}))
	check(eps.UpdateHeaders(s.ctx, s.app, id, &sdk.EndpointHeadersIn{Headers: map[string]string{"X-Team": "a", "Authorization": "Bearer hidden-value"}}))
	check(eps.PatchHeaders(s.ctx, s.app, id, &sdk.EndpointHeadersPatchIn{Headers: map[string]string{"x-team": "b"}}))
	headers := must(eps.GetHeaders(s.ctx, s.app, id))
	s.equal("the headers", []any{headers.Headers, headers.Sensitive}, "[map[x-team:b] [Authorization]]")
	s.send("any")
	r := sub.Wait(1)[0]
	s.equal("what is sent", []string{r.Header.Get("X-Team"), r.Header.Get("Authorization")}, "[b Bearer hidden-value]")
	fresh := s.secret(id)
	s.equal("both keys sign", []any{fresh != oldSecret, verify(oldSecret, r), verify(fresh, r)}, "[true <nil> <nil>]")
	s.equal("an audit line", strings.Contains(s.hub.Logs(), "secret was read"), true)
	s.equal("a native endpoint's secret", statusOf(eps.GetSecret(s.ctx, s.app, s.hub.Endpoint(s.app, unusedURL, nil).ID)), 403)
}

func messages(s scene) {
	msgs := s.sdk.Message
	sub, id := s.subscribe(nil, sdk.EndpointIn{})
	in := &sdk.MessageIn{EventType: "order.paid", EventId: new("order-1"), Payload: obj{"total": 5}, Tags: []string{"big"}}
	made := must(msgs.Create(s.ctx, s.app, in))
	r := sub.Wait(1)[0]
	s.equal("the request", []any{string(r.Body), r.Header.Get("Content-Type"), r.Header.Get("svix-id"), verify(s.secret(id), r)}, []any{`{"total":5}`, "application/json", made.Id, nil})
	s.equal("the same eventId", statusOf(msgs.Create(s.ctx, s.app, in)), 409)
	s.equal("by its eventId", must(msgs.Get(s.ctx, s.app, "order-1")).Id, made.Id)
	got := must(msgs.Get(s.ctx, s.app, made.Id))
	s.equal("as it is read", []any{got.Payload, got.Tags, got.Timestamp, got.GetEventId()}, []any{"map[total:5]", "[big]", made.Timestamp, "order-1"})

	raw := must(msgs.Create(s.ctx, s.app, sdk.NewMessageInRaw("report", "a,b\r\n1,2", sdk.StaticNullableString("text/csv"))))
	r = sub.Wait(2)[1]
	s.equal("a raw payload", []any{string(r.Body), r.Header.Get("Content-Type"), raw.Payload["raw"]}, "[a,b\r\n1,2 text/csv a,b\r\n1,2]")
	last := must(msgs.Create(s.ctx, s.app, &sdk.MessageIn{EventType: "report", Payload: obj{}, TransformationsParams: obj{"rawPayload": "not JSON"}}))
	r = sub.Wait(3)[2]
	s.equal("one without a type", []any{string(r.Body), r.Header.Get("Content-Type")}, "[not JSON application/json]")

	ids := func(options sdk.MessageListOptions) (all []string) {
		for _, m := range must(msgs.List(s.ctx, s.app, &options)).Data {
			all = append(all, m.Id)
		}
		return all
	}
	s.equal("all", ids(sdk.MessageListOptions{}), []string{last.Id, raw.Id, made.Id})
	s.equal("by type", ids(sdk.MessageListOptions{EventTypes: &[]string{"order.paid", "other"}}), []string{made.Id})
	s.equal("by tag", ids(sdk.MessageListOptions{Tag: new("big")}), []string{made.Id})
	s.equal("forwards", ids(sdk.MessageListOptions{Iterator: &last.Id, Limit: new(int32(1))}), []string{raw.Id})
	s.equal("backwards", ids(sdk.MessageListOptions{Iterator: new("-" + made.Id), Limit: new(int32(1))}), []string{raw.Id})

	check(msgs.ExpungeContent(s.ctx, s.app, last.Id))
	s.equal("once erased", must(msgs.Get(s.ctx, s.app, last.Id)).Payload, "map[expired:true]")
	s.hub.Do(410, "GET", rig.T(s.app)+"/events/"+last.Id+"/payload", nil)
	s.send("afterwards")
	sub.Wait(4)

	fresh := s.app + "-new"
	in = &sdk.MessageIn{EventType: "first", Payload: obj{}}
	s.equal("an unknown application", statusOf(msgs.Create(s.ctx, fresh, in)), 404)
	in.Application = &sdk.ApplicationIn{Name: "New", Uid: new(fresh)}
	must(msgs.Create(s.ctx, fresh, in))
	s.equal("the application that it made", must(s.sdk.Application.Get(s.ctx, fresh)).Name, "New")
}

func channels(s scene) {
	all, _ := s.subscribe(nil, sdk.EndpointIn{})
	eu, _ := s.subscribe(nil, sdk.EndpointIn{Channels: []string{"eu", "uk"}})
	off, offID := s.subscribe(nil, sdk.EndpointIn{Disabled: new(true)})
	s.send("a")
	s.send("a", "eu-west")
	wanted := s.send("a", "us", "uk")
	all.Wait(3)
	must(s.sdk.Endpoint.Patch(s.ctx, s.app, offID, &sdk.EndpointPatch{Disabled: new(false)}))
	later := s.send("a")
	all.Wait(4)
	s.equal("in the channel", []any{eu.Wait(1)[0].Header.Get("svix-id"), eu.Count()}, []any{wanted.Id, 1})
	s.equal("once enabled", []any{off.Wait(1)[0].Header.Get("svix-id"), off.Count()}, []any{later.Id, 1})
	listed := must(s.sdk.Message.List(s.ctx, s.app, &sdk.MessageListOptions{Channel: new("uk")})).Data
	s.equal("listed by channel", []any{len(listed), listed[0].Channels}, "[1 [us uk]]")
}

func attempts(s scene) {
	tries := s.sdk.MessageAttempt
	sub, id := s.subscribe(func(w http.ResponseWriter, _ *http.Request) { http.Error(w, "no such order", http.StatusGone) }, sdk.EndpointIn{})
	s.hub.Do(200, "PATCH", rig.T(s.app)+"/endpoints/"+id, obj{"retry_schedule": []string{"10ms"}})
	began := time.Now().Add(-time.Minute)
	m := s.send("order.paid")
	await := func(success, fail int64) {
		testenv.Eventually(s, "the counts", func() bool {
			stats := must(s.sdk.Endpoint.GetStats(s.ctx, s.app, id))
			return stats.Success == success && stats.Fail == fail
		})
	}
	await(0, 1)
	failed := must(tries.ListByMsg(s.ctx, s.app, m.Id, nil)).Data
	s.equal("a 410 is retried", len(failed), 2)
	a := must(tries.Get(s.ctx, s.app, m.Id, failed[0].Id))
	s.equal("the attempt", []any{a.Status, a.ResponseStatusCode, a.Response, a.TriggerType, a.Url, a.MsgId, a.EndpointId}, []any{2, 410, "no such order\n", 0, sub.URL, m.Id, id})
	s.equal("the destination", must(tries.ListAttemptedDestinations(s.ctx, s.app, m.Id, nil)).Data[0].Status, 2)

	sub.Answer(rig.Status(200))
	s.equal("the task", must(s.sdk.Endpoint.Recover(s.ctx, s.app, id, &sdk.RecoverIn{Since: began})).Task, "endpoint.recover")
	await(1, 0)
	check(tries.Resend(s.ctx, s.app, m.Id, id))
	s.equal("the id of a resend", sub.Wait(4)[3].Header.Get("svix-id"), m.Id)
	testenv.Eventually(s, "four attempts", func() bool { return len(must(tries.ListAttemptsForEndpoint(s.ctx, s.app, m.Id, id, nil)).Data) == 4 })

	var seen []int
	for options := (&sdk.MessageAttemptListOptions{Limit: new(int32(3))}); ; {
		page := must(tries.ListByEndpoint(s.ctx, s.app, id, options))
		for _, a := range page.Data {
			seen = append(seen, int(a.ResponseStatusCode)+int(a.TriggerType))
		}
		if page.Done {
			break
		}
		options.Iterator = page.Iterator.Get()
	}
	s.equal("status codes, plus 1 if manual", seen, "[201 201 410 410]")
	s.equal("by status", len(must(tries.ListByMsg(s.ctx, s.app, m.Id, &sdk.MessageAttemptListOptions{Status: new(sdk.MessageStatus(2))})).Data), 2)
	// This SDK does not send its StatusCodeClass.
	s.equal("by class", len(s.call(200, "GET", s.path("/attempt/msg/"+m.Id+"?status_code_class=400"), nil).List("data")), 2)
	sent := must(tries.ListAttemptedMessages(s.ctx, s.app, id, &sdk.MessageAttemptListOptions{Status: new(sdk.MessageStatus(0))})).Data
	s.equal("the endpoint's messages", []any{len(sent), sent[0].Id, sent[0].Payload}, []any{1, m.Id, "map[n:1]"})
	s.equal("erasing an answer", statusOf(nil, tries.ExpungeContent(s.ctx, s.app, m.Id, a.Id)), 501)
}

func examples(s scene) {
	name := s.eventType("paid")
	other, _ := s.subscribe(nil, sdk.EndpointIn{})
	sub, id := s.subscribe(nil, sdk.EndpointIn{FilterTypes: []string{s.eventType("sent")}, Channels: []string{"eu"}})
	// This SDK's SendExample drops its body and sends no request.
	example := s.call(200, "POST", s.path("/endpoint/"+id+"/send-example"), obj{"eventType": name})
	r := sub.Wait(1)[0]
	s.awaitMessages(1)
	m := must(s.sdk.Message.Get(s.ctx, s.app, example.String("id")))
	s.equal("the example", []any{string(r.Body), r.Header.Get("svix-id"), verify(s.secret(id), r)}, []any{`{"sample":true}`, m.Id, nil})
	next := s.send(name)
	s.equal("the other endpoint's first", other.Wait(1)[0].Header.Get("svix-id"), next.Id)
	s.equal("its destinations", len(must(s.sdk.MessageAttempt.ListAttemptedDestinations(s.ctx, s.app, m.Id, nil)).Data), 1)
}

func portalAccess(s scene) {
	stranger := newScene(s.T, s.hub)
	access := must(s.sdk.Authentication.AppPortalAccess(s.ctx, s.app, &sdk.AppPortalAccessIn{}))
	s.hub.Secret(access.Token)
	s.equal("the link", strings.HasPrefix(access.Url, s.hub.URL+"/portal/enter?link="), true)
	own := client(s.hub, access.Token)
	must(own.Endpoint.Create(s.ctx, s.app, &sdk.EndpointIn{Url: unusedURL}))
	s.equal("another application", statusOf(own.Endpoint.List(s.ctx, stranger.app, nil)), 404)
	s.equal("all applications", statusOf(own.Application.List(s.ctx, nil)), 403)
	s.equal("sending", statusOf(own.Message.Create(s.ctx, s.app, &sdk.MessageIn{EventType: "forged", Payload: obj{}})), 403)
	s.equal("erasing", statusOf(nil, own.Message.ExpungeContent(s.ctx, s.app, s.send("kept").Id)), 403)
	s.equal("extending itself", statusOf(own.Authentication.AppPortalAccess(s.ctx, s.app, &sdk.AppPortalAccessIn{})), 403)
	check(own.Authentication.Logout(s.ctx))
	s.equal("after the logout", statusOf(own.Endpoint.List(s.ctx, s.app, nil)), 401)

	reader := client(s.hub, must(s.sdk.Authentication.AppPortalAccess(s.ctx, s.app, &sdk.AppPortalAccessIn{ReadOnly: new(true)})).Token)
	s.equal("endpoints that a reader sees", len(must(reader.Endpoint.List(s.ctx, s.app, nil)).Data), 1)
	s.equal("a reader's change", statusOf(reader.Endpoint.Create(s.ctx, s.app, &sdk.EndpointIn{Url: unusedURL})), 403)
}
