package store_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/outrider-webhooks/outrider/internal/testenv"
	"github.com/outrider-webhooks/outrider/relay/internal/store"
)

func TestEveryDatabase(t *testing.T) {
	for database, start := range map[string]func(*testing.T) opener{"SQLite": startSQLite, "PostgreSQL": startPostgres, "MariaDB": startMariaDB} {
		t.Run(database, func(t *testing.T) {
			t.Parallel()
			open := start(t)
			for name, test := range map[string]func(*testing.T, outbox){
				"rows are read in order":                      testRead,
				"only the given rows are removed":             testRemove,
				"a row that stays after its deletion":         testPollStops,
				"rows are set aside once, and whole":          testSetAside,
				"an edit outlives a result for the older row": testEditDuringRetry,
				"discarding all spares requeued rows":         testDiscard,
				"faults are explained":                        testFaults,
			} {
				t.Run(name, func(t *testing.T) { test(t, newOutbox(t, open)) })
			}
			if database != "SQLite" { // which locks a file instead
				t.Run("one relay holds the lease", func(t *testing.T) { testLease(t, newOutbox(t, open)) })
			}
		})
	}
}

func testRead(t *testing.T, o outbox) {
	fits := strings.Repeat("7", maxData)
	o.insert("1.10", fits, fits+"7")
	rows := o.rows()
	if len(rows) != 3 {
		t.Fatalf("read %d rows, want 3", len(rows))
	}
	equal(t, "data", dataOf(rows), "1.10 "+fits+" ")
	equal(t, "bytes omitted at the limit", rows[1].Omitted, 0)
	equal(t, "bytes omitted over the limit", rows[2].Omitted, maxData+1)
	equal(t, "the sequence", rows[0].Sequence, rows[0].ID)
	equal(t, "the source has the default form", strings.HasPrefix(rows[0].Source, "/outbox/"), true)

	// Events are deduplicated by source, so every relay of the table must use the same one.
	var err error
	o.Table, err = o.Inspect(t.Context(), maxData)
	check(t, err)
	equal(t, "another relay's source", o.rows()[0].Source, rows[0].Source)

	stats, err := o.Stats(t.Context())
	check(t, err)
	equal(t, "rows waiting", stats.Waiting, 3)
	equal(t, "the oldest row is recent", time.Since(stats.Oldest).Abs() < 10*time.Minute, true)
}

func testRemove(t *testing.T, o outbox) {
	o.insert("1", "2", "3", "4", "5", "6")
	rows := o.rows()
	check(t, o.Remove(t.Context(), []store.Row{rows[0], rows[2]}))
	equal(t, "after removing rows with a gap", dataOf(o.rows()), "2 4 5 6")
	check(t, o.Remove(t.Context(), rows[3:5]))
	equal(t, "after removing adjacent rows", dataOf(o.rows()), "2 6")

	// After a truncate, a new row may have the id of one that was read earlier.
	earlier := rows[1]
	earlier.UID = rows[0].UID
	check(t, o.Remove(t.Context(), []store.Row{earlier}))
	equal(t, "after removing an earlier row with the same id", dataOf(o.rows()), "2 6")
}

func testPollStops(t *testing.T, o outbox) {
	o.insert("1")
	wantError(t, o.Poll(t.Context(), new(collector), time.Hour, nil), "still in the table")
}

func testSetAside(t *testing.T, o outbox) {
	large := strings.Repeat("7", 100)
	o.insert("{", large)
	first := o.setAside("bad\x00é")
	again := o.setAside("again")
	equal(t, "the number on the second try", again[1].Number, first[1].Number)

	rejected := o.rejected(store.Filter{MaxData: len(large)})
	if len(rejected) != 2 {
		t.Fatalf("%d rows are rejected, want 2", len(rejected))
	}
	equal(t, "the reason", rejected[0].Reason, `bad\x00\u00e9`)
	equal(t, "the data", rejected[0].Data, "{")
	equal(t, "the data that was too large to read", rejected[1].Data, large)
	equal(t, "bytes omitted from a listing", o.rejected(store.Filter{ID: 2})[0].Omitted, 100)
}

func testEditDuringRetry(t *testing.T, o outbox) {
	ctx := t.Context()
	requeued := store.Filter{Requeued: true, MaxData: maxData}
	o.insert("{")
	o.setAside("not JSON")
	equal(t, "rows requeued at first", len(o.rejected(requeued)), 0)
	_, err := o.Requeue(ctx, 1)
	check(t, err)
	stale := o.rejected(requeued)[0]

	found, err := o.Edit(ctx, 1, []store.Change{{Column: "data", Value: "{}"}})
	check(t, err)
	equal(t, "the edit found its row", found, true)
	check(t, o.FinishRequeued(ctx, &stale, "still not JSON"))
	check(t, o.FinishRequeued(ctx, &stale, ""))
	current := o.rejected(requeued)
	if len(current) != 1 || current[0].Data != "{}" {
		t.Fatalf("after results for the older revision, the requeued rows are %+v", current)
	}

	check(t, o.FinishRequeued(ctx, &current[0], "no such type"))
	equal(t, "rows requeued after a new rejection", len(o.rejected(requeued)), 0)
	equal(t, "the new reason", o.rejected(store.Filter{})[0].Reason, "no such type")
	check(t, o.FinishRequeued(ctx, &current[0], ""))
	equal(t, "rows rejected once it is relayed", len(o.rejected(store.Filter{})), 0)
}

func testDiscard(t *testing.T, o outbox) {
	o.insert("1", "2", "3")
	o.setAside("invalid")
	_, err := o.Requeue(t.Context(), 2)
	check(t, err)
	discarded, err := o.Discard(t.Context(), store.Every)
	check(t, err)
	equal(t, "rows discarded", discarded, 2)
	left := o.rejected(store.Filter{})
	if len(left) != 1 || left[0].ID != "2" {
		t.Errorf("the rejected rows are %+v, want only the requeued one", left)
	}
}

func testFaults(t *testing.T, o outbox) {
	o.exec("UPDATE outrider_outbox_relay SET version = 2")
	_, err := o.Inspect(t.Context(), maxData)
	wantError(t, err, "upgrade outrider")

	o.exec("DROP TABLE outrider_outbox")
	_, err = o.Inspect(t.Context(), maxData)
	explained := o.Explain(err)
	wantError(t, explained, "run `outrider outbox init`")
	equal(t, "an error that is explained twice", fmt.Sprint(o.Explain(explained)), fmt.Sprint(explained))
}

func testLease(t *testing.T, o outbox) {
	leads := func(holder string, lease time.Duration) bool {
		t.Helper()
		held, err := o.Lead(t.Context(), holder, lease)
		check(t, err)
		return held
	}
	equal(t, "a takes the free lease", leads("a", store.MaxLease), true)
	equal(t, "a renews it", leads("a", store.MaxLease), true)
	check(t, o.Resign(t.Context(), "b"))
	equal(t, "b takes it from a", leads("b", store.MaxLease), false)

	check(t, o.Resign(t.Context(), "a"))
	equal(t, "b takes it once a has resigned", leads("b", time.Millisecond), true)
	testenv.Eventually(t, "b's lease to lapse", func() bool { return leads("a", store.MaxLease) })

	o.exec("UPDATE outrider_outbox_relay SET held_until = held_until + 3600000")
	equal(t, "b takes it once the clock has gone back an hour", leads("b", store.MaxLease), true)
}
