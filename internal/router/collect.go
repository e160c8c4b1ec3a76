package router

import (
	"cmp"
	"context"
	"errors"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/time/rate"

	"github.com/outrider-webhooks/outrider/internal/broker"
	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/retry"
)

const (
	// A steady flow of results, or of routes, is written to the log this often, so that each write holds many.
	// The first few after a pause are taken at once.
	batchEvery = 100 * time.Millisecond
	batchBurst = 10
	// Trimming holds the lanes' writer up for milliseconds. So lanes of under trimBytes are
	// trimmed only at every trimWatches-th look.
	trimBytes   = 8 << 20
	trimWatches = 6
)

// collector takes one region's results to the hub's own streams, and trims what the region no longer needs.
type collector struct {
	term   *term
	region *region
	taken  atomic.Pointer[model.Mark] // the last result that has been taken
	vetter *vetter
}

func newCollector(t *term, r *region) *collector {
	return &collector{term: t, region: r, vetter: newVetter(t, r.name)}
}

func (c *collector) run(ctx context.Context) error {
	t, r := c.term, c.region
	var saved model.Mark
	err := t.retry(ctx, "find the last collected result", func() (err error) {
		saved, err = t.b.Results.Collected(ctx, r.name)
		return err
	})
	if err != nil {
		return err
	}
	c.taken.Store(new(saved))
	r.collected.raise(saved.Seq)

	g, ctx := errgroup.WithContext(ctx)
	g.Go(func() error { return c.trim(ctx, saved) })
	g.Go(func() error {
		pace := rate.NewLimiter(rate.Every(batchEvery), batchBurst)
		err := t.b.Results.Follow(ctx, r.name, saved, func(batch broker.ResultBatch, last model.Mark) error {
			if err := c.take(ctx, batch, last.Seq); err != nil {
				return err
			}
			c.taken.Store(&last)
			r.collected.raise(last.Seq)
			return pace.Wait(ctx)
		})
		// The results wait for a hub that can read them. One region must not stop the others.
		for errors.Is(err, model.ErrNewerFormat) {
			t.cfg.Log.Error("cannot collect a region's results", "region", r.name, "error", err)
			if !retry.Sleep(ctx, time.Minute) {
				return ctx.Err()
			}
		}
		return err
	})
	return g.Wait()
}

// take stores a batch of results. The attempts go last, so that a dead letter which they show is
// there to be replayed.
func (c *collector) take(ctx context.Context, batch broker.ResultBatch, through uint64) error {
	t, region := c.term, c.region.name
	hasNotes := len(batch.Dead)+len(batch.Alerts)+len(batch.Junk) > 0
	batch, err := c.vetter.vet(ctx, batch, through)
	if err != nil {
		return err
	}
	var steps []func() error
	if hasNotes {
		steps = append(steps,
			func() error { return t.b.Dead.Add(ctx, batch.Dead) },
			func() error { return t.b.Inbox.RaiseFrom(ctx, region, batch.Alerts...) },
			func() error { return t.b.Results.ForgetNotes(ctx, region, through) })
	}
	steps = append(steps, func() error { return t.b.Log.RecordOutcomes(ctx, region, batch.Outcomes) })
	for _, step := range steps {
		if err := t.retry(ctx, "collect the results of region "+region, step); err != nil {
			return err
		}
	}
	return nil
}

// trim removes finished pages and collected results. When ctx ends it notes
// how far the results have been taken, so that the next leading hub does not take them again.
func (c *collector) trim(ctx context.Context, saved model.Mark) error {
	t, r := c.term, c.region
	save := func(ctx context.Context) error {
		last := *c.taken.Load()
		if last == saved || !t.lease.Held() {
			return nil
		}
		err := t.b.Results.SetCollected(ctx, r.name, last)
		if err == nil {
			saved = last
		}
		return err
	}
	var logged, trimmed time.Time
	for retry.Sleep(ctx, t.cfg.Watch) {
		if !t.lease.Held() {
			continue
		}
		span, err := t.b.Lanes.Span(ctx, r.name)
		err = cmp.Or(err, save(ctx))
		if err == nil && (span.Bytes >= trimBytes || time.Since(trimmed) >= trimWatches*t.cfg.Watch) {
			trimmed = time.Now()
			err = c.trimOnce(ctx)
		}
		if err != nil && ctx.Err() == nil && time.Since(logged) > time.Minute {
			t.cfg.Log.Warn("cannot trim a region's streams; still trying", "region", r.name, "error", err)
			logged = time.Now()
		}
	}
	closing, cancel := context.WithTimeout(context.WithoutCancel(ctx), time.Second)
	defer cancel()
	_ = save(closing) // results that are taken twice do no harm
	return ctx.Err()
}

func (c *collector) trimOnce(ctx context.Context) error {
	t, r := c.term, c.region
	roster, err := t.b.Dispatchers(r.name, "").Roster(ctx)
	if err != nil {
		return err
	}
	recorded, err := t.b.Lanes.Recorded(ctx, r.name)
	if err != nil {
		return err
	}
	return t.b.Progress.Trim(ctx, r.name, recorded, c.taken.Load().Seq, roster.Has)
}
