package dispatcher

import (
	"cmp"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"runtime/debug"
	"slices"
	"syscall"
	"time"

	"go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"

	"github.com/outrider-webhooks/outrider/internal/model"
)

var resultsBucket = []byte("results")

// journal keeps the results that could not reach the hub, so that a restart during an outage
// neither loses a record nor repeats a request. A nil journal keeps nothing.
type journal struct{ db *bbolt.DB }

func openJournal(path string) (*journal, error) {
	if path == "" {
		return nil, nil
	}
	db, err := openWhole(path)
	_, system := errors.AsType[syscall.Errno](err)
	switch {
	case err == nil:
		return &journal{db}, nil
	case errors.Is(err, bolterrors.ErrTimeout):
		return nil, fmt.Errorf("the journal %s is in use by another process; give each dispatcher its own", path)
	case system: // such as a missing permission or a full disk, which says nothing of the content
		return nil, fmt.Errorf("open the journal %s: %w", path, err)
	default:
		return nil, fmt.Errorf("open the journal %s: %w; if it is damaged, delete it, at the cost of repeating the requests it recorded", path, err)
	}
}

// openWhole opens a file and reads all of it, because bbolt meets most damage only when it gets
// there, and then with a panic or a memory fault.
func openWhole(path string) (db *bbolt.DB, err error) {
	var file *os.File
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if cause := recover(); cause != nil {
			_ = file.Close() // not db, in which the panic may have left a lock held
			db, err = nil, fmt.Errorf("it cannot be read: %v", cause)
		}
	}()
	db, err = bbolt.Open(path, 0o600, &bbolt.Options{Timeout: time.Second,
		OpenFile: func(name string, flag int, perm os.FileMode) (_ *os.File, err error) {
			file, err = os.OpenFile(name, flag, perm)
			return file, err
		}})
	if err != nil {
		return nil, err
	}
	err = db.View(func(tx *bbolt.Tx) error {
		if info, err := file.Stat(); err != nil || info.Size() < tx.Size() {
			return cmp.Or(err, errors.New("it is cut short"))
		}
		return tx.ForEach(func(_ []byte, b *bbolt.Bucket) error {
			return b.ForEach(func(_, value []byte) error {
				if !json.Valid(value) {
					return errors.New("a result in it cannot be read")
				}
				return nil
			})
		})
	})
	if err != nil {
		return nil, errors.Join(err, db.Close())
	}
	return db, nil
}

func (j *journal) close(log *slog.Logger) {
	if j == nil {
		return
	}
	if err := j.db.Close(); err != nil {
		log.Error("cannot close the journal", "error", err)
	}
}

func journalKey(n uint64) []byte { return binary.BigEndian.AppendUint64(nil, n) }

// write adds the results that are not in the journal yet, and returns how many.
func (j *journal) write(results []*result) (int, error) {
	results = slices.DeleteFunc(slices.Clone(results), func(r *result) bool { return r.journaled != 0 || r.Outcome == nil })
	if j == nil || len(results) == 0 {
		return 0, nil
	}
	keys := make([]uint64, len(results))
	err := j.db.Batch(func(tx *bbolt.Tx) error {
		bucket, err := tx.CreateBucketIfNotExists(resultsBucket)
		if err != nil {
			return err
		}
		for i, r := range results {
			value, err := model.Marshal(r)
			if err != nil {
				return err
			}
			if keys[i], err = bucket.NextSequence(); err != nil {
				return err
			}
			if err := bucket.Put(journalKey(keys[i]), value); err != nil {
				return err
			}
		}
		return nil
	})
	if err != nil {
		return 0, err
	}
	for i, r := range results {
		r.journaled = keys[i]
	}
	return len(results), nil
}

// remove deletes the results that are in the journal, and returns how many.
func (j *journal) remove(results []*result) (int, error) {
	var keys []uint64
	for _, r := range results {
		if r.journaled != 0 {
			keys = append(keys, r.journaled)
		}
	}
	if len(keys) == 0 {
		return 0, nil
	}
	return len(keys), j.db.Batch(func(tx *bbolt.Tx) error {
		for _, key := range keys {
			if err := tx.Bucket(resultsBucket).Delete(journalKey(key)); err != nil {
				return err
			}
		}
		return nil
	})
}

// read returns the results in the order they were written.
func (j *journal) read() ([]*result, error) {
	if j == nil {
		return nil, nil
	}
	var results []*result
	err := j.db.View(func(tx *bbolt.Tx) error {
		bucket := tx.Bucket(resultsBucket)
		if bucket == nil {
			return nil
		}
		return bucket.ForEach(func(key, value []byte) error {
			r, err := model.Unmarshal[result](value)
			if err != nil {
				return err
			}
			r.journaled = binary.BigEndian.Uint64(key)
			// Another owner may have seen more of the endpoint since. Its health is learnt again.
			r.Changes = slices.DeleteFunc(r.Changes, func(c model.StateChange) bool { return c.Health != nil })
			results = append(results, &r)
			return nil
		})
	})
	if err != nil {
		return nil, fmt.Errorf("read the journal %s: %w", j.db.Path(), err)
	}
	return results, nil
}
