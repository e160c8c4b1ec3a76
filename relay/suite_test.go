package relay_test

import (
	"context"
	"crypto/rand"
	"database/sql"
	"errors"
	"fmt"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/outrider-webhooks/outrider/envelope"
	"github.com/outrider-webhooks/outrider/internal/broker"
	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/testenv"
	"github.com/outrider-webhooks/outrider/relay"
	"github.com/outrider-webhooks/outrider/relay/outbox"
)

// TestEveryDatabase is the one suite that each database passes, in each mode.
func TestEveryDatabase(t *testing.T) {
	suite := map[string]func(*testing.T, site){
		"bytes":         keepsBytes,
		"attributes":    buildsAttributes,
		"transactions":  followsTransactions,
		"backlog":       drainsBacklogInOrder,
		"ids":           givesLastingIDs,
		"rejects":       setsInvalidRowsAside,
		"outage":        waitsOutNATS,
		"takeover":      handsOver,
		"missing table": saysHowToCreateTheTable,
		"mapping":       readsMappedTable,
		"debezium":      readsDebeziumTable,
		"payload types": refusesPayloadsThatItWouldChange,
		"triggers":      refusesTriggersThatKeepRows,
		"row security":  seesThroughRowSecurityOrSaysSo,
		"large objects": sendsLargeObjects,
		"foreign URLs":  takesOtherClientsURLs,
	}
	for _, tg := range targets {
		t.Run(tg.name, func(t *testing.T) {
			t.Parallel()
			s := tg.start(t)
			tests := map[string]func(*testing.T){}
			for name, test := range suite {
				if tg.mode == relay.WAL && name == "transactions" {
					t.Run(name, func(t *testing.T) { test(t, s) }) // its open transaction holds up every new slot
				} else {
					tests[name] = func(t *testing.T) { test(t, s) }
				}
			}
			together(t, tests)
		})
	}
}

func noise(n int) string {
	var b strings.Builder
	for b.Len() < n {
		b.WriteString(rand.Text())
	}
	return b.String()[:n]
}

func keepsBytes(t *testing.T, s site) {
	g := s.rig(t)
	cases := []outbox.Event{
		{Data: []byte(`{"b":1, "a":12345678901234567890,"c":1.10,"d":"<é>"}`)},
		{Data: []byte(`{"e":"🚀` + "\u2028" + `&='","z":"\u0000","z":"\\"}`)},
		{Data: []byte(" [1,\r\n\t2] \n")},
		{Data: []byte(`"a string"`)},
		{Data: []byte(`1.10`)},
		{},
		{Data: []byte("plain text \\x41 é\r\n"), ContentType: "text/plain"},
		{Data: []byte("nul \x00 in text"), ContentType: "text/plain"},
		{Data: []byte{0, 0xff, '\\', 'x', 0x80, '\''}, ContentType: "application/octet-stream"},
		// Too random to compress, so PostgreSQL stores it out of line.
		{Data: []byte(`"` + noise(envelope.DefaultMaxBytes-2) + `"`)},
		{Data: []byte("\xff" + noise(300_000)), ContentType: "image/png"},
	}
	add := func() {
		tx := must(g.db.Begin())(t)
		for _, e := range cases {
			e.Tenant, e.Type = "acme", "bytes"
			check(t, outbox.Outbox{Dialect: g.dialect}.Add(t.Context(), tx, e))
		}
		check(t, tx.Commit())
	}
	add() // found in the table
	g.run()
	g.drained()
	add() // found as it commits
	for i, e := range g.events(2 * len(cases)) {
		if got, want := must(e.Envelope())(t).Data(), cases[i%len(cases)].Data; string(got) != string(want) {
			t.Errorf("event %d has data %.80q, want %.80q", i, got, want)
		}
	}
	g.drained()
}

