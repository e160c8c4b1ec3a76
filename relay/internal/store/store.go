// Package store reads and writes an outbox in the SQL that all databases share. What they do not
// share is behind Dialect, which has one package for each.
package store

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"io"
	"net"
	"regexp"
	"strconv"
	"strings"
	"time"
)

// Timeout bounds one statement, so that a connection that has gone silent is given up.
const Timeout = 30 * time.Second

// connections is one each for reading, deleting, the lease, and everything else.
const connections = 4

// Dialect is what one kind of database does its own way.
type Dialect interface {
	Syntax() Syntax
	// Schema returns statements that create what the layout needs and does not have yet.
	Schema(Layout) []string
	// Strict returns the statements that add the Rules to the outbox.
	Strict(Layout) []string
	// Diagnose says what kind of fault a driver's error is.
	Diagnose(error) Fault
}

// Syntax holds the pieces of SQL that differ between databases. In each, %s stands for a name.
type Syntax struct {
	Quote       string // goes round a name
	Numbered    bool   // parameters are $1, $2…, and one may be an array
	Text        string // a column as text
	Payload     string // a column as the bytes of its text
	BinaryType  string // the type that data_binary must have, where text and bytes are read differently
	NowMillis   string // the server's clock, in Unix milliseconds
	DeleteByKey string // starts a DELETE that locks only the rows it names by primary key
	IgnoreDup   string // ends an INSERT that may meet a unique key
	InsertOrder string // approximates the order of insertion of a table o with no rising column
	// RangesLock says that deleting a range of keys would also wait on the row after it.
	RangesLock bool
	// ReadsBlockWrites keeps a query from staying open while its first rows are being deleted.
	ReadsBlockWrites bool
}

// Fault is a kind of error for which Explain has a hint.
type Fault int

// The faults.
const (
	Unknown Fault = iota
	Unreachable
	BadLogin
	BadParameter
	NoDatabase
	NoTable
	NoColumn
	Denied
	DeniedLargeObject
	ReadOnly
)

// DB is a database that holds an outbox. Making one connects to nothing.
type DB struct {
	SQL     *sql.DB
	Layout  Layout
	Names   Names
	dialect Dialect
	syntax  Syntax
}

// New takes over db.
func New(db *sql.DB, dialect Dialect, layout Layout) *DB {
	db.SetMaxOpenConns(connections)
	db.SetMaxIdleConns(connections)
	syntax := dialect.Syntax()
	return &DB{SQL: db, Layout: layout, Names: layout.Names(syntax.Quote), dialect: dialect, syntax: syntax}
}

// Close closes the connections.
func (db *DB) Close() error { return db.SQL.Close() }

// Disconnect closes the idle connections, which after a failover may lead to the old primary.
func (db *DB) Disconnect() {
	db.SQL.SetMaxIdleConns(0)
	db.SQL.SetMaxIdleConns(connections)
}

// Schema returns the statements that Init runs.
func (db *DB) Schema() []string { return db.dialect.Schema(db.Layout) }

// Init creates what is missing.
func (db *DB) Init(ctx context.Context) error {
	for _, statement := range db.Schema() {
		if _, err := db.exec(ctx, statement); err != nil {
			if db.dialect.Diagnose(err) == Denied {
				return WithHint(err, "run this as the database's owner, or give the owner the SQL from `outrider outbox init --print`")
			}
			return fmt.Errorf("create the outbox: %w", err)
		}
	}
	return nil
}

func (db *DB) exec(ctx context.Context, statement string, args ...any) (int64, error) {
	ctx, cancel := context.WithTimeout(ctx, Timeout)
	defer cancel()
	result, err := db.SQL.ExecContext(ctx, db.bind(statement), args...)
	if err != nil {
		return 0, err
	}
	return result.RowsAffected()
}

