package postgres

import (
	"errors"
	"net"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/outrider-webhooks/outrider/internal/testenv/dbtest"
)

// After a failed read pgx says goodbye from a goroutine of its own, and the socket still takes writes.
func TestNoPositionIsConfirmedOnAConnectionThatIsClosing(t *testing.T) {
	url, _ := dbtest.Database(t, dbtest.Postgres(t))
	conn, err := pgconn.Connect(t.Context(), url)
	if err != nil {
		t.Fatal(err)
	}
	defer hangUp(conn)
	if err := conn.Conn().(*net.TCPConn).CloseRead(); err != nil {
		t.Fatal(err)
	}
	reader := &tail{conn: conn}
	if _, err := reader.receiveFor(t.Context(), time.Minute); err == nil {
		t.Fatal("read from a connection that has ended")
	}
	if err := reader.confirm(t.Context()); !errors.Is(err, pgconn.ErrConnClosed) {
		t.Errorf("confirming gave %v, want %v", err, pgconn.ErrConnClosed)
	}
	<-conn.CleanupDone()
}
