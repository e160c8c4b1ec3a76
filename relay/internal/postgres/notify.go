package postgres

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
	"golang.org/x/sync/errgroup"

	"github.com/outrider-webhooks/outrider/relay/internal/store"
)

// Listen polls, and polls early when the table's trigger announces a commit. A lost notification
// therefore costs one interval, never a row.
func (db *DB) Listen(ctx context.Context, table *store.Table, sink store.Sink, interval time.Duration) error {
	var triggered bool
	err := db.get(ctx, "SELECT count(*) > 0 FROM pg_trigger WHERE tgrelid = $1::regclass AND tgname = 'outrider_notify'", db.Names.Outbox)(&triggered)
	if err != nil {
		return fmt.Errorf("look for the trigger: %w", err)
	}
	if !triggered {
		return store.WithHint(errors.New("the table has no trigger to announce new rows"), "run `outrider outbox init --outbox-mode notify` with the same outbox flags")
	}

	wake := make(chan struct{}, 1)
	config := db.config.Copy()
	config.OnNotification = func(*pgconn.PgConn, *pgconn.Notification) {
		select {
		case wake <- struct{}{}:
		default:
		}
	}
	conn, err := pgconn.ConnectConfig(ctx, config)
	if err != nil {
		return err
	}
	defer hangUp(conn)
	if err := conn.Exec(ctx, `LISTEN "`+db.Names.Base+`"`).Close(); err != nil {
		return fmt.Errorf("listen for new rows: %w", err)
	}
	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() error { return table.Poll(ctx, sink, interval, wake) })
	group.Go(func() error {
		for {
			if err := conn.WaitForNotification(ctx); err != nil {
				return fmt.Errorf("listen for new rows: %w", err)
			}
		}
	})
	return group.Wait()
}
