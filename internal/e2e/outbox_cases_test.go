package e2e

import (
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"testing"

	"github.com/outrider-webhooks/outrider/internal/e2e/rig"
	"github.com/outrider-webhooks/outrider/internal/testenv"
	"github.com/outrider-webhooks/outrider/internal/testenv/dbtest"
)

const insertRow = `INSERT INTO outrider_outbox (tenant, type, data) VALUES ('acme', 'order.paid', '{"order":42}')`

// relays requires that the hub sends the payload of the row that commit makes visible.
func relays(t *testing.T, hub *rig.Hub, commit func() error) {
	t.Helper()
	sub := rig.NewSubscriber(t, nil)
	hub.Endpoint("acme", sub.URL, rig.Object{"format": "plain"})
	check(t, commit())
	if got := string(sub.Wait(1)[0].Body); got != `{"order":42}` {
		t.Errorf("received %s", got)
	}
}

func TestOutboxesAsOtherProgramsSetThemUp(t *testing.T) {
	t.Parallel()
	postgres := dbtest.Postgres(t)

	t.Run("a large object", func(t *testing.T) {
		address, db := dbtest.Database(t, postgres)
		_, err := db.Exec("CREATE TABLE messages (id bigserial PRIMARY KEY, type text, data oid)")
		check(t, err)
		flags := []string{"--outbox", address, "--outbox-table", "messages", "--outbox-column", "id=id,type=type,data=data,tenant='acme'"}
		if out, code := rig.Run(t, append([]string{"outbox", "init"}, flags...)...); code != 0 {
			t.Fatal(out)
		}
		relays(t, rig.Serve(t, flags...), func() error {
			_, err := db.Exec(`INSERT INTO messages (type, data) VALUES ('order.paid', lo_from_bytea(0, '{"order":42}'))`)
			return err
		})
	})

	t.Run("row security", func(t *testing.T) {
		address, db := dbtest.Database(t, postgres)
		initOutbox(t, address)
		_, err := db.Exec(`CREATE ROLE hidden LOGIN PASSWORD 'secret-of-hidden'; GRANT ALL ON ALL TABLES IN SCHEMA public TO hidden`)
		check(t, err)
		u, err := url.Parse(address)
		check(t, err)
		u.User = url.UserPassword("hidden", "secret-of-hidden")
		hub := rig.Serve(t, "--outbox", u.String())
		_, err = db.Exec("ALTER TABLE outrider_outbox ENABLE ROW LEVEL SECURITY;" + insertRow)
		check(t, err)
		testenv.Eventually(t, "the status to name row security", func() bool {
			return strings.Contains(fmt.Sprint(hub.Do(http.StatusOK, http.MethodGet, "/v1/status", nil)["problems"]), "row security")
		})
		relays(t, hub, func() error {
			_, err := db.Exec("CREATE POLICY outrider ON outrider_outbox TO hidden USING (true)")
			return err
		})
	})

	for _, style := range []struct{ name, scheme, query string }{
		{"Prisma", "postgresql", "schema=public"}, {"JDBC", "jdbc:postgresql", ""}, {"Rails", "mysql2", ""},
	} {
		t.Run("the URL of "+style.name, func(t *testing.T) {
			server := postgres
			if style.scheme == "mysql2" {
				server = dbtest.MariaDB(t)
			}
			address, db := dbtest.Database(t, server)
			u, err := url.Parse(address)
			check(t, err)
			u.Scheme = style.scheme
			u.RawQuery = strings.Trim(u.RawQuery+"&"+style.query, "&")
			initOutbox(t, u.String())
			relays(t, rig.Serve(t, "--outbox", u.String()), func() error {
				_, err := db.Exec(insertRow)
				return err
			})
		})
	}
}