func buildsAttributes(t *testing.T, s site) {
	g := s.rig(t)
	g.run().ready()
	g.exec(`INSERT INTO outrider_outbox (tenant, type, data) VALUES ('acme', 'order.paid', '{"order":42}')`)
	g.exec(`INSERT INTO outrider_outbox (tenant, type, data, event_id, source, subject, content_type, partition_key, extensions, traceparent)
		VALUES ('b', 't', '<a/>', 'e1', '/shop', ?, 'text/xml', 'k', '{"apiversion":"2","n":7,"time":"2020-01-02T03:04:05Z"}', 'tp')`, "é🚀")
	events := g.events(2)

	plain := must(events[0].Envelope())(t)
	at := must(time.Parse(time.RFC3339, plain.Attribute("time")))(t)
	if events[0].Tenant != "acme" || plain.ContentType() != "application/json" || plain.Attribute("sequence") != "00000000000000000001" ||
		len(plain.ID()) < 32 || !strings.HasPrefix(plain.Source(), "/outbox/") || time.Since(at).Abs() > 10*time.Minute {
		t.Errorf("the plain row became %s", plain.Bytes())
	}
	const want = `{"specversion":"1.0","id":"e1","source":"/shop","type":"t","subject":"é🚀","datacontenttype":"text/xml","partitionkey":"k",` +
		`"traceparent":"tp","apiversion":"2","n":7,"time":"2020-01-02T03:04:05Z","sequence":"00000000000000000002","data":"<a/>"}`
	if got := string(events[1].Bytes); got != want {
		t.Errorf("the full row became\n%s, want\n%s", got, want)
	}
}

func followsTransactions(t *testing.T, s site) {
	g := s.rig(t)
	g.run()
	g.insert("first")
	g.wantTypes("first")
	begin := func(name string) *sql.Tx {
		tx := must(g.db.Begin())(t)
		must(tx.Exec(g.bind(insertType), name))(t)
		return tx
	}
	if g.dialect == outbox.SQLite { // which has one writer at a time
		check(t, begin("undone").Rollback())
		g.insert("prompt", "late")
	} else {
		late, undone := begin("late"), begin("undone")
		g.insert("prompt")
		g.wantTypes("first", "prompt")
		g.drained() // deleting does not wait on the open transactions either
		check(t, undone.Rollback())
		check(t, late.Commit())
	}
	g.insert("last")
	g.wantTypes("first", "prompt", "late", "last")
}

// fill inserts n rows in one transaction, whose subjects count up from 0.
func (g *rig) fill(n int) {
	tx := must(g.db.Begin())(g.t)
	for at := 0; at < n; {
		var values []string
		for ; at < n && len(values) < 500; at++ {
			values = append(values, fmt.Sprintf("('acme', 'fill', '%d', '{}')", at))
		}
		must(tx.Exec("INSERT INTO outrider_outbox (tenant, type, subject, data) VALUES " + strings.Join(values, ",")))(g.t)
	}
	check(g.t, tx.Commit())
}

func drainsBacklogInOrder(t *testing.T, s site) {
	const n = 1200
	g := s.rig(t)
	g.fill(n)
	// One rest would outlast the test.
	g.run(func(cfg *relay.Config) { cfg.PollInterval = time.Hour })
	g.drained()
	events := g.events(n)
	for i, e := range events {
		if e.Subject != fmt.Sprint(i) {
			t.Fatalf("event %d of %d is row %s", i, len(events), e.Subject)
		}
	}
}

func givesLastingIDs(t *testing.T, s site) {
	g := s.rig(t)
	g.insert("same")
	g.exec("CREATE TABLE saved AS SELECT tenant, type, data, row_uid, created_at FROM outrider_outbox")
	r := g.run()
	g.drained()

	// As if the relay had died between storing the event and deleting the row.
	g.exec("INSERT INTO outrider_outbox (tenant, type, data, row_uid, created_at) SELECT * FROM saved")
	g.drained()
	g.wantTypes("same")
	if r.metric("duplicates_total") == 0 {
		t.Error("the duplicate was not counted")
	}

	g.exec(map[outbox.Dialect]string{
		outbox.Postgres: "TRUNCATE outrider_outbox RESTART IDENTITY",
		outbox.MySQL:    "TRUNCATE outrider_outbox",
		outbox.SQLite:   "DELETE FROM sqlite_sequence",
	}[g.dialect])
	g.insert("same")
	g.wantTypes("same", "same")

	// Another database, with the same row and then the same event_id.
	other := s.rig(t)
	other.runOn(g.broker)
	other.insert("same")
	for _, each := range []*rig{g, other} {
		each.exec("INSERT INTO outrider_outbox (tenant, type, event_id) VALUES ('acme', 'same', '1')")
	}
	g.wantTypes("same", "same", "same", "same", "same")
}

