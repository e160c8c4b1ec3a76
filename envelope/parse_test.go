package envelope

import (
	"bytes"
	"encoding/base64"
	"encoding/binary"
	"fmt"
	"maps"
	"strings"
	"testing"
	"unicode/utf16"
)

func TestParseKeepsBytesAndFindsData(t *testing.T) {
	for _, tc := range []struct {
		members, data, contentType string
		isJSON                     bool
	}{
		{``, ``, ``, false},
		{`"data":` + awkward, awkward, "application/json", true},
		{`"data" :  [1, 2] ` + "\r\n", `[1, 2]`, "application/json", true},
		{`"data":"a\u0041"`, `"a\u0041"`, "application/json", true},
		{`"data":"\ud800"`, `"\ud800"`, "application/json", true},
		{`"data":null`, `null`, "application/json", true},
		{`"d\u0061ta":1`, `1`, "application/json", true},
		{`"data":{"a":1,"a":2},"datacontenttype":"Application/Vnd.Shop+JSON; v=2"`, `{"a":1,"a":2}`, "Application/Vnd.Shop+JSON; v=2", true},
		{`"datacontenttype":null,"data_base64":null,"data":1`, `1`, "application/json", true},
		{`"datacontenttype":"text/plain"`, ``, "text/plain", false},
		{`"datacontenttype":"text/plain","data":null`, ``, "text/plain", false},
		{`"datacontenttype":"text/plain","data":"a\n\"\/\u0000\ud83d\ude00é"`, "a\n\"/\x00😀é", "text/plain", false},
		{`"data_base64": "\/\/8="`, "\xff\xff", "", false},
		{`"data":null,"data_base64":"e30="`, `{}`, "", false},
		{`"datacontenttype":"application/json","data_base64":"e30="`, `{}`, "application/json", true},
		{`"datacontenttype":"application/json","data_base64":"ew=="`, `{`, "application/json", false},
	} {
		in := append(append([]byte(" "), doc(tc.members)...), '\n')
		e, err := Limits{}.Parse(in)
		if err != nil {
			t.Errorf("%s: %v", in, err)
			continue
		}
		if !bytes.Equal(e.Bytes(), in) || e.Padded() {
			t.Errorf("%s: kept %s, padded %t", in, e.Bytes(), e.Padded())
		}
		if string(e.Data()) != tc.data || e.ContentType() != tc.contentType || e.DataIsJSON() != tc.isJSON {
			t.Errorf("%s: data %q of type %q, JSON %t", in, e.Data(), e.ContentType(), e.DataIsJSON())
		}
	}
}

func TestAttributesAreCanonicalStrings(t *testing.T) {
	e, err := Limits{}.Parse(doc(`"n":-2147483648,"z":-0,"yes":true,"gone":null,"empty":"","subject":"caf\u00e9","time":"2016-12-31t23:59:60.120z"`))
	if err != nil {
		t.Fatal(err)
	}
	want := map[string]string{
		"specversion": "1.0", "id": "1", "source": "/shop", "type": "order.paid", "subject": "café",
		"n": "-2147483648", "z": "0", "yes": "true", "empty": "", "time": "2016-12-31t23:59:60.120z",
	}
	if got := maps.Collect(e.Attributes()); !maps.Equal(got, want) {
		t.Errorf("got %v", got)
	}
	if got := fmt.Sprint([]string{e.ID(), e.Source(), e.Type(), e.Subject(), e.Attribute("gone")}); got != "[1 /shop order.paid café ]" {
		t.Errorf("got %s", got)
	}
}

func TestKey(t *testing.T) {
	for members, want := range map[string]string{``: "", `"subject":"s"`: "s", `"subject":"s","partitionkey":7`: "7"} {
		if e, err := (Limits{}).Parse(doc(members)); err != nil || e.Key() != want {
			t.Errorf("%s: want the key %q; error %v", members, want, err)
		}
	}
}

