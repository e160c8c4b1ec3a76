package registry

import (
	"context"
	"encoding/base64"
	"errors"
	"maps"
	"slices"
	"strings"
	"sync"

	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/stream"
)

// Collection is the records of one kind, by name. A record that it returns is shared and must
// not be changed.
type Collection[T any] struct {
	r    *Registry
	kind string

	mu      sync.Mutex // guards decoded
	decoded map[string]decoded[T]
}

type decoded[T any] struct {
	revision uint64
	record   *T
}

// NewCollection gives typed access to the records of a kind, which is one lower-case word.
func NewCollection[T any](r *Registry, kind string) *Collection[T] {
	return &Collection[T]{r: r, kind: kind, decoded: map[string]decoded[T]{}}
}

// recordKey encodes the name, so that any text is one token of a subject.
func recordKey(kind, name string) string {
	return kind + ".n" + base64.RawURLEncoding.EncodeToString([]byte(name))
}

func (c *Collection[T]) decode(e stream.Entry) (*T, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if d := c.decoded[e.Key]; d.revision == e.Revision {
		return d.record, nil
	}
	record, err := model.Unmarshal[T](e.Value)
	if err != nil {
		return nil, err
	}
	// Most of the cached entries are for deleted records by now.
	if len(c.decoded) > 2*c.Len()+64 {
		clear(c.decoded)
	}
	c.decoded[e.Key] = decoded[T]{e.Revision, &record}
	return &record, nil
}

// Len is the number of records.
func (c *Collection[T]) Len() int {
	c.r.mu.RLock()
	defer c.r.mu.RUnlock()
	return len(c.r.records[c.kind])
}

// Get returns a record from memory, or ErrNotFound. It returns the same pointer until the record changes.
func (c *Collection[T]) Get(name string) (*T, error) {
	c.r.mu.RLock()
	e, ok := c.r.records[c.kind][recordKey(c.kind, name)]
	c.r.mu.RUnlock()
	if !ok {
		return nil, ErrNotFound
	}
	return c.decode(e)
}

// List returns every record from memory, in an arbitrary but stable order.
func (c *Collection[T]) List() ([]*T, error) {
	c.r.mu.RLock()
	entries := slices.Collect(maps.Values(c.r.records[c.kind]))
	c.r.mu.RUnlock()
	slices.SortFunc(entries, func(a, b stream.Entry) int { return strings.Compare(a.Key, b.Key) })
	records := make([]*T, len(entries))
	for i, e := range entries {
		var err error
		records[i], err = c.decode(e)
		if err != nil {
			return nil, err
		}
	}
	return records, nil
}

// Change stores what change makes of the latest record. It is given a copy of its own, or nil if
// there is none, returns nil to delete the record, and may be called more than once.
func (c *Collection[T]) Change(ctx context.Context, name string, change func(*T) (*T, error)) (*T, error) {
	for {
		e, err := c.r.table.Get(ctx, recordKey(c.kind, name))
		if err != nil {
			return nil, err
		}
		var record *T
		if len(e.Value) > 0 {
			if record, err = model.Unmarshal[*T](e.Value); err != nil {
				return nil, err
			}
		}
		if record, err = change(record); err != nil || record == nil && len(e.Value) == 0 {
			return nil, err
		}
		e.Value = nil
		if record != nil {
			e.Value, err = model.Marshal(record)
			if err != nil {
				return nil, err
			}
		}
		if _, err = c.r.swap(ctx, e); !errors.Is(err, stream.ErrConflict) {
			return record, err
		}
	}
}

// Put stores a record in place of any other of that name.
func (c *Collection[T]) Put(ctx context.Context, name string, record *T) error {
	_, err := c.Change(ctx, name, func(*T) (*T, error) { return record, nil })
	return err
}

// Delete removes a record, or returns ErrNotFound.
func (c *Collection[T]) Delete(ctx context.Context, name string) error {
	_, err := c.Change(ctx, name, func(old *T) (*T, error) {
		if old == nil {
			return nil, ErrNotFound
		}
		return nil, nil
	})
	return err
}
