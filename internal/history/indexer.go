package history

import (
	"context"
	"sync"
	"time"

	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/stream"
)

const (
	// A batch is written when it is this old or this large, or sooner for Sync. Each write has a
	// fixed cost, so a small batch that no reader waits for gathers for longer.
	batchDelay = 500 * time.Millisecond
	smallDelay = 5 * time.Second
	smallBytes = 512 << 10
	batchBytes = 4 << 20
	// checkEvery is how often the streams and the catalog's file are checked.
	checkEvery = 5 * time.Second
	// expireEvery is how often expired records are deleted, unless the retention is short.
	expireEvery = time.Hour
)

// indexer is the one goroutine that writes the index.
type indexer struct {
	h      *History
	stored *catalog
	// read is the position in each stream up to which records are stored or in batch. ends is what each
	// stream held when it was last measured.
	read   [2]position
	ends   [2]stream.Span
	batch  *batch
	writer writer
	// opened is when batch got its first page, or zero.
	opened time.Time
	// nextSyncWrite is the earliest time for the next write that Sync asks for. It keeps a client that
	// polls from making the indexer write all the time.
	nextSyncWrite time.Time
	expired       time.Time
}

// feed is a channel of a stream's pages, with a look-ahead of one page.
type feed[T model.Route | model.Outcome] struct {
	pages chan *model.Page[T]
	next  *model.Page[T]
}

func (f *feed[T]) handler(ctx context.Context) func([]model.Page[T]) error {
	return func(pages []model.Page[T]) error {
		for i := range pages {
			page := pages[i]
			// Without this, the slice would keep every page's records in memory until its last page is
			// indexed.
			pages[i].Records = nil
			select {
			case f.pages <- &page:
			case <-ctx.Done():
				return ctx.Err()
			}
		}
		return nil
	}
}

// wanted returns the channel to receive the next page from. While the look-ahead is full it returns nil,
// which blocks in a select.
func (f *feed[T]) wanted() <-chan *model.Page[T] {
	if f.next != nil {
		return nil
	}
	return f.pages
}

func (x *indexer) run(ctx context.Context, dropped <-chan struct{}) error {
	var followers sync.WaitGroup
	defer followers.Wait()
	ctx, stop := context.WithCancelCause(ctx)
	defer stop(nil)
	h, from := x.h, x.read
	r := &feed[model.Route]{pages: make(chan *model.Page[model.Route], 4)}
	o := &feed[model.Outcome]{pages: make(chan *model.Page[model.Outcome], 4)}
	followers.Go(func() { stop(h.deps.Log.FollowRoutes(ctx, from[routes].Seq+1, r.handler(ctx))) })
	followers.Go(func() { stop(h.deps.Log.FollowOutcomes(ctx, from[attempts].Seq+1, o.handler(ctx))) })

	check := time.NewTicker(checkEvery)
	defer check.Stop()
	due := time.NewTimer(batchDelay)
	defer due.Stop()
	var armed time.Time
	err := x.write() // shows at once whether the disk takes writes
	for err == nil {
		x.take(r, o)
		if at := x.writeAt(); at != armed {
			armed = at
			if !at.IsZero() {
				due.Reset(time.Until(at))
			}
		}
		if x.batch.bytes >= batchBytes || !x.stored.Complete && x.caughtUp() {
			err = x.write()
			continue
		}
		select {
		case r.next = <-r.wanted():
		case o.next = <-o.wanted():
		case <-due.C:
			armed = (time.Time{})
			if !x.opened.IsZero() {
				err = x.write()
			}
		case <-check.C:
			err = x.check(ctx)
		case <-h.wake:
			if err = h.damaged(); err == nil && h.suspect.Swap(false) {
				err = x.check(ctx)
			}
		case <-dropped: // the server may come back with other data, so all is checked again
			err = stream.ErrDisconnected
		case <-ctx.Done():
			err = context.Cause(ctx)
		}
	}
	return err
}

