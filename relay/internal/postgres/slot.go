package postgres

import (
	"context"
	"crypto/sha256"
	"database/sql"
	"errors"
	"fmt"
	"log/slog"
	"regexp"
	"strings"

	"github.com/jackc/pglogrepl"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/outrider-webhooks/outrider/relay/internal/store"
)

// get prepares to read the one row of a query, within store.Timeout.
func (db *DB) get(ctx context.Context, query string, args ...any) func(into ...any) error {
	return func(into ...any) error {
		ctx, cancel := context.WithTimeout(ctx, store.Timeout)
		defer cancel()
		return db.SQL.QueryRowContext(ctx, query, args...).Scan(into...)
	}
}

func (db *DB) exec(ctx context.Context, statement string, args ...any) error {
	ctx, cancel := context.WithTimeout(ctx, store.Timeout)
	defer cancel()
	_, err := db.SQL.ExecContext(ctx, statement, args...)
	return err
}

// Slot is an outbox's replication slot.
type Slot struct {
	Name   string
	Exists bool
	Active bool  // a relay is reading it
	Lag    int64 // bytes of log written since the position confirmed

	lost          bool // the server has removed log that the slot needs
	schema, table string
}

var notInSlotName = regexp.MustCompile(`[^a-z0-9_]`)

// Slot looks up the outbox's slot. Slots belong to the whole server, so the name has the database in it.
func (db *DB) Slot(ctx context.Context) (s Slot, err error) {
	var database string
	err = db.get(ctx, `SELECT current_database(), nspname, relname FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
		WHERE c.oid = $1::regclass`, db.Names.Outbox)(&database, &s.schema, &s.table)
	if err == nil {
		sum := sha256.Sum256([]byte(pgx.Identifier{database, s.schema, s.table}.Sanitize()))
		s.Name = fmt.Sprintf("outrider_%.40s_%x", notInSlotName.ReplaceAllString(strings.ToLower(database), "_"), sum[:4])
		err = db.get(ctx, `SELECT true, active, coalesce(wal_status = 'lost', false),
			coalesce(greatest(pg_current_wal_lsn() - confirmed_flush_lsn, 0), 0)::bigint
			FROM pg_replication_slots WHERE slot_name = $1`, s.Name)(&s.Exists, &s.Active, &s.lost, &s.Lag)
	}
	if err != nil && !errors.Is(err, sql.ErrNoRows) {
		return s, fmt.Errorf("look up the replication slot: %w", err)
	}
	return s, nil
}

func (db *DB) checkWALLevel(ctx context.Context) error {
	var level string
	if err := db.get(ctx, "SHOW wal_level")(&level); err != nil {
		return fmt.Errorf("read wal_level: %w", err)
	}
	if level != "logical" {
		return store.WithHint(fmt.Errorf("log tailing needs wal_level = logical, and the server has %s", level),
			"run `ALTER SYSTEM SET wal_level = logical` as a superuser and restart PostgreSQL (on RDS, set rds.logical_replication = 1), or use --outbox-mode poll")
	}
	return nil
}

// ensurePublished makes the publication if it is missing and this user may.
func (db *DB) ensurePublished(ctx context.Context, s Slot) error {
	name := publication(db.Layout)
	var published bool
	err := db.get(ctx, `SELECT count(*) > 0 FROM pg_publication_tables JOIN pg_publication USING (pubname)
		WHERE pubname = $1 AND schemaname = $2 AND tablename = $3 AND pubinsert`, name, s.schema, s.table)(&published)
	if err == nil && !published {
		err = db.exec(ctx, fmt.Sprintf(publish, name, db.Names.Outbox))
	}
	if code(err) == denied {
		return store.WithHint(fmt.Errorf("there is no publication %s of the table, and this user may not make it", name),
			"as the table's owner, run `outrider outbox init --outbox-mode wal` with the same outbox flags")
	}
	if err != nil {
		return fmt.Errorf("publish the table: %w", err)
	}
	return nil
}

