package receiver

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/outrider-webhooks/outrider/internal/testenv"
	"github.com/outrider-webhooks/outrider/internal/testenv/dbtest"
)

// storeSuite is what every store must pass. Closing db breaks the store.
var storeSuite = map[string]func(t *testing.T, store Store, db io.Closer){
	"keeps the delivery whole":     testKeepsDelivery,
	"concurrent copies count once": testConcurrentCopies,
	"retries failures and panics":  testRetries,
	"drops stale events":           testDropStale,
	"keeps a key in order":         testDropStaleConcurrently,
	"forgets only what is handled": testForget,
	"answers 503 when broken":      testBroken,
}

func TestBolt(t *testing.T) {
	t.Parallel()
	for name, test := range storeSuite {
		t.Run(name, func(t *testing.T) {
			db := openBolt(t)
			test(t, must(NewBoltStore(db)), db)
		})
	}
}

func TestBoltGivesUpWaitingForAnotherWriter(t *testing.T) {
	db := openBolt(t)
	store := must(NewBoltStore(db))
	other := must(db.Begin(true))
	ctx, cancel := context.WithTimeout(t.Context(), time.Millisecond)
	defer cancel()
	if _, err := store.add(ctx, "a", []byte("{}"), time.Now()); !errors.Is(err, context.DeadlineExceeded) {
		t.Errorf("got %v", err)
	}
	if err := other.Rollback(); err != nil {
		t.Fatal(err)
	}
	if !must(store.add(t.Context(), "a", []byte("{}"), time.Now())) {
		t.Error("the sender's retry was taken for a duplicate")
	}
}

func TestSQLite(t *testing.T) {
	t.Parallel()
	// No busy timeout: the store must not depend on one.
	testSQL(t, SQLite, func(t *testing.T) (string, *sql.DB) {
		dsn := sqliteDSN(t)
		return dsn, openSQLite(t, dsn)
	})
}

func TestPostgreSQL(t *testing.T) {
	t.Parallel()
	server := dbtest.Postgres(t)
	testSQL(t, Postgres, func(t *testing.T) (string, *sql.DB) { return dbtest.Database(t, server) })
}

func TestMySQL(t *testing.T) {
	t.Parallel()
	server := dbtest.MariaDB(t)
	testSQL(t, MySQL, func(t *testing.T) (string, *sql.DB) { return dbtest.Database(t, server) })
}

func testSQL(t *testing.T, dialect Dialect, open func(*testing.T) (url string, db *sql.DB)) {
	for name, test := range storeSuite {
		t.Run(name, func(t *testing.T) {
			_, db := open(t)
			test(t, must(NewSQLStore(t.Context(), db, SQLConfig{Dialect: dialect})), db)
		})
	}
	t.Run("two receivers and failing handlers apply each effect once", func(t *testing.T) {
		_, db := open(t)
		testSharedTable(t, dialect, db)
	})
	t.Run("killed at random it applies each effect once", func(t *testing.T) {
		url, db := open(t)
		testKilledAtRandom(t, dialect, url, db)
	})
}

func testKeepsDelivery(t *testing.T, store Store, _ io.Closer) {
	c, body := &collector{}, "\x00\xff"+strings.Repeat("x", 1<<20)
	intake := must(New(store, new(collector).handle, testConfig()))
	wantStatus(t, intake, with(signed("a", body), "Content-Type", "image/png", "Authorization", "Bearer token", "Outrider-Tenant", "acme",
		"ce-specversion", "1.0", "ce-id", "1", "ce-source", "/shop", "ce-type", "photo.taken"), 202)

	drain(t, must(New(store, c.handle, testConfig())))
	c.want(t, "a")
	d := c.got[0]
	if string(d.Body) != body || string(d.Event.Data()) != body || d.Event.Type() != "photo.taken" || d.Try != 1 || d.ReceivedAt.IsZero() {
		t.Errorf("got %s at %s, try %d, with %d bytes", d.Event.Type(), d.ReceivedAt, d.Try, len(d.Body))
	}
	if d.Header.Get("Outrider-Tenant") != "acme" || d.Header.Get("Authorization") != "" {
		t.Errorf("headers: %v", d.Header)
	}
}

func testConcurrentCopies(t *testing.T, store Store, _ io.Closer) {
	c := &collector{}
	r := must(New(store, c.handle, testConfig()))
	stop := start(t, r)
	ids := []string{"A", "a", "a'--"}
	var accepted atomic.Int32
	var wg sync.WaitGroup
	for _, id := range slices.Repeat(ids, 5) {
		wg.Go(func() {
			if code := status(r, signed(id, event(id, ""))); code == http.StatusAccepted {
				accepted.Add(1)
			} else if code != http.StatusOK {
				t.Errorf("status %d", code)
			}
		})
	}
	wg.Wait()
	stop()
	wantStatus(t, r, signed("a", event("a", "")), 200)
	drain(t, r)
	c.want(t, ids...)
	if accepted.Load() != 3 {
		t.Errorf("%d copies were answered as new", accepted.Load())
	}
}

