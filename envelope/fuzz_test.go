package envelope

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"net/url"
	"strings"
	"testing"
	"unicode"
	"unicode/utf8"

	"golang.org/x/net/http/httpguts"
)

// checkOutcome holds for anything that the package makes of any input.
func checkOutcome(t *testing.T, e *Event, err error) {
	if err != nil {
		if _, ok := errors.AsType[*Error](err); !ok || !utf8.ValidString(err.Error()) || strings.ContainsFunc(err.Error(), unicode.IsControl) {
			t.Fatalf("unsafe or untyped error %q", err)
		}
		return
	}
	var members map[string]json.RawMessage
	if err := json.Unmarshal(e.Bytes(), &members); err != nil {
		t.Fatalf("accepted %q: %v", e.Bytes(), err)
	}
	for name, value := range e.Attributes() {
		var text string
		if json.Unmarshal(members[name], &text) == nil && text != value {
			t.Fatalf("%s is %q, but %q to encoding/json", name, value, text)
		}
	}
	for name, value := range e.BinaryHeaders() {
		if !httpguts.ValidHeaderFieldName(name) || !isPrintableASCII(value) {
			t.Fatalf("unsafe header %q: %q", name, value)
		}
	}
	if restored, err := Restore(e.Bytes(), e.Padded()); err != nil || !bytes.Equal(restored.Data(), e.Data()) || restored.DataIsJSON() != e.DataIsJSON() {
		t.Fatalf("%q does not restore; error %v", e.Bytes(), err)
	}
	if _, err := e.CloudEvent(); err != nil {
		t.Fatalf("%q: %v", e.Bytes(), err)
	}
}

func FuzzParse(f *testing.F) {
	for _, members := range []string{
		`"data":` + awkward, `"data_base64":"\/w=="`, `"datacontenttype":"text/plain","data":"\ud83d\ude00\n"`,
		`"n":-1,"b":true,"x":null,"time":"2026-01-31T09:30:00+01:00","dataschema":"urn:a","subject":"\u00e9"`,
	} {
		f.Add(doc(members))
		f.Add([]byte("[" + string(doc(members)) + "]"))
	}
	f.Fuzz(func(t *testing.T, in []byte) {
		e, err := Limits{}.Parse(in)
		checkOutcome(t, e, err)
		events, _, _ := Limits{}.FromHTTP(headers("Content-Type", BatchMediaType), in)
		for _, e := range events {
			checkOutcome(t, e, nil)
		}
		if extensions, err := ParseExtensions(in); err == nil {
			e, err := Limits{}.Build(append(attrs(), extensions...), nil)
			checkOutcome(t, e, err)
		}
	})
}

func FuzzScannerAgreesWithEncodingJSON(f *testing.F) {
	for _, seed := range []string{
		awkward, ` [true,false,null,-0.5e+3,{},[[]]] `, `"\u12aF\"\\\/\b"`, `[1,]`, `{"a":1,}`, `{"a"}`, `[}`, `{]`, `-`, `01`, `1.`, `1e`,
		`.5`, `+1`, `tru`, `nul`, `"\x"`, `"\u12"`, `"\`, "\"12345678\x1f\"", "\"1234567\x7f\"", "1\x00", ``,
	} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, in []byte) {
		err, tooDeep := checkJSON("", in, DefaultMaxDepth)
		if want := json.Valid(in) && utf8.Valid(in); !tooDeep && (err == nil) != want {
			t.Fatalf("%q: valid is %t, but got %v", in, want, err)
		}
	})
}

func FuzzBinary(f *testing.F) {
	f.Add("subject", `"a\"%41"`, "application/json", []byte(awkward+"\n"))
	f.Add("time", "2026-01-31T09:30:00Z", "text/plain; charset=utf-8", []byte("a\x00b"))
	f.Add("", "%", "", []byte{0xff})
	f.Fuzz(func(t *testing.T, name, value, contentType string, body []byte) {
		h := ceHeaders("ce-"+name, value, "Content-Type", contentType)
		e, err := Limits{}.FromNATS(h, body)
		checkOutcome(t, e, err)
		if strings.HasPrefix(baseType(contentType), structuredPrefix) {
			return
		}
		e, err = one(Limits{}.FromHTTP(h, body))
		checkOutcome(t, e, err)
		if err == nil && !bytes.Equal(e.Data(), body) {
			t.Fatalf("%q came back as %q", body, e.Data())
		}
	})
}

func FuzzAttributeText(f *testing.F) {
	for _, seed := range []string{`"a b"`, "100%", "%41", "€", "/a?b#c", "//[", "a:b"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		if got := decodeHeader(encodeHeader(text)); got != text {
			t.Fatalf("%q came back as %q", text, got)
		}
		if got := decodeHeader(text); len(got) > len(text) {
			t.Fatalf("%q grew to %q", text, got)
		}
		if _, err := url.Parse(text); isPrintableASCII(text) && isURIReference(text) != (err == nil) {
			t.Fatalf("%q: net/url disagrees: %v", text, err)
		}
	})
}

// benchmarkData is about 900 bytes of the small members that make JSON slow to scan.
func benchmarkData() string {
	var items []string
	for i := range 10 {
		items = append(items, fmt.Sprintf(`{"sku":"SKU-%06d","name":"Enamel camping mug, dark blue","count":%d,"price":12.50}`, i, i))
	}
	return `{"order":42,"paid":true,"items":[` + strings.Join(items, ",") + `]}`
}

func BenchmarkParse(b *testing.B) {
	in := doc(`"subject":"order-42","time":"2026-01-31T09:30:00.123Z","datacontenttype":"application/json","data":` + benchmarkData())
	b.SetBytes(int64(len(in)))
	b.ReportAllocs()
	for b.Loop() {
		if _, err := (Limits{}).Parse(in); err != nil {
			b.Fatal(err)
		}
	}
}

func BenchmarkBuild(b *testing.B) {
	a, data := attrs("subject", "order-42", "time", "2026-01-31T09:30:00.123Z", "datacontenttype", "application/json"), []byte(benchmarkData())
	b.SetBytes(int64(len(data)))
	b.ReportAllocs()
	for b.Loop() {
		if _, err := (Limits{}).Build(a, data); err != nil {
			b.Fatal(err)
		}
	}
}
