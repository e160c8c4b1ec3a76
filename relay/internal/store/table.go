package store

import (
	"context"
	"crypto/rand"
	"database/sql"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"
)

// version is the format of the tables, which the relay's own table records.
const version = 1

// Table is an outbox that was found fit for use. It is safe for concurrent use.
type Table struct {
	*DB
	// Columns is the layout's, except that a data column of type bytea or oid counts as data_binary.
	Columns Fields
	// Types has the database's name for the type of each of the layout's columns, in upper case.
	Types Fields
	// LargeObjects says that the column for the data holds references to PostgreSQL's large objects.
	LargeObjects  bool
	source        string // of rows that name none
	numbered      bool   // the key is an integer, and so gives the order
	binaryEventID bool
	order         string
	maxData       int
}

// Inspect checks that the tables exist and can be read. Data over maxData bytes will be left unread.
func (db *DB) Inspect(ctx context.Context, maxData int) (*Table, error) {
	t := &Table{DB: db, Columns: db.Layout.Columns, maxData: maxData}
	types, err := db.columnTypes(ctx)
	if err != nil {
		return nil, fmt.Errorf("read the table %s: %w", db.Layout.Table, err)
	}
	t.numbered = strings.Contains(types.ID, "INT")
	t.binaryEventID = strings.Contains(types.EventID, "BINARY") || types.EventID == "BLOB"
	binary := db.syntax.BinaryType
	t.Types = types
	const largeObject = "OID"
	if binary != "" && (types.Data == binary || types.Data == largeObject) && t.Columns.DataBinary == "" {
		t.Columns.Data, t.Columns.DataBinary = "", t.Columns.Data
		types.Data, types.DataBinary = "", types.Data
	}
	t.LargeObjects = types.DataBinary == largeObject
	if binary != "" && types.Data == largeObject {
		return nil, fmt.Errorf("the column %s holds large objects, so it must be the only one for the data; drop the mapping of data_binary", t.Columns.Data)
	}
	if binary != "" && types.DataBinary != "" && types.DataBinary != binary && !t.LargeObjects {
		return nil, fmt.Errorf("the column %s is not a %s; map it as data, not as data_binary", t.Columns.DataBinary, binary)
	}
	t.order = t.orderBy()
	t.source, err = db.defaultSource(ctx)
	if err != nil {
		return nil, fmt.Errorf("read the table %s_relay: %w", db.Layout.Table, err)
	}
	if err := db.get(ctx, "SELECT count(*) FROM "+db.Names.Rejected+" WHERE 1 = 0", new(int)); err != nil {
		return nil, fmt.Errorf("read the table %s_rejected: %w", db.Layout.Table, err)
	}
	return t, nil
}

func (db *DB) columnTypes(ctx context.Context) (types Fields, err error) {
	var names []string
	var into []*string
	for i, name := range db.Layout.Columns.All() {
		if *name != "" {
			names, into = append(names, db.column(*name)), append(into, types.All()[i])
		}
	}
	ctx, cancel := context.WithTimeout(ctx, Timeout)
	defer cancel()
	rows, err := db.SQL.QueryContext(ctx, "SELECT "+strings.Join(names, ", ")+" FROM "+db.Names.Outbox+" o WHERE 1 = 0")
	if err != nil {
		return types, err
	}
	defer rows.Close()
	columns, err := rows.ColumnTypes()
	for i, column := range columns {
		*into[i] = strings.ToUpper(column.DatabaseTypeName())
	}
	return types, errors.Join(err, rows.Err())
}

func (t *Table) orderBy() string {
	var terms []string
	switch {
	case t.Columns.Sequence != "":
		terms = append(terms, t.column(t.Columns.Sequence))
	case !t.numbered:
		if t.Columns.CreatedAt != "" {
			terms = append(terms, t.column(t.Columns.CreatedAt))
		}
		if t.syntax.InsertOrder != "" {
			terms = append(terms, t.syntax.InsertOrder)
		}
	}
	return strings.Join(slices.Compact(append(terms, t.column(t.Columns.ID))), ", ")
}

// defaultSource returns the source of events whose row names none. It is stored in the relay's table on
// first use. It is random, because events are deduplicated by source and id, and two services may use the
// same ids.
func (db *DB) defaultSource(ctx context.Context) (source string, err error) {
	var found int
	query := "SELECT version, source FROM " + db.Names.Relay
	if err = db.get(ctx, query, &found, &source); errors.Is(err, sql.ErrNoRows) {
		insert := "INSERT INTO " + db.Names.Relay + " (id, source) VALUES (1, ?) " + db.syntax.IgnoreDup
		if _, err = db.exec(ctx, insert, "/outbox/"+strings.ToLower(rand.Text()[:12])); err == nil {
			err = db.get(ctx, query, &found, &source)
		}
	}
	if err == nil && found != version {
		err = fmt.Errorf("the tables have format %d and this program knows format %d; upgrade outrider", found, version)
	}
	return source, err
}

