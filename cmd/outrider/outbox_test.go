package main

import (
	"context"
	"database/sql"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/outrider-webhooks/outrider/internal/broker/brokertest"
	"github.com/outrider-webhooks/outrider/internal/cli/outbox"
	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/testenv"
	"github.com/outrider-webhooks/outrider/relay"
)

// outboxSays runs an outbox command, and checks its exit code and part of its output.
func outboxSays(t *testing.T, code int, says string, args ...string) string {
	t.Helper()
	var output strings.Builder
	if got := run(t.Context(), append([]string{"outbox"}, args...), &output, &output); got != code || !strings.Contains(output.String(), says) {
		t.Fatalf("outrider outbox %q: exit %d, %q; want %d, %q", args, got, output.String(), code, says)
	}
	return output.String()
}

func TestOutboxUsage(t *testing.T) {
	t.Chdir(t.TempDir())
	for _, c := range []struct {
		args string
		code int
		says string
	}{
		{"init", exitUsage, "--outbox postgres://"},
		{"init --outbox shop.db", exitUsage, "sqlite:PATH"},
		{"init --outbox sqlite:no/such/dir/shop.db", exitFailure, "directory exists"},
		{"init --print --outbox postgres --outbox-mode wal", exitOK, "CREATE PUBLICATION"},
		{"init --print --outbox mysql://", exitOK, "ENGINE = InnoDB"},
		{"init --print --outbox sqlite:printed.db", exitOK, `CREATE TABLE IF NOT EXISTS "outrider_outbox" (`},
		{"rejected --outbox sqlite:printed.db", exitFailure, "outrider outbox init"},
		{"init --outbox sqlite:a,b.db,sqlite:c.db", exitOK, "sqlite:a,b.db is ready.\nThe outbox in sqlite:c.db is ready."},
		{"rejected --outbox sqlite:a,b.db --outbox sqlite:c.db", exitUsage, "name one"},
		{"rejected --outbox sqlite:c.db --json", exitOK, `{"items":[]}`},
		{"requeue --outbox sqlite:c.db", exitUsage, "--all"},
		{"discard --outbox sqlite:c.db 1 --all", exitUsage, "either"},
		{"show --outbox sqlite:c.db 7", exitFailure, "no rejected row 7"},
		{"mend --outbox sqlite:c.db 7", exitUsage, "--set"},
	} {
		outboxSays(t, c.code, c.says, strings.Fields(c.args)...)
	}
}

func TestOutboxMendAndRequeue(t *testing.T) {
	dir := t.TempDir()
	path, fixed := filepath.Join(dir, "shop.db"), filepath.Join(dir, "data.json")
	t.Setenv("OUTRIDER_OUTBOX", "sqlite:"+path)
	outboxSays(t, exitOK, "ready", "init")
	db, err := sql.Open("sqlite", path+"?_pragma=busy_timeout(60000)")
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = db.Close() }()
	if _, err := db.Exec("INSERT INTO outrider_outbox (tenant, type, data) VALUES (?, 't', '{\"a\":'), ('_system', 't', '1')", "ac\x1b[2Jme"); err != nil {
		t.Fatal(err)
	}

	b := brokertest.Start(t).Connect()
	flags := RelayFlags{Flags: outbox.Flags{Outbox: []string{"sqlite:" + path}}, OutboxPollInterval: 10 * time.Millisecond}
	relays, err := flags.relays(b, relay.Config{Log: slog.New(slog.DiscardHandler)})
	if err != nil {
		t.Fatal(err)
	}
	ctx, cancel := context.WithCancel(t.Context())
	var running sync.WaitGroup
	defer func() { cancel(); running.Wait() }()
	running.Go(func() { _ = relays[0].Run(ctx) })

	testenv.Eventually(t, "the rows to be rejected", func() bool { return strings.Contains(outboxSays(t, exitOK, "", "rejected"), "own alerts") })
	for _, args := range [][]string{{"rejected"}, {"show", "1"}} {
		if output := outboxSays(t, exitOK, "not a tenant name", args...); strings.Contains(output, "\x1b") {
			t.Errorf("an escape reached the terminal: %q", output)
		}
	}
	outboxSays(t, exitOK, `"more":true`, "rejected", "--json", "--limit", "1")
	if data := outboxSays(t, exitOK, "", "show", "1", "--raw"); data != `{"a":` {
		t.Errorf("the data is %q", data)
	}

	const data = `{"a": 1.10}`
	if err := os.WriteFile(fixed, []byte(data), 0o600); err != nil {
		t.Fatal(err)
	}
	outboxSays(t, exitOK, "requeued row 1", "mend", "1", "--set", "tenant=acme", "--data-file", fixed, "--requeue")
	outboxSays(t, exitOK, "Discarded row 2", "discard", "2")
	outboxSays(t, exitOK, "rows: 0", "discard", "--all") // it spares the requeued row, if that is still there
	testenv.Eventually(t, "the row to go", func() bool { return strings.Contains(outboxSays(t, exitOK, "", "rejected"), "No rows") })
	var event *model.Event
	if event, err = b.Events.Get(ctx, 1); err != nil || event.Tenant != "acme" || !strings.HasSuffix(string(event.Bytes), data+"}") {
		t.Errorf("stored %+v, %v", event, err)
	}
}
