package dispatcher

import (
	"cmp"
	"context"
	"maps"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/outrider-webhooks/outrider/internal/broker"
	"github.com/outrider-webhooks/outrider/internal/lease"
	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/retry"
)

// lane is one of the region's lanes, for the length of its lease. It reads the lane's pages and
// hands each delivery to the sender of its endpoint.
type lane struct {
	d      *Dispatcher
	lease  *lease.Lease
	ledger *laneLedger
	since  time.Time
	// ctx ends when the lane is to be handed over.
	ctx context.Context
	// inherited is what earlier owners have done. It does not change once the lane is open.
	inherited inheritance
	held      atomic.Int64 // bytes of deliveries that wait in memory and are in no own queue
	// lastRead is the last page that has been read, and unreported the weight of the entries that
	// the routers have not been told of. They belong to the goroutine that reads.
	lastRead   uint64
	unreported int

	mu      sync.Mutex // guards the rest; no other lock is taken under it
	senders map[string]*sender
	closed  bool
}

// inheritance is the progress that a lane's earlier owners have stored.
type inheritance struct {
	broker.LaneStart
	// tried is the last page from which they may have sent anything.
	tried    uint64
	finished map[finishedKey]model.Finished
}

type finishedKey struct {
	endpoint string
	round
}

func inherit(start broker.LaneStart) inheritance {
	in := inheritance{LaneStart: start, finished: map[finishedKey]model.Finished{}}
	for _, l := range start.Lanes {
		in.tried = max(in.tried, l.Through.Seq)
	}
	for _, f := range start.Finished {
		in.finished[finishedKey{f.Queue.Endpoint, round{f.Seq, f.Round}}] = f
	}
	return in
}

func (in *inheritance) hasFinished(d *model.Delivery) bool {
	f, ok := in.finished[finishedKey{d.Queue.Endpoint, round{d.Event.Seq, d.Round}}]
	return ok && f.Matches(d)
}

// own works on a lane for the length of its lease.
func (d *Dispatcher) own(ctx context.Context, held *lease.Lease) {
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	l := &lane{d: d, lease: held, ledger: d.ledger.begin(held.Shard), since: time.Now(), ctx: ctx, senders: map[string]*sender{}}
	defer d.ledger.end(l.ledger)
	for _, draining := range held.Draining {
		l.with(draining.Endpoint, withState, func(s *sender) { s.fence = fence{draining, l.since.Add(draining.For)} })
	}
	d.meter.shards.Add(model.Shards / model.Lanes)
	defer d.meter.shards.Sub(model.Shards / model.Lanes)

	err := retry.Do(ctx, d.cfg.Log, "take over a lane", l.open)
	if err == nil {
		err = l.serve()
	}
	if ctx.Err() == nil { // it starts again under a new lease
		d.cfg.Log.Error("cannot go on reading a lane; starting it again", "lane", held.Shard, "error", err)
		d.laneFault.Store(&laneFault{err, time.Now()})
		retry.Sleep(ctx, time.Second)
	}
	stop()
	l.handOver()
}

// open learns what earlier owners have done. It finds the own queues before any page is read,
// since what they hold comes first.
func (l *lane) open() error {
	b, region := l.d.b, l.d.cfg.Region
	start, err := b.Progress.OfLane(l.ctx, region, l.lease.Shard)
	if err != nil {
		return err
	}
	l.inherited = inherit(start)
	// An earlier owner stops reporting the lane after keepEnded, even if no page has been trimmed.
	for _, report := range start.Lanes {
		if report.Through.Seq == start.FirstOpen-1 {
			l.d.ledger.inherit(l.ledger, report.Through)
			l.d.recorder.flushSoon()
		}
	}
	healths, err := b.State.Healths(l.ctx, region)
	if err != nil {
		return err
	}
	l.d.directory.setHealths(healths)
	return l.sweep(l.ctx)
}

// serve reads pages and answers the hub's calls until the lane is to be handed over.
func (l *lane) serve() error {
	d, n := l.d, l.lease.Shard
	d.lanes[n].Store(l)
	defer d.lanes[n].CompareAndSwap(l, nil)
	for _, s := range l.snapshot() { // until now, no change of an endpoint could find its sender
		s.update(func() { s.settings.stale = true })
	}
	for _, draining := range l.lease.Draining {
		if d.freed.has(draining.ID) { // the news overtook the lease
			l.free(draining.ID)
		}
	}
	for shard := n; shard < model.Shards; shard += model.Lanes {
		stop, err := d.b.Control.OnCalls(d.cfg.Region, shard, l.called)
		if err != nil {
			return err
		}
		defer stop()
	}
	return d.b.Lanes.Follow(l.ctx, d.cfg.Region, n, l.inherited.FirstOpen, l.take)
}

// yieldEvery is how many deliveries a lane hands to senders that need no turn before it lets their
// requests run. A dispatcher that is short of CPU so leaves its backlog in the lane, rather than
// in sockets and memory.
const yieldEvery = 8

