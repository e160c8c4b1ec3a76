package relay_test

import (
	"context"
	"fmt"
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats-server/v2/server"
	"github.com/prometheus/client_golang/prometheus"

	"github.com/outrider-webhooks/outrider/internal/broker"
	"github.com/outrider-webhooks/outrider/internal/testenv"
	"github.com/outrider-webhooks/outrider/relay"
)

func TestNameHoldsNoSecret(t *testing.T) {
	for url, want := range map[string]string{
		"postgres://u:hunter2@db:5432/shop?sslmode=disable":           "postgres://db:5432/shop",
		" PostgreSQL://u:hun%40ter2@a:1,b:2/shop\n":                   "postgres://a:1,b:2/shop",
		"postgres://db/shop?password=hunter2&outrider_table=a.b":      "postgres://db/shop#a.b",
		"mysql://u:hun@ter2@[::1]:3306/shop?ssl-mode=REQUIRED":        "mysql://[::1]:3306/shop",
		"mariadb://db/shop?password=hunter2&outrider_preset=debezium": "mysql://db/shop#outboxevent",
		"sqlite:shop.db": "sqlite:shop.db",
		"sqlite:///var/shop.db?_busy_timeout=5000": "sqlite:/var/shop.db",
	} {
		admin := must(relay.NewAdmin(relay.Outbox{URL: url}))(t)
		if admin.Name() != want {
			t.Errorf("%q is named %s, want %s", url, admin.Name(), want)
		}
		check(t, admin.Close())
	}
}

func TestBadSettingsGiveAHint(t *testing.T) {
	on := func(url string) relay.Config { return relay.Config{Outbox: relay.Outbox{URL: url}} }
	file := relay.Outbox{URL: "sqlite:a.db"}
	for _, c := range []struct {
		cfg  relay.Config
		want string
	}{
		{on(""), "sqlite:PATH"},
		{on("host=db password=hunter2"), "postgres://USER"},
		{on("u:hunter2@tcp(db)/shop"), "mysql://USER"},
		{on("mysql://u:hunter2@tcp(db:3306)/shop"), "mysql://USER"},
		{on("mysql://u:hunter2@db"), "/DATABASE"},
		{on("mysql://u:hunter2@db/shop?tls=nonsense"), "nonsense"},
		{on("mysql://u:hunter2@db/shop?strict=true&timeout=soon"), "soon"},
		{on("postgres://u:12/hunter2@db/shop"), "%2F"},
		{on("postgres://u:hunter2#@db/shop"), "%23"},
		{on("postgres://u:hunter2%zz@db/shop"), "percent-encoding"},
		{on("postgres://u:hunter2@db:port/shop"), "postgres://USER"},
		{on("postgres://db/shop?password=hunter2&sslmode=maybe"), "sslmode"},
		{on("sqlite:"), "sqlite:PATH"},
		{on("sqlite:a.db?outrider_mode=wal"), "needs PostgreSQL"},
		{on("sqlite:a.db?outrider_mode=tail"), "poll, wal or notify"},
		{on("sqlite:a.db?outrider_tabel=t"), "outrider_table"},
		{on("sqlite:a.db?outrider_table=t%22%3BDROP"), "SCHEMA.NAME"},
		{on("sqlite:a.db?outrider_preset=kafka"), "debezium"},
		{on("sqlite:a.db?outrider_column=typ=kind"), "the fields are"},
		{on("sqlite:a.db?outrider_column=type=lower(kind)"), "single quotes"},
		{on("sqlite:a.db?outrider_column=event_id='1'"), "cannot be a constant"},
		{on("sqlite:a.db?outrider_column=tenant="), "constant for tenant"},
		{relay.Config{Outbox: file, PollInterval: -1}, "1ms or more"},
		{relay.Config{Outbox: file, Lease: time.Hour}, "between"},
	} {
		_, err := relay.New(nil, c.cfg)
		wantError(t, err, c.want)
		if strings.Contains(fmt.Sprint(err), "hunter2") {
			t.Errorf("the error shows the password: %v", err)
		}
	}

	twice := relay.Config{Outbox: file, Metrics: prometheus.NewRegistry()}
	must(relay.New(nil, twice))(t)
	_, err := relay.New(nil, twice)
	wantError(t, err, "given twice")
}

func TestUnreachableDatabaseGivesAHint(t *testing.T) {
	t.Parallel()
	g := sqliteTarget.start(t).bare(t)
	l := must(net.Listen("tcp", "127.0.0.1:0"))(t)
	defer l.Close()
	go func() {
		for conn, err := l.Accept(); err == nil; conn, err = l.Accept() {
			conn.Close()
		}
	}()
	for _, scheme := range []string{"postgres", "mysql"} {
		g.outbox.URL = fmt.Sprintf("%s://u:hunter2@%s/shop", scheme, l.Addr())
		r := g.run()
		r.complains("check that it is running")
		r.stop()
		if strings.Contains(r.log.String(), "hunter2") || !strings.Contains(r.log.String(), "cannot reach the database") {
			t.Errorf("the log is %s", r.log)
		}
	}
}

