package service

import (
	"testing"
	"time"

	"github.com/outrider-webhooks/outrider/internal/api/wire"
)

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
