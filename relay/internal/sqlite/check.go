package sqlite

import (
	"context"
	"fmt"
	"regexp"

	"github.com/outrider-webhooks/outrider/relay/internal/store"
)

var (
	// numericType matches the declared types under which SQLite would rewrite a payload as a number.
	numericType = regexp.MustCompile(`INT|REAL|FLOA|DOUBLE|NUMERIC|DECIMAL|BOOL|DATE|TIME`)
	// keepingTrigger matches a trigger that can make a DELETE do nothing.
	keepingTrigger = regexp.MustCompile(`(?is)\bDELETE\s+ON\b.*\bRAISE\s*\(\s*IGNORE\b`)
)

// Check looks for what would make the relay send wrong data, or send rows for ever.
func (db *DB) Check(ctx context.Context, table *store.Table) error {
	if err := table.CheckPayloadTypes(func(kind string) bool { return !numericType.MatchString(kind) }); err != nil {
		return err
	}
	rows, err := db.SQL.QueryContext(ctx, "SELECT name, sql FROM sqlite_schema WHERE type = 'trigger' AND tbl_name = ? COLLATE NOCASE", db.Layout.Table)
	if err != nil {
		return fmt.Errorf("look for triggers: %w", err)
	}
	defer rows.Close()
	for rows.Next() {
		var name, text string
		if err := rows.Scan(&name, &text); err != nil {
			return fmt.Errorf("look for triggers: %w", err)
		}
		if keepingTrigger.MatchString(text) {
			return store.WithHint(fmt.Errorf("on %s, the trigger %s keeps rows from being deleted", db.Layout.Table, name),
				"the relay must delete each row, so drop that, or use a table without it")
		}
	}
	return rows.Err()
}
