package store_test

import (
	"strings"
	"testing"
	"time"

	"github.com/outrider-webhooks/outrider/relay/internal/store"
)

func TestLayoutMapsColumnsAndConstants(t *testing.T) {
	layout, err := store.NewLayout("shop.events", "Debezium", []string{" Tenant = 'a=b' ", "subject=", "data=body"})
	check(t, err)
	want := store.Layout{
		Table:     "shop.events",
		Mapped:    true,
		Columns:   store.Fields{ID: "id", EventID: "id", Type: "type", Source: "aggregatetype", PartitionKey: "aggregateid", Data: "body"},
		Constants: store.Fields{Tenant: "a=b"},
	}
	if layout != want {
		t.Errorf("got %+v\nwant %+v", layout, want)
	}
	names := store.Names{Outbox: `"shop"."events"`, Rejected: `"shop"."events_rejected"`, Relay: `"shop"."events_relay"`, Base: "events"}
	if got := layout.Names(`"`); got != names {
		t.Errorf("got %+v, want %+v", got, names)
	}
}

func TestLayoutRefusesBadSettings(t *testing.T) {
	for _, c := range []struct{ table, preset, column, want string }{
		{preset: "kafka", want: "no outbox preset"},
		{table: `out"box`, want: "NAME or SCHEMA.NAME"},
		{table: strings.Repeat("x", 49), want: "at most 48"},
		{column: "tenant", want: "FIELD=COLUMN"},
		{column: "colour=red", want: `no field "colour"`},
		{column: "data=a?b", want: "a column's name"},
		{column: "event_id='same'", want: "cannot be a constant"},
		{column: "tenant=", want: "a column or a constant for tenant"},
	} {
		_, err := store.NewLayout(c.table, c.preset, strings.Fields(c.column))
		wantError(t, err, c.want)
	}
}

func TestRowTimeReadsEachDatabasesFormat(t *testing.T) {
	want := time.Date(2026, 1, 31, 12, 0, 0, 0, time.UTC)
	for _, text := range []string{
		"2026-01-31T12:00:00Z", "2026-01-31 12:00:00", "2026-01-31 14:00:00+02", "2026-01-31 17:30:00.000+05:30", "1769860800", "1769860800000",
	} {
		row := store.Row{Fields: store.Fields{CreatedAt: text}}
		got, err := row.Time()
		if err != nil || !got.Equal(want) {
			t.Errorf("%q is read as %v, %v", text, got, err)
		}
	}
	row := store.Row{Fields: store.Fields{CreatedAt: "yesterday"}}
	_, err := row.Time()
	wantError(t, err, "is not a time")
}