func testRetries(t *testing.T, store Store, _ io.Closer) {
	c, cfg := &collector{}, testConfig()
	cfg.Timeout, cfg.Workers = 10*time.Millisecond, 1
	r := must(New(store, func(ctx context.Context, d *Delivery) error {
		switch {
		case d.ID == "hopeless", d.Try == 1:
			return errors.New("not now")
		case d.Try == 2:
			panic("a bug")
		case d.Try == 3:
			<-ctx.Done()
			return ctx.Err()
		}
		return c.handle(ctx, d)
	}, cfg))
	stop := start(t, r)
	wantStatus(t, r, signed("hopeless", event("1", "")), 202)
	wantStatus(t, r, signed("flaky", event("2", "")), 202)
	testenv.Eventually(t, "the fourth try", func() bool { return len(c.ids()) > 0 })
	stop()
	c.want(t, "flaky")
	if c.got[0].Try != 4 {
		t.Errorf("succeeded on try %d", c.got[0].Try)
	}
	if waiting := must(store.due(t.Context(), time.Now().Add(time.Hour), 10)); len(waiting) != 1 || waiting[0].id != "hopeless" {
		t.Errorf("waiting: %v", waiting)
	}
}

func testDropStale(t *testing.T, store Store, _ io.Closer) {
	c := &collector{}
	r := must(New(store, DropStale(nil, c.handle), testConfig()))
	for i, tc := range []struct {
		members string
		headers []string
		stale   bool
	}{
		{`,"subject":"x","sequence":"010"`, nil, false},
		{`,"subject":"x","sequence":"9"`, nil, true},
		{`,"subject":"x","sequence":"10"`, nil, false},
		{`,"subject":"x","sequence":"11"`, nil, false},
		{`,"subject":"y","partitionkey":"x","sequence":"10"`, nil, true},
		{`,"subject":"y","sequence":"1"`, nil, false},
		{`,"subject":"x","sequence":"1"`, []string{"Outrider-Tenant", "other"}, false},
		{`,"subject":"x"`, []string{"Outrider-Sequence", "5"}, false},
		{`,"subject":"x"`, []string{"Outrider-Sequence", "4"}, true},
		{`,"subject":"x"`, nil, false},
		{`,"sequence":"2"`, nil, false},
		{`,"sequence":"1"`, nil, false},
		{`,"subject":"z","sequence":"b"`, nil, false},
		{`,"subject":"z","sequence":"aa"`, nil, true},
	} {
		id := strconv.Itoa(i)
		wantStatus(t, r, with(signed(id, event(id, tc.members)), tc.headers...), 202)
		drain(t, r)
		if slices.Contains(c.ids(), id) == tc.stale {
			t.Errorf("%s %v: want stale to be %t", tc.members, tc.headers, tc.stale)
		}
	}
}

func testDropStaleConcurrently(t *testing.T, store Store, _ io.Closer) {
	const events = 30
	var latest atomic.Int64
	r := must(New(store, DropStale(func(d *Delivery) string { return d.Event.Type() }, func(_ context.Context, d *Delivery) error {
		sequence := int64(must(strconv.Atoi(d.Event.Attribute("sequence"))))
		time.Sleep(time.Duration(sequence%3) * time.Millisecond)
		if before := latest.Swap(sequence); before > sequence {
			t.Errorf("%d was applied after %d", sequence, before)
		}
		return nil
	}), testConfig()))
	random := rand.New(rand.NewPCG(1, 2))
	for group := 0; group < events; group += 5 {
		for _, i := range random.Perm(5) {
			id := strconv.Itoa(group + i + 1)
			wantStatus(t, r, signed(id, event(id, `,"sequence":"`+id+`"`)), 202)
		}
	}
	start(t, r)
	testenv.Eventually(t, "the last event", func() bool { return latest.Load() == events })
}

func testForget(t *testing.T, store Store, _ io.Closer) {
	c, ctx := &collector{}, t.Context()
	r := must(New(store, DropStale(nil, c.handle), testConfig()))
	handled, waiting := event("1", `,"subject":"x","sequence":"2"`), event("2", `,"subject":"x","sequence":"1"`)
	wantStatus(t, r, signed("handled", handled), 202)
	drain(t, r)
	wantStatus(t, r, signed("waiting", waiting), 202)

	for _, step := range []struct {
		before time.Duration
		want   int
	}{{-time.Hour, 200}, {time.Hour, 202}} {
		if err := store.forget(ctx, time.Now().Add(step.before)); err != nil {
			t.Fatal(err)
		}
		wantStatus(t, r, signed("handled", event("1", "")), step.want)
		wantStatus(t, r, signed("waiting", waiting), 200)
	}
	drain(t, r)
	c.want(t, "handled", "handled", "waiting")
}