// take moves the look-ahead pages to the batch. While a stream is known to have more, the two streams are
// merged in order of time, so that a route and its outcomes are usually in the same batch.
func (x *indexer) take(r *feed[model.Route], o *feed[model.Outcome]) {
	for {
		switch {
		case r.next != nil && (o.next == nil && x.atEnd(attempts) || o.next != nil && !r.next.At.After(o.next.At)):
			x.batch.addRoutes(r.next, x.h.cutoff())
			x.read[routes].Seq, x.read[routes].At, r.next = r.next.Seq, r.next.At, nil
		case o.next != nil && (r.next != nil || x.atEnd(routes)):
			x.batch.addOutcomes(o.next, x.h.cutoff())
			x.read[attempts].Seq, x.read[attempts].At, o.next = o.next.Seq, o.next.At, nil
		default:
			return
		}
		if x.opened.IsZero() {
			x.opened = time.Now()
		}
	}
}

func (x *indexer) atEnd(stream int) bool { return x.read[stream].holds(x.ends[stream]) }
func (x *indexer) caughtUp() bool        { return x.atEnd(routes) && x.atEnd(attempts) }

// writeAt is when the batch is due, or zero if it is empty.
func (x *indexer) writeAt() time.Time {
	if x.opened.IsZero() {
		return time.Time{}
	}
	awaited := x.h.syncing.Load() > 0
	if !awaited && x.batch.bytes < smallBytes {
		return x.opened.Add(smallDelay)
	}
	if late := x.opened.Add(batchDelay); !awaited || !x.caughtUp() || late.Before(x.nextSyncWrite) {
		return late
	}
	return x.nextSyncWrite
}

// aim records where each stream ends now, and updates the backlog metric.
func (x *indexer) aim(ends [2]stream.Span) {
	x.ends = ends
	for i, end := range ends {
		x.read[i].End = end.Last
	}
	x.reportBacklog()
}

func (x *indexer) reportBacklog() {
	var backlog uint64
	for i, end := range x.ends {
		backlog += min(end.Last-min(x.read[i].Seq, end.Last), end.Messages)
	}
	x.h.metrics.backlog.Set(float64(backlog))
}

func (x *indexer) check(ctx context.Context) error {
	ends, err := x.h.streamSpans(ctx)
	if err != nil {
		return err
	}
	if err := x.stored.follows(ends); err != nil {
		return err
	}
	x.aim(ends)
	// This frees the buffers that grew during a burst.
	x.writer = writer{}
	if x.expiryDue() {
		return x.write()
	}
	return x.h.files.withCatalog(x.stored, reading, func(catalogTx) error { return nil })
}

func (x *indexer) expiryDue() bool {
	return x.h.now().Sub(x.expired) >= min(expireEvery, x.h.cfg.Retention/10)
}

// write stores the batch, and then shows it to queries.
func (x *indexer) write() error {
	h, began, expiring := x.h, time.Now(), x.expiryDue()
	next := x.stored.next()
	next.Streams, next.Complete = x.read, next.Complete || x.caughtUp()
	err := h.files.withCatalog(x.stored, writing, func(t catalogTx) error {
		if err := x.batch.write(&x.writer, &h.files, t, next); err != nil {
			return err
		}
		if expiring {
			if err := expire(&h.files, t, next, h.cutoff()); err != nil {
				return err
			}
		}
		return t.store(next)
	})
	if err != nil {
		return err
	}
	h.update(func() { h.catalog, h.trouble = next, nil })
	if expiring {
		x.expired = h.now()
		if err := h.files.sweep(next); err != nil {
			h.cfg.Log.Warn("cannot remove an expired file of the history index; will try again", "error", err)
		}
	}
	took := time.Since(began)
	x.stored, x.batch, x.opened, x.nextSyncWrite = next, newBatch(), time.Time{}, time.Now().Add(took)
	h.metrics.writes.Observe(took.Seconds())
	x.reportBacklog()
	return nil
}
