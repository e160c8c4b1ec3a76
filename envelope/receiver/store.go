package receiver

import (
	"context"
	"database/sql"
	"time"
)

// Store keeps deliveries until they are handled, and their ids for a while after. [NewBoltStore]
// and [NewSQLStore] make one. An event has the same id at every endpoint, so receivers that do
// different things with it need a store each.
type Store interface {
	// add stores a delivery durably, due at once, unless its id is known.
	add(ctx context.Context, id string, record []byte, now time.Time) (added bool, err error)
	// due lists deliveries whose time has come, oldest first.
	due(ctx context.Context, now time.Time, limit int) ([]ticket, error)
	// postpone sets a waiting delivery's count of tries and its time. It changes nothing, and
	// reports false, if the ticket is out of date.
	postpone(ctx context.Context, t ticket, tries int, until time.Time) (bool, error)
	// handle calls fn unless the delivery has been handled, and marks it handled if fn succeeds.
	handle(ctx context.Context, id string, fn func(record []byte, tx *sql.Tx) error) error
	// unlessStale records sequence and calls fn, unless key has a higher sequence already.
	// Calls for one key take turns. tx is the one that handle passed.
	unlessStale(ctx context.Context, tx *sql.Tx, key, sequence string, fn func() error) error
	// forget removes the ids handled, and the sequences recorded, before the given time.
	forget(ctx context.Context, before time.Time) error
}

// ticket names a waiting delivery as it was when listed.
type ticket struct {
	id    string
	tries int
}

// forgetBatch bounds one transaction of forget, so that intake never waits long for it.
const forgetBatch = 1000
