package history

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/outrider-webhooks/outrider/internal/retry"
	"github.com/outrider-webhooks/outrider/internal/stream"
)

const (
	minPause = 10 * time.Millisecond
	maxPause = 2 * time.Second
)

// Run keeps the index up to date until ctx ends, and then returns nil. It outlasts faults of NATS
// and of the disk, and Ready says what it is waiting for.
func (h *History) Run(ctx context.Context) error {
	defer h.update(func() { h.trouble = errNotRunning })
	var logged time.Time
	for pause := minPause; ; pause = min(2*pause, maxPause) {
		began := time.Now()
		err := h.files.locked(func() error { return h.index(ctx) })
		if ctx.Err() != nil {
			return nil
		}
		if errors.Is(err, errDamaged) {
			h.cfg.Log.Warn("building the history index again from the streams", "dir", h.cfg.Dir, "cause", err)
			h.metrics.rebuilds.Inc()
			h.update(func() { h.damage = err })
		} else {
			h.metrics.failures.Inc()
			h.update(func() { h.trouble = err })
			if time.Since(logged) > time.Minute {
				h.cfg.Log.Warn("cannot update the history index; still trying", "dir", h.cfg.Dir, "error", err)
				logged = time.Now()
			}
		}
		if time.Since(began) > maxPause {
			pause = minPause
		}
		if !retry.Sleep(ctx, pause) {
			return nil
		}
	}
}

// index opens the index and follows the streams until anything fails. What was read and not
// written is then simply read again.
func (h *History) index(ctx context.Context) error {
	dropped := h.deps.Dropped()
	ends, err := h.streamSpans(ctx)
	if err != nil {
		return err
	}
	c, err := h.open(ctx, ends)
	if err != nil {
		return err
	}
	h.update(func() { h.catalog = c })
	x := &indexer{h: h, stored: c, read: c.Streams, batch: newBatch()}
	x.aim(ends)
	return x.run(ctx, dropped)
}

// open returns the stored catalog if it matches the streams. It returns a new, empty one if there is none
// or the index has been found damaged.
func (h *History) open(ctx context.Context, ends [2]stream.Span) (c *catalog, err error) {
	if h.damaged() == nil {
		if c, err = h.files.loadCatalog(); err != nil {
			return nil, err
		}
	}
	if c == nil {
		h.update(func() { h.catalog = nil })
		if c, err = h.files.createCatalog(ends); err == nil {
			h.update(func() { h.damage = nil })
		}
		return c, err
	}
	if err := c.follows(ends); err != nil {
		return nil, err
	}
	for i, p := range c.Streams {
		if err := h.verify(ctx, i, p, ends[i]); err != nil {
			return nil, err
		}
	}
	for _, info := range c.Spans {
		if err := h.files.readSpan(c, info, func(*spanTx) {}); err != nil {
			return nil, err
		}
	}
	// A span file that was created just before a crash is not in the catalog. It is removed and written
	// again.
	return c, h.files.sweep(c)
}

// verify checks that the last message indexed is still in the stream unchanged. Comparing sequences is not
// enough: a stream that lost its last messages to a power cut or a restore may have reused their
// sequences.
func (h *History) verify(ctx context.Context, which int, p position, end stream.Span) error {
	if p.Seq == 0 || p.Seq < end.First || end.Messages == 0 {
		return nil
	}
	m, err := h.deps.streams()[which].Get(ctx, p.Seq)
	if errors.Is(err, stream.ErrNotFound) {
		return errOtherStream(which)
	}
	if err != nil {
		return fmt.Errorf("read message %d of %s: %w", p.Seq, streamNames[which], err)
	}
	if !m.Time.Equal(p.At) {
		return errOtherStream(which)
	}
	return nil
}
