package router

import (
	"context"
	"errors"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/time/rate"

	"github.com/outrider-webhooks/outrider/internal/retry"
)

// region is what the leading hub keeps of one region. While it exists, the region's endpoints are
// copied to it and its results are collected.
type region struct {
	name string
	// opened is closed once the region has been set up.
	opened chan struct{}
	// collected is the last of its results that the hub has taken.
	collected watermark
}

// regions holds the regions that a term tends.
type regions struct {
	upgrading sync.Mutex // held while a region in the hub's account is opened
	mu        sync.Mutex // guards open
	open      map[string]*region
}

func (rs *regions) get(name string) *region {
	rs.mu.Lock()
	defer rs.mu.Unlock()
	return rs.open[name]
}

// openRegion starts tending a region, unless that has begun. It waits until one in the hub's account
// is open, and fails only when ctx ends.
func (t *term) openRegion(ctx context.Context, name string) error {
	t.regions.mu.Lock()
	r := t.regions.open[name]
	if r == nil {
		r = &region{name: name, opened: make(chan struct{})}
		t.regions.open[name] = r
		t.spawn(func(ctx context.Context) error { return t.tend(ctx, r) })
	}
	t.regions.mu.Unlock()
	if t.b.Accounts.Apart(name) {
		return nil
	}
	select {
	case <-r.opened:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// tend runs a region's jobs. Nothing that happens in an account of its own ends the term: the jobs start again.
func (t *term) tend(ctx context.Context, r *region) error {
	opened := sync.OnceFunc(func() { close(r.opened) })
	warn := rate.Sometimes{Interval: time.Minute}
	for {
		err := t.runRegion(ctx, r, opened)
		if ctx.Err() != nil || !t.b.Accounts.Apart(r.name) {
			return err
		}
		if t.b.Accounts.Gone(r.name) {
			t.regions.mu.Lock()
			defer t.regions.mu.Unlock()
			delete(t.regions.open, r.name)
			t.metrics.forgetRegion(r.name)
			return nil
		}
		warn.Do(func() { t.cfg.Log.Warn("setting a region up again", "region", r.name, "cause", err) })
		t.reg.ForgetRegion(r.name)
		retry.Sleep(ctx, time.Second)
	}
}

func (t *term) runRegion(ctx context.Context, r *region, opened func()) error {
	g, ctx := errgroup.WithContext(ctx)
	g.Go(func() error {
		if err := t.retry(ctx, "open region "+r.name, func() error { return t.setUp(ctx, r.name) }); err != nil {
			return err
		}
		opened()
		g.Go(func() error { return newCollector(t, r).run(ctx) })
		g.Go(func() error { return t.awaitLoss(ctx, r.name, true) })
		try := func(op func() error) error { return t.retry(ctx, "copy endpoints to region "+r.name, op) }
		return t.b.Endpoints.Copy(ctx, r.name, try)
	})
	g.Go(func() error { return t.awaitLoss(ctx, r.name, false) })
	return g.Wait()
}

func (t *term) setUp(ctx context.Context, name string) error {
	if !t.b.Accounts.Apart(name) {
		t.regions.upgrading.Lock()
		defer t.regions.upgrading.Unlock()
	}
	if err := t.reg.SetUpRegion(ctx, name); err != nil {
		return err
	}
	return t.upgrade(ctx, name)
}

// awaitLoss returns once a region's own account has lost its credentials or, if it was open, its content.
func (t *term) awaitLoss(ctx context.Context, name string, wasOpen bool) error {
	for retry.Sleep(ctx, time.Second) {
		if t.b.Accounts.Gone(name) {
			return errors.New("its credentials are gone")
		}
		if wasOpen && t.b.Accounts.Apart(name) {
			if open, err := t.b.State.IsOpen(ctx, name); err == nil && !open {
				return errors.New("its streams have been cleared")
			}
		}
	}
	return ctx.Err()
}

// openRegions opens every region that exists.
func (t *term) openRegions(ctx context.Context) error {
	var names []string
	err := t.retry(ctx, "list the regions", func() (err error) {
		names, err = t.b.Regions(ctx)
		return err
	})
	for _, name := range names {
		if err == nil {
			err = t.openRegion(ctx, name)
		}
	}
	return err
}

// greet opens each region that a dispatcher or a router asks for.
func (t *term) greet(ctx context.Context) error {
	asked := make(chan string, 16)
	stop, err := t.b.Control.OnHello(func(region string) {
		select {
		case asked <- region:
		default: // it is asked for again
		}
	})
	if err != nil {
		return err
	}
	defer stop()
	for {
		select {
		case name := <-asked:
			if err := t.openRegion(ctx, name); err != nil {
				return err
			}
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// answerCollected tells each router that asks when a region's results have been collected up to a sequence.
func (t *term) answerCollected(ctx context.Context) error {
	stop, err := t.b.Routing.OnAwaitCollected(func(name string, seq uint64, done func()) {
		r := t.regions.get(name)
		if r == nil {
			return
		}
		go func() {
			waiting, cancel := context.WithTimeout(ctx, collectWait)
			defer cancel()
			if r.collected.reach(waiting, seq) == nil {
				done()
			}
		}()
	})
	if err != nil {
		return err
	}
	defer stop()
	<-ctx.Done()
	return ctx.Err()
}

// collectWait is how long a replay waits for a region's results to be collected.
const collectWait = 2 * time.Second
