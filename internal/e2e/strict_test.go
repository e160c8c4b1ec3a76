package e2e

import (
	"database/sql"
	"path/filepath"
	"strings"
	"testing"

	"github.com/outrider-webhooks/outrider/internal/e2e/rig"
	"github.com/outrider-webhooks/outrider/internal/testenv/dbtest"
)

func TestAStrictOutboxRefusesBadRowsAndRelaysTheRest(t *testing.T) {
	t.Parallel()
	for name, open := range map[string]func(*testing.T) (string, *sql.DB){
		"postgres": func(t *testing.T) (string, *sql.DB) { return dbtest.Database(t, dbtest.Postgres(t)) },
		"mariadb":  func(t *testing.T) (string, *sql.DB) { return dbtest.Database(t, dbtest.MariaDB(t)) },
		"sqlite": func(t *testing.T) (string, *sql.DB) {
			path := filepath.Join(t.TempDir(), "shop.db")
			db, err := sql.Open("sqlite", path+"?_pragma=busy_timeout(10000)")
			check(t, err)
			t.Cleanup(func() { check(t, db.Close()) })
			return "sqlite:" + path, db
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			address, db := open(t)
			for range 2 {
				if out, code := rig.Run(t, "outbox", "init", "--strict", "--outbox", address); code != 0 {
					t.Fatal(out)
				}
			}
			insert := func(values string) error {
				_, err := db.Exec("INSERT INTO outrider_outbox (tenant, type, data, content_type, extensions) VALUES (" + values + ")")
				return err
			}
			for values, want := range map[string]string{
				`'Acme Inc', 'a', '1', NULL, NULL`:                                "tenant_is_a_valid_name",
				`'_system', 'a', '1', NULL, NULL`:                                 "tenant_is_a_valid_name",
				`'acme', '', '1', NULL, NULL`:                                     "type_is_not_empty",
				`'acme', 'a', '{', NULL, NULL`:                                    "json",
				`'acme', 'a', '1', NULL, '[]'`:                                    "extensions_is_a_json_object",
				`'acme', 'a', '"` + strings.Repeat("x", 1<<20) + `"', NULL, NULL`: "data_is_at_most_1_mib",
			} {
				if err := insert(values); err == nil || !strings.Contains(err.Error(), want) {
					t.Errorf("%.60s: got %v, want %s", values, err, want)
				}
			}
			hub, sub := rig.Serve(t, "--outbox", address), rig.NewSubscriber(t, nil)
			hub.Endpoint("a.b@c-d", sub.URL, nil)
			good := []string{`'{"n":1}', NULL, NULL`, `'{', 'text/plain', '{"region":"eu"}'`, `NULL, '', ''`, `'[1]', 'Application/JSON; charset=utf-8', NULL`}
			for _, values := range good {
				check(t, insert(`'a.b@c-d', 'a', `+values))
			}
			sub.Wait(len(good))
		})
	}
}