func (db *DB) connectForReplication(ctx context.Context) (*pgconn.PgConn, error) {
	config := db.config.Copy()
	config.RuntimeParams["replication"] = "database"
	config.RuntimeParams["bytea_output"] = "hex"
	config.RuntimeParams["wal_sender_timeout"] = "15s" // how long a frozen relay keeps the slot from its successor
	conn, err := pgconn.ConnectConfig(ctx, config)
	if err == nil {
		return conn, nil
	}
	err = fmt.Errorf("open a replication connection: %w", err)
	switch code(err) {
	case denied:
		role := pgx.Identifier{config.User}.Sanitize()
		return nil, store.WithHint(err, fmt.Sprintf("run `ALTER ROLE %[1]s REPLICATION` as a superuser (on RDS, `GRANT rds_replication TO %[1]s`)", role))
	case tooManyClients:
		return nil, store.WithHint(err, "raise max_wal_senders and restart PostgreSQL")
	case protocolError:
		return nil, store.WithHint(err, "log tailing cannot pass through a pooler such as PgBouncer, so give the address of PostgreSQL itself, or use --outbox-mode poll")
	default:
		return nil, err
	}
}

// ensureSlot creates the slot if it is missing, or if the server has removed log that it needs. A new slot
// loses nothing, because a row stays in the table until JetStream has it.
func (db *DB) ensureSlot(ctx context.Context, conn *pgconn.PgConn, s Slot, log *slog.Logger) error {
	if s.Active {
		// We hold the lease, so the reader is a relay that has frozen or been cut off.
		err := db.exec(ctx, "SELECT pg_terminate_backend(active_pid) FROM pg_replication_slots WHERE slot_name = $1 AND active", s.Name)
		if err != nil {
			log.Debug("waiting for the server to drop the slot's last reader", "error", err)
		}
	}
	if s.Exists && !s.lost {
		return nil
	}
	if s.lost {
		log.Warn("the replication slot fell further behind than max_slot_wal_keep_size allows; replacing it and reading the table instead", "slot", s.Name)
		if err := pglogrepl.DropReplicationSlot(ctx, conn, s.Name, pglogrepl.DropReplicationSlotOptions{}); err != nil {
			return fmt.Errorf("drop the replication slot %s: %w", s.Name, err)
		}
	}
	if err := db.exec(ctx, "UPDATE "+db.Names.Relay+" SET wal_position = NULL"); err != nil {
		return fmt.Errorf("forget the log position: %w", err)
	}
	log.Info("creating the replication slot, which waits for open transactions to end", "slot", s.Name)
	_, err := pglogrepl.CreateReplicationSlot(ctx, conn, s.Name, "pgoutput",
		pglogrepl.CreateReplicationSlotOptions{Mode: pglogrepl.LogicalReplication, SnapshotAction: "NOEXPORT_SNAPSHOT"})
	if err != nil {
		return explainSlot(fmt.Errorf("create the replication slot %s: %w", s.Name, err), s)
	}
	return nil
}

func explainSlot(err error, s Slot) error {
	switch code(err) {
	case limitReached:
		return store.WithHint(err, "raise max_replication_slots and restart PostgreSQL, or drop an unused slot")
	case objectInUse:
		return store.WithHint(err, "after a takeover this clears within 15 seconds; otherwise stop whatever else reads the slot")
	case undefinedObject:
		return store.WithHint(err, "if the publication was dropped, run `SELECT pg_drop_replication_slot('"+s.Name+"')`: the relay then starts afresh from the rows in the table")
	default:
		return err
	}
}

// position returns how far the log has been relayed. It is kept in the relay's table as well as in the
// slot, because a crash of the server winds a slot back to its last checkpoint, and what came since
// would be relayed again. With no position, the rows from before the slot have yet to be relayed.
func (db *DB) position(ctx context.Context) (lsn pglogrepl.LSN, known bool, err error) {
	// A position in the future came from another server, in a dump.
	err = db.get(ctx, "SELECT wal_position::text FROM "+db.Names.Relay+" WHERE wal_position <= pg_current_wal_insert_lsn()")(&lsn)
	if err != nil && !errors.Is(err, sql.ErrNoRows) {
		return 0, false, fmt.Errorf("read the log position: %w", err)
	}
	return lsn, err == nil, nil
}

func (db *DB) savePosition(ctx context.Context, lsn pglogrepl.LSN) error {
	if err := db.exec(ctx, "UPDATE "+db.Names.Relay+" SET wal_position = $1", lsn.String()); err != nil {
		return fmt.Errorf("save the log position: %w", err)
	}
	return nil
}
