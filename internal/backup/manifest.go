// Package backup copies Outrider's streams to a directory, while they are in use, and back.
//
// A backup is one file for each stream and a manifest. The manifest is written last, so a
// directory without one is no backup.
package backup

import (
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/stream"
)

const manifestName = "manifest.json"

// Manifest describes a backup.
type Manifest struct {
	// Began is the moment up to which the backup is complete.
	Began   time.Time `json:"began"`
	Streams []Part    `json:"streams"`
}

// Part is one stream of a backup.
type Part struct {
	stream.Shape
	// SHA256 is that of the stream's file. An empty stream needs no file, and has none.
	SHA256 string `json:"sha256,omitempty"`
	// Deliveries counts a queue's, just before it was copied.
	Deliveries uint64 `json:"deliveries,omitempty"`
}

func (p Part) stream() stream.Name { return stream.Name(p.Config.Name) }

func fileOf(dir string, s stream.Name) string {
	return filepath.Join(dir, filepath.Base(string(s))+".snapshot")
}

// writeFile creates a file that only its owner can read, syncs it, and returns its SHA-256.
func writeFile(path string, write func(io.Writer) error) (string, error) {
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return "", err
	}
	sum := sha256.New()
	err = errors.Join(write(io.MultiWriter(f, sum)), f.Sync(), f.Close())
	return hex.EncodeToString(sum.Sum(nil)), err
}

func (m Manifest) write(dir string) error {
	text, err := model.Marshal(m)
	if err != nil {
		return err
	}
	path := filepath.Join(dir, manifestName)
	_, err = writeFile(path+".new", func(w io.Writer) error {
		_, err := w.Write(append(text, '\n'))
		return err
	})
	if err == nil {
		err = os.Rename(path+".new", path)
	}
	if d, err := os.Open(dir); err == nil {
		_, _ = d.Sync(), d.Close() // not every system can sync a directory
	}
	return err
}

// Check reads a backup through, and returns its manifest if every file is whole.
func Check(dir string) (Manifest, error) {
	text, err := os.ReadFile(filepath.Join(dir, manifestName))
	if errors.Is(err, fs.ErrNotExist) {
		return Manifest{}, fmt.Errorf("%s has no %s, so it is no finished backup; give the directory that outrider backup wrote", dir, manifestName)
	}
	if err != nil {
		return Manifest{}, err
	}
	m, err := model.Unmarshal[Manifest](text)
	if err != nil {
		return m, fmt.Errorf("%s: %w", filepath.Join(dir, manifestName), err)
	}
	for _, p := range m.Streams {
		if err := p.check(dir); err != nil {
			return m, fmt.Errorf("the backup is damaged: %w; copy it again, or use another", err)
		}
	}
	return m, nil
}

func (p Part) check(dir string) error {
	if p.SHA256 == "" {
		return nil
	}
	f, err := os.Open(fileOf(dir, p.stream()))
	if err != nil {
		return err
	}
	sum := sha256.New()
	_, err = io.Copy(sum, f)
	if err = errors.Join(err, f.Close()); err == nil && hex.EncodeToString(sum.Sum(nil)) != p.SHA256 {
		return fmt.Errorf("%s does not match its checksum", f.Name())
	}
	return err
}
