package embedded_test

import (
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/outrider-webhooks/outrider/internal/stream"
	"github.com/outrider-webhooks/outrider/internal/stream/embedded"
	"github.com/outrider-webhooks/outrider/internal/testenv"
)

// This also fails if a new version of the server computes the checksum in another way.
func TestStreamSurvivesACrashInAChangeOfConfiguration(t *testing.T) {
	t.Parallel()
	check := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	ctx := t.Context()
	dir := t.TempDir()
	var log testenv.Buffer
	withServer := func(use func(*stream.Conn)) {
		server, err := embedded.Start(embedded.Config{Dir: dir, Log: slog.New(slog.NewTextHandler(&log, nil))})
		check(err)
		defer server.Stop()
		cfg := server.ClientConfig("test")
		cfg.Inbox = "_INBOX"
		conn, err := stream.Connect(cfg)
		check(err)
		defer conn.Close()
		use(conn)
	}
	withServer(func(conn *stream.Conn) {
		check(conn.Ensure(ctx, conn.Defaults("ORDERS", "orders"), true))
		check(conn.Stream("ORDERS").Append(ctx, stream.Outgoing{Subject: "orders", Body: []byte("kept")}))
	})
	sumPath := filepath.Join(dir, "jetstream", "$G", "streams", "ORDERS", "meta.sum")
	earlierSum, err := os.ReadFile(sumPath)
	check(err)
	withServer(func(conn *stream.Conn) {
		changed := conn.Defaults("ORDERS", "orders")
		changed.MaxAge = time.Hour
		check(conn.Ensure(ctx, changed, true))
	})
	const repaired = "a crash had cut off"
	if strings.Contains(log.String(), repaired) {
		t.Fatalf("a stream that was whole was repaired: %s", log.String())
	}

	check(os.WriteFile(sumPath, earlierSum, 0o600))
	withServer(func(conn *stream.Conn) {
		m, err := conn.Stream("ORDERS").Get(ctx, 1)
		check(err)
		if string(m.Data) != "kept" {
			t.Errorf("the message is %q", m.Data)
		}
	})
	if !strings.Contains(log.String(), repaired) {
		t.Errorf("the log does not mention the repair: %s", log.String())
	}
}
