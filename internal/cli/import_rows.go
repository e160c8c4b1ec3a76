package cli

import (
	"encoding/csv"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"

	"github.com/outrider-webhooks/outrider/internal/config"
)

// record is one row of a file, by the names of its columns. A CSV cell is a JSON string.
type record struct {
	line  int
	cells members
	fault error
}

// readImportRows reads CSV, JSON Lines or a JSON array. It also returns the columns that it does not know.
func readImportRows(data []byte) (rows []importRow, ignored []string, err error) {
	text, err := config.DecodeText(data)
	if err != nil {
		return nil, nil, err
	}
	var records []record
	switch start := strings.TrimSpace(text); {
	case strings.HasPrefix(start, "["):
		records, err = readArray(text)
	case strings.HasPrefix(start, "{"):
		records = readLines(text)
	default:
		records, err = readCSV(text)
	}
	if err != nil {
		return nil, nil, err
	}
	if len(records) == 0 {
		return nil, nil, errors.New("it has no endpoints; give a header with at least url, and a row for each")
	}
	columns := map[string]bool{}
	for _, r := range records {
		rows = append(rows, r.row())
		for name := range r.cells {
			columns[name] = true
		}
	}
	ignored, err = checkColumns(slices.Sorted(maps.Keys(columns)))
	return rows, ignored, err
}

func objectRecord(line int, object []byte) record {
	r := record{line: line}
	if json.Unmarshal(object, &r.cells) != nil {
		r.fault = errors.New("is not a JSON object; write one on each line")
	}
	return r
}

func readLines(text string) (records []record) {
	for i, line := range strings.Split(text, "\n") {
		if strings.TrimSpace(line) != "" {
			records = append(records, objectRecord(i+1, []byte(line)))
		}
	}
	return records
}

func readArray(text string) (records []record, err error) {
	decoder := json.NewDecoder(strings.NewReader(text))
	if _, err := decoder.Token(); err != nil {
		return nil, err
	}
	for line, counted := 1, 0; decoder.More(); {
		var object json.RawMessage
		if err := decoder.Decode(&object); err != nil {
			return nil, fmt.Errorf("it is not JSON after line %d: %w", line, err)
		}
		start := int(decoder.InputOffset()) - len(object)
		line += strings.Count(text[counted:start], "\n")
		counted = start
		records = append(records, objectRecord(line, object))
	}
	if _, err := decoder.Token(); err != nil {
		return nil, errors.New("its array has no end, so it may be cut short")
	}
	return records, nil
}

// newCSVReader takes the separator that a spreadsheet has named, or else the commonest in the header.
func newCSVReader(text string) *csv.Reader {
	header, rest, _ := strings.Cut(strings.TrimLeft(text, "\r\n"), "\n")
	if strings.HasPrefix(header, "sep=") {
		text = "\n" + rest // the empty line keeps the line numbers
	}
	reader := csv.NewReader(strings.NewReader(text))
	for _, separator := range ";\t|" {
		if strings.Count(header, string(separator)) > strings.Count(header, string(reader.Comma)) {
			reader.Comma = separator
		}
	}
	reader.FieldsPerRecord = -1
	return reader
}

func readCSV(text string) (records []record, err error) {
	reader := newCSVReader(text)
	header, err := reader.Read()
	if errors.Is(err, io.EOF) {
		return nil, nil
	}
	if err != nil {
		return nil, err
	}
	for i, name := range header {
		if name != "" && slices.Contains(header[:i], name) {
			return nil, fmt.Errorf("the column %.64q appears twice; keep one", name)
		}
	}
	for {
		cells, err := reader.Read()
		if syntax, ok := errors.AsType[*csv.ParseError](err); ok {
			records = append(records, record{line: syntax.StartLine, fault: syntax.Err})
			continue
		}
		if err != nil {
			return records, nil // a text in memory can only end
		}
		if strings.TrimSpace(strings.Join(cells, "")) != "" {
			line, _ := reader.FieldPos(0)
			records = append(records, csvRecord(line, header, cells))
		}
	}
}

func csvRecord(line int, header, cells []string) record {
	r := record{line: line, cells: members{}}
	if len(cells) > len(header) && strings.Join(cells[len(header):], "") != "" {
		r.fault = fmt.Errorf("has %d cells, and the header %d; put a cell that holds the separator in quotes", len(cells), len(header))
	}
	for i, name := range header {
		if name != "" && i < len(cells) {
			r.cells[name] = jsonString(cells[i])
		}
	}
	return r
}

func jsonString(text string) json.RawMessage {
	encoded, _ := json.Marshal(text) // a string always encodes
	return encoded
}
