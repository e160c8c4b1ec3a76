package dispatcher

import (
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/outrider-webhooks/outrider/internal/lease"
	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/retry"
)

const (
	// handoverWait is how long a whole shard waits for its requests in flight. After it the shard
	// is handed over without the endpoints that are still busy.
	handoverWait = 500 * time.Millisecond
	// recordTime is what a draining endpoint is allowed beyond its timeout to record the result.
	recordTime = 5 * time.Second
	// refreshSweeps is how many sweeps pass before the lanes read their endpoints again, in case
	// the hint of a change was lost.
	refreshSweeps = 3
)

// shard holds the lanes of one lease.
type shard struct {
	d     *Dispatcher
	lease *lease.Lease
	since time.Time
	// ctx ends when the shard is to be handed over.
	ctx context.Context

	mu     sync.Mutex // guards the rest; no other lock is taken under it
	lanes  map[string]*lane
	closed bool
}

// own works on a shard for the length of its lease.
func (d *Dispatcher) own(ctx context.Context, held *lease.Lease) {
	s := &shard{d: d, lease: held, since: time.Now(), ctx: ctx, lanes: map[string]*lane{}}
	// The lanes of draining endpoints exist, barred, before any hint can open them.
	for _, draining := range held.Draining {
		s.with(draining.Endpoint, true, func(l *lane) { l.bar, l.barred = draining, s.since.Add(draining.For) })
	}
	d.shards[held.Shard].Store(s)
	defer d.shards[held.Shard].CompareAndSwap(s, nil)
	for _, draining := range held.Draining {
		if d.freed.has(draining.ID) {
			s.with(draining.Endpoint, false, (*lane).unbar)
		}
	}
	d.meter.shards.Inc()
	defer d.meter.shards.Dec()

	stopCalls, err := d.b.Control.OnCalls(d.cfg.Region, held.Shard, s.called)
	if err != nil { // the connection is closed for good
		d.cfg.Log.Error("cannot take calls", "shard", held.Shard, "error", err)
		stopCalls = func() {}
	}
	// This fails only when ctx ends.
	_ = retry.Do(ctx, d.cfg.Log, "look for queued deliveries", func() error { return s.sweep(ctx, false) })
	<-ctx.Done()
	stopCalls()
	s.handOver()
}

// with calls change on an endpoint's lane, under its lock, and then lets the lane act. It makes
// the lane if create is set, and reports whether there was one.
func (s *shard) with(endpoint string, create bool, change func(*lane)) bool {
	for {
		s.mu.Lock()
		l := s.lanes[endpoint]
		if l == nil && create && !s.closed {
			l = newLane(s, endpoint)
			s.lanes[endpoint] = l
		}
		s.mu.Unlock()
		if l == nil {
			return false
		}
		ok := false
		l.update(func() {
			if ok = !l.retired; ok {
				change(l)
			}
		})
		if ok {
			return true
		}
	}
}

func (s *shard) snapshot() []*lane {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Collect(maps.Values(s.lanes))
}

// sweep wakes the lanes of endpoints that have more queued than they know of.
func (s *shard) sweep(ctx context.Context, refresh bool) error {
	backlogs, err := s.d.b.Queues.ShardBacklogs(ctx, s.d.cfg.Region, s.lease.Shard)
	if err != nil {
		return err
	}
	for endpoint, n := range backlogs {
		s.with(endpoint, true, func(l *lane) {
			l.work = l.work || n > l.known
			l.stale = l.stale || refresh
		})
	}
	return nil
}

// handOver stops every lane and returns when they are all done.
func (s *shard) handOver() {
	s.mu.Lock()
	s.closed = true
	s.mu.Unlock()
	lanes := s.snapshot()
	var draining []lease.Draining
	for _, l := range lanes {
		l.update(func() { l.stopping = true })
	}
	patience, cancel := context.WithTimeout(context.Background(), handoverWait)
	defer cancel()
	busy := map[*lane]string{} // the id of each one's Draining
	for _, l := range lanes {
		select {
		case <-l.done:
		case <-patience.Done():
		}
		l.mu.Lock()
		if left := time.Until(l.barred); left > 0 { // an earlier owner is still at it
			l.bar.For = left
			draining = append(draining, l.bar)
		} else if l.sending+l.recording > 0 {
			busy[l] = model.NewID("")
			draining = append(draining, lease.Draining{
				ID: busy[l], Shard: s.lease.Shard, Endpoint: l.q.Endpoint, For: max(time.Until(l.deadline), 0) + recordTime,
			})
		}
		l.mu.Unlock()
	}
	s.lease.Release(draining...)
	var wg sync.WaitGroup
	for _, l := range lanes {
		wg.Go(func() {
			select {
			case <-l.done:
			case <-s.d.storing.Done():
			}
			if id := busy[l]; id != "" {
				s.d.b.Control.Hint(s.d.cfg.Region, model.Hint{Shard: s.lease.Shard, Endpoint: l.q.Endpoint, Freed: id})
			}
		})
	}
	wg.Wait()
}

func (d *Dispatcher) hinted(hints []model.Hint) {
	for _, h := range hints {
		if h.Shard < 0 || h.Shard >= model.Shards {
			continue
		}
		if h.Freed != "" { // it may have overtaken the lease
			d.freed.add(h.Freed)
		}
		if s := d.shards[h.Shard].Load(); s != nil {
			s.with(h.Endpoint, h.Work, func(l *lane) {
				l.revision = max(l.revision, h.Revision)
				l.work = l.work || h.Work
				if h.Freed != "" && h.Freed == l.bar.ID {
					l.unbar()
				}
			})
		}
	}
}

// sweep is the safety net under the hints. It visits each shard once in Config.Sweep, a few at a
// time so that no delivery waits behind it, and all at once after an outage, which is when hints are lost.
func (d *Dispatcher) sweep(ctx context.Context) {
	began, visits := time.Now(), 0
	dropped, cutOff := d.b.Dropped(), false
	for retry.Sleep(ctx, min(d.cfg.Sweep, 250*time.Millisecond)) {
		select {
		case <-dropped:
			dropped, cutOff = d.b.Dropped(), true
		default:
		}
		if !d.group.Live() || d.b.Connected() != nil {
			cutOff = true
			continue
		}
		due := int(time.Since(began).Seconds() / d.cfg.Sweep.Seconds() * model.Shards)
		var g errgroup.Group
		g.SetLimit(1)
		if visits = max(visits, due-model.Shards); cutOff {
			visits = due - model.Shards
			g.SetLimit(8)
		}
		for ; visits < due; visits++ {
			refresh := cutOff || visits/model.Shards%refreshSweeps == refreshSweeps-1
			if s := d.shards[(visits+model.Shards)%model.Shards].Load(); s != nil {
				g.Go(func() error { return s.sweep(ctx, refresh) })
			}
		}
		err := g.Wait()
		if cutOff = err != nil; cutOff {
			d.cfg.Log.Debug("sweep incomplete", "error", err)
			retry.Sleep(ctx, time.Second)
		}
	}
}

// freedSet remembers for a few seconds the ids of the drainings that are over.
type freedSet struct {
	mu sync.Mutex // guards at
	at map[string]time.Time
}

const freedMemory = 5 * time.Second

func (f *freedSet) add(id string) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.at == nil {
		f.at = map[string]time.Time{}
	}
	maps.DeleteFunc(f.at, func(_ string, at time.Time) bool { return time.Since(at) > freedMemory })
	f.at[id] = time.Now()
}

func (f *freedSet) has(id string) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	_, ok := f.at[id]
	return ok
}