// Stats says how an outbox is doing.
type Stats struct {
	Waiting  int64     // exact up to countLimit, then an estimate
	Oldest   time.Time // when the next row to go was inserted; zero if there is none, or no telling
	Rejected int64
}

// countLimit keeps counting cheap when the backlog is at its worst.
const countLimit = 50_000

// Stats measures the outbox.
func (t *Table) Stats(ctx context.Context) (s Stats, err error) {
	err = t.get(ctx, fmt.Sprintf("SELECT (SELECT count(*) FROM (SELECT 1 FROM %s LIMIT %d) n), (SELECT count(*) FROM %s)",
		t.Names.Outbox, countLimit, t.Names.Rejected), &s.Waiting, &s.Rejected)
	if err == nil && s.Waiting == countLimit && t.numbered {
		err = t.get(ctx, fmt.Sprintf("SELECT coalesce((SELECT max(%[1]s) FROM %[2]s o) - (SELECT min(%[1]s) FROM %[2]s o) + 1, 0)",
			t.column(t.Columns.ID), t.Names.Outbox), &s.Waiting)
	}
	if err == nil && s.Waiting > 0 && t.Columns.CreatedAt != "" {
		var text string
		text, err = t.First(ctx, t.Columns.CreatedAt)
		s.Oldest, _ = parseTime(text) // such a row is about to be rejected, with the reason
	}
	if err != nil {
		return s, fmt.Errorf("count the rows: %w", err)
	}
	return s, nil
}

// First returns a column of the next row to go, or "" if the table is empty.
func (t *Table) First(ctx context.Context, column string) (string, error) {
	var text sql.NullString
	err := t.get(ctx, "SELECT "+t.text(column)+" FROM "+t.Names.Outbox+" o ORDER BY "+t.order+" LIMIT 1", &text)
	if errors.Is(err, sql.ErrNoRows) {
		err = nil
	}
	return text.String, err
}

func (t *Table) text(column string) string { return fmt.Sprintf(t.syntax.Text, t.column(column)) }

// Remove deletes rows. Matching on row_uid too spares a new row that was given the id of one of
// these after a truncate.
func (t *Table) Remove(ctx context.Context, rows []Row) error {
	for rows := range slices.Chunk(rows, BatchRows) {
		keys, uids := make([]string, len(rows)), make([]string, len(rows))
		for i := range rows {
			keys[i], uids[i] = rows[i].ID, rows[i].UID
		}
		where, args := t.byKey(keys)
		if !t.Layout.Mapped {
			and, more := t.among(t.column(t.Columns.UID), uids, false)
			where, args = where+" AND "+and, append(args, more...)
		} else {
			where += t.beyondKey()
		}
		if _, err := t.exec(ctx, fmt.Sprintf(t.syntax.DeleteByKey, t.Names.Outbox)+" WHERE "+where, args...); err != nil {
			return fmt.Errorf("delete relayed rows: %w", err)
		}
	}
	return nil
}

// beyondKey extends a condition with one that is always true and names a column outside the key. Given
// the key alone, MariaDB scans the whole index in spite of FORCE INDEX, and waits on every uncommitted row.
func (t *Table) beyondKey() string {
	if !t.syntax.RangesLock {
		return ""
	}
	for _, name := range t.Columns.All() {
		if *name != "" && !strings.EqualFold(*name, t.Columns.ID) {
			return fmt.Sprintf(" AND (%[1]s IS NULL OR %[1]s IS NOT NULL)", t.column(*name))
		}
	}
	return ""
}

// byKey is the condition that a row has one of the keys.
func (t *Table) byKey(keys []string) (string, []any) {
	column := t.column(t.Columns.ID)
	if t.numbered && !t.syntax.RangesLock {
		// An unbroken run, as in most backlogs, takes one descent of the index and not one for each row.
		first, unbroken := integer(keys[0])
		for i := 1; unbroken && i < len(keys); i++ {
			n, ok := integer(keys[i])
			unbroken = ok && n == first+int64(i)
		}
		if unbroken {
			return column + " BETWEEN ? AND ?", []any{first, first + int64(len(keys)-1)}
		}
	}
	return t.among(column, keys, t.numbered)
}

// among is the condition that a column has one of the values.
func (db *DB) among(column string, values []string, integers bool) (string, []any) {
	if db.syntax.Numbered {
		return column + " = ANY(?)", []any{values}
	}
	args := make([]any, len(values))
	for i, value := range values {
		args[i] = value
		if integers { // MySQL may compare an integer with a string as floating point
			if n, ok := integer(value); ok {
				args[i] = n
			}
		}
	}
	return column + " IN (?" + strings.Repeat(",?", len(values)-1) + ")", args
}
