package stream

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/outrider-webhooks/outrider/internal/retry"
)

// Space is how much more the server can store. The zero value means that no limit is known.
type Space struct {
	Free uint64
	// Reserve is kept for delivering and deleting. New events are refused once less than that is free.
	Reserve uint64
	// Limit names what bounds the space, and how to get more.
	Limit string
}

// Below reports whether less than a percentage of the reserve is free.
func (s Space) Below(percent uint64) bool { return s.Free < s.Reserve/100*percent }

// Check returns an error if less than a percentage of the reserve is free.
func (s Space) Check(percent uint64) error {
	if s.Below(percent) {
		return fmt.Errorf("the store has %d MiB free, less than its reserve of %d MiB; %s", s.Free>>20, s.Reserve>>20, s.Limit)
	}
	return nil
}

const (
	// reservePercent is the part of an external server's limit that is its reserve.
	reservePercent = 20
	spaceEvery     = 500 * time.Millisecond
	// learntFor is how long a server's own limit is believed, since an operator may have raised it.
	learntFor = 10 * time.Minute

	errCodeServerFull jetstream.ErrorCode = 10023
)

// Space returns what the embedded server's disk has, or what WatchSpace last saw.
func (c *Conn) Space() Space {
	if c.cfg.Space != nil {
		return c.cfg.Space()
	}
	if s := c.space.Load(); s != nil {
		return *s
	}
	return Space{}
}

// WatchSpace keeps Space current for an external server, until ctx ends. The account's limit can
// be asked for. The server's own max_file_store cannot, and is learnt when it refuses a write.
func (c *Conn) WatchSpace(ctx context.Context) error {
	var (
		learnt   int64
		learntAt time.Time
		// recent has the last few sizes, since pruning may follow a refusal at once.
		recent [4]int64
	)
	for ok := true; ok && c.cfg.Space == nil; ok = retry.Sleep(ctx, spaceEvery) {
		account, err := c.Account(ctx)
		if err != nil {
			continue
		}
		copy(recent[1:], recent[:])
		recent[0] = account.Bytes
		if c.refusedFull.Swap(false) {
			learnt, learntAt = slices.Max(recent[:]), time.Now()
		}
		limit, name := account.MaxBytes, "raise the NATS account's max_file, or lower a retention"
		if time.Since(learntAt) < learntFor && (limit <= 0 || learnt < limit) {
			limit, name = learnt, "raise the NATS server's max_file_store, or lower a retention"
		}
		if limit <= 0 {
			c.space.Store(nil)
			continue
		}
		c.space.Store(&Space{Free: uint64(max(limit-account.Bytes, 0)), Reserve: uint64(limit / 100 * reservePercent), Limit: name})
	}
	return nil
}

func (c *Conn) noteRefusal(err error) {
	if hasCode(err, errCodeServerFull) {
		c.refusedFull.Store(true)
	}
}
