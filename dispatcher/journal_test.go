package dispatcher

import (
	"bytes"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/outrider-webhooks/outrider/internal/model"
)

func TestJournalDamagedBehindItsHeaderIsAnErrorAndNoCrash(t *testing.T) {
	path := filepath.Join(t.TempDir(), "journal")
	j, err := openJournal(path)
	check(t, err)
	results := make([]*result, 200)
	for i := range results {
		results[i] = &result{Outcome: &model.Outcome{Reason: strings.Repeat("x", 1000)}}
	}
	_, err = j.write(results)
	check(t, err)
	j.close(slog.Default())
	whole, err := os.ReadFile(path)
	check(t, err)

	header := 2 * os.Getpagesize()
	for name, damaged := range map[string][]byte{
		"cut short":   whole[:2*header],
		"zeroed":      slices.Concat(whole[:header], make([]byte, len(whole)-header)),
		"overwritten": bytes.ReplaceAll(whole, []byte(`"outcome"`), []byte("\x00outcome\x00")),
	} {
		path := filepath.Join(t.TempDir(), "journal")
		check(t, os.WriteFile(path, damaged, 0o600))
		if _, err := openJournal(path); err == nil || !strings.Contains(err.Error(), "delete it") {
			t.Errorf("%s: got %v", name, err)
		}
	}
}

func TestJournalThatIsWholeIsNotCalledDamaged(t *testing.T) {
	path := filepath.Join(t.TempDir(), "journal")
	j, err := openJournal(path)
	check(t, err)
	defer j.close(slog.Default())
	for path, want := range map[string]string{path: "in use by another process", filepath.Join(path, "below"): "below"} {
		if _, err := openJournal(path); err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "delete it") {
			t.Errorf("%s: got %v", path, err)
		}
	}
}
