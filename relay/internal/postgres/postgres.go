// Package postgres is the outbox in PostgreSQL, read by polling or by tailing the write-ahead log.
package postgres

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/stdlib"

	"github.com/outrider-webhooks/outrider/relay/internal/store"
)

// Options say how new rows are noticed, beyond polling.
type Options struct {
	Notify bool // a trigger announces them
	WAL    bool // a publication carries them
}

// DB is an outbox in PostgreSQL.
type DB struct {
	*store.DB
	options Options
	config  *pgconn.Config
}

// Open describes the database at a postgres:// URL.
func Open(url string, layout store.Layout, options Options) (*DB, error) {
	config, err := pgx.ParseConfig(url)
	if err != nil {
		return nil, parseError(err)
	}
	// Nothing outlives a statement, so the connection may pass through a pooler in transaction mode.
	config.DefaultQueryExecMode = pgx.QueryExecModeExec
	config.ConnectTimeout = cmp.Or(config.ConnectTimeout, 5*time.Second)
	maps.DeleteFunc(config.RuntimeParams, func(name, value string) bool {
		return forAnotherClient(name, value) || strings.EqualFold(name, "timezone") || strings.EqualFold(name, "datestyle")
	})
	// These are among the few settings that PgBouncer carries over.
	config.RuntimeParams["application_name"] = cmp.Or(config.RuntimeParams["application_name"], "outrider")
	config.RuntimeParams["datestyle"] = "ISO"
	config.RuntimeParams["timezone"] = "UTC"
	config.AfterConnect = readUTF8
	return &DB{DB: store.New(stdlib.OpenDB(*config), dialect{options}, layout), options: options, config: &config.Config}, nil
}

// forAnotherClient recognises, in a URL copied from a service, a setting of its client library that is
// safe to ignore. pgx would send it to the server, which would refuse the connection.
func forAnotherClient(name, value string) bool {
	return strings.HasPrefix(name, "pool_") || strings.HasPrefix(name, "keepalives") || name == "pgbouncer" || store.IsJDBCSetting(name) ||
		name == "gssencmode" && value != "require"
}

// parseError keeps pgx's reason but not its quotation of the URL, where masking can miss a password.
func parseError(err error) error {
	const form = "write a PostgreSQL outbox as postgres://USER:PASSWORD@HOST:PORT/DATABASE, percent-encoding any punctuation in the password"
	text := err.Error()
	if i := strings.LastIndex(text, "`: "); i >= 0 && !strings.Contains(text, "parse as URL") {
		return fmt.Errorf("%s; %s", text[i+3:], form)
	}
	return errors.New(form)
}

// readUTF8 has the server convert text to UTF-8. SQL_ASCII is left alone: there, one row with a
// stray byte would fail every query that reads it.
func readUTF8(ctx context.Context, conn *pgconn.PgConn) error {
	want := "UTF8"
	if conn.ParameterStatus("server_encoding") == "SQL_ASCII" {
		want = "SQL_ASCII"
	}
	if conn.ParameterStatus("client_encoding") == want {
		return nil
	}
	return conn.Exec(ctx, "SET client_encoding = '"+want+"'").Close()
}

// Init creates what is missing, and checks that the server can do what the options ask.
func (db *DB) Init(ctx context.Context) error {
	if db.options.WAL {
		if err := db.checkWALLevel(ctx); err != nil {
			return err
		}
	}
	return db.DB.Init(ctx)
}

// Inspect calls [store.DB.Inspect], and also checks that the log carries each column that is to be read
// from it.
func (db *DB) Inspect(ctx context.Context, maxData int) (*store.Table, error) {
	table, err := db.DB.Inspect(ctx, maxData)
	if err != nil || !db.options.WAL {
		return table, err
	}
	var columns []string
	for _, name := range table.Columns.All() {
		columns = append(columns, *name)
	}
	var generated string
	err = db.get(ctx, `SELECT coalesce(min(attname::text), '') FROM pg_attribute
		WHERE attrelid = $1::regclass AND attname::text = ANY($2) AND attgenerated <> ''`, db.Names.Outbox, columns)(&generated)
	if err != nil {
		return nil, fmt.Errorf("look for generated columns: %w", err)
	}
	if generated != "" {
		return nil, store.WithHint(fmt.Errorf("the log does not carry the generated column %s", generated), "map an ordinary column, or use --outbox-mode poll")
	}
	return table, nil
}

func hangUp(conn *pgconn.PgConn) {
	ctx, cancel := context.WithTimeout(context.Background(), time.Second)
	defer cancel()
	_ = conn.Close(ctx) // the socket is closed either way
}

type dialect struct{ Options }

func (dialect) Syntax() store.Syntax {
	return store.Syntax{
		Quote:       `"`,
		Numbered:    true,
		Text:        "%s::text",
		Payload:     "%s::text",
		BinaryType:  "BYTEA",
		NowMillis:   "(extract(epoch FROM clock_timestamp()) * 1000)::bigint",
		DeleteByKey: "DELETE FROM %s o",
		IgnoreDup:   "ON CONFLICT DO NOTHING",
		InsertOrder: "age(o.xmin) DESC, o.cmin::text::bigint, o.ctid",
	}
}

// SQLSTATE codes.
const (
	denied          = "42501"
	undefinedObject = "42704"
	objectInUse     = "55006"
	limitReached    = "53400"
	tooManyClients  = "53300"
	protocolError   = "08P01"
)

func code(err error) string {
	if e, ok := errors.AsType[*pgconn.PgError](err); ok {
		return e.Code
	}
	return ""
}

func (dialect) Diagnose(err error) store.Fault {
	_, connecting := errors.AsType[*pgconn.ConnectError](err)
	switch code(err) {
	case "28000", "28P01":
		return store.BadLogin
	case undefinedObject:
		if connecting {
			return store.BadParameter
		}
	case "3D000":
		return store.NoDatabase
	case "42P01":
		return store.NoTable
	case "42703":
		return store.NoColumn
	case denied:
		if strings.Contains(err.Error(), "large object") {
			return store.DeniedLargeObject
		}
		return store.Denied
	case "25006":
		return store.ReadOnly
	case "":
		if connecting {
			return store.Unreachable
		}
	}
	return store.Unknown
}
