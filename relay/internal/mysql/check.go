package mysql

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"strings"

	"github.com/outrider-webhooks/outrider/relay/internal/store"
)

// DB is an outbox in MySQL or MariaDB.
type DB struct{ *store.DB }

// Check looks for what would make the relay send wrong data.
func (db DB) Check(ctx context.Context, table *store.Table) error {
	err := table.CheckPayloadTypes(func(kind string) bool {
		return kind == "JSON" || strings.HasSuffix(kind, "TEXT") || strings.HasSuffix(kind, "BLOB") || strings.HasSuffix(kind, "CHAR") || strings.HasSuffix(kind, "BINARY")
	})
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, store.Timeout)
	defer cancel()
	schema := strings.TrimSuffix(strings.TrimSuffix(db.Layout.Table, db.Names.Base), ".")
	var engine string
	err = db.SQL.QueryRowContext(ctx, `SELECT e.engine FROM information_schema.tables t JOIN information_schema.engines e ON e.engine = t.engine
		WHERE t.table_schema = coalesce(nullif(?, ''), database()) AND t.table_name = ? AND e.transactions = 'NO'`, schema, db.Names.Base).Scan(&engine)
	if errors.Is(err, sql.ErrNoRows) {
		return nil
	}
	if err != nil {
		return fmt.Errorf("look up the table's engine: %w", err)
	}
	return store.WithHint(fmt.Errorf("%s uses the engine %s, which has no transactions, so rows that are rolled back would be sent", db.Layout.Table, engine),
		"run ALTER TABLE "+db.Names.Outbox+" ENGINE = InnoDB")
}
