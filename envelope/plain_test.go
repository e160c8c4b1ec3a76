package envelope_test

import (
	"errors"
	"net/http"
	"strings"
	"testing"

	"github.com/outrider-webhooks/outrider/envelope"
)

func fromProducer(body string) ([]*envelope.Event, error) {
	events, _, err := envelope.Limits{MaxDepth: 4}.FromProducer(http.Header{"Content-Type": {"application/json"}}, []byte(body),
		func() []envelope.Attribute {
			return []envelope.Attribute{{Name: "id", Value: "default"}, {Name: "source", Value: "/default"}}
		})
	return events, err
}

func TestPlainEventsKeepTheirData(t *testing.T) {
	for _, c := range []struct{ body, id, contentType, data string }{
		{`{"type":"a","data": {"n": 1.10, "specversion": 2} }`, "default", "application/json", `{"n": 1.10, "specversion": 2}`},
		{`{"type":"a","id":"own","data":"\u00e9"}`, "own", "application/json", `"\u00e9"`},
		{`{"type":"a","id":null,"data":null}`, "default", "application/json", `null`},
		{`{"type":"a","datacontenttype":"text/xml","data":"<a b=\"c\"/>"}`, "default", "text/xml", `<a b="c"/>`},
		{`{"type":"a","data_base64":"e30="}`, "default", "", `{}`},
		{`{"type":"a","subject":"s"}`, "default", "", ``},
		{`{"id":"own","source":"/s","type":"a","data":1,"specversion":"1.0"}`, "own", "application/json", `1`},
	} {
		events, err := fromProducer(c.body)
		if err != nil {
			t.Errorf("%s: %v", c.body, err)
			continue
		}
		stored, err := envelope.Restore(events[0].Bytes(), events[0].Padded())
		if err != nil || stored.ID() != c.id || stored.ContentType() != c.contentType || string(stored.Data()) != c.data {
			t.Errorf("%s is stored as %s: %v", c.body, events[0].Bytes(), err)
		}
	}
}

func TestBadPlainEventsNameTheirFault(t *testing.T) {
	for _, c := range []struct{ body, field, reason string }{
		{`{"data":1}`, "type", "is required"},
		{`{"type":"a","order":42}`, "data", "put the payload in data"},
		{`{"type":"a","payload":{"order":42}}`, "specversion", `{"type":"order.paid","data":`},
		{`{"order":42}`, "specversion", `{"type":"order.paid","data":`},
		{`{"type":"a","data":1,"event_id":"x"}`, "event_id", "not an attribute name"},
		{`{"type":"a","data":1,"id":""}`, "id", ""},
		{`{"type":"a","data":1,"id":"x","id":"y"}`, "id", "twice"},
		{`{"type":"a","data":1,"time":"yesterday"}`, "time", ""},
		{`{"type":"a","data":[[[[[1]]]]]}`, "data", ""},
		{`{"type":"a","data":1} {}`, "", ""},
		{`{"type":"a","data":1,"specVersion":"1.0"}`, "specVersion", "not an attribute name"},
		{`{"type":"a","data":1,"specversion":null}`, "specversion", "is required"},
	} {
		_, err := fromProducer(c.body)
		var refusal *envelope.Error
		if !errors.As(err, &refusal) || refusal.Field != c.field || !strings.Contains(refusal.Reason, c.reason) {
			t.Errorf("%s: got %v, want a refusal of %q with %q", c.body, err, c.field, c.reason)
		}
	}
}
