package store

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"
)

// Rejected is a row that was set aside. Its ID is its number in the table of rejected rows.
type Rejected struct {
	Row
	Reason     string
	RejectedAt time.Time
	Requeued   bool  // it is waiting for a relay to try it again
	Revision   int64 // rises with each change, so that a verdict on an older version is not applied
}

// Rejection is a row with the reason that it cannot become an event.
type Rejection struct {
	Row
	Reason string
	Number string // its id among the rejected rows, once it has been set aside
}

// keptColumns are the text columns of a rejected row: every field but id, data and data_binary.
var keptColumns = FieldNames[1 : len(FieldNames)-2]

// kept returns the values of keptColumns, in a form that every database can store.
func (f *Fields) kept() (values []any) {
	all := f.All()
	for _, value := range all[1 : len(all)-2] {
		values = append(values, strings.ReplaceAll(strings.ToValidUTF8(*value, "?"), "\x00", "?"))
	}
	return values
}

// ascii escapes a reason, which may quote anything, so that a database of any encoding can store it.
func ascii(reason string) string {
	var b strings.Builder
	for _, r := range reason {
		if r < ' ' || r >= unicode.MaxASCII {
			b.WriteString(strings.Trim(strconv.QuoteRuneToASCII(r), "'"))
		} else {
			b.WriteRune(r)
		}
	}
	return b.String()
}

func now() string { return time.Now().UTC().Format(time.RFC3339) }

// SetAside copies rows to the table of rejected rows, and numbers them. Doing so twice is harmless.
func (t *Table) SetAside(ctx context.Context, rows []Rejection) (err error) {
	ctx, cancel := context.WithTimeout(ctx, Timeout)
	defer cancel() // rolls back, unless committed
	defer func() {
		if err != nil {
			err = fmt.Errorf("set invalid rows aside: %w", err)
		}
	}()
	tx, err := t.SQL.BeginTx(ctx, nil)
	if err != nil {
		return err
	}
	for i := range rows {
		row := &rows[i]
		args := append(row.kept(), ascii(row.Reason), now())
		values := strings.Repeat("?, ", len(args))
		if row.Omitted == 0 {
			values, args = values+"?, ?", append(args, row.Data, []byte(row.DataBinary))
		} else {
			// The data is copied inside the database, never having been read.
			where, key := t.byKey([]string{row.ID})
			values += fmt.Sprintf("(SELECT %[1]s FROM %[3]s o WHERE %[4]s), (SELECT %[2]s FROM %[3]s o WHERE %[4]s)",
				t.payload(&t.Columns.Data), t.payload(&t.Columns.DataBinary), t.Names.Outbox, where)
			args = slices.Concat(args, key, key)
		}
		insert := fmt.Sprintf("INSERT INTO %s (%s, reason, rejected_at, data, data_binary) VALUES (%s) %s",
			t.Names.Rejected, strings.Join(keptColumns, ", "), values, t.syntax.IgnoreDup)
		if _, err := tx.ExecContext(ctx, t.bind(insert), args...); err != nil {
			return err
		}
		if err := tx.QueryRowContext(ctx, t.bind("SELECT id FROM "+t.Names.Rejected+" WHERE row_uid = ?"), args[0]).Scan(&row.Number); err != nil {
			return err
		}
	}
	return tx.Commit()
}

// Filter picks rejected rows. Its zero value picks all, without their data.
type Filter struct {
	ID       int64 // only this one
	After    int64 // only those with a higher ID
	Requeued bool  // only those that wait to be tried again
	MaxData  int   // larger data is left unread
}

