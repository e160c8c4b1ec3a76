package envelope

import (
	"bytes"
	"context"
	"io"
	"net/http"
	"net/http/httptest"
	"reflect"
	"testing"
	"time"

	"github.com/cloudevents/sdk-go/v2/binding"
	"github.com/cloudevents/sdk-go/v2/event"
	cehttp "github.com/cloudevents/sdk-go/v2/protocol/http"
)

var sdkPayloads = map[string]string{
	"application/json":         `{"z":1,"a":12345678901234567890}`,
	"text/plain":               "a line of text with \"quotes\" and é\n",
	"application/octet-stream": "\x00\xff\xfe",
}

func sdkEvent(contentType string) event.Event {
	ce := event.New()
	ce.SetID("1")
	ce.SetSource("https://shop.example/orders")
	ce.SetType("order.paid")
	ce.SetSubject("42")
	ce.SetTime(time.Date(2026, 1, 31, 9, 30, 0, 120, time.UTC))
	ce.SetDataSchema("https://shop.example/order.json")
	ce.SetDataContentType(contentType)
	ce.SetExtension("count", 5)
	ce.SetExtension("gift", true)
	ce.SetExtension("note", "5")
	ce.DataEncoded, ce.DataBase64 = []byte(sdkPayloads[contentType]), contentType == "application/octet-stream"
	return ce
}

func TestSDKTypeRoundTrip(t *testing.T) {
	for contentType := range sdkPayloads {
		want := sdkEvent(contentType)
		built, err := FromCloudEvent(want)
		if err != nil {
			t.Fatal(err)
		}
		parsed, err := Limits{}.Parse(built.Bytes())
		if err != nil {
			t.Fatal(err)
		}
		if got, err := parsed.CloudEvent(); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("got %v, %v\nwant %v", got, err, want)
		}
	}
}

func TestFromCloudEventNamesTheFault(t *testing.T) {
	_, err := FromCloudEvent(event.Event{})
	wantRefusal(t, err, "", "event.New")
	_, err = FromCloudEvent(event.New())
	wantRefusal(t, err, "id", "required")
	ce := sdkEvent("text/plain")
	ce.SetExtension("bad_name", 1)
	_, err = FromCloudEvent(ce)
	wantRefusal(t, err, "extension:bad_name", "sdk-go refused")
}

func TestSDKWritesAndReadsBothModes(t *testing.T) {
	for contentType, data := range sdkPayloads {
		for mode, force := range map[string]func(context.Context) context.Context{"binary": binding.WithForceBinary, "structured": binding.WithForceStructured} {
			t.Run(contentType+" "+mode, func(t *testing.T) {
				sent := sdkEvent(contentType)
				in := httptest.NewRequest(http.MethodPost, "/", nil)
				if err := cehttp.WriteRequest(force(t.Context()), binding.ToMessage(&sent), in); err != nil {
					t.Fatal(err)
				}
				body, _ := io.ReadAll(in.Body)
				e, err := one(Limits{}.FromHTTP(in.Header, body))
				if err != nil {
					t.Fatal(err)
				}
				for _, out := range []*http.Request{
					{Header: headers("Content-Type", MediaType), Body: io.NopCloser(bytes.NewReader(e.Bytes()))},
					{Header: headersOf(e), Body: io.NopCloser(bytes.NewReader(e.Data()))},
				} {
					got, err := cehttp.NewEventFromHTTPRequest(out)
					if err != nil {
						t.Fatal(err)
					}
					if string(got.Data()) != data || got.Context.GetSource() != sent.Source() || !got.Time().Equal(sent.Time()) ||
						got.DataContentType() != contentType || len(got.Extensions()) != 3 || got.Validate() != nil {
						t.Errorf("%v gave %v", out.Header, got)
					}
				}
			})
		}
	}
}
