package receiver

import (
	"bytes"
	"context"
	"database/sql"
	"encoding/binary"
	"fmt"
	"sync"
	"time"

	"go.etcd.io/bbolt"
)

// Everything lives under one bucket, whose name carries the version of this layout. A time is
// eight bytes, big-endian, so that keys which start with one sort by it.
var (
	boltRoot = []byte("outrider_inbox_v1")

	bucketIDs       = []byte("ids")       // id: time due, or time handled
	bucketRecords   = []byte("records")   // id: record, until handled
	bucketWaiting   = []byte("waiting")   // time due, id: tries
	bucketHandled   = []byte("handled")   // time handled, id: nothing
	bucketSequences = []byte("sequences") // key: time recorded, sequence
)

const timeBytes = 8

type boltStore struct {
	db *bbolt.DB

	mu   sync.Mutex               // guards keys
	keys map[string]chan struct{} // the keys being handled; each channel is closed when its turn ends
}

// NewBoltStore keeps deliveries in a bucket of db, for one process. The handler runs outside any
// transaction, so a crash just after it can repeat its effect; [NewSQLStore] closes that gap.
func NewBoltStore(db *bbolt.DB) (Store, error) {
	err := db.Update(func(tx *bbolt.Tx) error {
		root, err := tx.CreateBucketIfNotExists(boltRoot)
		for _, name := range [][]byte{bucketIDs, bucketRecords, bucketWaiting, bucketHandled, bucketSequences} {
			if err == nil {
				_, err = root.CreateBucketIfNotExists(name)
			}
		}
		return err
	})
	if err != nil {
		return nil, fmt.Errorf("receiver: create the buckets in %s: %w", db.Path(), err)
	}
	return &boltStore{db: db, keys: map[string]chan struct{}{}}, nil
}

func bucket(tx *bbolt.Tx, name []byte) *bbolt.Bucket { return tx.Bucket(boltRoot).Bucket(name) }

func stamp(t time.Time, rest string) []byte {
	return append(binary.BigEndian.AppendUint64(nil, uint64(max(t.UnixNano(), 0))), rest...)
}

func waitingKey(tx *bbolt.Tx, id string) []byte {
	return append(bytes.Clone(bucket(tx, bucketIDs).Get([]byte(id))), id...)
}

// enter files id in the waiting or the handled bucket under the given time.
func enter(tx *bbolt.Tx, name []byte, id string, at time.Time, value []byte) error {
	if err := bucket(tx, bucketWaiting).Delete(waitingKey(tx, id)); err != nil {
		return err
	}
	if err := bucket(tx, bucketIDs).Put([]byte(id), stamp(at, "")); err != nil {
		return err
	}
	return bucket(tx, name).Put(stamp(at, id), value)
}

func encodeTries(tries int) []byte { return binary.BigEndian.AppendUint32(nil, uint32(tries)) }

// add writes on another goroutine, because bbolt waits without limit for the disk and for the
// application's own transactions.
func (s *boltStore) add(ctx context.Context, id string, record []byte, now time.Time) (bool, error) {
	var added bool
	done := make(chan error, 1)
	go func() {
		done <- s.db.Update(func(tx *bbolt.Tx) error {
			// A duplicate is looked for under the write lock: its first copy is then known to be on disk.
			added = bucket(tx, bucketIDs).Get([]byte(id)) == nil
			if !added || ctx.Err() != nil {
				return ctx.Err()
			}
			if err := bucket(tx, bucketRecords).Put([]byte(id), record); err != nil {
				return err
			}
			return enter(tx, bucketWaiting, id, now, encodeTries(0))
		})
	}()
	select {
	case err := <-done:
		return added, err
	case <-ctx.Done():
		return false, fmt.Errorf("wait for the database: %w", ctx.Err())
	}
}

func (s *boltStore) due(_ context.Context, now time.Time, limit int) (tickets []ticket, err error) {
	end := stamp(now, "\xff")
	err = s.db.View(func(tx *bbolt.Tx) error {
		c := bucket(tx, bucketWaiting).Cursor()
		for k, v := c.First(); k != nil && len(tickets) < limit && bytes.Compare(k, end) < 0; k, v = c.Next() {
			tickets = append(tickets, ticket{id: string(k[timeBytes:]), tries: int(binary.BigEndian.Uint32(v))})
		}
		return nil
	})
	return tickets, err
}

