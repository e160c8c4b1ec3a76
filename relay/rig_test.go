package relay_test

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"log/slog"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/outrider-webhooks/outrider/internal/broker"
	"github.com/outrider-webhooks/outrider/internal/broker/brokertest"
	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/testenv"
	"github.com/outrider-webhooks/outrider/internal/testenv/dbtest"
	"github.com/outrider-webhooks/outrider/internal/testenv/dbtest/dbserver"
	"github.com/outrider-webhooks/outrider/relay"
	"github.com/outrider-webhooks/outrider/relay/outbox"
)

// target is a kind of database and a way to read it.
type target struct {
	name    string
	dialect outbox.Dialect
	mode    relay.Mode
	pooled  bool
}

var (
	sqliteTarget = target{name: "sqlite", dialect: outbox.SQLite}
	pollTarget   = target{name: "postgres", dialect: outbox.Postgres}
	walTarget    = target{name: "wal", dialect: outbox.Postgres, mode: relay.WAL}
	notifyTarget = target{name: "notify", dialect: outbox.Postgres, mode: relay.Notify}
	pooledTarget = target{name: "pgbouncer", dialect: outbox.Postgres, pooled: true}
	mysqlTarget  = target{name: "mariadb", dialect: outbox.MySQL}
	targets      = []target{sqliteTarget, pollTarget, walTarget, pooledTarget, mysqlTarget}
)

// site is a target with its servers running.
type site struct {
	target
	server *dbserver.Server // nil for SQLite
	pooler *dbserver.Server
}

func (tg target) start(t testing.TB, settings ...string) site {
	s := site{target: tg}
	switch tg.dialect {
	case outbox.Postgres:
		s.server = dbtest.Postgres(t, settings...)
	case outbox.MySQL:
		s.server = dbtest.MariaDB(t, settings...)
	}
	if tg.pooled {
		s.pooler = dbtest.PgBouncer(t, s.server)
	}
	return s
}

// rig is one database and one NATS.
type rig struct {
	site
	t      testing.TB
	outbox relay.Outbox
	db     *sql.DB
	nats   *brokertest.Server
	broker *broker.Broker
	seen   []*model.Event
	// raised keeps the alerts read so far, since reading takes them out of the inbox.
	raised map[string]model.Alert
}

// bare is a rig without tables.
func (s site) bare(t testing.TB) *rig {
	g := s.database(t)
	g.nats = brokertest.Start(t)
	g.broker = g.nats.Connect()
	return g
}

// database is a rig without tables or NATS.
func (s site) database(t testing.TB) *rig {
	g := &rig{site: s, t: t, outbox: relay.Outbox{Mode: s.mode}}
	if s.server == nil {
		path := filepath.Join(t.TempDir(), "my shop #1.db")
		g.outbox.URL = "sqlite:" + path
		g.db = must(sql.Open("sqlite", path+"?_pragma=busy_timeout(60000)&_pragma=synchronous(off)&_txlock=immediate"))(t)
		t.Cleanup(func() { _ = g.db.Close() })
		return g
	}
	g.outbox.URL, g.db = dbtest.Database(t, s.server)
	if s.pooled {
		g.outbox.URL = strings.Replace(g.outbox.URL, s.server.Addr(), s.pooler.Addr(), 1)
	}
	return g
}

func (s site) rig(t testing.TB) *rig {
	g := s.bare(t)
	g.init()
	return g
}

func must[T any](v T, err error) func(testing.TB) T {
	return func(t testing.TB) T {
		t.Helper()
		check(t, err)
		return v
	}
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantError(t testing.TB, err error, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if err == nil || !strings.Contains(err.Error(), part) {
			t.Errorf("the error is %v; want one with %q", err, part)
		}
	}
}

func (g *rig) admin() *relay.Admin {
	admin := must(relay.NewAdmin(g.outbox))(g.t)
	g.t.Cleanup(func() { check(g.t, admin.Close()) })
	return admin
}

func (g *rig) init() {
	g.t.Helper()
	// It is closed at once: a test may kill the database, and a dead connection fails to close.
	admin := must(relay.NewAdmin(g.outbox))(g.t)
	check(g.t, errors.Join(admin.Init(g.t.Context()), admin.Close()))
}

