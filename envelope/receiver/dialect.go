package receiver

import (
	"strconv"
	"strings"
)

// Dialect names a database's SQL.
type Dialect string

// The databases that [NewSQLStore] works with. MySQL covers MariaDB.
const (
	Postgres Dialect = "postgres"
	MySQL    Dialect = "mysql"
	SQLite   Dialect = "sqlite"
)

// schema returns the statements that create the tables, or nil for an unknown dialect. Times are
// Unix microseconds. A waiting delivery has due_at and a record; a handled one has handled_at.
func (d Dialect) schema() []string {
	tables := func(id, blob, inboxIndexes, sequenceIndex, options string) []string {
		return []string{
			"CREATE TABLE IF NOT EXISTS {inbox} (id " + id + " NOT NULL PRIMARY KEY, tries INTEGER NOT NULL, " +
				"due_at BIGINT, handled_at BIGINT, record " + blob + inboxIndexes + ")" + options,
			"CREATE TABLE IF NOT EXISTS {inbox}_sequences (id " + id + " NOT NULL PRIMARY KEY, " +
				"highest " + blob + " NOT NULL, handled_at BIGINT NOT NULL" + sequenceIndex + ")" + options,
		}
	}
	indexes := []string{
		"CREATE INDEX IF NOT EXISTS {inbox}_due ON {inbox} (due_at) WHERE due_at IS NOT NULL",
		"CREATE INDEX IF NOT EXISTS {inbox}_handled ON {inbox} (handled_at) WHERE handled_at IS NOT NULL",
		"CREATE INDEX IF NOT EXISTS {inbox}_sequences_handled ON {inbox}_sequences (handled_at)",
	}
	switch d {
	case Postgres:
		return append(tables("TEXT", "BYTEA", "", "", ""), indexes...)
	case SQLite:
		return append(tables("TEXT", "BLOB", "", "", ""), indexes...)
	case MySQL:
		// Binary, because MySQL's text compares without regard to case.
		return tables("VARBINARY(255)", "LONGBLOB", ", INDEX (due_at), INDEX (handled_at)", ", INDEX (handled_at)", " ENGINE=InnoDB")
	}
	return nil
}

// lockSequence returns a statement that makes sure a key has a row and locks it, and one that
// reads the row as it is now, whatever the transaction's snapshot.
func (d Dialect) lockSequence() (lock, read string) {
	lock = "INSERT INTO {inbox}_sequences (id, highest, handled_at) VALUES (?, ?, ?) "
	read = "SELECT highest FROM {inbox}_sequences WHERE id = ?"
	if d == MySQL {
		return lock + "ON DUPLICATE KEY UPDATE id = id", read + " FOR UPDATE"
	}
	return lock + "ON CONFLICT (id) DO UPDATE SET handled_at = {inbox}_sequences.handled_at", read
}

// deleteOld returns a statement that deletes a bounded number of rows handled before a time.
func (d Dialect) deleteOld(table string) string {
	limit := " LIMIT " + strconv.Itoa(forgetBatch)
	if d == MySQL {
		return "DELETE FROM " + table + " WHERE handled_at < ?" + limit
	}
	// The outer test spares a row that was updated while this statement waited for its lock.
	const old = " WHERE handled_at < $1"
	return "DELETE FROM " + table + old + " AND id IN (SELECT id FROM " + table + old + limit + ")"
}

// render fills in the table's name and writes placeholders in the dialect's way.
func (d Dialect) render(statement, table string) string {
	statement = strings.ReplaceAll(statement, "{inbox}", table)
	for n := 1; d == Postgres && strings.Contains(statement, "?"); n++ {
		statement = strings.Replace(statement, "?", "$"+strconv.Itoa(n), 1)
	}
	return statement
}
