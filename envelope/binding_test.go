package envelope

import (
	"bytes"
	"net/http"
	"testing"
)

func TestFromHTTPTellsTheMode(t *testing.T) {
	event := doc(`"data":` + awkward)
	for _, h := range []http.Header{
		headers("Content-Type", MediaType),
		headers("Content-Type", "Application/CloudEvents+JSON; Charset=UTF-8"),
		headers("Content-Type", "application/json"),
		ceHeaders("Content-Type", MediaType, "ce-subject", "ignored"),
	} {
		if e, err := one(Limits{}.FromHTTP(h, event)); err != nil || !bytes.Equal(e.Bytes(), event) {
			t.Errorf("%v: not the same bytes; error %v", h, err)
		}
	}

	for _, tc := range []struct {
		h             http.Header
		body, members string
	}{
		{ceHeaders("ce-b", "2", "ce-a", "", "ce-subject", "s", "Content-Type", "application/json"), awkward,
			`"subject":"s","a":"","b":"2","datacontenttype":"application/json","data":` + awkward},
		{ceHeaders(), "{}", `"data_base64":"e30="`},
		{ceHeaders("Content-Type", mediaTypeForm), "a=1", `"datacontenttype":"` + mediaTypeForm + `","data":"a=1"`},
		{ceHeaders(), "", ``},
	} {
		if e, err := one(Limits{}.FromHTTP(tc.h, []byte(tc.body))); err != nil || !bytes.Equal(e.Bytes(), doc(tc.members)) {
			t.Errorf("%v: want %s; error %v", tc.h, doc(tc.members), err)
		}
	}
}

func TestBatchMembersKeepTheirBytes(t *testing.T) {
	h := headers("Content-Type", BatchMediaType+"; charset=utf-8")
	first, second := doc(`"data": `+awkward+" "), doc("")
	events, batch, err := Limits{}.FromHTTP(h, []byte("\ufeff[\n"+string(first)+" , "+string(second)+"]\n"))
	if err != nil || !batch || len(events) != 2 || !bytes.Equal(events[0].Bytes(), first) || !bytes.Equal(events[1].Bytes(), second) {
		t.Errorf("%d events, batch %t, error %v", len(events), batch, err)
	}
	if events, batch, err := (Limits{}).FromHTTP(h, []byte("[]")); err != nil || !batch || len(events) != 0 {
		t.Errorf("empty: %d events, batch %t, error %v", len(events), batch, err)
	}
}

func TestFromHTTPNamesTheFault(t *testing.T) {
	event, batch := string(doc("")), headers("Content-Type", BatchMediaType)
	noID := ceHeaders()
	noID.Del("ce-id")
	for _, tc := range []struct {
		h                   http.Header
		body, field, reason string
	}{
		{headers("Content-Type", mediaTypeForm), event, "Content-Type", exampleCalls},
		{headers(), event, "Content-Type", exampleCalls},
		{headers("Content-Type", "text/plain"), "hello", "Content-Type", exampleCalls},
		{headers("Content-Type", "application/json"), `{"order_id":{"n":4.2}}`, "specversion", exampleCalls},
		{headers("Content-Type", MediaType), `{"order":42}`, "specversion", exampleCalls},
		{headers("Content-Type", "application/json"), `{"specversion":"1.0"}`, "id", "required"},
		{headers("Content-Type", "application/json"), "[" + event + "]", "", BatchMediaType},
		{headers("Content-Type", "application/cloudevents+avro"), "x", "Content-Type", "not supported"},
		{ceHeaders("Content-Encoding", "gzip"), "x", "Content-Encoding", "uncompressed"},
		{ceHeaders("Content-Type", mediaTypeForm), `{"order":42}`, "Content-Type", "add -H 'Content-Type: application/json'"},
		{ceHeaders("Content-Type", "text/plain", "ce-datacontenttype", "text/xml"), "x", "datacontenttype", "only one"},
		{noID, "", "id", "set the header ce-id"},
		{ceHeaders("ce-id", "2"), "", "id", "twice"},
		{ceHeaders("ce-", "x"), "", `""`, "attribute name"},
		{ceHeaders("ce-data", "x"), "", "data", "reserved"},
		{ceHeaders("ce-subject", "%C0%A0"), "", "subject", "UTF-8"},
		{ceHeaders("ce-subject", "a%0d%0aX: 1"), "", "subject", "control"},
		{batch, event, "", "array"},
		{batch, "[" + event + `,{"specversion":"1.0"}]`, "[1].id", "required"},
		{batch, "[" + event + ",]", "[1]", "not valid JSON"},
		{batch, "[" + event + event + "]", "", "a comma or ]"},
		{batch, "[][]", "", "nothing more"},
	} {
		events, _, err := Limits{}.FromHTTP(tc.h, []byte(tc.body))
		wantRefusal(t, err, tc.field, tc.reason)
		if events != nil {
			t.Errorf("%s: events beside an error", tc.body)
		}
	}
	if _, err := (Limits{}).Parse([]byte(exampleEvent)); err != nil {
		t.Errorf("the example in the messages: %v", err)
	}
}

func TestFromNATS(t *testing.T) {
	want := doc(`"datacontenttype":"application/json","data":` + awkward)
	binary := func(name string) map[string][]string {
		return map[string][]string{"CE-SpecVersion": {"1.0"}, "ce-id": {"1"}, "Ce-Source": {"%2Fshop"}, "ce-type": {"order.paid"}, name: {"application/json"}}
	}
	for _, tc := range []struct {
		h    map[string][]string
		body string
	}{
		{nil, string(want)},
		{map[string][]string{"content-type": {MediaType}, "ce-specversion": {"1.0"}, "Empty": nil}, string(want)},
		{binary("ce-datacontenttype"), awkward},
		{binary("content-type"), awkward},
	} {
		if e, err := (Limits{}).FromNATS(tc.h, []byte(tc.body)); err != nil || !bytes.Equal(e.Bytes(), want) {
			t.Errorf("%v: want %s; error %v", tc.h, want, err)
		}
	}
}

func TestHeaderCoding(t *testing.T) {
	for plain, encoded := range map[string]string{
		"/a?b=c&d+e": "/a?b=c&d+e", `5 € "a"`: "5%20%E2%82%AC%20%22a%22", "/a%20b": "/a%2520b",
	} {
		if got := encodeHeader(plain); got != encoded {
			t.Errorf("%q is encoded as %q", plain, got)
		}
	}
	for header, plain := range map[string]string{
		"%e2%82%ac%41": "€A", "a+b": "a+b", "%2520": "%20", "100%": "100%", "%4": "%4", "%zz": "%zz", " a b\t": "a b",
		`"a \"b\" %41"`: `a "b" A`, `"a" and "b"`: `"a" and "b"`, `"`: `"`, `"a\"`: `"a\"`, `""`: "",
	} {
		if got := decodeHeader(header); got != plain {
			t.Errorf("%q is decoded as %q", header, got)
		}
	}
}