func TestMySQLPrivilegesAndDefaults(t *testing.T) {
	t.Parallel()
	g := mysqlTarget.start(t, "transaction-isolation=READ-UNCOMMITTED", "default-time-zone=+09:00").rig(t)
	g.exec("CREATE USER modest IDENTIFIED BY 'right'")
	g.exec("GRANT SELECT ON outrider_outbox TO modest")
	g.outbox.URL = userAndPassword.ReplaceAllString(g.outbox.URL, "//modest:wrong@")
	wantError(t, g.admin().Init(t.Context()), "check the user and password")

	g.outbox.URL = strings.Replace(g.outbox.URL, ":wrong@", ":right@", 1)
	copied := g.outbox
	copied.URL = strings.Split(copied.URL, "?")[0] + "?colour=1"
	admin := must(relay.NewAdmin(copied))(t)
	wantError(t, admin.Init(t.Context()), "colour", "out of the outbox URL")
	check(t, admin.Close())

	r := g.run()
	r.complains("grant this user")
	g.exec("GRANT SELECT, DELETE ON outrider_outbox TO modest")
	g.exec("GRANT SELECT, INSERT, UPDATE, DELETE ON outrider_outbox_rejected TO modest")
	g.exec("GRANT SELECT, INSERT, UPDATE ON outrider_outbox_relay TO modest")

	open := must(g.db.Begin())(t)
	must(open.Exec(insertType, "uncommitted"))(t)
	g.insert("", "a")
	g.wantTypes("a")
	check(t, open.Rollback())
	g.drained()
	if at := must(time.Parse(time.RFC3339, must(g.seen[0].Envelope())(t).Attribute("time")))(t); time.Since(at).Abs() > time.Hour {
		t.Errorf("the event's time is %s", at)
	}
}

func TestMySQLMappedTableDoesNotWaitOnAnOpenTransaction(t *testing.T) {
	t.Parallel()
	g := mysqlTarget.start(t).bare(t)
	g.exec("CREATE TABLE t (id bigint unsigned PRIMARY KEY, tenant varchar(40) NOT NULL, type text, data text)")
	g.outbox.Table, g.outbox.Columns = "t", []string{"id=id"}
	g.init()
	// The keys are past the signed range, and the same as floating point.
	const insert = "INSERT INTO t (id, tenant, type) VALUES (18000000000000000000 + ?, 'acme', ?)"
	g.exec(insert, 1, "a")
	g.exec(insert, 2, "b")
	open := must(g.db.Begin())(t)
	must(open.Exec(insert, 3, "c"))(t)
	g.run()
	testenv.Eventually(t, "the committed rows to go", func() bool { return g.number("SELECT count(*) FROM t") == 0 })
	check(t, open.Commit())
	g.wantTypes("a", "b", "c")
}

func TestSQLiteFile(t *testing.T) {
	t.Parallel()
	s := sqliteTarget.start(t)
	together(t, map[string]func(*testing.T){
		"with a rollback journal": func(t *testing.T) {
			g := s.bare(t)
			g.exec("CREATE TABLE orders (n int)")
			g.init()
			if mode := g.text("PRAGMA journal_mode"); mode != "delete" {
				t.Errorf("init changed the journal mode to %s", mode)
			}
			g.fill(1200)
			g.run()
			g.events(1200)
			g.drained()
		},
		"removed and made again": func(t *testing.T) {
			g := s.rig(t)
			r := g.run().ready()
			fresh := s.database(t)
			fresh.exec("CREATE TABLE orders (n int)")
			fresh.init()
			fresh.insert("a")
			path := strings.TrimPrefix(g.outbox.URL, "sqlite:")
			for _, name := range must(filepath.Glob(path + "*"))(t) {
				check(t, os.Remove(name))
			}
			r.complains("outrider outbox init")
			check(t, os.Rename(strings.TrimPrefix(fresh.outbox.URL, "sqlite:"), path))
			g.wantTypes("a")
		},
		"with ids that come round again": func(t *testing.T) {
			g := s.database(t)
			g.exec("CREATE TABLE t (id INTEGER PRIMARY KEY, tenant, type, data)")
			g.outbox.Table, g.outbox.Columns = "t", []string{"id=id"}
			wantError(t, g.admin().Init(t.Context()), "AUTOINCREMENT")
		},
		"of a later format": func(t *testing.T) {
			g := s.rig(t)
			g.exec("UPDATE outrider_outbox_relay SET version = 2")
			g.run().complains("upgrade outrider")
		},
	})
}

func TestRowOverMaxPayloadBlocksNothing(t *testing.T) {
	t.Parallel()
	nats := must(server.NewServer(&server.Options{DontListen: true, JetStream: true, SyncAlways: true, StoreDir: t.TempDir(), MaxPayload: 64 << 10, NoSigs: true}))(t)
	nats.Start()
	t.Cleanup(func() { nats.Shutdown(); nats.WaitForShutdown() })
	g := sqliteTarget.start(t).database(t)
	g.broker = must(broker.Connect(broker.Config{InProcess: nats, Log: slog.New(slog.DiscardHandler)}))(t)
	t.Cleanup(g.broker.Close)
	testenv.Eventually(t, "NATS to start", func() bool { return g.broker.EnsureHub(context.Background(), broker.Retention{}) == nil })

	g.init()
	g.insert("before")
	g.exec("INSERT INTO outrider_outbox (tenant, type, data) VALUES ('acme', 'large', ?)", `"`+noise(100<<10)+`"`)
	g.insert("after")
	g.run()
	g.drained()
	g.wantTypes("before", "after")
	if rows := rejected(t, g.admin()); len(rows) != 1 || !strings.Contains(rows[0].Reason, "max_payload") {
		t.Errorf("rejected %+v", rows)
	}
}