func TestParseNamesTheFault(t *testing.T) {
	swap := func(old, replacement string) []byte {
		return bytes.Replace(doc(""), []byte(old), []byte(replacement), 1)
	}
	for _, tc := range []struct {
		in            []byte
		field, reason string
	}{
		{nil, "", "empty"},
		{[]byte(`[]`), "", BatchMediaType},
		{[]byte(`"event"`), "", "an object"},
		{append(doc(""), 'x'), "", "nothing more"},
		{append(doc(""), 0), "", "nothing more"},
		{swap("}", ",}"), "", "a name in double quotes"},
		{swap("}", ""), "", "the end of the input"},
		{doc("\n\"data\":{\"é\":01}"), "data", "line 2, column 14"},
		{doc("\"data\":\"a\nb\""), "data", "closing quote"},
		{doc("\"data\":\"caf\xe9\""), "", "not valid UTF-8: byte 0xE9"},
		{swap(`"id":"1",`, ""), "id", "is required"},
		{swap(`"id":"1"`, `"id":null`), "id", "is required"},
		{swap(`"id":"1"`, `"id":" "`), "id", "empty"},
		{swap(`"id":"1"`, `"id":1`), "id", "must be a string"},
		{swap(`"1.0"`, `"0.3"`), "specversion", `use "1.0"`},
		{swap(`/shop`, `http://[`), "source", "URI reference"},
		{swap(`/shop`, `/100%`), "source", "URI reference"},
		{doc(`"id":"2"`), "id", "twice"},
		{doc(`"\u0069d":null`), "id", "twice"},
		{doc(`"data":1,"data":2`), "data", "twice"},
		{doc(`"data_base64":"","data_base64":""`), "data_base64", "twice"},
		{doc(`"data":1,"data_base64":"AA=="`), "data_base64", "together"},
		{doc(`"data_base64":1`), "data_base64", "string"},
		{doc(`"data_base64":"-_8"`), "data_base64", "standard alphabet"},
		{doc(`"datacontenttype":"text/plain","data":{}`), "data", "must be a string"},
		{doc(`"datacontenttype":"text/plain","data":"\ud800x"`), "data", "surrogate"},
		{doc(`"datacontenttype":"json"`), "datacontenttype", "media type"},
		{doc(`"datacontenttype":"text/plain; a=\"é\""`), "datacontenttype", "media type"},
		{doc(`"dataschema":"/order.json"`), "dataschema", "absolute"},
		{doc(`"subject":""`), "subject", "empty"},
		{doc(`"subject":"a\r\nX-Evil: 1"`), "subject", "U+000D"},
		{doc(`"subject":"\u009b"`), "subject", "U+009B"},
		{doc(`"subject":"\uffff"`), "subject", "noncharacter"},
		{doc(`"subject":"\udc00\ud800"`), "subject", "surrogate"},
		{doc(`"time":"2026-01-31 09:30:00Z"`), "time", "RFC 3339"},
		{doc(`"time":"2026-01-31T09:30:00"`), "time", "RFC 3339"},
		{doc(`"time":"2026-01-31T9:30:00.1Z"`), "time", "RFC 3339"},
		{doc(`"time":"2026-02-30T09:30:00Z"`), "time", "RFC 3339"},
		{doc(`"Api_Version":"2"`), "Api_Version", `write "apiversion"`},
		{doc(`"\u001b[2J":1`), `"\x1b[2J"`, "lower-case"},
		{doc(`"":1`), `""`, "lower-case"},
		{doc(`"n":2147483648`), "n", "32 bits"},
		{doc(`"n":1.0`), "n", "integer"},
		{doc(`"meta":{}`), "meta", "belong in data"},
	} {
		t.Run(tc.field+" "+tc.reason, func(t *testing.T) {
			_, err := Limits{}.Parse(tc.in)
			if wantRefusal(t, err, tc.field, tc.reason) {
				t.Error("marked as too large")
			}
		})
	}
}

func toUTF16(text string, order binary.AppendByteOrder) (out []byte) {
	for _, unit := range utf16.Encode([]rune(text)) {
		out = order.AppendUint16(out, unit)
	}
	return out
}

func TestFilesAsPeopleSaveThem(t *testing.T) {
	clean := string(doc(`"data":"é😀"`))
	for name, in := range map[string][]byte{
		"UTF-8 with BOM":    []byte("\ufeff" + clean),
		"UTF-16LE with BOM": toUTF16("\ufeff"+clean, binary.LittleEndian),
		"UTF-16BE with BOM": toUTF16("\ufeff"+clean, binary.BigEndian),
		"UTF-16LE":          toUTF16(clean, binary.LittleEndian),
		"UTF-16BE":          toUTF16(clean, binary.BigEndian),
	} {
		if e, err := (Limits{}).Parse(in); err != nil || string(e.Bytes()) != clean {
			t.Errorf("%s: not the clean event; error %v", name, err)
		}
	}
	_, err := Limits{}.Parse(toUTF16(clean, binary.LittleEndian)[:21])
	wantRefusal(t, err, "", "UTF-16")
}

