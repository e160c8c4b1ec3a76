package relay_test

import (
	"database/sql"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/outrider-webhooks/outrider/internal/testenv"
	"github.com/outrider-webhooks/outrider/internal/testenv/dbtest"
	"github.com/outrider-webhooks/outrider/relay"
)

func TestPostgres(t *testing.T) {
	t.Parallel()
	wal := walTarget.start(t, "autovacuum_naptime=1")
	in := func(tg target, test func(*testing.T, site)) func(*testing.T) {
		return func(t *testing.T) { test(t, site{target: tg, server: wal.server}) }
	}
	together(t, map[string]func(*testing.T){
		"the slot follows JetStream":  in(walTarget, slotFollowsJetStream),
		"strays are swept up":         in(walTarget, sweepsUpStrays),
		"least privilege":             in(walTarget, namesMissingPrivileges),
		"no tailing through a pooler": in(walTarget, refusesPoolerForTailing),
		"partitions in a schema":      in(walTarget, tailsPartitionedTable),
		"padded columns":              in(walTarget, trimsPaddedColumns),
		"generated columns":           in(walTarget, refusesGeneratedColumns),
		"parameters of other clients": in(pollTarget, namesUnknownParameter),
		"latin1":                      in(walTarget, convertsToUTF8),
		"notify":                      in(notifyTarget, wakesOnNotify),
		"the table stays small":       in(pollTarget, keepsTableSmall),
		"a delete that does nothing":  in(pollTarget, noticesUndeletedRows),
		"wrong wal_level":             namesWrongWALLevel,
		"a lost slot is replaced":     replacesLostSlot,
	})
}

func (g *rig) text(query string) (s string) {
	g.t.Helper()
	check(g.t, g.db.QueryRow(query).Scan(&s))
	return s
}

const ourSlot = " FROM pg_replication_slots WHERE database = current_database()"

func (g *rig) slotPassed(lsn string) bool {
	return g.number("SELECT count(*)"+ourSlot+" AND confirmed_flush_lsn >= ?::pg_lsn", lsn) == 1
}

func slotFollowsJetStream(t *testing.T, s site) {
	g := s.rig(t)
	r := g.run().ready()
	if g.number("SELECT count(confirmed_flush_lsn)"+ourSlot) != 1 {
		t.Error("the relay was ready before its slot")
	}
	g.insert("a")
	g.drained()

	g.exec("CREATE TABLE busy AS SELECT generate_series(1, 10000)")
	idle := g.text("SELECT pg_current_wal_insert_lsn()::text")
	testenv.Eventually(t, "the slot to move while the table is idle", func() bool { return g.slotPassed(idle) })

	// Only the log has this row, so only the slot can keep it.
	g.nats.Stop()
	g.exec("INSERT INTO outrider_outbox (tenant, type) VALUES ('acme', 'b'); DELETE FROM outrider_outbox")
	after := g.text("SELECT pg_current_wal_insert_lsn()::text")
	r.complains("NATS")
	g.exec("INSERT INTO busy SELECT generate_series(1, 20000)")
	testenv.Eventually(t, "the lag to show", func() bool { return r.metric("slot_lag_bytes") > 1e6 })
	if g.slotPassed(after) {
		t.Error("the slot moved past a row that JetStream does not have")
	}
	g.nats.Restart()
	g.wantTypes("a", "b")
	testenv.Eventually(t, "the slot to catch up", func() bool { return g.slotPassed(after) })

	r.stop()
	g.outbox.Mode = relay.Poll
	polling := g.run()
	testenv.Eventually(t, "a warning of the unused slot", func() bool { return strings.Contains(polling.log.String(), "pg_drop_replication_slot") })
}

func sweepsUpStrays(t *testing.T, s site) {
	g := s.rig(t)
	g.insert("a")
	g.run()
	g.drained()
	g.exec("ALTER PUBLICATION outrider_outbox DROP TABLE outrider_outbox")
	g.insert("unpublished")
	g.wantTypes("a", "unpublished")
	g.drained()
	if g.number("SELECT count(*) FROM pg_publication_tables") != 1 {
		t.Error("the table was not published again")
	}
}

var userAndPassword = regexp.MustCompile(`//[^@]*@`)

// namesMissingPrivileges grants what each complaint asks for, which is all that docs/outbox.md lists.
func namesMissingPrivileges(t *testing.T, s site) {
	g := s.bare(t)
	owner := g.admin()
	g.outbox.Mode = relay.Poll
	g.init()
	g.insert("a")
	g.exec("CREATE ROLE modest LOGIN PASSWORD 'pa/ss'")
	g.outbox.Mode, g.outbox.URL = relay.WAL, userAndPassword.ReplaceAllString(g.outbox.URL, "//modest:pa%2Fss@")
	r := g.run()

	r.complains("grant this user SELECT and DELETE on outrider_outbox")
	g.exec(`GRANT SELECT, DELETE ON outrider_outbox TO modest;
		GRANT SELECT, INSERT, UPDATE, DELETE ON outrider_outbox_rejected TO modest;
		GRANT SELECT, INSERT, UPDATE ON outrider_outbox_relay TO modest`)
	r.complains(`ALTER ROLE "modest" REPLICATION`)
	g.exec("ALTER ROLE modest REPLICATION")
	r.complains("outrider outbox init --outbox-mode wal")
	check(t, owner.Init(t.Context()))
	g.wantTypes("a")
	g.insert("", "b")
	g.wantTypes("a", "b")
	g.drained()
}

func refusesPoolerForTailing(t *testing.T, s site) {
	s.pooled, s.pooler = true, dbtest.PgBouncer(t, s.server)
	s.rig(t).run().complains("cannot pass through a pooler")
}

