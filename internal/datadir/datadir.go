// Package datadir opens the directory that --data-dir names: its lock, its format version, the
// process's id, and the secrets that `outrider serve` generates on its first start.
package datadir

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/gofrs/flock"

	"github.com/outrider-webhooks/outrider/internal/config"
	"github.com/outrider-webhooks/outrider/internal/model"
)

// format is the version of the directory's layout.
const format = "1"

// Dir is a data directory that this process has locked.
type Dir struct {
	// ID names the process in its leases. It stays the same from one start to the next.
	ID string

	path string
	lock *flock.Flock
}

// Open creates the directory if it is missing, and locks it until Close.
func Open(path string) (*Dir, error) {
	if err := os.MkdirAll(path, 0o700); err != nil {
		return nil, fmt.Errorf("cannot make the data directory: %w; give --data-dir a place where this user may write", err)
	}
	d := &Dir{path: path, lock: flock.New(filepath.Join(path, "lock"))}
	locked, err := d.lock.TryLock()
	if err != nil {
		return nil, fmt.Errorf("cannot lock the data directory: %w; give --data-dir a place where this user may write", err)
	}
	if !locked {
		return nil, fmt.Errorf("the data directory %s is locked by another outrider process; stop that one, or choose another with --data-dir", path)
	}
	if err := d.load(); err != nil {
		d.Close()
		return nil, err
	}
	return d, nil
}

func (d *Dir) load() error {
	found, _, err := d.readOrCreate("format", func() string { return format })
	if err != nil {
		return err
	}
	if found != format {
		return fmt.Errorf("the data directory %s was %w", d.path, model.ErrNewerFormat)
	}
	d.ID, _, err = d.readOrCreate("id", func() string { return model.NewID("") })
	return err
}

// File returns the path of a file or folder in the directory.
func (d *Dir) File(name string) string { return filepath.Join(d.path, name) }

// Close releases the lock.
func (d *Dir) Close() {
	_ = d.lock.Close() // the end of the process releases it in any case
}

// readOrCreate returns the text of a small file. If there is no such file, it writes one with the
// text that create returns.
func (d *Dir) readOrCreate(name string, create func() string) (text string, created bool, err error) {
	path := d.File(name)
	if _, err := os.Stat(path); !errors.Is(err, fs.ErrNotExist) {
		text, err := config.ReadText(path)
		return strings.TrimSpace(text), false, err
	}
	text = create()
	if err := writeAtomically(path, text+"\n"); err != nil {
		return "", false, err
	}
	return text, true, nil
}

// writeAtomically writes a file that only its owner can read. A crash leaves it whole or absent.
func writeAtomically(path, text string) error {
	f, err := os.OpenFile(path+".new", os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	_, err = f.WriteString(text)
	if err := errors.Join(err, f.Sync(), f.Close()); err != nil {
		return err
	}
	if err := os.Rename(f.Name(), path); err != nil {
		return err
	}
	if dir, err := os.Open(filepath.Dir(path)); err == nil {
		_ = dir.Sync() // not every system can sync a directory
		_ = dir.Close()
	}
	return nil
}
