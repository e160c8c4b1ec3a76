// Package sqlite is the outbox in a SQLite file.
package sqlite

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"io/fs"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"time"

	"modernc.org/sqlite"
	codes "modernc.org/sqlite/lib"

	"github.com/outrider-webhooks/outrider/relay/internal/store"
)

// DB is an outbox in a SQLite file. Lead, Resign and Close are for one goroutine at a time.
type DB struct {
	*store.DB
	path string
	file fs.FileInfo // what the connections have open
	lock *sql.DB     // holds the lock file while this relay leads
}

// Open describes the database at path. Only Init creates the file.
func Open(path string, layout store.Layout) (*DB, error) {
	if path == "" || path == ":memory:" {
		return nil, errors.New("a SQLite outbox is a file that the relay shares with the service; write it as sqlite:PATH")
	}
	if strings.Contains(layout.Table, ".") {
		return nil, fmt.Errorf("SQLite has no schemas; name the table %q without one", layout.Table)
	}
	path, err := filepath.Abs(path)
	if err != nil {
		return nil, err
	}
	db, err := open(path, "mode=rw&_pragma=busy_timeout(10000)&_txlock=immediate")
	if err != nil {
		return nil, err
	}
	return &DB{DB: store.New(db, dialect{}, layout), path: path}, nil
}

func open(path, query string) (*sql.DB, error) {
	uri := url.URL{Scheme: "file", Path: "/" + strings.TrimPrefix(filepath.ToSlash(path), "/"), RawQuery: query}
	return sql.Open("sqlite", uri.String())
}

// Init creates what is missing. A new file is put in WAL mode, where the relay's reads never hold up
// a writer. The journal mode of an existing file is its owner's choice.
func (db *DB) Init(ctx context.Context) error {
	if info, err := os.Stat(db.path); errors.Is(err, fs.ErrNotExist) || err == nil && info.Size() == 0 {
		fresh, err := open(db.path, "mode=rwc")
		if err != nil {
			return err
		}
		_, err = fresh.ExecContext(ctx, "PRAGMA journal_mode = WAL")
		if err := errors.Join(err, fresh.Close()); err != nil {
			return store.WithHint(fmt.Errorf("create %s: %w", db.path, err), "check that its directory exists and can be written")
		}
	}
	return db.DB.Init(ctx)
}

// Inspect calls [store.DB.Inspect], after reconnecting if the file at the path has been replaced.
func (db *DB) Inspect(ctx context.Context, maxData int) (*store.Table, error) {
	if db.replaced() {
		db.Disconnect()
	}
	db.file, _ = os.Stat(db.path) // if it is missing, the first query says so
	table, err := db.DB.Inspect(ctx, maxData)
	if err != nil || !db.Layout.Mapped || table.Columns.EventID+table.Columns.UID != "" {
		return table, err
	}
	var reused bool
	err = db.SQL.QueryRowContext(ctx, `SELECT count(*) FROM sqlite_schema s, pragma_table_info(s.name) c
		WHERE s.name = ? COLLATE NOCASE AND c.name = ? COLLATE NOCASE AND c.type = 'INTEGER' COLLATE NOCASE AND s.sql NOT LIKE '%AUTOINCREMENT%'`,
		db.Layout.Table, table.Columns.ID).Scan(&reused)
	if err == nil && reused {
		err = store.WithHint(fmt.Errorf("SQLite reuses the ids of %s, so a new row could be taken for one already relayed", db.Layout.Table),
			"declare its key INTEGER PRIMARY KEY AUTOINCREMENT, or map a unique column with --outbox-column event_id=COLUMN")
	}
	return table, err
}

func (db *DB) replaced() bool {
	now, err := os.Stat(db.path)
	return db.file != nil && (err != nil || !os.SameFile(db.file, now))
}

// Lead locks a file beside the database in place of taking a lease. An idle relay then never writes
// to the service's database, and a killed one is succeeded at once.
func (db *DB) Lead(ctx context.Context, _ string, _ time.Duration) (bool, error) {
	if db.replaced() {
		return false, fmt.Errorf("%s was removed or replaced", db.path)
	}
	if db.lock != nil {
		return true, nil
	}
	// SQLite's own locking is the file lock that works on every system.
	path := db.path + "-" + db.Names.Base + ".lock"
	lock, err := open(path, "mode=rwc&_pragma=journal_mode(off)")
	if err != nil {
		return false, err
	}
	if _, err = lock.ExecContext(ctx, "BEGIN IMMEDIATE"); err == nil {
		db.lock = lock
		return true, nil
	}
	if code(err) == codes.SQLITE_BUSY {
		return false, lock.Close()
	}
	return false, store.WithHint(fmt.Errorf("lock %s: %w", path, errors.Join(err, lock.Close())), "let the relay write to that directory")
}

// Resign lets another relay lead.
func (db *DB) Resign(context.Context, string) error {
	if db.lock == nil {
		return nil
	}
	lock := db.lock
	db.lock = nil
	return lock.Close()
}

type dialect struct{}

func (dialect) Syntax() store.Syntax {
	return store.Syntax{
		Quote:            `"`,
		Text:             "CAST(%s AS TEXT)",
		Payload:          "%s",
		DeleteByKey:      "DELETE FROM %s AS o",
		IgnoreDup:        "ON CONFLICT DO NOTHING",
		InsertOrder:      "o.rowid",
		ReadsBlockWrites: true,
	}
}

func code(err error) int {
	if e, ok := errors.AsType[*sqlite.Error](err); ok {
		return e.Code() & 0xff
	}
	return codes.SQLITE_OK
}

func (dialect) Diagnose(err error) store.Fault {
	switch c := code(err); {
	case c == codes.SQLITE_CANTOPEN || c == codes.SQLITE_NOTADB:
		return store.NoDatabase
	case c == codes.SQLITE_READONLY:
		return store.ReadOnly
	case c == codes.SQLITE_ERROR && strings.Contains(err.Error(), "no such table"):
		return store.NoTable
	case c == codes.SQLITE_ERROR && strings.Contains(err.Error(), "no such column"):
		return store.NoColumn
	default:
		return store.Unknown
	}
}
