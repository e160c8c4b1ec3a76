package router

import (
	"context"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/outrider-webhooks/outrider/internal/lease"
	"github.com/outrider-webhooks/outrider/internal/model"
)

const (
	// finishTime is how long a stop waits for the round under way, which would otherwise be routed twice.
	finishTime = 3 * time.Second
	// blockedRetry is how often the tenants that cannot go on are tried again.
	blockedRetry = 100 * time.Millisecond
)

// pipeline routes the tenants of a fixed set of shares. One goroutine, the loop, owns the tenants'
// queues and the writers of the lanes. It never waits for anything that is one tenant's: other
// goroutines do that, and hand their results to it with do.
type pipeline struct {
	*Router
	// id names this pipeline in the routing record, and in the subjects of the pages that it writes.
	id     string
	shares model.ShareSet
	leases []*lease.Lease
	ended  atomic.Bool
	// spawn runs a job beside the loop. Its failure ends the pipeline.
	spawn func(func(context.Context) error)

	wake     chan struct{}
	commands chan func()
	arrivals arrivals
	recorder recorder
	pulse    pulse
	loading  *semaphore.Weighted // bounds the tenants whose events are being read again
	// claimed is the routing record as it was when the pipeline took its shares.
	claimed model.Routing

	// These belong to the loop.
	tenants tenants
	outlets map[string]*outlet // by region
	rounds  uint64
	// finishedEarly has, after an upgrade, the ids of deliveries that are finished and yet to be routed.
	finishedEarly map[string]bool
	measuring     bool // a measurement of queued bytes is under way
}

func newPipeline(r *Router, leases []*lease.Lease) *pipeline {
	p := &pipeline{
		Router: r, id: model.NewID(""), leases: leases, wake: make(chan struct{}, 1), commands: make(chan func()),
		loading: semaphore.NewWeighted(4), outlets: map[string]*outlet{},
	}
	p.arrivals.taken = make(chan struct{}, 1)
	p.recorder.wake = make(chan struct{}, 1)
	for _, held := range leases {
		p.shares |= 1 << held.Shard
	}
	return p
}

// run returns once ctx has ended and every job is over. A job that fails calls stop.
func (p *pipeline) run(ctx context.Context, stop context.CancelCauseFunc) {
	var jobs sync.WaitGroup
	p.spawn = func(job func(context.Context) error) {
		jobs.Go(func() {
			if err := job(ctx); err != nil {
				stop(err)
			}
		})
	}
	p.spawn(p.start)
	jobs.Wait()
}

// start finds where the shares' last routers stopped, and goes on from there.
func (p *pipeline) start(ctx context.Context) error {
	if err := p.claim(ctx); err != nil {
		return err
	}
	err := p.retry(ctx, "start routing", func() (err error) {
		if floor := p.claimed.Floor(p.shares); floor < p.claimed.Upgraded {
			p.finishedEarly, err = p.b.Upgrade.FinishedFrom(ctx, floor+1)
		}
		return errors.Join(err, p.reg.Sync(ctx))
	})
	if err != nil {
		return err
	}
	if err := p.forgetRemovedRegions(ctx); err != nil {
		return err
	}
	p.tenants = resumeTenants(&p.claimed, p.shares)
	for _, earlier := range p.claimed.Writers {
		if earlier.Shares&p.shares != 0 {
			p.outlet(earlier.Region)
		}
	}
	stopped := make(chan struct{})
	defer close(stopped)
	p.spawn(func(ctx context.Context) error { return p.record(ctx, stopped) })
	p.spawn(p.follow)
	p.spawn(newChores(p).run)
	p.spawn(p.watchProgress)
	return p.loop(ctx)
}

// loop runs rounds for as long as there is work, and commands between them.
func (p *pipeline) loop(ctx context.Context) error {
	finishing, cancel := outlive(ctx, finishTime)
	defer cancel()
	for ctx.Err() == nil {
		p.pulse.busy.Store(true)
		more, err := p.round(finishing)
		if err != nil {
			return err
		}
		p.pulse.busy.Store(false)
		if !more {
			p.idle(ctx)
		}
		p.runCommands()
	}
	return ctx.Err()
}

// idle returns when there may be something to do.
func (p *pipeline) idle(ctx context.Context) {
	var again <-chan time.Time
	if len(p.tenants.waiting) > 0 {
		again = time.After(blockedRetry)
	}
	select {
	case <-p.wake:
	case command := <-p.commands:
		command()
	case <-again:
	case <-ctx.Done():
	}
}

// runCommands runs the commands that are ready, up to a number that keeps the next round near.
func (p *pipeline) runCommands() {
	for range 1000 {
		select {
		case command := <-p.commands:
			command()
		default:
			return
		}
	}
}

// do has the loop run command between two rounds, and returns when it has. command must not block.
func (p *pipeline) do(ctx context.Context, command func()) error {
	done := make(chan struct{})
	select {
	case p.commands <- func() { command(); close(done) }:
		<-done
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// held reports whether the pipeline may write.
func (p *pipeline) held() bool {
	return !p.ended.Load() && !slices.ContainsFunc(p.leases, func(l *lease.Lease) bool { return !l.Held() })
}

// retry repeats op, while the leases are held, until it succeeds or ctx ends.
func (p *pipeline) retry(ctx context.Context, what string, op func() error) error {
	return p.retryWhile(ctx, p.held, what, op)
}