// take hands a page's entries to their senders.
func (l *lane) take(read broker.LanePage) error {
	if err := l.makeSpace(); err != nil {
		return err
	}
	p := l.d.ledger.read(l.ledger, read.Mark, len(read.Entries))
	var done []entry
	started := 0
	for i := range read.Entries {
		e := &read.Entries[i]
		l.unreported += e.Weight()
		switch at := (entry{p, i}); {
		case e.Notice:
			l.with(e.Queue.Endpoint, withState, func(s *sender) { s.own.notice(e.Revision) })
			done = append(done, at)
		case l.inherited.Lanes.Done(read.Mark, i), l.inherited.hasFinished(&e.Delivery):
			done = append(done, at)
		default:
			l.with(e.Queue.Endpoint, l.startFor(read.Mark, e.Queue.Endpoint), func(s *sender) {
				s.arrive(new(e.Delivery), at)
				if time.Since(s.health.succeeded) < recentSuccess {
					started++
				}
			})
		}
		if started == yieldEvery {
			started = 0
			runtime.Gosched()
		}
	}
	if len(done) > 0 {
		l.d.skip(done...)
	}
	l.lastRead = read.Mark.Seq
	if l.unreported >= model.ReportWeight {
		l.reportRead()
	}
	return nil
}

func (l *lane) reportRead() {
	l.d.reads.add(l.lease.Shard, l.lastRead)
	l.unreported = 0
}

// start says what a new sender must read before it sends.
type start bool

const (
	// atOnce is for a delivery that nobody has tried. Only the endpoint's health matters, and that is at hand.
	atOnce    start = false
	withState start = true
)

func (l *lane) startFor(page model.Mark, endpoint string) start {
	return start(page.Seq <= l.inherited.tried || page.Seq <= l.inherited.Last && l.d.recorder.replayed[endpoint])
}

// makeSpace returns once the lane may read more. The lanes share three quarters of
// Config.MaxPrefetch, and each may always have a little.
func (l *lane) makeSpace() error {
	limit := l.d.cfg.MaxPrefetch
	for waits := 1; l.d.prefetched.Load() > limit/4*3 && l.held.Load() > limit/4/model.Lanes; waits++ {
		if waits%100 == 0 { // the routers take a silent lane to have no dispatcher
			l.reportRead()
		}
		if !l.d.starter.backedUp() {
			l.spillLargest()
		}
		if !retry.Sleep(l.ctx, 5*time.Millisecond) {
			return l.ctx.Err()
		}
	}
	return nil
}

// spillLargest moves the endpoints that hold the most to their own queues, until half of what
// the lane holds is on its way there.
func (l *lane) spillLargest() {
	type holder struct {
		s     *sender
		bytes int64
	}
	var holders []holder
	excess := -l.held.Load() / 2
	for _, s := range l.snapshot() {
		if bytes := s.memory.unmoved.Load(); bytes > 0 {
			holders = append(holders, holder{s, bytes})
			excess += bytes
		}
	}
	slices.SortFunc(holders, func(a, b holder) int { return cmp.Compare(b.bytes, a.bytes) })
	for _, h := range holders {
		if excess <= 0 {
			return
		}
		h.s.update(func() { h.s.backlog.spilling = true })
		excess -= h.bytes
	}
}

// with calls change on an endpoint's sender, under its lock, and then lets the sender act. It
// makes the sender if there is none, and reports false if the lane is being handed over.
func (l *lane) with(endpoint string, how start, change func(*sender)) bool {
	for {
		l.mu.Lock()
		s := l.senders[endpoint]
		if s == nil && !l.closed {
			s = newSender(l, endpoint, how)
			l.senders[endpoint] = s
		}
		l.mu.Unlock()
		if s == nil {
			return false
		}
		if s.update(func() { change(s) }) {
			return true
		}
	}
}

// ifPresent is with for an endpoint that has a sender.
func (l *lane) ifPresent(endpoint string, change func(*sender)) {
	l.mu.Lock()
	s := l.senders[endpoint]
	l.mu.Unlock()
	if s != nil {
		s.update(func() { change(s) })
	}
}

func (l *lane) snapshot() []*sender {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.Collect(maps.Values(l.senders))
}

// sweep tells each sender how long its own queue is.
func (l *lane) sweep(ctx context.Context) error {
	counts, err := l.d.b.Queues.Counts(ctx, l.d.cfg.Region, l.lease.Shard)
	if err != nil {
		return err
	}
	for endpoint, n := range counts {
		l.with(endpoint, withState, func(s *sender) { s.own.counted(n) })
	}
	return nil
}

// sweep visits each lane once in Config.Sweep. It finds the deliveries that no notice announced,
// because their writer died first or had lost its lease.
func (d *Dispatcher) sweep(ctx context.Context) {
	for n := 0; retry.Sleep(ctx, d.cfg.Sweep/model.Lanes); n = (n + 1) % model.Lanes {
		if l := d.lanes[n].Load(); l != nil && l.lease.Held() {
			if err := l.sweep(ctx); err != nil {
				d.cfg.Log.Debug("sweep incomplete", "error", err)
			}
		}
	}
}