// get reads the one row of a query that has no parameters.
func (db *DB) get(ctx context.Context, query string, into ...any) error {
	ctx, cancel := context.WithTimeout(ctx, Timeout)
	defer cancel()
	return db.SQL.QueryRowContext(ctx, query).Scan(into...)
}

// bind rewrites each ? for the dialect. No name can hold one, and values are always parameters.
func (db *DB) bind(statement string) string {
	for n := 1; db.syntax.Numbered && strings.Contains(statement, "?"); n++ {
		statement = strings.Replace(statement, "?", "$"+strconv.Itoa(n), 1)
	}
	return statement
}

// column names a column of the table that is called o.
func (db *DB) column(name string) string { return "o." + db.syntax.Quote + name + db.syntax.Quote }

// jdbcSetting matches a name in camel case. The settings of the servers have none such.
var jdbcSetting = regexp.MustCompile(`^[A-Za-z][a-z]+[A-Z][A-Za-z0-9]*$`)

// IsJDBCSetting reports whether a URL's parameter that the driver does not know is one of JDBC's,
// which can be ignored. One that has to do with TLS is not.
func IsJDBCSetting(name string) bool {
	lower := strings.ToLower(name)
	security := strings.Contains(lower, "ssl") || strings.Contains(lower, "tls") || strings.Contains(lower, "cert") || strings.Contains(lower, "store")
	return jdbcSetting.MatchString(name) && !security
}

func integer(text string) (int64, bool) {
	n, err := strconv.ParseInt(text, 10, 64)
	return n, err == nil
}

type hintedError struct {
	cause error
	hint  string
}

func (e *hintedError) Error() string { return e.cause.Error() + "; " + e.hint }
func (e *hintedError) Unwrap() error { return e.cause }

// WithHint adds what to do to an error. Explain leaves such an error alone.
func WithHint(cause error, hint string) error { return &hintedError{cause, hint} }

// Explain adds the hint to an error from this database, where one is known.
func (db *DB) Explain(err error) error {
	if _, hinted := errors.AsType[*hintedError](err); hinted || err == nil {
		return err
	}
	fault := db.dialect.Diagnose(err)
	if _, network := errors.AsType[net.Error](err); fault == Unknown && (network || errors.Is(err, io.ErrUnexpectedEOF)) {
		fault = Unreachable
	}
	table := db.Layout.Table
	switch fault {
	case Unreachable:
		return WithHint(fmt.Errorf("cannot reach the database: %w", err), "check that it is running, and the host, port and TLS settings in the outbox URL")
	case BadLogin:
		return WithHint(err, "check the user and password in the outbox URL, and that this user may connect from this host")
	case BadParameter:
		return WithHint(err, "take that parameter out of the outbox URL: one that the driver does not know goes to the server as a setting")
	case NoDatabase:
		return WithHint(err, "check the database named in the outbox URL; if it is a new one, create it and run `outrider outbox init` with the same outbox flags")
	case NoTable:
		if db.Layout.Mapped {
			return WithHint(err, "name your table with --outbox-table, and run `outrider outbox init` with the same outbox flags to create the two that the relay keeps beside it")
		}
		return WithHint(err, "run `outrider outbox init` with the same outbox flags to create the tables")
	case NoColumn:
		return WithHint(err, "say where "+table+" keeps that field with --outbox-column FIELD=COLUMN, or give it a value with --outbox-column \"FIELD='VALUE'\"")
	case Denied:
		return WithHint(err, fmt.Sprintf("grant this user SELECT and DELETE on %[1]s; SELECT, INSERT, UPDATE and DELETE on %[1]s_rejected; and SELECT, INSERT and UPDATE on %[1]s_relay", table))
	case DeniedLargeObject:
		return WithHint(err, "a large object can be read only by its owner, so make the relay's user a member of the service's role")
	case ReadOnly:
		return WithHint(err, "the relay deletes what it has relayed, so point it at the primary database, with the right to write")
	default:
		return err
	}
}
