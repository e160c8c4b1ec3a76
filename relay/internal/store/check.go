package store

import (
	"context"
	"errors"
	"fmt"
)

// errKept is for a row that a DELETE has left in place without an error.
var errKept = WithHint(errors.New("a row is still in the table after being deleted"),
	"check for a trigger, rule or row security policy that keeps it, and that id is the primary key")

// WrongType is the error for a field, given by its index in FieldNames, whose column cannot hold it.
func (t *Table) WrongType(field int) error {
	return WithHint(fmt.Errorf("the column %s has the type %s, which cannot hold an event's %s", *t.Layout.Columns.All()[field], *t.Types.All()[field], FieldNames[field]),
		"map a column of text, JSON or bytes with --outbox-column "+FieldNames[field]+"=COLUMN")
}

// CheckPayloadTypes refuses a column for the data whose type fits returns false for.
func (t *Table) CheckPayloadTypes(fits func(kind string) bool) error {
	for i, kind := range t.Types.All() {
		if (kind == &t.Types.Data || kind == &t.Types.DataBinary) && *kind != "" && !fits(*kind) {
			return t.WrongType(i)
		}
	}
	return nil
}

// CheckUnchanged fails if a column has another type than when the table was inspected.
func (t *Table) CheckUnchanged(ctx context.Context) error {
	types, err := t.columnTypes(ctx)
	if err == nil && types != t.Types {
		return fmt.Errorf("a column of %s has changed its type; looking at the table again", t.Layout.Table)
	}
	return err
}

// CheckRemove finds out, before anything is relayed, whether it could be deleted afterwards. If
// there is a row, it deletes that, looks whether it is gone, and rolls back.
func (t *Table) CheckRemove(ctx context.Context) error {
	remove := fmt.Sprintf(t.syntax.DeleteByKey, t.Names.Outbox)
	if _, err := t.exec(ctx, remove+" WHERE 1 = 0"); err != nil {
		return fmt.Errorf("check the right to delete rows: %w", err)
	}
	first, err := t.First(ctx, t.Columns.ID)
	if err != nil || first == "" {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, Timeout)
	defer cancel()
	tx, err := t.SQL.BeginTx(ctx, nil)
	if err != nil {
		return err
	}
	where, key := t.byKey([]string{first})
	left := 0
	_, err = tx.ExecContext(ctx, t.bind(remove+" WHERE "+where+t.beyondKey()), key...)
	if err == nil {
		err = tx.QueryRowContext(ctx, t.bind("SELECT count(*) FROM "+t.Names.Outbox+" o WHERE "+where), key...).Scan(&left)
	}
	if err := errors.Join(err, tx.Rollback()); err != nil {
		return fmt.Errorf("check that rows can be deleted: %w", err)
	}
	if left > 0 {
		return errKept
	}
	return nil
}