func TestForgetGoesPastOneBatch(t *testing.T) {
	t.Parallel()
	sqlite := must(NewSQLStore(t.Context(), openSQLite(t, sqliteDSN(t)+"&_pragma=journal_mode(memory)"), SQLConfig{Dialect: SQLite}))
	for _, store := range []Store{must(NewBoltStore(openBolt(t))), sqlite} {
		addAll := func() (added int) {
			for i := range forgetBatch + 1 {
				if id := strconv.Itoa(i); must(store.add(t.Context(), id, []byte("x"), time.Now())) {
					added++
					must(0, store.handle(t.Context(), id, func([]byte, *sql.Tx) error { return nil }))
				}
			}
			return added
		}
		addAll()
		must(0, store.forget(t.Context(), time.Now().Add(time.Hour)))
		if forgotten := addAll(); forgotten != forgetBatch+1 {
			t.Errorf("%T forgot %d", store, forgotten)
		}
	}
}

func testBroken(t *testing.T, store Store, db io.Closer) {
	r := must(New(store, new(collector).handle, testConfig()))
	start(t, r)
	if err := db.Close(); err != nil {
		t.Fatal(err)
	}
	if w := answer(r, signed("a", event("1", ""))); w.Code != http.StatusServiceUnavailable {
		t.Errorf("status %d", w.Code)
	}
}

// The table of effects has no unique key, so that an effect applied twice shows.
const createEffects = "CREATE TABLE effects (id VARCHAR(64) NOT NULL)"

func applyEffect(ctx context.Context, dialect Dialect, d *Delivery) error {
	_, err := d.Tx.ExecContext(ctx, dialect.render("INSERT INTO effects (id) VALUES (?)", ""), d.Event.ID())
	return err
}

func wantEachEffectOnce(t *testing.T, db *sql.DB, events int) {
	t.Helper()
	var rows, distinct int
	if err := db.QueryRow("SELECT COUNT(*), COUNT(DISTINCT id) FROM effects").Scan(&rows, &distinct); err != nil || rows != events || distinct != events {
		t.Errorf("%d effects of %d events, want %d of each; error %v", rows, distinct, events, err)
	}
}

func waitUntilHandled(t *testing.T, store Store) {
	t.Helper()
	testenv.Eventually(t, "the store to be worked through", func() bool {
		waiting, err := store.due(t.Context(), time.Now().Add(time.Hour), 1)
		return err == nil && len(waiting) == 0
	})
}

func testSharedTable(t *testing.T, dialect Dialect, db *sql.DB) {
	const events = 20
	must(db.Exec(createEffects))
	cfg := testConfig()
	cfg.RetryDelay = time.Millisecond // shorter than the handler, so that the two do collide
	handler := func(ctx context.Context, d *Delivery) error {
		err := applyEffect(ctx, dialect, d)
		time.Sleep(5 * time.Millisecond)
		if err == nil && d.Try == 1 {
			return errors.New("failed after its write")
		}
		return err
	}
	var receivers []*Receiver
	for range 2 {
		receivers = append(receivers, must(New(must(NewSQLStore(t.Context(), db, SQLConfig{Dialect: dialect, Table: "orders_inbox"})), handler, cfg)))
	}
	for i := range events {
		id := fmt.Sprint("e", i)
		wantStatus(t, receivers[i%2], signed(id, event(id, "")), 202)
		wantStatus(t, receivers[1-i%2], signed(id, event(id, "")), 200)
	}
	stopFirst, stopSecond := start(t, receivers[0]), start(t, receivers[1])
	waitUntilHandled(t, receivers[0].store)
	stopFirst()
	stopSecond()
	wantEachEffectOnce(t, db, events)
}

func TestNewSQLStoreRefusesBadConfig(t *testing.T) {
	db := openSQLite(t, sqliteDSN(t))
	must(db.Exec("CREATE TABLE taken (other TEXT)"))
	for want, cfg := range map[string]SQLConfig{
		"unknown dialect":        {},
		"table name":             {Dialect: SQLite, Table: "a; DROP TABLE taken"},
		"create the table taken": {Dialect: SQLite, Table: "taken"},
	} {
		if _, err := NewSQLStore(t.Context(), db, cfg); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}