func tailsPartitionedTable(t *testing.T, s site) {
	g := s.bare(t)
	g.exec(`CREATE SCHEMA app;
		CREATE TABLE app."Events" (id bigserial PRIMARY KEY, tenant text, type text, data json) PARTITION BY HASH (id);
		CREATE TABLE app.part PARTITION OF app."Events" FOR VALUES WITH (MODULUS 1, REMAINDER 0)`)
	g.outbox.URL += "&outrider_table=app.Events&outrider_column=id=id"
	g.init()
	g.exec(`INSERT INTO app."Events" (tenant, type) VALUES ('acme', 'a')`)
	g.run()
	g.wantTypes("a")
	g.exec(`ALTER TABLE app."Events" ADD COLUMN extra int; INSERT INTO app."Events" (tenant, type) VALUES ('acme', 'b'); DELETE FROM app."Events"`)
	g.wantTypes("a", "b")
}

func trimsPaddedColumns(t *testing.T, s site) {
	g := s.bare(t)
	g.exec("CREATE TABLE t (id serial PRIMARY KEY, tenant text, type char(20), data text)")
	g.outbox.Table, g.outbox.Columns = "t", []string{"id=id"}
	g.init()
	g.exec("INSERT INTO t (tenant, type) VALUES ('acme', 'polled')")
	g.run()
	g.wantTypes("polled")
	g.exec("INSERT INTO t (tenant, type) VALUES ('acme', 'tailed')")
	g.wantTypes("polled", "tailed")
}

func refusesGeneratedColumns(t *testing.T, s site) {
	g := s.bare(t)
	g.exec(`CREATE TABLE t (id serial PRIMARY KEY, tenant text, type text, message jsonb,
		body text GENERATED ALWAYS AS (message ->> 'body') STORED)`)
	g.outbox.Table, g.outbox.Columns = "t", []string{"data=body"}
	const complaint = "the log does not carry the generated column body"
	wantError(t, g.admin().Init(t.Context()), complaint, "--outbox-mode poll")
	r := g.run()
	r.complains(complaint)
	r.stop()

	g.outbox.Columns = []string{"data=message"}
	g.run().ready()
}

func namesUnknownParameter(t *testing.T, s site) {
	g := s.database(t)
	g.outbox.URL += "&keepalives=1&keepalives_idle=30&gssencmode=disable"
	g.init()
	g.outbox.URL += "&colour=red"
	wantError(t, g.admin().Init(t.Context()), `"colour"`, "out of the outbox URL")
}

func convertsToUTF8(t *testing.T, s site) {
	g := s.bare(t)
	g.exec("CREATE DATABASE latin ENCODING 'LATIN1' TEMPLATE template0")
	g.outbox.URL = s.server.URL("latin")
	g.db = must(sql.Open("pgx", g.outbox.URL+"&client_encoding=UTF8"))(t)
	t.Cleanup(func() { _ = g.db.Close() })
	g.init()
	g.insert("polled é")
	g.run()
	g.drained()
	g.insert("tailed é")
	g.wantTypes("polled é", "tailed é")
}

func wakesOnNotify(t *testing.T, s site) {
	g := s.bare(t)
	g.outbox.Mode = relay.Poll
	g.init()
	if g.number("SELECT count(*) FROM pg_trigger") != 0 {
		t.Error("there is a trigger that nobody asked for")
	}
	g.outbox.Mode = relay.Notify
	r := g.run(func(cfg *relay.Config) { cfg.PollInterval = time.Hour })
	r.complains("outrider outbox init --outbox-mode notify")
	g.init()
	g.init()
	r.ready()
	g.insert("a")
	g.wantTypes("a")
}

func keepsTableSmall(t *testing.T, s site) {
	g := s.rig(t)
	// A visit during the drain would reset the count of dead rows, and nothing here would cause another.
	g.exec("ALTER TABLE outrider_outbox SET (autovacuum_enabled = off)")
	g.fill(2000)
	full := g.number("SELECT pg_relation_size('outrider_outbox')")
	r := g.run()
	g.drained()
	r.stop() // a closing connection reports its deletes at once
	g.exec("ALTER TABLE outrider_outbox RESET (autovacuum_enabled)")
	testenv.Eventually(t, "autovacuum to give the space back", func() bool { return g.number("SELECT pg_relation_size('outrider_outbox')") < full/4 })
}

func noticesUndeletedRows(t *testing.T, s site) {
	g := s.rig(t)
	g.exec("CREATE RULE keep AS ON DELETE TO outrider_outbox DO INSTEAD NOTHING")
	g.insert("a")
	g.run().complains("the rule keep")
	g.exec("DROP RULE keep ON outrider_outbox")
	g.wantTypes("a")
}

func namesWrongWALLevel(t *testing.T) {
	g := walTarget.start(t, "wal_level=replica").bare(t)
	const hint = "ALTER SYSTEM SET wal_level = logical"
	wantError(t, g.admin().Init(t.Context()), hint)
	g.exec(g.admin().SQL()) // as a migration would
	g.run().complains(hint)
}

func replacesLostSlot(t *testing.T) {
	g := walTarget.start(t, "max_slot_wal_keep_size=0").rig(t)
	g.insert("a")
	r := g.run()
	g.drained()
	r.stop()

	g.insert("b")
	testenv.Eventually(t, "the server to give up on the slot", func() bool {
		g.exec("SELECT pg_switch_wal()")
		g.exec("CHECKPOINT")
		return g.text("SELECT wal_status"+ourSlot) == "lost"
	})
	g.run()
	g.drained()
	g.insert("c")
	g.wantTypes("a", "b", "c")
}
