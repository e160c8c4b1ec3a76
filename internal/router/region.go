package router

import (
	"context"
	"maps"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/outrider-webhooks/outrider/internal/broker"
)

// region is what the active router keeps of one region. While it exists, the region's endpoints
// are copied to it and its results are collected.
type region struct {
	name string
	// copied is the last revision of the registry that the region has, and collected the last
	// of its results that the hub has taken.
	copied, collected watermark
	// backlogs has each endpoint's backlog at the last survey.
	backlogs atomic.Pointer[map[string]uint64]

	// term.queues guards these.
	lanes *broker.LaneWriter
	load  *load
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

func (rs *regions) all() []*region {
	rs.mu.Lock()
	defer rs.mu.Unlock()
	return slices.Collect(maps.Values(rs.open))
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
	err := t.retry(ctx, "open region "+name, func() (err error) {
		if err := t.reg.SetUpRegion(ctx, name); err != nil {
			return err
		}
		if err := t.upgrade(ctx, name); err != nil {
			return err
		}
		r.lanes, err = t.b.Lanes.NewWriter(ctx, name, t.routes.recorded.load())
		return err
	})
	if err != nil {
		return nil, err
	}
	t.spawn(func(ctx context.Context) error {
		try := func(op func() error) error { return t.retry(ctx, "copy endpoints to region "+name, op) }
		return t.b.Endpoints.Copy(ctx, name, try, r.copied.raise)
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

// greet opens each region whose dispatcher asks for it.
func (t *term) greet(ctx context.Context) error {
	asked := make(chan string, 16)
	stop, err := t.b.Control.OnHello(func(region string) {
		select {
		case asked <- region:
		default: // its dispatcher asks again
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

// watermark is a number that only rises, and can be waited for. The zero value is ready.
type watermark struct {
	mu    sync.Mutex // guards the rest
	value uint64
	risen chan struct{} // closed at the next rise
}

func (w *watermark) raise(to uint64) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.value = max(w.value, to)
	if w.risen != nil {
		close(w.risen)
		w.risen = nil
	}
}

func (w *watermark) load() uint64 {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.value
}

// reach returns once the watermark is at least at want, or ctx ends.
func (w *watermark) reach(ctx context.Context, want uint64) error {
	for {
		w.mu.Lock()
		if w.value >= want {
			w.mu.Unlock()
			return nil
		}
		if w.risen == nil {
			w.risen = make(chan struct{})
		}
		risen := w.risen
		w.mu.Unlock()
		select {
		case <-risen:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}
