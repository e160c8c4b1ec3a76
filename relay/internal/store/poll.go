package store

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"
)

const (
	// BatchRows and BatchBytes bound what is handed on at once.
	BatchRows  = 1000
	BatchBytes = 2 << 20
	// pageRows is how many rows one poll streams. They share a snapshot, so reading can run ahead of
	// deleting without passing over a row that commits meanwhile in favour of its successor.
	pageRows = 50 * BatchRows
)

// Sink takes rows to JetStream in the order given, then out of the table.
type Sink interface {
	// Send takes over rows, which may be none, and blocks while too many are on their way. It calls
	// done, if not nil, once these and all earlier rows have been stored and deleted.
	Send(ctx context.Context, rows []Row, done func()) error
	// Wait returns once everything sent has been stored and deleted.
	Wait(ctx context.Context) error
}

// Poll relays whatever rows are in the table, until ctx ends or something fails. It keeps no cursor,
// so a row is found however late its transaction commits. It rests only when it finds nothing, for
// interval or until wake, which may be nil, has a value.
func (t *Table) Poll(ctx context.Context, sink Sink, interval time.Duration, wake <-chan struct{}) error {
	limit := pageRows
	if t.syntax.ReadsBlockWrites {
		limit = BatchRows
	}
	query := t.query() + " LIMIT " + strconv.Itoa(limit)
	rest := time.NewTimer(interval)
	defer rest.Stop()
	for previous := ""; ; {
		rest.Reset(interval)
		first, err := t.scan(ctx, query, sink)
		switch {
		case err != nil:
			return err
		case first == "":
			select {
			case <-rest.C:
			case <-wake:
			case <-ctx.Done():
				return ctx.Err()
			}
		case first == previous:
			return errKept
		}
		previous = first
	}
}

// Drain relays the rows that are in the table now, however many.
func (t *Table) Drain(ctx context.Context, sink Sink) error {
	_, err := t.scan(ctx, t.query(), sink)
	return err
}

// query selects each mapped column in the order of Fields, and then the size of the data.
func (t *Table) query() string {
	var terms []string
	size := "0"
	for _, name := range t.Columns.All() {
		switch {
		case *name == "":
		case name == &t.Columns.Data || name == &t.Columns.DataBinary:
			value := t.payload(name)
			terms = append(terms, fmt.Sprintf("CASE WHEN octet_length(%[1]s) <= %[2]d THEN %[1]s END", value, t.maxData))
			size += " + coalesce(octet_length(" + value + "), 0)"
		default:
			terms = append(terms, t.text(*name))
		}
	}
	return "SELECT " + strings.Join(append(terms, size), ", ") + " FROM " + t.Names.Outbox + " o ORDER BY " + t.order
}

// payload selects &t.Columns.Data or &t.Columns.DataBinary.
func (t *Table) payload(name *string) string {
	switch {
	case *name == "":
		return "NULL"
	case name == &t.Columns.Data:
		return fmt.Sprintf(t.syntax.Payload, t.column(*name))
	case t.LargeObjects:
		return "lo_get(" + t.column(*name) + ")"
	default:
		return t.column(*name)
	}
}

// scan relays the rows of one query, waits until they are gone, and identifies the first.
func (t *Table) scan(ctx context.Context, query string, sink Sink) (first string, err error) {
	reading, cancel := context.WithCancel(ctx)
	defer cancel()
	silence := time.AfterFunc(Timeout, cancel)
	defer silence.Stop()
	rows, err := t.SQL.QueryContext(reading, query)
	if err != nil {
		return "", readError(ctx, err)
	}
	defer func() {
		cancel() // or Close would read all that is left
		rows.Close()
	}()

	var row Row
	var dataSize int64
	var into []any
	for i, name := range t.Columns.All() {
		if *name != "" {
			into = append(into, text{row.All()[i]})
		}
	}
	into = append(into, &dataSize)

	var batch []Row
	for size := 0; rows.Next(); {
		row = Row{}
		if err := rows.Scan(into...); err != nil {
			return "", readError(ctx, err)
		}
		if dataSize > int64(t.maxData) {
			row.Omitted = dataSize
		}
		t.Complete(&row)
		if first == "" {
			first = row.ID + " " + row.UID
		}
		batch, size = append(batch, row), size+row.Size()
		if len(batch) < BatchRows && size < BatchBytes {
			continue
		}
		if t.syntax.ReadsBlockWrites {
			break
		}
		silence.Stop()
		if err := sink.Send(ctx, batch, nil); err != nil {
			return "", err
		}
		silence.Reset(Timeout)
		batch, size = make([]Row, 0, len(batch)), 0
	}
	if err := errors.Join(rows.Err(), rows.Close()); err != nil || first == "" {
		return "", readError(ctx, err)
	}
	if err := sink.Send(ctx, batch, nil); err != nil {
		return "", err
	}
	return first, sink.Wait(ctx)
}

func readError(ctx context.Context, err error) error {
	if err == nil {
		return nil
	}
	if errors.Is(err, context.Canceled) && ctx.Err() == nil {
		return fmt.Errorf("read rows: no answer for %s; check for a lock on the table, and the network", Timeout)
	}
	return fmt.Errorf("read rows: %w", err)
}

// text scans a value of any type into a string, NULL being empty.
type text struct{ into *string }

func (t text) Scan(value any) error {
	switch v := value.(type) {
	case nil:
		*t.into = ""
	case string:
		*t.into = v
	case []byte:
		*t.into = string(v)
	default:
		var s sql.NullString
		err := s.Scan(value)
		*t.into = s.String
		return err
	}
	return nil
}
