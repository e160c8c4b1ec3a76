// Package dbtest gives a test its own PostgreSQL, MariaDB or PgBouncer, removed when the test ends.
// A server takes a second or more to set up, so subtests should share one and each take a Database.
package dbtest

import (
	"database/sql"
	"errors"
	"testing"

	"github.com/outrider-webhooks/outrider/internal/testenv"
	"github.com/outrider-webhooks/outrider/internal/testenv/dbtest/dbserver"
)

// Postgres starts a PostgreSQL with wal_level=logical. Settings are "name=value". It does not sync
// to disk, which loses nothing when only the process is killed.
func Postgres(t testing.TB, settings ...string) *dbserver.Server {
	t.Helper()
	s, err := dbserver.Postgres(append([]string{"fsync=off"}, settings...)...)
	return adopt(t, s, err)
}

// MariaDB starts a MariaDB. Settings are "name=value".
func MariaDB(t testing.TB, settings ...string) *dbserver.Server {
	t.Helper()
	s, err := dbserver.MariaDB(append([]string{"innodb-flush-log-at-trx-commit=2"}, settings...)...)
	return adopt(t, s, err)
}

// PgBouncer starts a PgBouncer in transaction mode in front of every database of postgres.
func PgBouncer(t testing.TB, postgres *dbserver.Server) *dbserver.Server {
	t.Helper()
	s, err := dbserver.PgBouncer(postgres)
	return adopt(t, s, err)
}

// Database makes an empty database on s, and returns its outbox URL and a pool of connections to it.
func Database(t testing.TB, s *dbserver.Server) (url string, db *sql.DB) {
	t.Helper()
	name, err := s.CreateDatabase()
	if err != nil {
		t.Fatal(err)
	}
	if db, err = s.Open(name); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = db.Close() })
	return s.URL(name), db
}

func adopt(t testing.TB, s *dbserver.Server, err error) *dbserver.Server {
	t.Helper()
	if missing, ok := errors.AsType[*dbserver.MissingError](err); ok {
		testenv.Missing(t, missing.Program, missing.Install)
	}
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := s.Close(); err != nil {
			t.Error(err)
		}
	})
	return s
}