func TestEachLimitAtItsEdge(t *testing.T) {
	parse := func(in []byte) error { _, err := Limits{}.Parse(in); return err }
	build := func(a []Attribute, data string) error { _, err := Limits{}.Build(a, []byte(data)); return err }
	sized := func(n int) []byte { return doc(`"data":"` + strings.Repeat("x", n-len(doc(`"data":""`))) + `"`) }
	batch := func(body string) error {
		_, _, err := Limits{}.FromHTTP(headers("Content-Type", BatchMediaType), []byte(body))
		return err
	}
	const requiredBytes = len(required) - len(`"":"",`)*4 + 1

	for _, tc := range []struct {
		name     string
		limit    int
		try      func(n int) error
		field    string
		tooLarge bool
	}{
		{"structured bytes", 1 << 20, func(n int) error { return parse(sized(n)) }, "", true},
		{"built data", 1 << 20, func(n int) error { return build(attrs(), strings.Repeat("\xff", n)) }, "data", true},
		{"batch member", 1 << 20, func(n int) error { return batch("[ " + string(sized(n)) + " ]") }, "[0]", true},
		{"batch bytes", 16 << 20, func(n int) error { return batch("[" + strings.Repeat(" ", n-2) + "]") }, "", true},
		{"batch events", 1000, func(n int) error { return batch("[" + strings.Repeat(","+string(doc("")), n)[1:] + "]") }, "", true},
		{"structured depth", 200, func(n int) error { return parse(doc(`"data":` + nested(n))) }, "data", false},
		{"built depth", 200, func(n int) error { return build(attrs(), nested(n)) }, "data", false},
		{"depth inside base64", 200, func(n int) error {
			return parse(doc(`"datacontenttype":"application/json","data_base64":"` + base64.StdEncoding.EncodeToString([]byte(nested(n))) + `"`))
		}, "data_base64", false},
		{"parsed attribute bytes", 16 << 10, func(n int) error { return parse(doc(`"x":"` + strings.Repeat("x", n-requiredBytes-1) + `"`)) }, "", true},
		{"built attribute bytes", 16 << 10, func(n int) error { return build(attrs("x", strings.Repeat("x", n-requiredBytes-1)), "") }, "", true},
		{"attributes", 128, func(n int) error {
			var members []string
			for i := range n - 4 {
				members = append(members, fmt.Sprintf(`"x%d":1`, i))
			}
			return parse(doc(strings.Join(members, ",")))
		}, "", true},
	} {
		t.Run(tc.name, func(t *testing.T) {
			if err := tc.try(tc.limit); err != nil {
				t.Errorf("at the limit: %v", err)
			}
			if got := wantRefusal(t, tc.try(tc.limit+1), tc.field, fmt.Sprint("limit of ", tc.limit)); got != tc.tooLarge {
				t.Errorf("TooLarge is %t", got)
			}
		})
	}
}

func TestRestoreTakesAnySizeAndDepth(t *testing.T) {
	data := nested(600_000)
	if e, err := Restore(doc(`"data":`+data), false); err != nil || string(e.Data()) != data {
		t.Errorf("data differs; error %v", err)
	}
}

func TestWebhookID(t *testing.T) {
	// Subscribers have stored these ids, so the function may never change.
	if got := WebhookID("acme", "/shop", "1"); got != "msg_oucbafjbldtuys2pyxdf45vn5y" {
		t.Errorf("got %s", got)
	}
	if WebhookID("a", "bc", "d") == WebhookID("ab", "c", "d") || WebhookID("a", "b", "cd") == WebhookID("a", "bc", "d") {
		t.Error("the parts run together")
	}
}

func TestCheckTenant(t *testing.T) {
	for _, name := range []string{"a", "_system", "Zz09_.:@-", strings.Repeat("x", 128)} {
		if err := CheckTenant(name); err != nil {
			t.Error(err)
		}
	}
	for _, name := range []string{"", "a b", "a/b", "a*", "a>", "a\n", "é", "[", "`", strings.Repeat("x", 129)} {
		wantRefusal(t, CheckTenant(name), "tenant", "1 to 128")
	}
}
