package outbox_test

import (
	"database/sql"
	"errors"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/cloudevents/sdk-go/v2/event"
	"github.com/jackc/pgx/v5"

	"github.com/outrider-webhooks/outrider/envelope"
	"github.com/outrider-webhooks/outrider/internal/testenv/dbtest"
	"github.com/outrider-webhooks/outrider/relay"
	"github.com/outrider-webhooks/outrider/relay/outbox"
)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func create(t *testing.T, o relay.Outbox) {
	admin, err := relay.NewAdmin(o)
	check(t, err)
	check(t, errors.Join(admin.Init(t.Context()), admin.Close()))
}

func TestAddPgxSharesTheTransactionsFate(t *testing.T) {
	ctx := t.Context()
	url, db := dbtest.Database(t, dbtest.Postgres(t))
	create(t, relay.Outbox{URL: url, Table: "public.Mine"})
	conn, err := pgx.Connect(ctx, url)
	check(t, err)
	defer func() { check(t, conn.Close(ctx)) }()

	const data = `{"b":1, "a":12345678901234567890,"c":1.10,"d":"<é>"}`
	undo := errors.New("undo")
	for _, end := range []error{undo, nil} {
		err := pgx.BeginFunc(ctx, conn, func(tx pgx.Tx) error {
			check(t, outbox.Outbox{Table: "public.Mine"}.AddPgx(ctx, tx, outbox.Event{Tenant: "acme", Type: "t", Data: []byte(data)}))
			return end
		})
		if !errors.Is(err, end) {
			t.Fatal(err)
		}
	}
	var got string
	check(t, db.QueryRow(`SELECT string_agg(data, '') FROM "Mine" WHERE event_id IS NULL`).Scan(&got))
	if got != data {
		t.Errorf("the table holds %s", got)
	}
}

func TestAddRefusesWhatTheRelayWould(t *testing.T) {
	path := filepath.Join(t.TempDir(), "shop.db")
	create(t, relay.Outbox{URL: "sqlite:" + path})
	db, err := sql.Open("sqlite", path)
	check(t, err)
	tx, err := db.Begin()
	check(t, err)
	defer func() { check(t, errors.Join(tx.Rollback(), db.Close())) }()

	box, good := outbox.Outbox{Dialect: outbox.SQLite, Limits: envelope.Limits{MaxBytes: 20}}, outbox.Event{Tenant: "acme", Type: "t"}
	for want, bad := range map[string]outbox.Event{
		"tenant name": {Type: "t"},
		"own alerts":  {Tenant: "_system", Type: "t"},
		"type":        {Tenant: "acme"},
		"data":        {Tenant: "acme", Type: "t", Data: []byte("{")},
		"limit of 20": {Tenant: "acme", Type: "t", Data: []byte(strings.Repeat("1", 21))},
		"JSON object": {Tenant: "acme", Type: "t", Extensions: []byte("[]")},
	} {
		err := box.Add(t.Context(), tx, good, bad)
		if invalid, ok := errors.AsType[*envelope.Error](err); !ok || !strings.Contains(invalid.Error(), want) {
			t.Errorf("got %v, want an *envelope.Error with %q", err, want)
		}
	}
	for want, bad := range map[string]outbox.Outbox{"dialect": {}, "SCHEMA.NAME": {Dialect: outbox.SQLite, Table: `a"; --`}} {
		if err := bad.Add(t.Context(), tx, good); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
	check(t, box.Add(t.Context(), tx, good))
	var n int
	check(t, tx.QueryRow("SELECT count(*) FROM outrider_outbox").Scan(&n))
	if n != 1 {
		t.Errorf("%d rows were inserted, want 1", n)
	}
}

func TestFromCloudEvent(t *testing.T) {
	ce := event.New()
	ce.SetType("order.paid")
	ce.SetSubject("42")
	ce.SetTime(time.Date(2026, 1, 31, 12, 0, 0, 0, time.UTC))
	ce.SetExtension("tries", 3)
	ce.SetExtension("raw", []byte{1})
	check(t, ce.SetData("application/json", []byte(`{"a": 1.10}`)))
	e, err := outbox.FromCloudEvent("acme", ce)
	check(t, err)
	if e.Tenant != "acme" || e.Type != "order.paid" || e.Subject != "42" || string(e.Data) != `{"a": 1.10}` ||
		string(e.Extensions) != `{"raw":"AQ==","time":"2026-01-31T12:00:00Z","tries":3}` || len(ce.Extensions()) != 2 {
		t.Errorf("got %+v, with extensions %s", e, e.Extensions)
	}
	if _, err := outbox.FromCloudEvent("acme", event.Event{}); err == nil {
		t.Error("an empty event was accepted")
	}
}
