package cli

import (
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/outrider-webhooks/outrider/internal/api/wire"
)

func TestTheLocalAdminTokenStaysOnThisMachine(t *testing.T) {
	t.Chdir(t.TempDir())
	for _, dir := range []string{defaultDataDir, "other"} {
		if err := os.Mkdir(dir, 0o700); err != nil {
			t.Fatal(err)
		}
		if err := os.WriteFile(filepath.Join(dir, "admin-token"), []byte("of-"+dir+"\n"), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	for c, want := range map[Connection]string{
		{URL: defaultURL}:                               "of-" + defaultDataDir,
		{URL: "127.0.0.1:8080/v1/"}:                     "of-" + defaultDataDir,
		{URL: defaultURL, Token: "Bearer given\n"}:      "given",
		{URL: "localhost:9", DataDir: "other"}:          "of-other",
		{URL: "http://[::1]:9", DataDir: "other"}:       "of-other",
		{URL: defaultURL, DataDir: "missing"}:           "",
		{URL: defaultURL, Token: "two\nlines"}:          "",
		{URL: "http://127.0.0.1:9000"}:                  "",
		{URL: "https://hub.example"}:                    "",
		{URL: "https://hub.example", DataDir: "other"}:  "",
		{URL: "127.0.0.1.example:80", DataDir: "other"}: "",
	} {
		hub, err := hubURL(c.URL)
		if err != nil {
			t.Fatal(err)
		}
		if got, err := c.token(hub); got != want || (err != nil) != (want == "") {
			t.Errorf("%+v: token %q, %v; want %q", c, got, err, want)
		}
	}
}

func TestAPrintedTimeCanBeTypedBack(t *testing.T) {
	at := time.Date(2026, 1, 31, 9, 30, 5, 0, time.FixedZone("", 5*3600))
	for _, text := range []string{when(at), at.Format(time.RFC3339), "2026-01-31t04:30:05z"} {
		var m moment
		if err := m.UnmarshalText([]byte(text)); err != nil || !m.Equal(at) {
			t.Errorf("%q is read as %v (%v)", text, m, err)
		}
	}
}

func TestProgressBar(t *testing.T) {
	for want, job := range map[string]wire.Replay{
		"[------------------------------]   0%  0 of 0 read, 0 queued":    {State: "scheduled"},
		"[###############---------------]  50%  50 of 100 read, 7 queued": {State: "running", Total: 100, Scanned: 50, Replayed: 7},
		"[##############################] 100%  3 of 2 read, 3 queued":    {State: "running", Total: 2, Scanned: 3, Replayed: 3},
		"[##############################] 100%  0 of 0 read, 0 queued":    {State: "done"},
	} {
		if got := progressBar(job); got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}
