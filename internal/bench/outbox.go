package bench

import (
	"errors"
	"fmt"

	"github.com/outrider-webhooks/outrider/internal/testenv/dbtest/dbserver"
)

const insertBacklog = `INSERT INTO outrider_outbox (tenant, type, data)
	SELECT $1, 'bench.' || n % $2, '{` + numberKey + `' || n || ',"text":"' || $3 || '"}' FROM generate_series(0, $4::int) n`

// outbox measures from the commit of one transaction that holds the whole backlog.
func (f flow) outbox(t *trial) error {
	postgres, err := dbserver.Postgres("fsync=on")
	if missing, ok := errors.AsType[*dbserver.MissingError](err); ok {
		t.Skipped = true
		t.addNote("skipped: " + missing.Error())
		return nil
	}
	if err != nil {
		return err
	}
	t.onClose(postgres.Close)
	name, err := postgres.CreateDatabase()
	if err != nil {
		return err
	}
	out, err := t.command("outbox", "init", "--outbox", postgres.URL(name)).CombinedOutput()
	if err != nil {
		return fmt.Errorf("outbox init: %w: %s", err, out)
	}
	db, err := postgres.Open(name)
	if err != nil {
		return err
	}
	t.onClose(db.Close)
	f.events = t.scaled(f.events)
	p, l, err := f.setUp(t, "--outbox", postgres.URL(name))
	if err != nil {
		return err
	}
	t.step("writing the backlog")
	tx, err := db.BeginTx(t.ctx, nil)
	if err != nil {
		return err
	}
	// The relay's attributes bring each event to about 1 KiB.
	_, err = tx.Exec(insertBacklog, tenantOf(0), f.endpoints, filler[:eventSize-256], f.events-1)
	if err != nil {
		return errors.Join(err, tx.Rollback())
	}
	t.Measurement, err = t.measure(p, l.tally, func() error {
		for i := range l.tally.sent {
			l.tally.sent[i].Store(now())
		}
		return tx.Commit()
	})
	return err
}