// Rejected returns one batch of rejected rows, oldest first.
func (db *DB) Rejected(ctx context.Context, f Filter) (found []Rejected, err error) {
	query := fmt.Sprintf(`SELECT id, %[1]s,
		CASE WHEN octet_length(data) <= %[2]d THEN data END, CASE WHEN octet_length(data_binary) <= %[2]d THEN data_binary END,
		coalesce(octet_length(data), 0) + coalesce(octet_length(data_binary), 0), reason, rejected_at, requeued, revision
		FROM %[3]s WHERE id > %[4]d`, strings.Join(keptColumns, ", "), f.MaxData, db.Names.Rejected, f.After)
	if f.ID != 0 {
		query += fmt.Sprintf(" AND id = %d", f.ID)
	}
	if f.Requeued {
		query += " AND requeued = 1"
	}
	ctx, cancel := context.WithTimeout(ctx, Timeout)
	defer cancel()
	rows, err := db.SQL.QueryContext(ctx, query+" ORDER BY id LIMIT 100")
	if err != nil {
		return nil, fmt.Errorf("read rejected rows: %w", err)
	}
	defer rows.Close()
	for size := 0; size < BatchBytes && rows.Next(); {
		var r Rejected
		var at string
		var into []any
		for _, field := range r.All() {
			into = append(into, text{field})
		}
		if err := rows.Scan(append(into, &r.Omitted, &r.Reason, &at, &r.Requeued, &r.Revision)...); err != nil {
			return nil, fmt.Errorf("read rejected rows: %w", err)
		}
		if r.Omitted <= int64(f.MaxData) {
			r.Omitted = 0
		}
		r.RejectedAt, _ = parseTime(at) // zero if someone has overwritten it
		found, size = append(found, r), size+r.Size()
	}
	if err := rows.Err(); err != nil {
		return nil, fmt.Errorf("read rejected rows: %w", err)
	}
	return found, nil
}

// Change sets one column of a rejected row.
type Change struct {
	Column string // one of FieldNames
	Value  string
}

// Edit changes a rejected row, and reports whether there is one.
func (db *DB) Edit(ctx context.Context, id int64, changes []Change) (bool, error) {
	set, args := "revision = revision + 1", []any{}
	for _, c := range changes {
		set += ", " + c.Column + " = ?"
		if c.Column == "data_binary" {
			args = append(args, []byte(c.Value))
		} else {
			args = append(args, c.Value)
		}
	}
	n, err := db.exec(ctx, "UPDATE "+db.Names.Rejected+" SET "+set+" WHERE id = ?", append(args, id)...)
	return n > 0, err
}

// Every stands for the ids of all rejected rows.
const Every = -1

// Requeue marks a rejected row, or Every one, for a relay to try again. It returns how many.
func (db *DB) Requeue(ctx context.Context, id int64) (int64, error) {
	return db.exec(ctx, "UPDATE "+db.Names.Rejected+" SET requeued = 1, revision = revision + 1"+only(id))
}

// Discard deletes a rejected row, or Every one that is not requeued. It returns how many.
func (db *DB) Discard(ctx context.Context, id int64) (int64, error) {
	return db.exec(ctx, "DELETE FROM "+db.Names.Rejected+cmp.Or(only(id), " WHERE requeued = 0"))
}

func only(id int64) string {
	if id == Every {
		return ""
	}
	return fmt.Sprintf(" WHERE id = %d", id)
}

// FinishRequeued records the result of retrying a requeued row. If reason is empty the row was relayed,
// and is deleted; otherwise it is rejected again. A row that has been edited since it was read stays
// requeued.
func (db *DB) FinishRequeued(ctx context.Context, r *Rejected, reason string) (err error) {
	id, _ := integer(r.ID)
	where := fmt.Sprintf(" WHERE id = %d AND revision = %d", id, r.Revision)
	if reason == "" {
		_, err = db.exec(ctx, "DELETE FROM "+db.Names.Rejected+where)
	} else {
		_, err = db.exec(ctx, "UPDATE "+db.Names.Rejected+" SET requeued = 0, reason = ?, rejected_at = ?"+where, ascii(reason), now())
	}
	if err != nil {
		return fmt.Errorf("settle a requeued row: %w", err)
	}
	return nil
}
