package router

import (
	"context"
	"slices"
	"time"

	"github.com/outrider-webhooks/outrider/internal/model"
)

// tenant is one tenant's queue of events that wait to be routed. Its head is in memory. What does
// not fit there stays in the stream of events, and is read again when its turn nears.
type tenant struct {
	name  string
	share int

	events []*model.Event
	memory int // taken by events
	// stored says where in the stream the events after those are, and storedCount how many.
	stored      []eventRange
	storedCount uint64
	// fanOut is how far the first event has been routed, if it has been begun.
	fanOut fanOut

	usage  usage
	limits limits
	// cause is why it last had to wait.
	cause model.LagCause
	// holds counts the moves that need its routing to stand still.
	holds int
	// loading and compiling are set while another goroutine does that for it.
	loading, compiling bool
}

// usage is the work that a tenant has caused lately.
type usage struct {
	// time is the router's, of which filtering went to filters.
	time, filtering time.Duration
	// weight is that of its entries in the lanes.
	weight int
}

// eventRange is a part of the stream of events. Other tenants' events may lie in it too.
type eventRange struct {
	first, last uint64
	since       time.Time
}

const (
	// A range is extended over a gap of up to rangeGap events, or over any gap once there are maxRanges.
	rangeGap  = 64
	maxRanges = 4096
	// One load reads up to loadBatch events at a time, up to loadReads times.
	loadBatch = 500
	loadReads = 32
)

// memoryOf estimates the memory that an event takes.
func memoryOf(ev *model.Event) int { return 512 + len(ev.Bytes) }

func (t *tenant) waits() bool { return len(t.events) > 0 || len(t.stored) > 0 }

// atRest reports whether a new tenant would be as good as this one.
func (t *tenant) atRest(now time.Time) bool {
	return !t.waits() && t.holds == 0 && t.usage.time < turnTime && t.usage.weight < lightWeight/10 && t.limits.atRest(now)
}

// lag describes a tenant that waits.
func (t *tenant) lag() model.Lag {
	lag := model.Lag{Tenant: t.name, Events: uint64(len(t.events)) + t.storedCount, Cause: t.cause}
	if len(t.events) > 0 {
		lag.From = t.events[0].Seq
		lag.Since = t.events[0].At
	} else {
		lag.From = t.stored[0].first
		lag.Since = t.stored[0].since
	}
	return lag
}

// leaveInStream notes where an event is, instead of keeping it.
func (t *tenant) leaveInStream(ev *model.Event) {
	t.storedCount++
	if n := len(t.stored); n > 0 && (ev.Seq-t.stored[n-1].last <= rangeGap || n >= maxRanges) {
		t.stored[n-1].last = ev.Seq
		return
	}
	t.stored = append(t.stored, eventRange{first: ev.Seq, last: ev.Seq, since: ev.At})
}

// load has more of a tenant's events read from the stream, if its queue in memory is running low.
func (p *pipeline) load(t *tenant) {
	space := p.tenants.allowance() - t.memory
	if t.loading || len(t.stored) == 0 || space < t.memory {
		return
	}
	t.loading = true
	ranges := slices.Clone(t.stored[:min(len(t.stored), loadReads)])
	p.spawn(func(ctx context.Context) error {
		if err := p.loading.Acquire(ctx, 1); err != nil {
			return err
		}
		events, next, err := p.read(ctx, t.name, ranges, space)
		p.loading.Release(1)
		if err != nil {
			return err
		}
		return p.do(ctx, func() { p.tenants.loaded(t, events, next) })
	})
}

// read returns a tenant's first events in some ranges, about space bytes of them, and the sequence
// at which to go on.
func (p *pipeline) read(ctx context.Context, tenant string, ranges []eventRange, space int) (events []*model.Event, next uint64, err error) {
	for reads := 0; reads < loadReads && len(ranges) > 0; reads++ {
		var found []*model.Event
		first, last := max(next, ranges[0].first), ranges[0].last
		err := p.retry(ctx, "read a tenant's events", func() (err error) {
			found, next, err = p.b.Events.Between(ctx, first, last, loadBatch)
			return err
		})
		if err != nil {
			return nil, 0, err
		}
		for _, ev := range found {
			if ev.Tenant != tenant {
				continue
			}
			events = append(events, ev)
			space -= memoryOf(ev)
			if space <= 0 {
				return events, ev.Seq + 1, nil
			}
		}
		if next > last {
			next = last + 1
			ranges = ranges[1:]
		}
	}
	return events, next, nil
}

// loaded takes a tenant's events from below the sequence next into memory.
func (ts *tenants) loaded(t *tenant, events []*model.Event, next uint64) {
	t.loading = false
	for _, ev := range events {
		ts.push(t, ev)
	}
	t.storedCount -= min(t.storedCount, uint64(len(events)))
	t.stored = slices.DeleteFunc(t.stored, func(r eventRange) bool { return r.last < next })
	if len(t.stored) == 0 {
		t.storedCount = 0
		ts.unlistDone()
		return
	}
	if head := &t.stored[0]; head.first < next {
		head.first = next
		if len(events) > 0 {
			head.since = events[len(events)-1].At
		}
	}
}
