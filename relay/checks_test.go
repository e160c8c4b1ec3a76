package relay_test

import (
	"crypto/rand"
	"fmt"
	"net/url"
	"strings"
	"testing"

	"github.com/outrider-webhooks/outrider/internal/testenv"
	"github.com/outrider-webhooks/outrider/relay"
	"github.com/outrider-webhooks/outrider/relay/outbox"
)

var serialKey = map[outbox.Dialect]string{
	outbox.Postgres: "bigserial PRIMARY KEY", outbox.MySQL: "bigint AUTO_INCREMENT PRIMARY KEY", outbox.SQLite: "INTEGER PRIMARY KEY AUTOINCREMENT",
}

// mapTable creates a table whose column for the data has a type, and maps it.
func (g *rig) mapTable(name, dataType string) {
	g.exec(fmt.Sprintf("CREATE TABLE %s (id %s, type varchar(40), data %s)", name, serialKey[g.dialect], dataType))
	g.outbox.Table = name
	g.outbox.Columns = []string{"tenant='acme'"}
}

func refusesPayloadsThatItWouldChange(t *testing.T, s site) {
	g := s.bare(t)
	types := []string{"bigint", "double precision", "boolean"}
	if g.dialect == outbox.Postgres {
		types = append(types, "text[]", "uuid")
	}
	for i, kind := range types {
		g.mapTable(fmt.Sprint("messages", i), kind)
		wantError(t, g.admin().Init(t.Context()), "the column data", "cannot hold")
	}
	g.exec("INSERT INTO " + g.outbox.Table + " (type) VALUES ('kept')")
	g.run().complains("cannot hold")
	if g.number("SELECT count(*) FROM "+g.outbox.Table) != 1 {
		t.Error("the row was deleted")
	}
	if g.dialect == outbox.MySQL {
		g.mapTable("loose", "text")
		g.exec("ALTER TABLE loose ENGINE = MyISAM")
		wantError(t, g.admin().Init(t.Context()), "MyISAM", "ENGINE = InnoDB")
	}
}

func refusesTriggersThatKeepRows(t *testing.T, s site) {
	g := s.rig(t)
	var plain, subtle, drop []string
	switch g.dialect {
	case outbox.Postgres:
		function := "CREATE OR REPLACE FUNCTION keep() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN %s END $$"
		plain = []string{fmt.Sprintf(function, "RETURN NULL;"), "CREATE TRIGGER keeper BEFORE DELETE ON outrider_outbox FOR EACH ROW EXECUTE FUNCTION keep()"}
		subtle = []string{fmt.Sprintf(function, "IF OLD.id > 0 THEN RETURN NULL; END IF; RETURN OLD;")}
		drop = []string{fmt.Sprintf(function, "RETURN OLD;")} // one that lets rows go may stay
	case outbox.SQLite:
		plain = []string{"CREATE TRIGGER keeper BEFORE DELETE ON outrider_outbox BEGIN SELECT RAISE(IGNORE); END"}
		subtle = []string{"DROP TRIGGER keeper", "CREATE TRIGGER keeper AFTER DELETE ON outrider_outbox BEGIN INSERT INTO outrider_outbox (id, tenant, type) VALUES (OLD.id, 'acme', 'again'); END"}
		drop = []string{"DROP TRIGGER keeper"}
	default:
		plain = []string{"CREATE TRIGGER keeper BEFORE DELETE ON outrider_outbox FOR EACH ROW SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT = 'keeper'"}
		drop = []string{"DROP TRIGGER keeper"}
	}
	all := func(statements []string) {
		for _, statement := range statements {
			g.exec(statement)
		}
	}
	all(plain)
	g.insert("first")
	r := g.run()
	r.complains("keeper")
	if subtle != nil {
		r.stop()
		all(subtle)
		r = g.run()
		r.complains("a trigger, rule")
	}
	if span := must(g.broker.Events.Span(t.Context()))(t); span.Messages > 0 {
		t.Error("a row that cannot be deleted was sent")
	}
	all(drop)
	g.wantTypes("first")
	g.drained()
}

// as has the relay connect as a new user, who has what the statements grant to "someone".
func (g *rig) as(grants ...string) (user string) {
	user = "u" + strings.ToLower(rand.Text())
	g.exec("CREATE ROLE " + user + " LOGIN REPLICATION PASSWORD 'secret'")
	for _, grant := range grants {
		g.exec(strings.ReplaceAll(grant, "someone", user))
	}
	u := must(url.Parse(g.outbox.URL))(g.t)
	u.User = url.UserPassword(user, "secret")
	u.Host = g.server.Addr()
	g.outbox.URL = u.String()
	return user
}

