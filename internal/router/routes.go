package router

import (
	"context"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"github.com/outrider-webhooks/outrider/internal/model"
)

// maxUnrecorded is how many events routing may be ahead of the recorded routes.
const maxUnrecorded = 5000

// routeLog has the routes of the events that are queued and not yet recorded. They are recorded
// beside routing, many at a time, since no delivery waits for that.
type routeLog struct {
	wake chan struct{}
	// queued is the sequence of the last event whose deliveries are stored, and recorded that of
	// the last whose route is. A new router starts after recorded.
	queued   atomic.Uint64
	recorded watermark

	// term.queues guards these.
	pending []model.Route
	pages   map[*region]uint64 // each region's last page at the end of those routes' rounds
}

// addRoutes takes the routes of a round that has been queued. It is called with t.queues held.
func (t *term) addRoutes(routes []model.Route) {
	log := &t.routes
	log.pending = append(log.pending, routes...)
	log.pages = map[*region]uint64{}
	for _, r := range t.regions.all() {
		log.pages[r] = r.lanes.Last()
	}
	log.queued.Store(routes[len(routes)-1].Seq)
	select {
	case log.wake <- struct{}{}:
	default:
	}
}

// recordRoutes records routes until routing has stopped. It then records the rest, so that the
// next router need not route those events again.
func (t *term) recordRoutes(ctx context.Context, stopped <-chan struct{}) error {
	finishing, cancel := outlive(ctx, finishTime)
	defer cancel()
	pace := rate.NewLimiter(rate.Every(batchEvery), batchBurst)
	for {
		select {
		case <-t.routes.wake:
		case <-stopped:
			return t.flushRoutes(finishing)
		}
		if err := t.flushRoutes(finishing); err != nil {
			return err
		}
		_ = pace.Wait(ctx) // a stop does not wait
	}
}

func (t *term) flushRoutes(ctx context.Context) error {
	log := &t.routes
	t.queues.Lock()
	routes, pages := log.pending, log.pages
	log.pending = nil
	t.queues.Unlock()
	if len(routes) == 0 {
		return nil
	}
	if err := t.retry(ctx, "record routes", func() error { return t.b.Log.RecordRoutes(ctx, routes) }); err != nil {
		return err
	}
	last := routes[len(routes)-1].Seq
	t.queues.Lock()
	defer t.queues.Unlock()
	for r, page := range pages {
		r.lanes.Routed(last, page)
	}
	log.recorded.raise(last)
	t.metrics.routed.Add(float64(len(routes)))
	return nil
}

// outlive returns a context that ends a while after parent.
func outlive(parent context.Context, by time.Duration) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancel(context.WithoutCancel(parent))
	stop := context.AfterFunc(parent, func() { time.AfterFunc(by, cancel) })
	return ctx, func() {
		stop()
		cancel()
	}
}
