package envelope

import (
	"bytes"
	"encoding/binary"
	"encoding/json"
	"maps"
	"slices"
	"testing"
	"unicode"

	"pgregory.net/rapid"
)

func TestBuildChoosesTheForm(t *testing.T) {
	for _, tc := range []struct{ contentType, data, member string }{
		{"application/json", awkward, `"data":` + awkward},
		{"application/json", " 1\r\n", "\"data\": 1\r\n"},
		{"application/problem+json", `"text"`, `"data":"text"`},
		{"", `[1]`, `"data":[1]`},
		{"", `one`, `"data_base64":"b25l"`},
		{"text/plain", "<a> & \"b\"\u2028\n", "\"data\":\"<a> & \\\"b\\\"\u2028\\n\""},
		{"text/plain", "a long enough line\x1b", `"data":"a long enough line\u001B"`},
		{"application/atom+xml; charset=UTF-8", "<a/>", `"data":"<a/>"`},
		{"text/plain", "\x00\x00\x00", `"data_base64":"AAAA"`},
		{"text/plain", "caf\xe9", `"data_base64":"Y2Fm6Q=="`},
		{"text/plain; charset=latin1", "abc", `"data_base64":"YWJj"`},
		{"application/octet-stream", "abc", `"data_base64":"YWJj"`},
		{"application/json", "", `"datacontenttype":"application/json"`},
	} {
		e, err := Limits{}.Build(attrs("subject", "", "datacontenttype", tc.contentType), []byte(tc.data))
		if err != nil {
			t.Errorf("%q as %s: %v", tc.data, tc.contentType, err)
		} else if !bytes.HasPrefix(e.Bytes(), []byte("{"+required)) || !bytes.HasSuffix(e.Bytes(), []byte(","+tc.member+"}")) {
			t.Errorf("%q as %s: built %s", tc.data, tc.contentType, e.Bytes())
		}
	}
}

func TestBuildNamesTheFault(t *testing.T) {
	asJSON := attrs("datacontenttype", "application/json")
	for _, tc := range []struct {
		attrs               []Attribute
		data, field, reason string
	}{
		{asJSON, `{"a":`, "data", "not valid JSON"},
		{asJSON, " ", "data", "not valid JSON"},
		{asJSON, `1,"type":"forged"`, "data", "nothing more"},
		{asJSON, "\"caf\xe9\"", "data", "UTF-8"},
		{asJSON, "\ufeff{}", "data", "BOM"},
		{asJSON, string(toUTF16("{}", binary.LittleEndian)), "data", "UTF-16"},
		{attrs()[1:], "", "id", "required"},
		{attrs("id", "2"), "", "id", "twice"},
		{attrs("data", "x"), "", "data", "reserved"},
		{attrs("subject", "\xff"), "", "subject", "UTF-8"},
	} {
		_, err := Limits{}.Build(tc.attrs, []byte(tc.data))
		wantRefusal(t, err, tc.field, tc.reason)
	}
}

func TestBuildKeepsNeitherArgument(t *testing.T) {
	for _, contentType := range []string{"application/json", "text/plain", "image/png"} {
		a, data := attrs("datacontenttype", contentType), []byte("123")
		e, err := Limits{}.Build(a, data)
		if err != nil {
			t.Fatal(err)
		}
		a[0].Value, data[0] = "changed", '9'
		if e.ID() != "1" || string(e.Data()) != "123" {
			t.Errorf("%s: id %q, data %q", contentType, e.ID(), e.Data())
		}
	}
}

