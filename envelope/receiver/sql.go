package receiver

import (
	"cmp"
	"context"
	"database/sql"
	"errors"
	"fmt"
	"regexp"
	"time"
)

// SQLConfig says where [NewSQLStore] keeps deliveries.
type SQLConfig struct {
	// Dialect is required.
	Dialect Dialect
	// Table names the table of deliveries; a second one adds "_sequences". Default outrider_inbox.
	Table string
}

var tableName = regexp.MustCompile(`^[a-z_][a-z0-9_]{0,39}$`)

type sqlStore struct {
	db *sql.DB
	SQLConfig
	// turn is held for each use of SQLite, which has one writer and makes the others fail or poll.
	// It is nil for other databases.
	turn chan struct{}
}

// NewSQLStore keeps deliveries in db, creating its tables if they are missing. A delivery is marked
// as handled in the transaction that the handler gets as [Delivery.Tx], so an effect written there
// happens exactly once, through crashes and with any number of processes.
//
// SQLite has one writer: handlers run one at a time, and requests wait while one runs.
func NewSQLStore(ctx context.Context, db *sql.DB, cfg SQLConfig) (Store, error) {
	cfg.Table = cmp.Or(cfg.Table, "outrider_inbox")
	if cfg.Dialect.schema() == nil {
		return nil, fmt.Errorf("receiver: unknown dialect %q: use receiver.Postgres, MySQL or SQLite", string(cfg.Dialect))
	}
	if !tableName.MatchString(cfg.Table) {
		return nil, fmt.Errorf("receiver: table name %q: use at most 40 of a-z, 0-9 and _, not starting with a digit", cfg.Table)
	}
	s := &sqlStore{db: db, SQLConfig: cfg}
	if cfg.Dialect == SQLite {
		s.turn = make(chan struct{}, 1)
	}
	// Checking for the tables first lets an account that may not create tables use existing ones. The
	// second check covers another process creating them at the same time.
	if s.probe(ctx) != nil {
		err := s.create(ctx)
		if missing := s.probe(ctx); missing != nil {
			return nil, fmt.Errorf("receiver: create the table %s: %w", cfg.Table, cmp.Or(err, missing))
		}
	}
	return s, nil
}

func (s *sqlStore) sql(statement string) string { return s.Dialect.render(statement, s.Table) }

func (s *sqlStore) probe(ctx context.Context) error {
	var n int
	return s.db.QueryRowContext(ctx, s.sql("SELECT COUNT(i.record) + COUNT(s.highest) FROM {inbox} i, {inbox}_sequences s WHERE 1 = 0")).Scan(&n)
}

func (s *sqlStore) create(ctx context.Context) error {
	return s.transact(ctx, func(tx *sql.Tx) error {
		for _, statement := range s.Dialect.schema() {
			if _, err := tx.ExecContext(ctx, s.sql(statement)); err != nil {
				return err
			}
		}
		return nil
	})
}

func (s *sqlStore) inTurn(ctx context.Context, fn func() error) error {
	if s.turn != nil {
		select {
		case s.turn <- struct{}{}:
			defer func() { <-s.turn }()
		case <-ctx.Done():
			return fmt.Errorf("wait for the database: %w", ctx.Err())
		}
	}
	return fn()
}

func (s *sqlStore) transact(ctx context.Context, fn func(*sql.Tx) error) error {
	return s.inTurn(ctx, func() error {
		tx, err := s.db.BeginTx(ctx, nil)
		if err != nil {
			return err
		}
		if err := fn(tx); err != nil {
			return errors.Join(err, tx.Rollback())
		}
		return tx.Commit()
	})
}

func affected(result sql.Result, err error) (int64, error) {
	if err != nil {
		return 0, err
	}
	return result.RowsAffected()
}

