package datadir

import (
	"crypto/rand"
	"log/slog"
	"os"
	"path/filepath"
	"strings"

	"github.com/outrider-webhooks/outrider/internal/config"
	"github.com/outrider-webhooks/outrider/internal/registry"
)

const masterKeyFile = "master-key"

// AdminToken returns given unless that is empty, and otherwise the stored token, generated on first use.
func (d *Dir) AdminToken(given string, log *slog.Logger) (string, error) {
	return d.secret(given, "admin-token", func() string { return "otr_admin_" + rand.Text() }, log)
}

// MasterKey returns given unless that is empty, and otherwise the stored key, generated on first use.
func (d *Dir) MasterKey(given string, log *slog.Logger) (string, error) {
	return d.secret(given, masterKeyFile, func() string { return registry.NewSealKey().Encode() }, log)
}

// NATSPassword returns given unless that is empty, and otherwise the stored password, generated on first use.
func (d *Dir) NATSPassword(given string, log *slog.Logger) (string, error) {
	return d.secret(given, "nats-password", rand.Text, log)
}

// secret logs the path of the secret's file, so that the operator can find it, and never its value.
func (d *Dir) secret(given, name string, generate func() string, log *slog.Logger) (string, error) {
	if given != "" {
		return given, nil
	}
	value, created, err := d.readOrCreate(name, generate)
	if err != nil {
		return "", err
	}
	verb := "using the "
	if created {
		verb = "made a new "
	}
	log.Info(verb+strings.ReplaceAll(name, "-", " "), "file", d.File(name))
	return value, nil
}

// ReadMasterKey reads the master key of a data directory, which a running process may have locked.
func ReadMasterKey(dir string) (string, error) {
	path := filepath.Join(dir, masterKeyFile)
	if _, err := os.Stat(path); err != nil {
		return "", config.Usagef("there is no master key in %s; give --master-key-file, or the --data-dir of outrider serve", dir)
	}
	return config.ReadText(path)
}
