package main

import (
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"strings"

	"github.com/gofrs/flock"

	"github.com/outrider-webhooks/outrider/internal/config"
	"github.com/outrider-webhooks/outrider/internal/model"
)

// dataFormat is the version of the data directory's layout.
const dataFormat = "1"

// dataDir is a data directory that this process has to itself.
type dataDir struct {
	path string
	// id names the process in its leases, from one start to the next.
	id   string
	lock *flock.Flock
}

func openDataDir(path string) (*dataDir, error) {
	if err := os.MkdirAll(path, 0o700); err != nil {
		return nil, fmt.Errorf("cannot make the data directory: %w; give --data-dir a place where this user may write", err)
	}
	d := &dataDir{path: path, lock: flock.New(filepath.Join(path, "lock"))}
	if locked, err := d.lock.TryLock(); err != nil {
		return nil, fmt.Errorf("cannot lock the data directory: %w; give --data-dir a place where this user may write", err)
	} else if !locked {
		return nil, fmt.Errorf("the data directory %s is locked by another outrider process; stop that one, or choose another with --data-dir", path)
	}
	format, _, err := d.keep("format", func() string { return dataFormat })
	if err == nil && format != dataFormat {
		err = fmt.Errorf("the data directory %s was %w", path, model.ErrNewerFormat)
	}
	if err == nil {
		d.id, _, err = d.keep("id", func() string { return model.NewID("") })
	}
	if err != nil {
		d.close()
		return nil, err
	}
	return d, nil
}

func (d *dataDir) file(name string) string { return filepath.Join(d.path, name) }

// close gives up the lock, as the end of the process would.
func (d *dataDir) close() { _ = d.lock.Close() }

// keep reads a small file, which it first makes if there is none. A crash leaves it whole or absent.
func (d *dataDir) keep(name string, create func() string) (text string, created bool, err error) {
	path := d.file(name)
	if _, err := os.Stat(path); !errors.Is(err, fs.ErrNotExist) {
		text, err := config.ReadText(path)
		return strings.TrimSpace(text), false, err
	}
	text = create()
	f, err := os.OpenFile(path+".new", os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return "", false, err
	}
	_, err = f.WriteString(text + "\n")
	if err := errors.Join(err, f.Sync(), f.Close()); err != nil {
		return "", false, err
	}
	if err := os.Rename(f.Name(), path); err != nil {
		return "", false, err
	}
	if dir, err := os.Open(d.path); err == nil {
		_, _ = dir.Sync(), dir.Close() // not every system can sync a directory
	}
	return text, true, nil
}

// secret returns the value of a flag, or else the one kept here under the flag's name, and says where that is.
func (d *dataDir) secret(given, flag string, create func() string, log *slog.Logger) (string, error) {
	if given != "" {
		return given, nil
	}
	value, created, err := d.keep(flag, create)
	if err != nil {
		return "", err
	}
	verb := "using the "
	if created {
		verb = "made a new "
	}
	log.Info(verb+strings.ReplaceAll(flag, "-", " "), "file", d.file(flag))
	return value, nil
}
