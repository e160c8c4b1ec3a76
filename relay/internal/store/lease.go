package store

import (
	"context"
	"fmt"
	"time"
)

// MaxLease is the longest lease. A lease that seems to end much later than this was taken before the
// database's clock was set back, and Lead treats it as expired.
const MaxLease = time.Minute

// Lead takes or renews the lease, and reports whether holder has it.
//
// The lease only avoids duplicate work; correctness does not depend on it. Two relays that both think they
// hold it each store the rows of a key in order, starting no later than the first row not yet stored, and
// JetStream drops the second copy. It is a row and not a lock so that it works through a pooler and
// expires when its holder freezes.
func (db *DB) Lead(ctx context.Context, holder string, lease time.Duration) (bool, error) {
	n, err := db.exec(ctx, fmt.Sprintf(
		"UPDATE %[1]s SET holder = ?, held_until = %[2]s + %[3]d WHERE holder = ? OR held_until NOT BETWEEN %[2]s AND %[2]s + %[4]d",
		db.Names.Relay, db.syntax.NowMillis, lease.Milliseconds(), 2*MaxLease.Milliseconds()), holder, holder)
	if err != nil {
		return false, fmt.Errorf("take the lease: %w", err)
	}
	return n > 0, nil
}

// Resign lets another relay lead at once.
func (db *DB) Resign(ctx context.Context, holder string) error {
	if _, err := db.exec(ctx, "UPDATE "+db.Names.Relay+" SET holder = '', held_until = 0 WHERE holder = ?", holder); err != nil {
		return fmt.Errorf("give up the lease: %w", err)
	}
	return nil
}
