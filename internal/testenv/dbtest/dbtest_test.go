package dbtest_test

import (
	"testing"

	"github.com/outrider-webhooks/outrider/internal/testenv"
	"github.com/outrider-webhooks/outrider/internal/testenv/dbtest"
	"github.com/outrider-webhooks/outrider/internal/testenv/dbtest/dbserver"
)

func TestDataOutlivesKillAndStop(t *testing.T) {
	for name, start := range map[string]func(*testing.T) *dbserver.Server{
		"postgres":  func(t *testing.T) *dbserver.Server { return dbtest.Postgres(t) },
		"pgbouncer": func(t *testing.T) *dbserver.Server { return dbtest.PgBouncer(t, dbtest.Postgres(t)) },
		"mariadb":   func(t *testing.T) *dbserver.Server { return dbtest.MariaDB(t) },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := start(t)
			_, db := dbtest.Database(t, s)
			for _, q := range []string{"CREATE TABLE t (n int)", "INSERT INTO t VALUES (7)"} {
				if _, err := db.Exec(q); err != nil {
					t.Fatal(err)
				}
			}
			readable := func() bool {
				var n int
				return db.QueryRow("SELECT n FROM t").Scan(&n) == nil && n == 7
			}
			for _, end := range []func() error{s.Kill, s.Stop} {
				if err := end(); err != nil {
					t.Fatal(err)
				}
				testenv.Eventually(t, "the server to stop answering", func() bool { return !readable() })
				if err := s.Start(); err != nil {
					t.Fatal(err)
				}
				testenv.Eventually(t, "the row to be back", readable)
			}
		})
	}
}
