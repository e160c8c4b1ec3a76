package postgres

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/jackc/pglogrepl"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgproto3"
	"golang.org/x/sync/errgroup"

	"github.com/outrider-webhooks/outrider/relay/internal/store"
)

const (
	confirmEvery = 500 * time.Millisecond
	maxSilence   = time.Minute
)

// tail is one replication connection.
type tail struct {
	db      *DB
	table   *store.Table
	sink    store.Sink
	slot    Slot
	conn    *pgconn.PgConn
	decoder decoder

	// The transaction being received, or as much of it as has not been sent on.
	open  bool
	batch []store.Row
	size  int

	confirmed atomic.Uint64 // JetStream has every row committed before this position
	strays    atomic.Bool   // the table holds a row that the log will not bring
}

// Tail relays rows in commit order as the write-ahead log brings them, until ctx ends or something fails.
// It calls started once the slot exists.
func (db *DB) Tail(ctx context.Context, table *store.Table, sink store.Sink, started func(), log *slog.Logger) (err error) {
	t := &tail{db: db, table: table, sink: sink}
	if err := db.checkWALLevel(ctx); err != nil {
		return err
	}
	t.slot, err = db.Slot(ctx)
	if err != nil {
		return err
	}
	t.decoder = decoder{table: table, slot: t.slot, columns: map[uint32][]column{}}
	t.conn, err = db.connectForReplication(ctx)
	if err != nil {
		return err
	}
	defer hangUp(t.conn)
	// The publication is created before the slot, because a slot cannot be read with a publication that is
	// newer than it.
	if err := db.ensurePublished(ctx, t.slot); err != nil {
		return err
	}
	if err := db.ensureSlot(ctx, t.conn, t.slot, log); err != nil {
		return err
	}
	started()
	if err := t.start(ctx); err != nil {
		return err
	}
	group, running := errgroup.WithContext(ctx)
	group.Go(func() error { return t.receive(running) })
	group.Go(func() error { return t.checkpoint(running) })
	err = group.Wait()
	if ctx.Err() != nil {
		t.finish(context.WithoutCancel(ctx), log)
	}
	return explainSlot(err, t.slot)
}

func (t *tail) start(ctx context.Context) error {
	from, known, err := t.db.position(ctx)
	if err != nil {
		return err
	}
	if !known || t.table.LargeObjects {
		// The slot exists by now, so each row is found by this query or arrives through the log. JetStream
		// drops the second copy of one that does both.
		if err := t.table.Drain(ctx, t.sink); err != nil {
			return err
		}
		if err := t.db.savePosition(ctx, from); err != nil {
			return err
		}
	}
	t.confirmed.Store(uint64(from))
	err = pglogrepl.StartReplication(ctx, t.conn, t.slot.Name, from, pglogrepl.StartReplicationOptions{
		Mode:       pglogrepl.LogicalReplication,
		PluginArgs: []string{"proto_version '1'", `publication_names '"` + publication(t.db.Layout) + `"'`},
	})
	if err != nil {
		return explainSlot(fmt.Errorf("start reading the log: %w", err), t.slot)
	}
	return nil
}

func (t *tail) receive(ctx context.Context) error {
	for heard := time.Now(); ; {
		messages, err := t.receiveFor(ctx, confirmEvery)
		if err != nil {
			return err
		}
		if messages > 0 {
			heard = time.Now()
		} else if time.Since(heard) > maxSilence {
			return fmt.Errorf("read the log: the server has been silent for %s", maxSilence)
		}
		if err := t.confirm(ctx); err != nil {
			return err
		}
		if !t.open && t.strays.Swap(false) {
			if err := t.sink.Wait(ctx); err != nil {
				return err
			}
			if err := t.table.CheckRemove(ctx); err != nil {
				return err
			}
			if err := t.table.Drain(ctx, t.sink); err != nil {
				return err
			}
		}
	}
}

func (t *tail) receiveFor(ctx context.Context, d time.Duration) (messages int, err error) {
	turn, cancel := context.WithTimeout(ctx, d)
	defer cancel()
	for ; ; messages++ {
		message, err := t.conn.ReceiveMessage(turn)
		if err != nil {
			if turn.Err() != nil && !t.conn.IsClosed() {
				return messages, ctx.Err()
			}
			return messages, fmt.Errorf("read the log: %w", err)
		}
		switch m := message.(type) {
		case *pgproto3.CopyData:
			err = t.handle(ctx, m.Data)
		case *pgproto3.ErrorResponse:
			err = fmt.Errorf("read the log: %w", pgconn.ErrorResponseToPgError(m))
		case *pgproto3.CopyDone, *pgproto3.CommandComplete:
			err = errors.New("read the log: the server is shutting down")
		}
		if err != nil {
			return messages, err
		}
	}
}

