package store

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
)

// DefaultTable is the name of the standard outbox table.
const DefaultTable = "outrider_outbox"

// Layout says where an outbox keeps each field.
type Layout struct {
	Table     string // NAME or SCHEMA.NAME
	Columns   Fields // the column of each field, or "" if it has none
	Constants Fields // the value of a field that has no column
	Mapped    bool   // the table is the user's own: Init does not create it
}

// Names are held to a form that needs no escaping. A table's name leaves room for our suffixes.
var (
	tablePattern  = regexp.MustCompile(`^([\w$-]{1,63}\.)?[\w-]{1,48}$`)
	columnPattern = regexp.MustCompile(`^[\w-]{1,63}$`)
)

// NewLayout describes the standard table or, given a preset or a mapping, an existing one.
// Each entry of mapping is FIELD=COLUMN, FIELD='CONSTANT', or FIELD= to drop a preset's column.
func NewLayout(table, preset string, mapping []string) (Layout, error) {
	l := Layout{Table: DefaultTable, Mapped: preset != "" || len(mapping) > 0}
	switch strings.ToLower(preset) {
	case "":
		for i, column := range l.Columns.All() {
			if !l.Mapped && FieldNames[i] != "sequence" {
				*column = FieldNames[i]
			}
		}
		l.Columns.ID, l.Columns.Tenant, l.Columns.Type, l.Columns.Data = "id", "tenant", "type", "data"
	case "debezium":
		l.Table = "outboxevent"
		l.Columns = Fields{ID: "id", EventID: "id", Type: "type", Source: "aggregatetype",
			Subject: "aggregateid", PartitionKey: "aggregateid", Data: "payload"}
		l.Constants.Tenant = "default"
	default:
		return l, fmt.Errorf("there is no outbox preset %q; use debezium, or map columns with --outbox-column", preset)
	}
	if table != "" {
		l.Table = table
	}
	if !tablePattern.MatchString(l.Table) {
		return l, fmt.Errorf("the outbox table %q must be NAME or SCHEMA.NAME, a name being at most 48 letters, digits, _ and -", l.Table)
	}
	for _, entry := range mapping {
		if err := l.remap(entry); err != nil {
			return l, fmt.Errorf("outbox column %q: %w", entry, err)
		}
	}
	if l.Columns.ID == "" || l.Columns.Tenant+l.Constants.Tenant == "" || l.Columns.Type+l.Constants.Type == "" {
		return l, errors.New("an outbox needs a column for id, and a column or a constant for tenant and for type")
	}
	return l, nil
}

func (l *Layout) remap(entry string) error {
	name, value, ok := strings.Cut(entry, "=")
	if !ok {
		return errors.New("write it as FIELD=COLUMN or FIELD='CONSTANT'")
	}
	name, value = strings.ToLower(strings.TrimSpace(name)), strings.TrimSpace(value)
	i := slices.Index(FieldNames[:], name)
	if i < 0 {
		return fmt.Errorf("there is no field %q; the fields are %s", name, strings.Join(FieldNames[:], ", "))
	}
	column, constant := l.Columns.All()[i], l.Constants.All()[i]
	switch {
	case len(value) >= 2 && value[0] == '\'' && value[len(value)-1] == '\'':
		if slices.Contains([]string{"id", "row_uid", "event_id", "sequence", "created_at"}, name) {
			return fmt.Errorf("%s differs from row to row, so it cannot be a constant", name)
		}
		*column, *constant = "", value[1:len(value)-1]
	case value == "" || columnPattern.MatchString(value):
		*column, *constant = value, ""
	default:
		return errors.New("a column's name is letters, digits, _ and -; a constant goes in single quotes")
	}
	return nil
}

// Names are the quoted names of an outbox's tables, ready for SQL.
type Names struct {
	Outbox   string
	Rejected string // rows set aside
	Relay    string // one row: the format's version, the default source, the lease
	Base     string // the outbox's name without schema or quotes, to name other objects after
}

// Names quotes the layout's tables with the given quote character.
func (l Layout) Names(quote string) Names {
	name := func(suffix string) string {
		return quote + strings.Replace(l.Table, ".", quote+"."+quote, 1) + suffix + quote
	}
	return Names{Outbox: name(""), Rejected: name("_rejected"), Relay: name("_relay"), Base: l.Table[strings.Index(l.Table, ".")+1:]}
}
