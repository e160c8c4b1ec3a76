package router

import (
	"context"
	"errors"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sync/semaphore"
	"golang.org/x/time/rate"

	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/registry"
	"github.com/outrider-webhooks/outrider/internal/retry"
)

const (
	// choreRetry is how often a chore that has to wait for something is tried again.
	choreRetry = time.Second
	// concurrentReplays and concurrentDepartures bound the steps of all tenants that are under way at
	// once. They are taken in turn, and no tenant can have more than a part of them.
	concurrentReplays    = 4
	concurrentDepartures = 256
	tenantDepartures     = 32
)

// chores runs the replays, moves and cancellations of a pipeline's tenants. Each tenant's are done
// in passes, by a goroutine of its own, so nothing is replayed into a queue that is being moved or
// removed, and no tenant waits for another's.
type chores struct {
	*pipeline
	replaying, departing *semaphore.Weighted
	warn                 rate.Sometimes

	// These belong to run.
	workers  map[string]*worker // by tenant
	finished chan *worker
}

// worker does one tenant's chores. It belongs to a pass while one is under way.
type worker struct {
	departures map[departureKey]*departure
	// more says that the last pass left work that can be done at once.
	more bool

	// These belong to chores.run.
	busy    bool
	began   time.Time
	changed <-chan struct{} // closed if the registry has changed since the last pass began
}

// todo is what one tenant has to do.
type todo struct {
	jobs    []*registry.Job
	leaving []*model.Endpoint
}

func newChores(p *pipeline) *chores {
	return &chores{
		pipeline: p, replaying: semaphore.NewWeighted(concurrentReplays), departing: semaphore.NewWeighted(concurrentDepartures),
		warn: rate.Sometimes{Interval: time.Minute}, workers: map[string]*worker{}, finished: make(chan *worker, concurrentDepartures),
	}
}

func (c *chores) run(ctx context.Context) error {
	tick := time.NewTicker(choreRetry)
	defer tick.Stop()
	// The pause lets changes gather, since each look goes through every job.
	for retry.Sleep(ctx, 2*time.Millisecond) {
		for len(c.finished) > 0 {
			(<-c.finished).busy = false
		}
		changed := c.reg.Changed()
		c.report(ctx, c.startPasses(changed))
		select {
		case w := <-c.finished:
			w.busy = false
		case <-changed:
		case <-tick.C:
		case <-ctx.Done():
		}
	}
	return ctx.Err()
}

func (c *chores) report(ctx context.Context, err error) {
	if err != nil && ctx.Err() == nil {
		c.warn.Do(func() { c.cfg.Log.Warn("cannot replay, move or cancel; still trying", "error", err) })
	}
}

// startPasses starts a pass for each tenant that has something to do and may get further now.
func (c *chores) startPasses(changed <-chan struct{}) error {
	todos, err := c.todos()
	for tenant, w := range c.workers {
		if _, needed := todos[tenant]; !needed && !w.busy {
			delete(c.workers, tenant)
		}
	}
	for tenant, work := range todos {
		w := c.workers[tenant]
		if w == nil {
			w = new(worker)
			c.workers[tenant] = w
		}
		if w.busy || !w.mayGetFurther() || !c.held() {
			continue
		}
		w.busy = true
		w.began = time.Now()
		w.changed = changed
		c.spawn(func(ctx context.Context) error {
			c.report(ctx, c.pass(ctx, w, work))
			select {
			case c.finished <- w:
			case <-ctx.Done():
			}
			return nil
		})
	}
	return err
}

func (w *worker) mayGetFurther() bool {
	select {
	case <-w.changed:
		return true
	default:
		return w.more || time.Since(w.began) >= choreRetry/2
	}
}

// todos lists the chores of the pipeline's tenants.
func (c *chores) todos() (map[string]todo, error) {
	todos := map[string]todo{}
	for _, ep := range c.reg.Leaving() {
		if c.shares.HasTenant(ep.Tenant) {
			work := todos[ep.Tenant]
			work.leaving = append(work.leaving, ep)
			todos[ep.Tenant] = work
		}
	}
	jobs, err := c.jobs.List()
	now := time.Now()
	for _, job := range jobs {
		if c.shares.HasTenant(job.Tenant) && isDue(job, now) {
			work := todos[job.Tenant]
			work.jobs = append(work.jobs, job)
			todos[job.Tenant] = work
		}
	}
	return todos, err
}

// pass takes a step of each of a tenant's chores.
func (c *chores) pass(ctx context.Context, w *worker, work todo) error {
	var g errgroup.Group
	g.SetLimit(tenantDepartures)
	current := make(map[departureKey]*departure, len(work.leaving))
	for _, ep := range work.leaving {
		key := departureKey{ep.Queue(), ep.Deleted}
		d := w.departures[key]
		if d == nil {
			d = &departure{move: moveID(ep)}
		}
		current[key] = d
		g.Go(func() error { return c.depart(ctx, ep, d) })
	}
	err := g.Wait()
	w.departures = current
	w.more = false
	for _, d := range current {
		w.more = w.more || d.more
	}
	for _, job := range work.jobs {
		err = errors.Join(err, c.advanceJob(ctx, *job))
	}
	return err
}

// charge counts time that was spent beside the loop as a tenant's use of the router.
func (p *pipeline) charge(ctx context.Context, tenant string, spent time.Duration) error {
	return p.do(ctx, func() { p.tenants.get(tenant).usage.time += spent })
}

// hold stops a tenant's routing until release is called. When it returns, no round of that tenant's is under way.
func (p *pipeline) hold(ctx context.Context, name string) (release func(), err error) {
	var t *tenant
	err = p.do(ctx, func() {
		t = p.tenants.get(name)
		t.holds++
	})
	return func() {
		if ctx.Err() == nil { // a step that was cut off may yet take effect, so the hold stays
			_ = p.do(ctx, func() { t.holds-- }) // it fails only when the pipeline ends
		}
	}, err
}