func (t *tail) handle(ctx context.Context, data []byte) error {
	if len(data) > 0 && data[0] == pglogrepl.PrimaryKeepaliveMessageByteID {
		keepalive, err := pglogrepl.ParsePrimaryKeepaliveMessage(data[1:])
		if err != nil || t.open {
			return err
		}
		// All that committed before this position has been sent. This moves the slot while the table is idle.
		return t.send(ctx, keepalive.ServerWALEnd)
	}
	message, err := parse(data)
	if err != nil {
		return err
	}
	switch m := message.(type) {
	case *pglogrepl.RelationMessage:
		t.decoder.describe(m)
	case *pglogrepl.BeginMessage:
		t.open = true
	case *pglogrepl.InsertMessage:
		row, ours, err := t.decoder.row(m)
		if err != nil || !ours {
			return err
		}
		if t.table.LargeObjects { // the log has only their numbers, so such rows are read from the table
			t.strays.Store(true)
			return nil
		}
		t.batch, t.size = append(t.batch, row), t.size+row.Size()
		if len(t.batch) >= store.BatchRows || t.size >= store.BatchBytes {
			return t.send(ctx, 0) // the server sends only what has committed, so there is no need to hold it all
		}
	case *pglogrepl.CommitMessage:
		t.open = false
		return t.send(ctx, m.TransactionEndLSN)
	}
	return nil
}

// send hands on the batch. The position counts as confirmed once the sink is done with it.
func (t *tail) send(ctx context.Context, position pglogrepl.LSN) error {
	batch := t.batch
	t.batch, t.size = nil, 0
	return t.sink.Send(ctx, batch, func() { t.confirmed.Store(max(t.confirmed.Load(), uint64(position))) })
}

func (t *tail) position() pglogrepl.LSN { return pglogrepl.LSN(t.confirmed.Load()) }

// confirm moves the slot, and asks for an answer so that silence means a dead connection.
func (t *tail) confirm(ctx context.Context) error {
	if t.conn.IsClosed() { // pglogrepl writes without looking, and pgx may still be writing its goodbye
		return fmt.Errorf("confirm the log position: %w", pgconn.ErrConnClosed)
	}
	err := pglogrepl.SendStandbyStatusUpdate(ctx, t.conn, pglogrepl.StandbyStatusUpdate{WALWritePosition: t.position(), ReplyRequested: true})
	if err != nil {
		return fmt.Errorf("confirm the log position: %w", err)
	}
	return nil
}

// finish saves the last position. That only spares the next relay some duplicates, so a failure loses
// nothing.
func (t *tail) finish(ctx context.Context, log *slog.Logger) {
	ctx, cancel := context.WithTimeout(ctx, 2*time.Second)
	defer cancel()
	if err := errors.Join(t.sink.Wait(ctx), t.db.savePosition(ctx, t.position()), t.confirm(ctx)); err != nil {
		log.Debug("the last log position may not be recorded", "error", err)
	}
}

// checkpoint saves the position and looks for strays: rows that are still in the table when the log has
// been relayed past them. A row is one if the relay deleted it before it became visible, as it can
// with synchronous replication, or if it was inserted while the table was not published.
func (t *tail) checkpoint(ctx context.Context) error {
	var saved, seenAt pglogrepl.LSN
	var seen string // the first row of the table when the log was at seenAt
	tick := time.NewTicker(time.Second)
	defer tick.Stop()
	for {
		select {
		case <-tick.C:
		case <-ctx.Done():
			return ctx.Err()
		}
		position := t.position()
		if position == saved {
			continue
		}
		if err := t.db.savePosition(ctx, position); err != nil {
			return err
		}
		saved = position
		if position < seenAt {
			continue
		}
		first, err := t.table.First(ctx, t.table.Columns.ID)
		if err == nil && first != "" {
			err = t.db.get(ctx, "SELECT pg_current_wal_insert_lsn()::text")(&seenAt)
		}
		if err != nil {
			return fmt.Errorf("look for rows left behind: %w", err)
		}
		if first != "" && first == seen {
			if err := t.db.ensurePublished(ctx, t.slot); err != nil {
				return err
			}
			t.strays.Store(true)
		}
		seen = first
	}
}
