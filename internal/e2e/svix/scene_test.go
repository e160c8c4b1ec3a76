package svix

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"runtime/debug"
	"sync/atomic"
	"testing"

	sdk "github.com/svix/svix-webhooks/go"

	"github.com/outrider-webhooks/outrider/internal/e2e/rig"
)

type obj = rig.Object

// unusedURL is for endpoints that are sent nothing.
const unusedURL = "http://127.0.0.1:9/hook"

// scene is one test's application on a hub that it may share with others.
type scene struct {
	*testing.T
	ctx context.Context
	hub *rig.Hub
	sdk *sdk.Svix
	app string
}

var apps atomic.Int64

func client(hub *rig.Hub, token string) *sdk.Svix {
	return sdk.New(token, &sdk.SvixOptions{ServerUrl: must(url.Parse(hub.URL))})
}

func newScene(t *testing.T, hub *rig.Hub) scene {
	s := scene{T: t, ctx: t.Context(), hub: hub.For(t), sdk: client(hub, rig.AdminToken), app: fmt.Sprint("customer-", apps.Add(1))}
	must(s.sdk.Application.Create(s.ctx, &sdk.ApplicationIn{Name: "A customer", Uid: new(s.app)}))
	return s
}

// share starts a hub and returns a way to run parallel subtests on it.
func share(t *testing.T) func(name string, test func(scene)) {
	t.Parallel()
	hub := rig.Serve(t)
	return func(name string, test func(scene)) {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			defer func() {
				if fault := recover(); fault != nil {
					t.Fatalf("%v\n%s", fault, debug.Stack())
				}
			}()
			test(newScene(t, hub))
		})
	}
}

func must[T any](value T, err error) T {
	check(err)
	return value
}

func check(err error) {
	if refusal, ok := errors.AsType[*sdk.Error](err); ok {
		panic(fmt.Sprintf("%v: %s", err, refusal.Body()))
	}
	if err != nil {
		panic(err)
	}
}

func (s scene) equal(what string, got, want any) {
	s.Helper()
	if fmt.Sprint(got) != fmt.Sprint(want) {
		s.Errorf("%s: got %.2000q, want %.2000q", what, fmt.Sprint(got), fmt.Sprint(want))
	}
}

// statusOf is the status of the SDK's error, or 0 if there is none.
func statusOf(_ any, err error) int {
	if refusal, ok := errors.AsType[*sdk.Error](err); ok {
		return refusal.Status()
	}
	check(err)
	return 0
}

// subscribe creates an endpoint for a new subscriber. handler may be nil.
func (s scene) subscribe(handler http.HandlerFunc, in sdk.EndpointIn) (*rig.Subscriber, string) {
	sub := rig.NewSubscriber(s, handler)
	in.Url = sub.URL
	return sub, must(s.sdk.Endpoint.Create(s.ctx, s.app, &in)).Id
}

func (s scene) send(eventType string, channels ...string) *sdk.MessageOut {
	return must(s.sdk.Message.Create(s.ctx, s.app, &sdk.MessageIn{EventType: eventType, Payload: obj{"n": 1}, Channels: channels}))
}

func verify(secret string, r rig.Request) error {
	// The verifier would fall back on the webhook-* headers.
	only := http.Header{}
	for _, name := range []string{"svix-id", "svix-timestamp", "svix-signature"} {
		only.Set(name, r.Header.Get(name))
	}
	return must(sdk.NewWebhook(secret)).Verify(r.Body, only)
}

func (s scene) secret(endpoint string) string {
	key := must(s.sdk.Endpoint.GetSecret(s.ctx, s.app, endpoint)).Key
	s.hub.Secret(key)
	return key
}

// call makes a request as an SDK of version 2.0 would, and requires a status. header is pairs of a name and a value.
func (s scene) call(want int, method, path string, body any, header ...string) obj {
	s.Helper()
	all := http.Header{"User-Agent": {"svix-libs/2.0.0/python"}}
	for i := 0; i < len(header); i += 2 {
		all.Set(header[i], header[i+1])
	}
	r := must(s.hub.Try(method, "/api/v1"+path, all, body))
	if r.Status != want {
		s.Fatalf("%s %s: status %d, want %d: %s", method, path, r.Status, want, r.Body)
	}
	var answer obj
	if len(r.Body) > 0 {
		check(json.Unmarshal(r.Body, &answer))
	}
	return answer
}

func (s scene) path(rest string) string { return "/app/" + s.app + rest }