// bind numbers the parameters for PostgreSQL.
func (g *rig) bind(statement string) string {
	for n := 1; g.dialect == outbox.Postgres && strings.Contains(statement, "?"); n++ {
		statement = strings.Replace(statement, "?", fmt.Sprint("$", n), 1)
	}
	return statement
}

func (g *rig) exec(statement string, args ...any) {
	g.t.Helper()
	must(g.db.Exec(g.bind(statement), args...))(g.t)
}

func (g *rig) number(query string, args ...any) (n int64) {
	g.t.Helper()
	check(g.t, g.db.QueryRow(g.bind(query), args...).Scan(&n))
	return n
}

const insertType = "INSERT INTO outrider_outbox (tenant, type, data) VALUES ('acme', ?, '{}')"

func (g *rig) insert(types ...string) {
	g.t.Helper()
	for _, name := range types {
		g.exec(insertType, name)
	}
}

func (g *rig) drained() {
	g.t.Helper()
	testenv.Drains(g.t, "the outbox to empty", func() int { return int(g.number("SELECT count(*) FROM outrider_outbox")) })
}

// events waits for at least n events, and returns all that are stored.
func (g *rig) events(n int) []*model.Event {
	g.t.Helper()
	testenv.Eventually(g.t, fmt.Sprint(n, " events"), func() bool {
		for {
			more, err := g.broker.Events.From(context.Background(), uint64(len(g.seen)+1), 256)
			g.seen = append(g.seen, more...)
			if len(more) == 0 {
				return err == nil && len(g.seen) >= n
			}
		}
	})
	return g.seen
}

func (g *rig) wantTypes(want ...string) {
	g.t.Helper()
	var got []string
	for _, e := range g.events(len(want)) {
		got = append(got, e.Type)
	}
	if fmt.Sprint(got) != fmt.Sprint(want) {
		g.t.Fatalf("stored %v, want %v", got, want)
	}
}

// running is a relay in this process.
type running struct {
	*relay.Relay
	t       testing.TB
	stop    func()
	log     *testenv.Buffer
	metrics *prometheus.Registry
}

func (g *rig) run(tune ...func(*relay.Config)) *running { return g.runOn(g.broker, tune...) }

func (g *rig) runOn(b *broker.Broker, tune ...func(*relay.Config)) *running {
	r := &running{t: g.t, log: &testenv.Buffer{}, metrics: prometheus.NewRegistry()}
	cfg := relay.Config{Outbox: g.outbox, PollInterval: 10 * time.Millisecond, Metrics: r.metrics, Log: slog.New(slog.NewTextHandler(r.log, nil))}
	for _, f := range tune {
		f(&cfg)
	}
	r.Relay = must(relay.New(b, cfg))(g.t)
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan error)
	go func() { done <- r.Run(ctx) }()
	r.stop = sync.OnceFunc(func() {
		cancel()
		if err := <-done; err != nil {
			g.t.Error(err)
		}
	})
	g.t.Cleanup(func() {
		r.stop()
		if g.t.Failed() {
			g.t.Log(r.log)
		}
	})
	return r
}

func (r *running) ready() *running {
	r.t.Helper()
	testenv.Eventually(r.t, "the relay to be ready", func() bool { return r.Ready(context.Background()) == nil })
	return r
}

func (r *running) complains(of string) {
	r.t.Helper()
	testenv.Eventually(r.t, "the relay to say "+of, func() bool {
		err := r.Ready(context.Background())
		return err != nil && strings.Contains(err.Error(), of)
	})
}

func (r *running) metric(name string) float64 {
	for _, family := range must(r.metrics.Gather())(r.t) {
		if family.GetName() == "outrider_outbox_"+name {
			m := family.GetMetric()[0]
			return m.GetGauge().GetValue() + m.GetCounter().GetValue()
		}
	}
	r.t.Fatalf("there is no metric %s", name)
	return 0
}

// together runs tests at once. They mostly wait, so t.Parallel's limit of one for each core would
// only make them slow.
func together(t *testing.T, tests map[string]func(*testing.T)) {
	var all sync.WaitGroup
	for name, test := range tests {
		all.Go(func() { t.Run(name, test) })
	}
	all.Wait()
}