func waitsOutNATS(t *testing.T, s site) {
	g := s.rig(t)
	var unsure atomic.Bool
	r := g.run(func(cfg *relay.Config) {
		cfg.Validate = func(e *envelope.Event) error {
			if e.Type() == "d" && unsure.Load() {
				return errors.New("the catalogue is away")
			}
			return nil
		}
	})
	g.insert("a")
	g.drained()

	g.nats.Stop()
	g.insert("b", "c")
	r.complains("NATS")
	testenv.Eventually(t, "the backlog to show", func() bool {
		return r.metric("waiting_rows") == 2 && r.metric("oldest_age_seconds") > 0 && r.metric("healthy") == 0
	})
	g.nats.Restart()
	g.wantTypes("a", "b", "c")

	unsure.Store(true)
	g.insert("d", "e")
	r.complains("the catalogue is away")
	g.wantTypes("a", "b", "c")
	unsure.Store(false)
	g.wantTypes("a", "b", "c", "d", "e")
	g.drained()
	r.ready()
}

func handsOver(t *testing.T, s site) {
	g := s.rig(t)
	lease := func(cfg *relay.Config) { cfg.Lease = 10 * time.Second }
	first := g.run(lease).ready()
	second := g.run(lease).ready()
	g.insert("a")
	g.drained()
	testenv.Eventually(t, "a report", func() bool {
		reports, _ := g.broker.Reports.OutboxReports(context.Background())
		return len(reports) == 1 && reports[0].Outbox == g.admin().Name() && first.metric("active") == 1 && second.metric("healthy") == 1
	})
	if second.metric("active") != 0 || second.metric("relayed_total") != 0 {
		t.Error("the second relay did not stand by")
	}
	holder := "SELECT holder FROM outrider_outbox_relay"
	var before, after string
	if g.dialect != outbox.SQLite {
		check(t, g.db.QueryRow(holder).Scan(&before))
	}
	first.stop()
	if g.dialect != outbox.SQLite {
		check(t, g.db.QueryRow(holder).Scan(&after))
		if after == before {
			t.Error("a clean stop kept the lease")
		}
	}
	g.insert("b")
	g.wantTypes("a", "b")
}

func saysHowToCreateTheTable(t *testing.T, s site) {
	g := s.bare(t)
	r := g.run()
	r.complains("outrider outbox init")
	g.init()
	g.insert("a")
	g.init() // again, which changes nothing
	g.wantTypes("a")
	r.ready()
}

// alerts waits for n different alerts.
func (g *rig) alerts(n int) map[string]model.Alert {
	g.t.Helper()
	ctx, cancel := context.WithTimeout(context.Background(), testenv.Timeout)
	defer cancel()
	if g.raised == nil {
		g.raised = map[string]model.Alert{}
	}
	alerts := g.raised
	enough := errors.New("enough")
	err := g.broker.Inbox.Follow(ctx, func(arrivals []broker.Arrival) error {
		for _, a := range arrivals {
			alert := must(model.Unmarshal[model.Alert](a.Body))(g.t)
			alerts[alert.ID] = alert
		}
		if len(alerts) >= n {
			return enough
		}
		return nil
	})
	if !errors.Is(err, enough) {
		g.t.Fatalf("got %d of %d alerts: %v", len(alerts), n, err)
	}
	return alerts
}
