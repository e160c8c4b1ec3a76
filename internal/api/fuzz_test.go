package api

import (
	"encoding/json"
	"errors"
	"testing"
	"time"

	"github.com/outrider-webhooks/outrider/internal/api/wire"
)

// What decode takes survives being written and read again, and what it refuses is a 4xx.
func FuzzDecode(f *testing.F) {
	for _, seed := range []string{"", "null", "\xff\xfe{\x00}\x00", `{"url":null,"auth":{"oauth2":{"scopes":["a"]}},"retry_schedule":["1d2h"]}`,
		`{"headers":{"":null},"breaker":{"cooldown":"1.5s"},"rate_limit":1e400}`} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, body []byte) {
		in, err := decode[wire.EndpointInput](body)
		if p := new(wire.Problem); err != nil {
			if !errors.As(err, &p) || p.Status/100 != 4 {
				t.Fatal(err)
			}
			return
		}
		first, _ := json.Marshal(in)
		in, err = decode[wire.EndpointInput](first)
		if second, _ := json.Marshal(in); err != nil || string(first) != string(second) {
			t.Fatalf("%s became %s, %v", first, second, err)
		}
	})
}

func FuzzCursorAndMoment(f *testing.F) {
	for _, seed := range []string{"YmVmb3JlOmM", "2026-01-31 09:30:00 02:00", "0000-01-01", "106751d"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		page, next, err := paginate([]string{"a", "c", "b"}, wire.Page{Limit: 1, Cursor: text}, func(s string) string { return s })
		if err == nil && (len(page) > 1 || next != "" && page[0] == "a") {
			t.Fatalf("got %q and %q", page, next)
		}
		var m wire.Moment
		if m.UnmarshalText([]byte(text)) == nil && !time.Unix(0, time.Time(m).UnixNano()).Equal(time.Time(m)) {
			t.Fatalf("%q is out of range as %v", text, time.Time(m))
		}
	})
}
