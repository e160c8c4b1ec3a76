package relay_test

import (
	"fmt"
	"testing"

	"github.com/outrider-webhooks/outrider/internal/testenv"
	"github.com/outrider-webhooks/outrider/relay"
	"github.com/outrider-webhooks/outrider/relay/outbox"
)

func readsMappedTable(t *testing.T, s site) {
	g := s.bare(t)
	g.exec(map[outbox.Dialect]string{
		outbox.Postgres: `CREATE TABLE messages ("Nr" bigserial PRIMARY KEY, customer int NOT NULL, kind varchar(40), body bytea, other int NOT NULL)`,
		outbox.MySQL:    `CREATE TABLE messages (Nr bigint AUTO_INCREMENT PRIMARY KEY, customer int NOT NULL, kind varchar(40), body blob, other int NOT NULL) AUTO_INCREMENT = 9007199254740992`,
		outbox.SQLite:   `CREATE TABLE messages (Nr INTEGER PRIMARY KEY AUTOINCREMENT, customer int NOT NULL, kind varchar(40), body blob, other int NOT NULL)`,
	}[g.dialect])
	g.outbox.Table = "messages"
	g.outbox.Columns = []string{"id=Nr", "type=kind", "data=body", "source='/legacy'"}
	wantError(t, g.admin().Init(t.Context()), "tenant", "--outbox-column")
	g.outbox.Columns = append(g.outbox.Columns, "tenant=customer")
	g.init()

	const body = `{"z":1, "a":"é"}`
	insert := func(kind string) {
		g.exec("INSERT INTO messages (customer, kind, body, other) VALUES (7, ?, ?, 0)", kind, []byte(body))
	}
	insert("twin")
	g.run()
	g.wantTypes("twin")
	insert("")
	insert("twin")
	g.wantTypes("twin", "twin")
	testenv.Eventually(t, "the table to empty", func() bool { return g.number("SELECT count(*) FROM messages") == 0 })

	admin := g.admin()
	id := rejected(t, admin)[0].ID
	check(t, admin.Mend(t.Context(), id, relay.Change{Column: "type", Value: "mended"}))
	check(t, admin.Requeue(t.Context(), id))
	g.wantTypes("twin", "twin", "mended")
	for _, e := range g.seen {
		if event := must(e.Envelope())(t); e.Tenant != "7" || e.Source != "/legacy" || string(event.Data()) != body || !event.DataIsJSON() || len(event.Attribute("sequence")) != 20 {
			t.Errorf("tenant %s got %s", e.Tenant, e.Bytes)
		}
	}
}

func readsDebeziumTable(t *testing.T, s site) {
	g := s.bare(t)
	types := map[outbox.Dialect][2]string{outbox.Postgres: {"uuid", "jsonb"}, outbox.MySQL: {"binary(16)", "json"}, outbox.SQLite: {"text", "text"}}[g.dialect]
	g.exec(fmt.Sprintf(`CREATE TABLE outboxevent (id %s PRIMARY KEY, aggregatetype varchar(255) NOT NULL,
		aggregateid varchar(255) NOT NULL, type varchar(255) NOT NULL, payload %s)`, types[0], types[1]))
	g.outbox.Preset, g.outbox.Columns = "debezium", []string{"tenant='acme'"}
	g.init()

	insert := func(digit int, kind string) string {
		id := fmt.Sprintf("'%d0ff0000-0000-4000-8000-000000000001'", digit)
		if g.dialect == outbox.MySQL {
			id = "UNHEX(REPLACE(" + id + ", '-', ''))"
		}
		return fmt.Sprintf(`INSERT INTO outboxevent VALUES (%s, 'Order', '42', '%s', '{"n": 1}')`, id, kind)
	}
	// MySQL keeps no trace of the order of insertion; the others are given keys that fall.
	first, second := 9, 1
	if g.dialect == outbox.MySQL {
		first, second = second, first
	}
	g.exec(insert(first, "created"))
	g.exec(insert(second, "paid"))
	g.run()
	g.wantTypes("created", "paid")
	e := g.seen[0]
	if e.ID != fmt.Sprint(first, "0ff0000-0000-4000-8000-000000000001") || e.Tenant != "acme" || e.Source != "Order" || e.Key != "42" ||
		string(must(e.Envelope())(t).Data()) != `{"n": 1}` {
		t.Errorf("tenant %s got %s", e.Tenant, e.Bytes)
	}
	testenv.Eventually(t, "the table to empty", func() bool { return g.number("SELECT count(*) FROM outboxevent") == 0 })

	if g.mode == relay.WAL {
		g.exec(insert(5, "fleeting") + "; DELETE FROM outboxevent")
		g.wantTypes("created", "paid", "fleeting")
	}
}