func TestExtensionsKeepTheirTypes(t *testing.T) {
	extensions, err := ParseExtensions([]byte(`{"n": 5, "s": "5", "yes": true, "gone": null, "edited": 1}`))
	if err != nil {
		t.Fatal(err)
	}
	extensions[3].Value = `1,"x":2`
	e, err := Limits{}.Build(append(attrs(), extensions...), nil)
	if want := doc(`"n":5,"s":"5","yes":true,"edited":"1,\"x\":2"`); err != nil || !bytes.Equal(e.Bytes(), want) {
		t.Errorf("want %s; error %v", want, err)
	}
	for _, none := range []string{"", " ", "null", " null\n", "{}"} {
		if got, err := ParseExtensions([]byte(none)); err != nil || len(got) != 0 {
			t.Errorf("%q: %v, %v", none, got, err)
		}
	}
	for in, field := range map[string]string{
		`[1]`: "extensions", `null x`: "extensions", `{} x`: "extensions", `{"a":[]}`: "extensions.a",
		`{"A":1}`: "extensions.A", `{"data":1}`: "extensions.data", `{"a":1,"a":1}`: "extensions.a",
	} {
		_, err := ParseExtensions([]byte(in))
		wantRefusal(t, err, field, "")
	}
}

func jsonText(t *rapid.T, depth int) string {
	space := func() string { return rapid.SampledFrom([]string{"", "", " ", "\n", "\r\n\t"}).Draw(t, "space") }
	var value string
	switch kind := rapid.IntRange(0, min(3, depth+1)).Draw(t, "kind"); kind {
	case 0:
		value = rapid.SampledFrom([]string{"null", "true", "-0", "1.10", "1E+400", "12345678901234567890", "[ ]", "{}"}).Draw(t, "scalar")
	case 1:
		quoted, _ := json.Marshal(rapid.String().Draw(t, "string"))
		value = string(quoted)
	case 2:
		value = "[" + jsonText(t, depth-1) + "," + jsonText(t, depth-1) + "]"
	default:
		value = `{"z"` + space() + ":" + jsonText(t, depth-1) + `,"a":` + jsonText(t, depth-1) + "}"
	}
	return space() + value + space()
}

func TestEveryHopKeepsDataAndAttributes(t *testing.T) {
	allowed := rapid.Rune().Filter(func(r rune) bool {
		return !unicode.IsControl(r) && !unicode.In(r, unicode.Noncharacter_Code_Point, unicode.Cs)
	})
	rapid.Check(t, func(t *rapid.T) {
		contentType := rapid.SampledFrom([]string{"application/json", "text/plain", "image/png"}).Draw(t, "type")
		var data []byte
		switch {
		case contentType == "application/json":
			data = []byte(jsonText(t, 3))
		case rapid.Bool().Draw(t, "text"):
			data = []byte(rapid.String().Draw(t, "data"))
		default:
			data = rapid.SliceOf(rapid.Byte()).Draw(t, "data")
		}
		a := attrs("datacontenttype", contentType, "note", rapid.StringOfN(allowed, 1, 40, -1).Draw(t, "note"))
		built, err := Limits{}.Build(a, data)
		if err != nil {
			t.Fatal(err)
		}
		bare, _ := Limits{}.Build(a, nil)
		if grown := len(built.Bytes()) - len(bare.Bytes()) - len(`,"data_base64":"==="`); grown > len(data)*4/3 {
			t.Fatalf("%d bytes of data are stored in %d", len(data), grown)
		}
		if !json.Valid(built.Bytes()) {
			t.Fatalf("built %s", built.Bytes())
		}
		restored, err := Restore(slices.Clone(built.Bytes()), built.Padded())
		if err != nil {
			t.Fatal(err)
		}
		received, err := one(Limits{}.FromHTTP(headersOf(restored), restored.Data()))
		if err != nil {
			t.Fatal(err)
		}
		for _, e := range []*Event{built, restored, received} {
			if !bytes.Equal(e.Data(), data) || e.Padded() != built.Padded() || e.Attribute("note") != a[4].Value ||
				!maps.Equal(maps.Collect(e.Attributes()), maps.Collect(built.Attributes())) {
				t.Fatalf("%s came back as %s with data %q", built.Bytes(), e.Bytes(), e.Data())
			}
		}
	})
}
