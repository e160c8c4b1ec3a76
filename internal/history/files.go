package history

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"runtime/debug"
	"strings"
	"sync"
	"syscall"
	"time"

	"go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"
)

const (
	catalogFile = "catalog.db"
	lockFile    = "lock.db"
	spanPrefix  = "span-"
)

// errDamaged marks a fault that can be repaired only by rebuilding the index.
var errDamaged = errors.New("the index cannot be used")

func damagef(format string, args ...any) error {
	return fmt.Errorf("%w: %s", errDamaged, fmt.Sprintf(format, args...))
}

// files is the index's directory.
//
// A file is open for one transaction only, which costs some tens of microseconds. In return no
// mapped page stays in the process's memory, a file that was removed or cut short is noticed at
// its next use, and a panic inside bbolt leaves no lock held that anybody else needs.
type files struct {
	dir string
	// maxSize, if not zero, makes writes fail that would grow a file beyond it.
	maxSize int
	// spanLocks lets a span have one writer or many readers. bbolt's own file lock would do the same, but
	// it waits by polling.
	spanLocks [16]sync.RWMutex
}

type access int

const (
	reading access = iota
	writing
	creating
)

// errUnchanged ends a writing transaction that has nothing to commit.
var errUnchanged = errors.New("nothing to write")

// transact runs fn in a transaction on the named file.
func (f *files) transact(name string, mode access, fn func(*bbolt.Tx) error) error {
	return f.guard(name, mode, func(db *bbolt.DB, size int64) error {
		tx, err := db.Begin(mode != reading)
		if err != nil {
			return err
		}
		defer func() { _ = tx.Rollback() }() // fails only after a commit
		if size > 0 && tx.Size() > size {
			return damagef("%s is cut short", name)
		}
		if err = fn(tx); err == nil && mode != reading {
			return tx.Commit()
		}
		if errors.Is(err, errUnchanged) {
			return nil
		}
		return err
	})
}

// guard opens a file and uses it. bbolt may report a damaged file with an error, a panic or a memory
// fault; guard turns all three into errDamaged.
func (f *files) guard(name string, mode access, use func(db *bbolt.DB, size int64) error) (err error) {
	var (
		db   *bbolt.DB
		file *os.File
		size int64
	)
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		cause := recover()
		switch {
		case cause == nil:
			return
		case db != nil:
			go func() { _ = db.Close() }() // the panic may have left a lock held that Close waits for
		case file != nil:
			_ = file.Close() // it is about to be removed
		}
		err = damagef("%s: %v", name, cause)
	}()
	db, err = bbolt.Open(filepath.Join(f.dir, name), 0o600, &bbolt.Options{
		ReadOnly: mode == reading, Timeout: time.Second, NoStatistics: true, MaxSize: f.maxSize,
		OpenFile: func(path string, flag int, perm os.FileMode) (*os.File, error) {
			info, err := os.Stat(path)
			if err == nil {
				size = info.Size()
			}
			if size == 0 && mode != creating {
				return nil, cmp.Or(err, errors.New("the file is empty"))
			}
			file, err = os.OpenFile(path, flag, perm)
			return file, err
		},
	})
	var system syscall.Errno
	switch {
	case errors.Is(err, bolterrors.ErrTimeout):
		return fmt.Errorf("%s is in use by another process; give each hub a data directory of its own", f.dir)
	case errors.As(err, &system) && !errors.Is(err, fs.ErrNotExist):
		return err
	case err != nil:
		return damagef("%s: %v", name, err)
	}
	db.AllocSize = 1 << 20
	err = use(db, size)
	return errors.Join(err, db.Close())
}

// locked runs fn while no other process can use the directory.
func (f *files) locked(fn func() error) error {
	if err := os.MkdirAll(f.dir, 0o700); err != nil {
		return err
	}
	held, release, done := make(chan struct{}), make(chan struct{}), make(chan error, 1)
	// This has its own goroutine so that guard does not catch a panic of fn and report it as damage.
	go func() {
		hold := func(*bbolt.DB, int64) error { close(held); <-release; return nil }
		err := f.guard(lockFile, creating, hold)
		// The lock file holds no data, so a damaged one can be replaced.
		if errors.Is(err, errDamaged) {
			if err = f.remove(lockFile); err == nil {
				err = f.guard(lockFile, creating, hold)
			}
		}
		done <- err
	}()
	select {
	case err := <-done:
		return err
	case <-held:
	}
	err := fn()
	close(release)
	return errors.Join(err, <-done)
}

func (f *files) remove(name string) error {
	if err := os.Remove(filepath.Join(f.dir, name)); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

// sweep removes the span files that c does not list.
func (f *files) sweep(c *catalog) error {
	entries, err := os.ReadDir(f.dir)
	if err != nil {
		return err
	}
	listed := make(map[string]bool, len(c.Spans))
	for _, s := range c.Spans {
		listed[c.spanFile(s.Number)] = true
	}
	for _, e := range entries {
		if name := e.Name(); strings.HasPrefix(name, spanPrefix) && strings.HasSuffix(name, ".db") && !listed[name] {
			err = errors.Join(err, f.remove(name))
		}
	}
	return err
}
