package store

import (
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"
)

// Fields holds one string for each column of the standard outbox table. NULL and empty are the same.
type Fields struct {
	ID           string // the primary key
	UID          string // tells this row from every other row in any database, past or future
	Sequence     string // what rows are read in the order of
	Tenant       string
	Type         string
	EventID      string
	Source       string
	Subject      string
	ContentType  string
	PartitionKey string
	Extensions   string
	Traceparent  string
	CreatedAt    string
	Data         string
	DataBinary   string
}

// FieldNames are the names that users know the fields by, in the order of All.
var FieldNames = [...]string{
	"id", "row_uid", "sequence", "tenant", "type", "event_id", "source", "subject", "content_type",
	"partition_key", "extensions", "traceparent", "created_at", "data", "data_binary",
}

// All returns every field, in the order of FieldNames.
func (f *Fields) All() [len(FieldNames)]*string {
	return [...]*string{
		&f.ID, &f.UID, &f.Sequence, &f.Tenant, &f.Type, &f.EventID, &f.Source, &f.Subject, &f.ContentType,
		&f.PartitionKey, &f.Extensions, &f.Traceparent, &f.CreatedAt, &f.Data, &f.DataBinary,
	}
}

// Row is one outbox row.
type Row struct {
	Fields
	// Omitted is the size of data that was too large to be worth reading. It is 0 if the data is here.
	Omitted int64
}

// Size is roughly the memory that the row takes.
func (r *Row) Size() int {
	size := 256
	for _, value := range r.All() {
		size += len(*value)
	}
	return size
}

// Time is when the row was inserted, or zero if the table does not say.
func (r *Row) Time() (time.Time, error) { return parseTime(r.CreatedAt) }

// parseTime reads a time as any of the databases prints it. A time without a zone is in UTC.
func parseTime(text string) (time.Time, error) {
	if text == "" {
		return time.Time{}, nil
	}
	iso := strings.Replace(text, " ", "T", 1)
	for _, layout := range [...]string{"2006-01-02T15:04:05Z07", "2006-01-02T15:04:05", time.RFC3339} {
		if t, err := time.Parse(layout, iso); err == nil {
			return t.UTC(), nil
		}
	}
	if n, ok := integer(text); ok {
		if n > 1e11 { // as seconds, this would be past the year 5000
			return time.UnixMilli(n).UTC(), nil
		}
		return time.Unix(n, 0).UTC(), nil
	}
	return time.Time{}, fmt.Errorf("created_at %.40q is not a time; write it like 2026-01-31T12:00:00Z", text)
}

// Complete fills in what the table has no column for. Scan calls it; so must any other reader.
func (t *Table) Complete(r *Row) {
	values := r.All()
	for i, constant := range t.Layout.Constants.All() {
		if *values[i] == "" {
			*values[i] = *constant
		}
	}
	if t.numbered && t.Columns.Sequence == "" {
		r.Sequence = r.ID
	}
	if t.binaryEventID {
		r.EventID = printableID(r.EventID)
	}
	if r.UID == "" {
		r.UID = t.fingerprint(r)
	}
	if r.Source == "" {
		r.Source = t.source
	}
}

// fingerprint replaces row_uid in a table that has no such column. It hashes the row's content as well as
// its key, because a key may be reused.
func (t *Table) fingerprint(r *Row) string {
	text := []byte(t.source)
	for _, value := range r.All() {
		text = append(binary.AppendUvarint(text, uint64(len(*value))), *value...)
	}
	sum := sha256.Sum256(text)
	return hex.EncodeToString(sum[:16])
}

// printableID writes a BINARY(16) as the UUID that it is.
func printableID(id string) string {
	if len(id) != 16 || utf8.ValidString(id) && !strings.ContainsFunc(id, unicode.IsControl) {
		return id
	}
	return fmt.Sprintf("%x-%x-%x-%x-%x", id[:4], id[4:6], id[6:8], id[8:10], id[10:])
}
