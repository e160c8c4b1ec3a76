package postgres

import (
	"encoding/hex"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/jackc/pglogrepl"
	"github.com/jackc/pgx/v5/pgtype"

	"github.com/outrider-webhooks/outrider/relay/internal/store"
)

// parse reads one message of the pgoutput plugin out of the replication stream.
func parse(data []byte) (pglogrepl.Message, error) {
	if len(data) == 0 || data[0] != pglogrepl.XLogDataByteID {
		return nil, errors.New("decode the log: a message of an unknown kind")
	}
	record, err := pglogrepl.ParseXLogData(data[1:])
	if err != nil {
		return nil, fmt.Errorf("decode the log: %w", err)
	}
	message, err := pglogrepl.Parse(record.WALData)
	if err != nil {
		return nil, fmt.Errorf("decode the log: %w", err)
	}
	return message, nil
}

// decoder turns inserts into rows. An insert carries every value whole, TOASTed or not.
type decoder struct {
	table   *store.Table
	slot    Slot
	columns map[uint32][]column // for each relation that is the outbox, the column of each field
}

type column struct {
	position int  // -1 if the field has none
	padded   bool // a char(n): the log keeps its trailing spaces, which a poll's cast to text drops
}

// describe notes the table's columns. The server sends them before the first row, and after each change.
func (d *decoder) describe(relation *pglogrepl.RelationMessage) {
	if relation.Namespace != d.slot.schema || relation.RelationName != d.slot.table {
		delete(d.columns, relation.RelationID)
		return
	}
	var columns []column
	for _, name := range d.table.Columns.All() {
		at := slices.IndexFunc(relation.Columns, func(c *pglogrepl.RelationMessageColumn) bool { return c.Name == *name })
		columns = append(columns, column{position: at, padded: at >= 0 && relation.Columns[at].DataType == pgtype.BPCharOID})
	}
	d.columns[relation.RelationID] = columns
}

func (d *decoder) row(insert *pglogrepl.InsertMessage) (row store.Row, ours bool, err error) {
	columns, ours := d.columns[insert.RelationID]
	if !ours {
		return row, false, nil
	}
	for i, field := range row.All() {
		if at := columns[i].position; at >= 0 && at < len(insert.Tuple.Columns) {
			*field = string(insert.Tuple.Columns[at].Data)
		}
		if columns[i].padded {
			*field = strings.TrimRight(*field, " ")
		}
	}
	if digits, ok := strings.CutPrefix(row.DataBinary, `\x`); ok {
		data, err := hex.DecodeString(digits)
		if err != nil {
			return row, true, fmt.Errorf("decode the log: data_binary of row %s is not a bytea: %w", row.ID, err)
		}
		row.DataBinary = string(data)
	}
	d.table.Complete(&row)
	return row, true, nil
}
