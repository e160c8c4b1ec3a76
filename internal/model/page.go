package model

import "time"

// Page is one message of a log: records that were stored together.
type Page[T any] struct {
	// Seq and At are the message's place in its stream.
	Seq     uint64
	At      time.Time
	Records []T
}

// pageBytes is where a page is closed. A reader fetches a whole page to get one record.
const pageBytes = 64 << 10

// Record is a pointer to a type that can be stored in pages.
type Record[T any] interface {
	*T
	record
}

// EncodePages packs records into pages, in order.
func EncodePages[T any, P Record[T]](records []T) [][]byte {
	var pages [][]byte
	for len(records) > 0 {
		page := make([]byte, 0, min(pageBytes, 256*len(records)))
		for len(records) > 0 && len(page) < pageBytes {
			page = appendRecord(page, P(&records[0]))
			records = records[1:]
		}
		pages = append(pages, page)
	}
	return pages
}

// DecodePage reads the records of one page.
func DecodePage[T any, P Record[T]](data []byte) ([]T, error) {
	records := make([]T, 0, CountRecords(data))
	for len(data) > 0 {
		records = append(records, *new(T))
		rest, err := readRecord(data, P(&records[len(records)-1]))
		if err != nil {
			return nil, err
		}
		data = rest
	}
	return records, nil
}

// Encode returns one record.
func Encode[T any, P Record[T]](r T) []byte { return appendRecord(nil, P(&r)) }

// Decode reads the record at the start of data, and returns what follows it.
func Decode[T any, P Record[T]](data []byte) (r T, rest []byte, err error) {
	rest, err = readRecord(data, P(&r))
	return r, rest, err
}
