package history

import (
	"encoding/json"
	"slices"

	"go.etcd.io/bbolt"
)

// spanInfo describes a span. It is kept in the span's file, and a copy in the catalog.
type spanInfo struct {
	// Number is its first sequence divided by spanEvents.
	Number uint64
	// Revision counts the writes. A file may be ahead of the catalog, but never behind.
	Revision uint64
	// Accepted covers its events, and Active whatever its tallies count.
	Accepted, Active period
}

// spanTx is a transaction on a span's file.
type spanTx struct {
	info                                      spanInfo
	blocks, details, marks, postings, tallies table
}

// spanError is a failure to use a span's file.
type spanError struct {
	number uint64
	err    error
}

func (e *spanError) Error() string { return e.err.Error() }
func (e *spanError) Unwrap() error { return e.err }

// readSpan runs fn on a span that c lists.
func (f *files) readSpan(c *catalog, listed spanInfo, fn func(*spanTx)) error {
	lock := &f.spanLocks[listed.Number%uint64(len(f.spanLocks))]
	lock.RLock()
	defer lock.RUnlock()
	return f.withSpan(c, listed, reading, func(s *spanTx) bool { fn(s); return false })
}

// writeSpan runs fn on a span, which is created if c does not list it, and commits if fn returns
// true. It brings c's list up to date.
func (f *files) writeSpan(c *catalog, number uint64, fn func(*spanTx) bool) error {
	lock := &f.spanLocks[number%uint64(len(f.spanLocks))]
	lock.Lock()
	defer lock.Unlock()
	mode := writing
	i, found := c.span(number)
	if !found {
		mode, c.Spans = creating, slices.Insert(c.Spans, i, spanInfo{Number: number})
	}
	return f.withSpan(c, c.Spans[i], mode, func(s *spanTx) bool {
		changed := fn(s) || !found
		if changed {
			s.info.Revision++
		}
		c.Spans[i] = s.info
		return changed
	})
}

func (f *files) withSpan(c *catalog, listed spanInfo, mode access, fn func(*spanTx) (commit bool)) error {
	name := c.spanFile(listed.Number)
	err := f.transact(name, mode, func(tx *bbolt.Tx) error {
		open := func(name string) table { return openTable(tx, name, mode) }
		head := open("head")
		s := &spanTx{listed, open("blocks"), open("details"), open("marks"), open("postings"), open("tallies")}
		if mode != creating {
			// The key is the file's name, so a file that was copied or renamed into this place is not
			// accepted.
			err := json.Unmarshal(head.get([]byte(name)), &s.info)
			if err != nil || s.info.Revision < listed.Revision {
				return damagef("%s is not the file that was last written", name)
			}
		}
		if !fn(s) {
			return errUnchanged
		}
		info, err := json.Marshal(s.info)
		head.put([]byte(name), info)
		return err
	})
	if err != nil {
		return &spanError{listed.Number, err}
	}
	return nil
}
