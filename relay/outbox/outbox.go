// Package outbox adds events to the caller's own database transaction. If the transaction commits,
// Outrider delivers them; if it rolls back, they never existed.
//
// The package is a checked INSERT and nothing more. It needs the table that `outrider outbox init`
// creates, and no connection to Outrider.
package outbox

import (
	"cmp"
	"context"
	"database/sql"
	"fmt"
	"regexp"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/outrider-webhooks/outrider/envelope"
)

// Dialect is a kind of database.
type Dialect int

// The dialects.
const (
	Postgres Dialect = iota + 1
	MySQL            // or MariaDB
	SQLite
)

// Outbox is an outbox table. It holds no connection, and is safe for concurrent use.
type Outbox struct {
	// Dialect is required by Add.
	Dialect Dialect
	// Table is NAME or SCHEMA.NAME. Default: outrider_outbox.
	Table string
	// Limits should be the relay's, so that what it would reject is refused here.
	Limits envelope.Limits
}

// Add inserts events in a database/sql transaction. An invalid event is an *envelope.Error; then
// nothing has been inserted, and the transaction can go on.
func (o Outbox) Add(ctx context.Context, tx *sql.Tx, events ...Event) error {
	return o.insert(events, func(statement string, args []any) error {
		_, err := tx.ExecContext(ctx, statement, args...)
		return err
	})
}

// AddPgx is Add for a pgx transaction.
func (o Outbox) AddPgx(ctx context.Context, tx pgx.Tx, events ...Event) error {
	o.Dialect = Postgres
	return o.insert(events, func(statement string, args []any) error {
		_, err := tx.Exec(ctx, statement, args...)
		return err
	})
}

func (o Outbox) insert(events []Event, exec func(statement string, args []any) error) error {
	statement, err := o.statement()
	if err != nil {
		return err
	}
	rows := make([][]any, len(events))
	for i, e := range events {
		rows[i], err = e.values(o.Limits)
		if err != nil {
			return fmt.Errorf("outbox: event %d of %d: %w", i+1, len(events), err)
		}
	}
	for _, row := range rows {
		if err := exec(statement, row); err != nil {
			return fmt.Errorf("outbox: insert an event: %w", err)
		}
	}
	return nil
}

var tablePattern = regexp.MustCompile(`^([\w$-]+\.)?[\w-]+$`)

func (o Outbox) statement() (string, error) {
	table := cmp.Or(o.Table, "outrider_outbox")
	if !tablePattern.MatchString(table) {
		return "", fmt.Errorf("outbox: the table %q must be NAME or SCHEMA.NAME, of letters, digits, _ and -", table)
	}
	quote, parameters := `"`, "?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?"
	switch o.Dialect {
	case Postgres:
		parameters = "$1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11"
	case MySQL:
		quote = "`"
	case SQLite:
	default:
		return "", fmt.Errorf("outbox: the dialect is %d; set it to outbox.Postgres, outbox.MySQL or outbox.SQLite", o.Dialect)
	}
	return "INSERT INTO " + quote + strings.Replace(table, ".", quote+"."+quote, 1) + quote + " (" + columns + ") VALUES (" + parameters + ")", nil
}
