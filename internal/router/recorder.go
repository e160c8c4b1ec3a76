package router

import (
	"context"
	"errors"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"github.com/outrider-webhooks/outrider/internal/broker"
	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/retry"
)

// maxUnrecorded is how many events routing may be ahead of the recorded routes.
const maxUnrecorded = 5000

// errSuperseded ends a pipeline that finds one of its shares in another's hands.
var errSuperseded = errors.New("another router has claimed a share of the tenants")

// recorder stores the routes of the events that have been queued, and then the pipeline's position.
// It does so beside routing, for many rounds at a time, since no delivery waits for that.
type recorder struct {
	wake chan struct{}
	// stored is the number of the last position that is stored, and through that position's.
	stored  watermark
	through atomic.Uint64

	mu     sync.Mutex // guards the next three
	routes []model.Route
	latest position
	number uint64 // of latest

	changing sync.Mutex // held through a change of the record; guards known
	known    broker.StoredRouting
}

// position is how far a pipeline is at the end of a round.
type position struct {
	through uint64
	behind  []model.Lag
	writers []writerPosition
}

type writerPosition struct {
	region string
	// after is the writer's last message before any page with an event that is not wholly queued.
	after uint64
	// caughtUp says that no such event is in the pages of the shares' earlier writers.
	caughtUp bool
}

// claim waits until the leading hub allows routing, and puts this pipeline's id on its shares.
// An earlier pipeline can then record nothing more.
func (p *pipeline) claim(ctx context.Context) error {
	rec := &p.recorder
	for pause := 5 * time.Millisecond; ; pause = min(2*pause, 200*time.Millisecond) {
		err := p.retry(ctx, "find the last routed event", func() (err error) {
			rec.known, err = p.b.Routing.Get(ctx)
			return err
		})
		if err != nil {
			return err
		}
		if rec.known.Revision != 0 {
			break
		}
		if !retry.Sleep(ctx, pause) {
			return ctx.Err()
		}
	}
	err := p.retry(ctx, "claim a share of the tenants", func() (err error) {
		rec.known, err = p.b.Routing.Change(ctx, rec.known, func(r *model.Routing) error {
			if !p.held() {
				return broker.ErrLapsed
			}
			for _, held := range p.leases {
				r.Shares[held.Shard].Router = p.id
			}
			return nil
		})
		return err
	})
	p.claimed = rec.known.Clone()
	rec.through.Store(p.claimed.Through(p.shares))
	return err
}

// changeRecord stores a change of the routing record, or returns errSuperseded. change may be
// given a record that already shows it.
func (p *pipeline) changeRecord(ctx context.Context, change func(*model.Routing)) error {
	rec := &p.recorder
	rec.changing.Lock()
	defer rec.changing.Unlock()
	var superseded error
	err := p.retry(ctx, "store the router's position", func() (err error) {
		rec.known, err = p.b.Routing.Change(ctx, rec.known, func(r *model.Routing) error {
			for _, held := range p.leases {
				if r.Shares[held.Shard].Router != p.id {
					superseded = errSuperseded
					return superseded
				}
			}
			change(r)
			return nil
		})
		if superseded != nil {
			return nil
		}
		return err
	})
	return errors.Join(superseded, err)
}

// checkpoint hands a round's routes to the recorder, with the position after that round.
func (p *pipeline) checkpoint(ctx context.Context, routes []model.Route) error {
	at := p.position()
	rec := &p.recorder
	rec.mu.Lock()
	same := at.through == rec.latest.through && slices.Equal(at.behind, rec.latest.behind) && slices.Equal(at.writers, rec.latest.writers)
	if same && len(routes) == 0 {
		rec.mu.Unlock()
		return nil
	}
	rec.routes = append(rec.routes, routes...)
	rec.latest = at
	rec.number++
	unrecorded := len(rec.routes)
	rec.mu.Unlock()
	nudge(rec.wake)
	if unrecorded < maxUnrecorded {
		return nil
	}
	return rec.catchUp(ctx)
}

func (p *pipeline) position() position {
	at := position{through: p.tenants.cursor, behind: p.tenants.lags()}
	queued := func(tenant string, seq uint64) bool { return seq <= p.tenants.through(tenant) }
	for _, o := range p.outlets {
		if !o.open {
			continue
		}
		writer := writerPosition{region: o.region, after: o.writer.Last(), caughtUp: o.writer.Forget(queued) == 0}
		for _, t := range p.tenants.waiting {
			if pin, pinned := t.fanOut.pins[o]; pinned {
				writer.after = min(writer.after, pin)
			}
		}
		at.writers = append(at.writers, writer)
	}
	slices.SortFunc(at.writers, func(a, b writerPosition) int { return strings.Compare(a.region, b.region) })
	return at
}

// catchUp returns once the rounds that have ended are recorded.
func (rec *recorder) catchUp(ctx context.Context) error {
	rec.mu.Lock()
	number := rec.number
	rec.mu.Unlock()
	return rec.stored.reach(ctx, number)
}

// record stores routes and positions until routing has stopped. It then stores the rest, so that
// the next router need not route those events again.
func (p *pipeline) record(ctx context.Context, stopped <-chan struct{}) error {
	finishing, cancel := outlive(ctx, finishTime)
	defer cancel()
	pace := rate.NewLimiter(rate.Every(batchEvery), batchBurst)
	for {
		select {
		case <-p.recorder.wake:
		case <-stopped:
			return p.recordLatest(finishing)
		}
		if err := p.recordLatest(finishing); err != nil {
			return err
		}
		_ = pace.Wait(ctx) // a stop does not wait
	}
}

func (p *pipeline) recordLatest(ctx context.Context) error {
	rec := &p.recorder
	rec.mu.Lock()
	routes, at, number := rec.routes, rec.latest, rec.number
	rec.routes = nil
	rec.mu.Unlock()
	if number == rec.stored.load() {
		return nil
	}
	if len(routes) > 0 {
		if err := p.retry(ctx, "record routes", func() error { return p.b.Log.RecordRoutes(ctx, routes) }); err != nil {
			return err
		}
	}
	if err := p.changeRecord(ctx, func(r *model.Routing) { at.apply(r, p.id, p.shares) }); err != nil {
		return err
	}
	if rec.through.Swap(at.through) != at.through {
		p.pulse.reads.Add(1)
	}
	rec.stored.raise(number)
	p.metrics.routed.Add(float64(len(routes)))
	return nil
}

// apply writes a router's position into the record.
func (at position) apply(r *model.Routing, router string, shares model.ShareSet) {
	for i := range r.Shares {
		if shares.Has(i) {
			r.Shares[i].Through = max(r.Shares[i].Through, at.through)
		}
	}
	r.Behind = slices.DeleteFunc(r.Behind, func(lag model.Lag) bool { return shares.HasTenant(lag.Tenant) })
	r.Behind = append(r.Behind, at.behind...)
	for _, own := range at.writers {
		for i := range r.Writers {
			switch w := &r.Writers[i]; {
			case w.Region != own.region:
			case w.Router == router:
				w.After = own.after
			case own.caughtUp:
				w.Shares &^= shares
			}
		}
	}
	r.Writers = slices.DeleteFunc(r.Writers, func(w model.Writer) bool { return w.Shares == 0 })
}