func (s *boltStore) postpone(_ context.Context, t ticket, tries int, until time.Time) (current bool, err error) {
	err = s.db.Update(func(tx *bbolt.Tx) error {
		current = bytes.Equal(bucket(tx, bucketWaiting).Get(waitingKey(tx, t.id)), encodeTries(t.tries))
		if !current {
			return nil
		}
		return enter(tx, bucketWaiting, t.id, until, encodeTries(tries))
	})
	return current, err
}

func (s *boltStore) get(name []byte, key string) (value []byte, err error) {
	err = s.db.View(func(tx *bbolt.Tx) error {
		value = bytes.Clone(bucket(tx, name).Get([]byte(key)))
		return nil
	})
	return value, err
}

func (s *boltStore) handle(_ context.Context, id string, fn func([]byte, *sql.Tx) error) error {
	record, err := s.get(bucketRecords, id)
	if err != nil || record == nil {
		return err
	}
	if err := fn(record, nil); err != nil {
		return err
	}
	return s.db.Update(func(tx *bbolt.Tx) error {
		if err := bucket(tx, bucketRecords).Delete([]byte(id)); err != nil {
			return err
		}
		return enter(tx, bucketHandled, id, time.Now(), nil)
	})
}

func (s *boltStore) unlessStale(ctx context.Context, _ *sql.Tx, key, sequence string, fn func() error) error {
	release, err := s.takeTurn(ctx, key)
	if err != nil {
		return err
	}
	defer release()
	highest, err := s.get(bucketSequences, key)
	if err != nil || highest != nil && isBefore(sequence, string(highest[timeBytes:])) {
		return err
	}
	// The sequence is recorded before fn runs. In the other order, a crash between the two would let an
	// older event undo this one's effect. If fn fails, the retry has an equal sequence and so is not
	// stale.
	err = s.db.Update(func(tx *bbolt.Tx) error {
		return bucket(tx, bucketSequences).Put([]byte(key), stamp(time.Now(), sequence))
	})
	if err != nil {
		return err
	}
	return fn()
}

func (s *boltStore) takeTurn(ctx context.Context, key string) (release func(), err error) {
	for {
		s.mu.Lock()
		ended, taken := s.keys[key]
		if !taken {
			ended = make(chan struct{})
			s.keys[key] = ended
		}
		s.mu.Unlock()
		if !taken {
			return func() {
				s.mu.Lock()
				defer s.mu.Unlock()
				delete(s.keys, key)
				close(ended)
			}, nil
		}
		select {
		case <-ended:
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}

func (s *boltStore) forget(ctx context.Context, before time.Time) error {
	end := stamp(before, "")
	err := s.sweep(ctx, bucketHandled, func(tx *bbolt.Tx, k, _ []byte) (remove, more bool, err error) {
		if bytes.Compare(k, end) >= 0 {
			return false, false, nil
		}
		return true, true, bucket(tx, bucketIDs).Delete(k[timeBytes:])
	})
	if err != nil {
		return err
	}
	return s.sweep(ctx, bucketSequences, func(_ *bbolt.Tx, _, v []byte) (remove, more bool, err error) {
		return bytes.Compare(v, end) < 0, true, nil
	})
}

// sweep walks a bucket in short transactions, and removes the keys for which decide says so.
func (s *boltStore) sweep(ctx context.Context, name []byte, decide func(tx *bbolt.Tx, k, v []byte) (remove, more bool, err error)) error {
	for from := []byte{}; from != nil; {
		if err := ctx.Err(); err != nil {
			return err
		}
		err := s.db.Update(func(tx *bbolt.Tx) error {
			b := bucket(tx, name)
			var expired [][]byte // deleting under a cursor makes it skip keys
			c := b.Cursor()
			k, v := c.Seek(from)
			for n := 0; k != nil && n < forgetBatch; n++ {
				remove, more, err := decide(tx, k, v)
				if err != nil {
					return err
				}
				if remove {
					expired = append(expired, k)
				}
				k, v = c.Next()
				if !more {
					k = nil
				}
			}
			from = bytes.Clone(k)
			for _, k := range expired {
				if err := b.Delete(k); err != nil {
					return err
				}
			}
			return nil
		})
		if err != nil {
			return err
		}
	}
	return nil
}