func (s *sqlStore) add(ctx context.Context, id string, record []byte, now time.Time) (added bool, err error) {
	known := func() bool {
		var one int
		return s.db.QueryRowContext(ctx, s.sql("SELECT 1 FROM {inbox} WHERE id = ?"), id).Scan(&one) == nil
	}
	err = s.inTurn(ctx, func() error {
		// A SELECT comes first because an INSERT of a duplicate would wait for the row lock that the first
		// copy's handler holds.
		if known() {
			return nil
		}
		_, err := s.db.ExecContext(ctx, s.sql("INSERT INTO {inbox} (id, tries, due_at, record) VALUES (?, 0, ?, ?)"), id, now.UnixMicro(), record)
		added = err == nil
		if added || known() {
			return nil
		}
		return err
	})
	return added, err
}

func (s *sqlStore) due(ctx context.Context, now time.Time, limit int) (tickets []ticket, err error) {
	err = s.inTurn(ctx, func() error {
		rows, err := s.db.QueryContext(ctx, s.sql("SELECT id, tries FROM {inbox} WHERE due_at <= ? ORDER BY due_at LIMIT ?"), now.UnixMicro(), limit)
		if err != nil {
			return err
		}
		defer rows.Close()
		for rows.Next() {
			var t ticket
			if err := rows.Scan(&t.id, &t.tries); err != nil {
				return err
			}
			tickets = append(tickets, t)
		}
		return rows.Err()
	})
	return tickets, err
}

func (s *sqlStore) postpone(ctx context.Context, t ticket, tries int, until time.Time) (current bool, err error) {
	err = s.inTurn(ctx, func() error {
		n, err := affected(s.db.ExecContext(ctx,
			s.sql("UPDATE {inbox} SET tries = ?, due_at = ? WHERE id = ? AND tries = ? AND handled_at IS NULL"),
			tries, until.UnixMicro(), t.id, t.tries))
		current = n == 1
		return err
	})
	return current, err
}

func (s *sqlStore) handle(ctx context.Context, id string, fn func([]byte, *sql.Tx) error) error {
	return s.transact(ctx, func(tx *sql.Tx) error {
		// The mark comes first because it locks the row: a second process waits here, and then
		// finds nothing to do.
		n, err := affected(tx.ExecContext(ctx,
			s.sql("UPDATE {inbox} SET handled_at = ?, due_at = NULL WHERE id = ? AND handled_at IS NULL"), time.Now().UnixMicro(), id))
		if err != nil || n == 0 {
			return err
		}
		var record []byte
		if err := tx.QueryRowContext(ctx, s.sql("SELECT record FROM {inbox} WHERE id = ?"), id).Scan(&record); err != nil {
			return err
		}
		if _, err := tx.ExecContext(ctx, s.sql("UPDATE {inbox} SET record = NULL WHERE id = ?"), id); err != nil {
			return err
		}
		return fn(record, tx)
	})
}

func (s *sqlStore) unlessStale(ctx context.Context, tx *sql.Tx, key, sequence string, fn func() error) error {
	now := time.Now().UnixMicro()
	lock, read := s.Dialect.lockSequence()
	if _, err := tx.ExecContext(ctx, s.sql(lock), key, []byte(sequence), now); err != nil {
		return err
	}
	var highest []byte
	if err := tx.QueryRowContext(ctx, s.sql(read), key).Scan(&highest); err != nil || isBefore(sequence, string(highest)) {
		return err
	}
	if _, err := tx.ExecContext(ctx, s.sql("UPDATE {inbox}_sequences SET highest = ?, handled_at = ? WHERE id = ?"), []byte(sequence), now, key); err != nil {
		return err
	}
	return fn()
}

func (s *sqlStore) forget(ctx context.Context, before time.Time) error {
	for _, table := range []string{"{inbox}", "{inbox}_sequences"} {
		for deleted := int64(forgetBatch); deleted == forgetBatch; {
			err := s.inTurn(ctx, func() (err error) {
				deleted, err = affected(s.db.ExecContext(ctx, s.sql(s.Dialect.deleteOld(table)), before.UnixMicro()))
				return err
			})
			if err != nil {
				return err
			}
		}
	}
	return nil
}
