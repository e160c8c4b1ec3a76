package history

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"time"

	"go.etcd.io/bbolt"

	"github.com/outrider-webhooks/outrider/internal/broker"
	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/stream"
)

// format is the version of all the index's files. An index of any other is built again.
const format = 1

// The streams that are indexed.
const (
	routes = iota
	attempts
)

var (
	streamNames = [2]stream.Name{routes: broker.RoutesStream, attempts: broker.AttemptsStream}
	headKey     = []byte("head")
)

// catalog describes the index at one moment. Once queries can see it, it does not change.
type catalog struct {
	Format int
	// ID is new for each build, and is part of its span files' names.
	ID string
	// Revision counts the writes.
	Revision uint64
	// Complete is set once the index has caught up with the streams.
	Complete bool
	Streams  [2]position
	// Spans is in order of number.
	Spans []spanInfo

	cancels cancels
}

// position is how far a stream has been read.
type position struct {
	// Created identifies the stream, and At the message with sequence Seq.
	Created time.Time
	Seq     uint64
	At      time.Time
	// End is the stream's last sequence when it was last asked.
	End uint64
}

func (p position) holds(s stream.Span) bool {
	return p.Created.Equal(s.Created) && (p.Seq >= s.Last || s.Messages == 0)
}

// follows returns errDamaged if the streams are not the ones that c was built from, as after a restore.
func (c *catalog) follows(streams [2]stream.Span) error {
	for i, s := range streams {
		if p := c.Streams[i]; !p.Created.Equal(s.Created) || p.Seq > s.Last {
			return errOtherStream(i)
		}
	}
	return nil
}

func errOtherStream(i int) error {
	return damagef("the stream %s was recreated or restored", streamNames[i])
}

func (c *catalog) spanFile(number uint64) string {
	return fmt.Sprintf("%s%s-%06d.db", spanPrefix, c.ID, number)
}

func (c *catalog) span(number uint64) (i int, found bool) {
	return slices.BinarySearchFunc(c.Spans, number, func(s spanInfo, n uint64) int { return cmp.Compare(s.Number, n) })
}

// next returns a copy to be changed and stored. It shares cancels.
func (c *catalog) next() *catalog {
	next := *c
	next.Spans = slices.Clone(c.Spans)
	next.Revision++
	return &next
}

// catalogTx is a transaction on the catalog's file.
type catalogTx struct {
	head table
	// early holds the outcomes that were read before their event's route. An outcome can be checked only
	// against that route.
	early   table
	cancels table
}

func openCatalog(tx *bbolt.Tx, mode access) catalogTx {
	return catalogTx{openTable(tx, "head", mode), openTable(tx, "early", mode), openTable(tx, "cancels", mode)}
}

func (t catalogTx) load() (*catalog, error) {
	var c catalog
	err := json.Unmarshal(t.head.get(headKey), &c)
	if c.Format != format {
		return nil, damagef("it has format %d and this release writes %d", c.Format, format)
	}
	if err != nil {
		return nil, damagef("%s: %v", catalogFile, err)
	}
	return &c, nil
}

func (t catalogTx) store(c *catalog) error {
	head, err := json.Marshal(c)
	t.head.put(headKey, head)
	return err
}

// loadCatalog returns nil if there is no index yet.
func (f *files) loadCatalog() (c *catalog, err error) {
	if _, err := os.Stat(filepath.Join(f.dir, catalogFile)); errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	err = f.transact(catalogFile, reading, func(tx *bbolt.Tx) error {
		t := openCatalog(tx, reading)
		if c, err = t.load(); err != nil {
			return err
		}
		c.cancels = cancels{}
		return t.cancels.ForEach(func(k, v []byte) error {
			c.cancels.add(decodeUpdate(checked(k, v)))
			return nil
		})
	})
	return c, err
}

// createCatalog starts an empty index of the streams, in place of any other.
func (f *files) createCatalog(streams [2]stream.Span) (*catalog, error) {
	c := &catalog{Format: format, ID: model.NewID("")}
	for i, s := range streams {
		c.Streams[i] = position{Created: s.Created, End: s.Last}
	}
	if err := f.remove(catalogFile); err != nil {
		return nil, err
	}
	// This frees space on a full disk. The indexer sweeps again, and reports any error then.
	_ = f.sweep(c)
	return c, f.transact(catalogFile, creating, func(tx *bbolt.Tx) error { return openCatalog(tx, creating).store(c) })
}

// withCatalog runs fn on the catalog's file, which must still hold c.
func (f *files) withCatalog(c *catalog, mode access, fn func(catalogTx) error) error {
	return f.transact(catalogFile, mode, func(tx *bbolt.Tx) error {
		t := openCatalog(tx, mode)
		stored, err := t.load()
		if err != nil {
			return err
		}
		if stored.ID != c.ID || stored.Revision != c.Revision {
			return damagef("%s was replaced", catalogFile)
		}
		return fn(t)
	})
}
