package relay

import (
	"strings"
	"testing"

	"github.com/outrider-webhooks/outrider/envelope"
	"github.com/outrider-webhooks/outrider/relay/internal/store"
)

func TestRowToEvent(t *testing.T) {
	for _, c := range []struct {
		row  store.Fields
		want string // in the event, or in the reason
	}{
		{store.Fields{CreatedAt: "2026-01-31 13:00:00.25+01"}, `"time":"2026-01-31T12:00:00.25Z"`},
		{store.Fields{CreatedAt: "2026-01-31 17:30:00+05:30"}, `"time":"2026-01-31T12:00:00Z"`},
		{store.Fields{CreatedAt: "2026-01-31 12:00:00.000001"}, `"time":"2026-01-31T12:00:00.000001Z"`},
		{store.Fields{CreatedAt: "1769860800"}, `"time":"2026-01-31T12:00:00Z"`},
		{store.Fields{CreatedAt: "1769860800500"}, `"time":"2026-01-31T12:00:00.5Z"`},
		{store.Fields{CreatedAt: "infinity"}, `created_at "infinity" is not a time`},
		{store.Fields{Sequence: "42"}, `"sequence":"00000000000000000042"`},
		{store.Fields{Sequence: "42", Extensions: `{"sequence":"mine"}`}, `"sequence":"mine"}`},
		{store.Fields{Sequence: "2026-01-31"}, `"application/json"}`},
		{store.Fields{Extensions: `{"partitionkey":"k"}`}, `"partitionkey":"k"`},
		{store.Fields{Extensions: `{"type":"other"}`}, "type: is given twice"},
		{store.Fields{DataBinary: `{"a": 1}`}, `"application/json","data":{"a": 1}`},
		{store.Fields{DataBinary: "\xff"}, `"application/octet-stream","data_base64":"/w=="`},
		{store.Fields{Data: "1", DataBinary: "2"}, "keep one"},
		{store.Fields{Subject: "a\r\nb"}, "control character"},
	} {
		row := store.Row{Fields: c.row}
		row.Tenant, row.Type, row.UID, row.Source = "acme", "t", "u", "/s"
		var got string
		if event, err := toEvent(&row, envelope.Limits{MaxBytes: 100}); err != nil {
			got = err.Error()
		} else {
			got = string(event.Bytes())
		}
		if !strings.Contains(got, c.want) {
			t.Errorf("%+v gave %s, want %s", c.row, got, c.want)
		}
	}
}
