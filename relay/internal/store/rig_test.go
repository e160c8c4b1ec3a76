package store_test

import (
	"context"
	"path/filepath"
	"strings"
	"testing"

	"github.com/outrider-webhooks/outrider/internal/testenv/dbtest"
	"github.com/outrider-webhooks/outrider/relay/internal/mysql"
	"github.com/outrider-webhooks/outrider/relay/internal/postgres"
	"github.com/outrider-webhooks/outrider/relay/internal/sqlite"
	"github.com/outrider-webhooks/outrider/relay/internal/store"
)

// maxData is the size above which the tests' tables leave data unread.
const maxData = 16

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantError(t *testing.T, err error, part string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), part) {
		t.Errorf("error = %v, want one that says %q", err, part)
	}
}

func equal[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}

// opener makes an empty database for one test.
type opener func(*testing.T, store.Layout) *store.DB

func startSQLite(*testing.T) opener {
	return func(t *testing.T, layout store.Layout) *store.DB {
		db, err := sqlite.Open(filepath.Join(t.TempDir(), "shop.db"), layout)
		check(t, err)
		check(t, db.Init(t.Context())) // only this Init creates the file
		return db.DB
	}
}

func startPostgres(t *testing.T) opener {
	server := dbtest.Postgres(t)
	return func(t *testing.T, layout store.Layout) *store.DB {
		url, _ := dbtest.Database(t, server)
		db, err := postgres.Open(url, layout, postgres.Options{})
		check(t, err)
		return db.DB
	}
}

func startMariaDB(t *testing.T) opener {
	server := dbtest.MariaDB(t)
	return func(t *testing.T, layout store.Layout) *store.DB {
		url, _ := dbtest.Database(t, server)
		db, err := mysql.Open(url, layout)
		check(t, err)
		return db
	}
}

// outbox is a standard outbox table in a database of one test's own.
type outbox struct {
	*store.Table
	t *testing.T
}

func newOutbox(t *testing.T, open opener) outbox {
	layout, err := store.NewLayout("", "", nil)
	check(t, err)
	db := open(t, layout)
	t.Cleanup(func() { check(t, db.Close()) })
	check(t, db.Init(t.Context()))
	table, err := db.Inspect(t.Context(), maxData)
	check(t, err)
	return outbox{Table: table, t: t}
}

func (o outbox) exec(statement string) {
	o.t.Helper()
	_, err := o.SQL.ExecContext(o.t.Context(), statement)
	check(o.t, err)
}

// insert adds a row for each value of data, which must need no quoting.
func (o outbox) insert(data ...string) {
	o.t.Helper()
	const row = "('acme', 'order.paid', '"
	o.exec("INSERT INTO outrider_outbox (tenant, type, data) VALUES " + row + strings.Join(data, "'), "+row) + "')")
}

// rows reads the table and deletes nothing.
func (o outbox) rows() []store.Row {
	o.t.Helper()
	var sink collector
	check(o.t, o.Drain(o.t.Context(), &sink))
	return sink.rows
}

func (o outbox) rejected(filter store.Filter) []store.Rejected {
	o.t.Helper()
	rows, err := o.Rejected(o.t.Context(), filter)
	check(o.t, err)
	return rows
}

// setAside rejects every row of the table, and returns the rejections.
func (o outbox) setAside(reason string) []store.Rejection {
	o.t.Helper()
	var rejections []store.Rejection
	for _, row := range o.rows() {
		rejections = append(rejections, store.Rejection{Row: row, Reason: reason})
	}
	check(o.t, o.SetAside(o.t.Context(), rejections))
	return rejections
}

func dataOf(rows []store.Row) string {
	var data []string
	for _, row := range rows {
		data = append(data, row.Data)
	}
	return strings.Join(data, " ")
}

// collector is a Sink that only keeps what it is sent.
type collector struct{ rows []store.Row }

func (c *collector) Send(_ context.Context, rows []store.Row, _ func()) error {
	c.rows = append(c.rows, rows...)
	return nil
}

func (*collector) Wait(context.Context) error { return nil }
