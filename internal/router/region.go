package router

import (
	"context"
	"sync"
	"time"
)

// region is what the leading hub keeps of one region. While it exists, the region's endpoints are
// copied to it and its results are collected.
type region struct {
	name string
	// collected is the last of its results that the hub has taken.
	collected watermark
}

// regions holds the regions that a term has opened.
type regions struct {
	opening sync.Mutex // held while one is opened, so that looking up the others does not wait
	mu      sync.Mutex // guards open
	open    map[string]*region
}

func (rs *regions) get(name string) *region {
	rs.mu.Lock()
	defer rs.mu.Unlock()
	return rs.open[name]
}

// region returns a region, and opens it the first time. It fails only when ctx ends.
func (t *term) region(ctx context.Context, name string) (*region, error) {
	if r := t.regions.get(name); r != nil {
		return r, nil
	}
	t.regions.opening.Lock()
	defer t.regions.opening.Unlock()
	if r := t.regions.get(name); r != nil {
		return r, nil
	}
	r := &region{name: name}
	err := t.retry(ctx, "open region "+name, func() error {
		if err := t.reg.SetUpRegion(ctx, name); err != nil {
			return err
		}
		return t.upgrade(ctx, name)
	})
	if err != nil {
		return nil, err
	}
	t.spawn(func(ctx context.Context) error {
		try := func(op func() error) error { return t.retry(ctx, "copy endpoints to region "+name, op) }
		return t.b.Endpoints.Copy(ctx, name, try)
	})
	t.spawn((&collector{term: t, region: r}).run)
	t.regions.mu.Lock()
	defer t.regions.mu.Unlock()
	t.regions.open[name] = r
	return r, nil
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
			_, err = t.region(ctx, name)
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
			if _, err := t.region(ctx, name); err != nil {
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
