package registry_test

import (
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"testing"

	"github.com/outrider-webhooks/outrider/envelope"
	"github.com/outrider-webhooks/outrider/internal/broker"
	"github.com/outrider-webhooks/outrider/internal/broker/brokertest"
	"github.com/outrider-webhooks/outrider/internal/registry"
	"github.com/outrider-webhooks/outrider/internal/stream/embedded"
	"github.com/outrider-webhooks/outrider/internal/testenv"
)

// event continues the JSON object with members.
func event(eventType, members string) *envelope.Event {
	return must(envelope.Limits{}.Parse(fmt.Appendf(nil, `{"specversion":"1.0","id":"1","source":"/s","type":%q%s}`, eventType, members)))
}

func TestValidators(t *testing.T) {
	t.Parallel()
	nats, ctx := brokertest.Start(t, embedded.User{Name: "relay", Password: "relay", Permissions: new(broker.RelayPermissions(""))}), t.Context()
	r := open(t, nats, master)
	types := registry.EventTypes(r)
	check(types.Put(ctx, "paid", &registry.EventType{Name: "paid", Validate: true, Schemas: map[string]string{
		"": `{"type":"object","properties":{"l":{"items":{"$ref":"#/$defs/n"}}},"additionalProperties":{"type":"null"},"$defs":{"n":{"maximum":9007199254740992}}}`, "2": `{"type":"array"}`}}))
	check(types.Put(ctx, "versioned", &registry.EventType{Name: "versioned", Validate: true, Schemas: map[string]string{"2": `true`}}))
	check(types.Put(ctx, "lax", &registry.EventType{Name: "lax", Schemas: map[string]string{"": `false`}}))
	relay := must(broker.Connect(broker.Config{URL: "nats://relay:relay@" + nats.Addr(), Inbox: broker.RelayInbox, Log: slog.New(slog.DiscardHandler)}))
	defer relay.Close()
	peek := registry.PeekValidator(relay)

	for _, validate := range []registry.Validator{r.Validator(), peek} {
		for _, c := range [][3]string{
			{"paid", `,"data":{"l":[1]}`, ""},
			{"paid", `,"data":{"l":[1,9007199254740993]}`, "data.l.1"},
			{"paid", `,"data":{"a\u001b":1}`, `data.a\x1b`},
			{"paid", `,"apiversion":"2","data":[]`, ""},
			{"paid", `,"apiversion":"3","data":[]`, "data"},
			{"paid", `,"datacontenttype":"text/plain","data":"{}"`, "data"},
			{"paid", ``, "data"},
			{"versioned", `,"data":1`, "apiversion"},
			{"lax", `,"data":1`, ""},
			{"unknown *>", `,"data":1`, ""},
		} {
			fault := new(registry.SchemaError)
			if err := validate(ctx, event(c[0], c[1])); err != nil && !errors.As(err, &fault) || fault.Field != c[2] {
				t.Errorf("%s%s: got %v, want a fault in %q", c[0], c[1], err, c[2])
			}
		}
	}
	check(types.Delete(ctx, "paid"))
	testenv.Eventually(t, "the relay to see the change", func() bool { return peek(ctx, event("paid", "")) == nil })

	nats.Stop()
	if err, fault := peek(ctx, event("new", "")), new(registry.SchemaError); err == nil || errors.As(err, &fault) {
		t.Errorf("without NATS: %v", err)
	}
}

func TestSchemasFetchNothing(t *testing.T) {
	server := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { t.Error("a schema was fetched") }))
	defer server.Close()
	file := filepath.Join(t.TempDir(), "schema.json")
	check(os.WriteFile(file, []byte("true"), 0o600))
	for _, ref := range []string{server.URL, "file://" + filepath.ToSlash(file), "other.json"} {
		for _, keyword := range []string{"$ref", "$schema"} {
			if _, err := registry.CompileSchema(fmt.Sprintf(`{%q:%q}`, keyword, ref)); err == nil {
				t.Errorf("%s %s compiles", keyword, ref)
			}
		}
	}
	must(registry.CompileSchema(`{"$schema":"http://json-schema.org/draft-07/schema#"}`)) // built in
}