func seesThroughRowSecurityOrSaysSo(t *testing.T, s site) {
	g := s.rig(t)
	if g.dialect != outbox.Postgres {
		g.run().ready() // the others have none, and are not refused for it
		return
	}
	user := g.as("GRANT ALL ON ALL TABLES IN SCHEMA public TO someone")
	r := g.run().ready()
	g.exec("ALTER TABLE outrider_outbox ENABLE ROW LEVEL SECURITY")
	r.complains("row security")
	r.stop()

	g.insert("hidden")
	g.exec("CREATE POLICY partial_rows ON outrider_outbox TO " + user + " USING (tenant = 'other')")
	g.exec("CREATE POLICY reading ON outrider_outbox FOR SELECT TO " + user + " USING (true)")
	r = g.run()
	r.complains("row security")
	g.exec("CREATE POLICY outrider ON outrider_outbox TO " + user + " USING (true)")
	g.wantTypes("hidden")
	g.drained()
}

func sendsLargeObjects(t *testing.T, s site) {
	g := s.bare(t)
	kind, value := "oid", "lo_from_bytea(0, ?)"
	if g.dialect != outbox.Postgres { // there a large object is in its row
		kind, value = "blob", "?"
	}
	g.mapTable("messages", kind)
	g.init()
	const body = `{"z": 1.0, "a": "é"}`
	insert := func(kind, data string) {
		g.exec("INSERT INTO messages (type, data) VALUES (?, "+value+")", kind, []byte(data))
	}
	insert("before", body)
	g.run(func(cfg *relay.Config) { cfg.Limits.MaxBytes = 10_000 })
	g.wantTypes("before")
	insert("large", noise(20_000))
	insert("after", body)
	g.wantTypes("before", "after")
	for _, e := range g.seen {
		if event := must(e.Envelope())(t); string(event.Data()) != body || !event.DataIsJSON() {
			t.Errorf("sent %s", e.Bytes)
		}
	}
	testenv.Eventually(t, "the large row to be set aside whole", func() bool {
		return g.number("SELECT count(*) FROM messages_rejected WHERE coalesce(length(data), 0) + coalesce(length(data_binary), 0) = 20000") == 1
	})
}

func takesOtherClientsURLs(t *testing.T, s site) {
	g := s.rig(t)
	var urls []string
	if g.dialect == outbox.SQLite {
		path := strings.TrimPrefix(g.outbox.URL, "sqlite:")
		urls = []string{"jdbc:sqlite:" + path, "file:" + path + "?connection_limit=1", "sqlite3:" + path + "?pool=5&timeout=5000", "sqlite+pysqlite://" + path}
	} else {
		u := must(url.Parse(g.outbox.URL))(t)
		password, _ := u.User.Password()
		login := "//" + u.User.String() + "@" + u.Host + u.Path + "?"
		jdbc := "//" + u.Host + u.Path + "?user=" + u.User.Username() + "&password=" + password + "&"
		urls = []string{
			"postgresql:" + login + "schema=public&connection_limit=5&pool_timeout=10",
			"postgres:" + login + "pool=5&encoding=unicode&prepared_statements=false&timeout=5000",
			"jdbc:postgresql:" + jdbc + "ssl=false&ApplicationName=shop&reWriteBatchedInserts=true&currentSchema=public&stringtype=unspecified",
			"postgresql+psycopg2:" + login,
		}
		if g.dialect == outbox.MySQL {
			urls = []string{
				"mysql2:" + login + "pool=5&encoding=utf8mb4&reconnect=true&timeout=5000",
				"mysql:" + login + "connection_limit=5&connect_timeout=10",
				"jdbc:mysql:" + jdbc + "useSSL=false&serverTimezone=UTC&allowPublicKeyRetrieval=true&characterEncoding=UTF-8",
				"mysql+pymysql:" + login + "charset=utf8mb4",
			}
		}
	}
	var want []string
	for i, text := range urls {
		g.outbox.URL = text
		r := g.run()
		want = append(want, fmt.Sprint("url", i))
		g.insert(want[i])
		g.wantTypes(want...)
		r.stop()
	}
	if g.dialect == outbox.SQLite {
		return
	}

	// The test's servers have no TLS, so a URL that asks for it must fail.
	g.outbox.URL = strings.NewReplacer("ssl=false", "ssl=true", "useSSL=false", "useSSL=true").Replace(urls[2])
	wantError(t, g.admin().Init(t.Context()), "TLS")
	if g.dialect == outbox.Postgres {
		g.exec("CREATE SCHEMA shop")
		g.outbox.URL = strings.Replace(urls[0], "schema=public", "schema=shop", 1)
		g.init()
		g.exec("INSERT INTO shop.outrider_outbox (tenant, type) VALUES ('acme', 'in.schema')")
		g.run()
		g.wantTypes(append(want, "in.schema")...)
	}
}
