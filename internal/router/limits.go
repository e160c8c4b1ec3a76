package router

import (
	"context"
	"math"
	"time"

	"golang.org/x/time/rate"

	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/retry"
)

const (
	// rateBurst is how many seconds' events a tenant may have routed at once. It is more than a hub
	// takes over HTTP, so what that lets in does not wait here.
	rateBurst = 2
	// A quota that seems full is measured at most every measureEvery, and one that is full every remeasureEvery.
	measureEvery   = 50 * time.Millisecond
	remeasureEvery = time.Second
)

// limits enforces a tenant's own limits. Each is nil if the tenant has none of its kind.
type limits struct {
	rate  *rate.Limiter
	quota *quota
}

func (l *limits) atRest(now time.Time) bool {
	rested := l.rate == nil || l.rate.TokensAt(now) >= float64(l.rate.Burst())
	return rested && (l.quota == nil || l.quota.count == 0)
}

// quota estimates the bytes that wait for a tenant's endpoints. NATS counts a queue's messages and
// not their bytes, so the deliveries that leave are taken to be of the mean size.
type quota struct {
	limit        int64
	bytes, count int64
	// meanSize is that of the deliveries that were last known of.
	meanSize float64
	measured time.Time
	// current says that nothing was queued since the last measurement, and due that another is wanted.
	current, due bool
}

// add counts a delivery. It may be called on a nil quota.
func (q *quota) add(bytes int) {
	if q != nil {
		q.bytes += int64(bytes)
		q.count++
		q.meanSize = float64(q.bytes) / float64(q.count)
		q.current = false
	}
}

func (q *quota) set(count int64, now time.Time) {
	q.bytes = int64(math.Round(float64(count) * q.meanSize))
	q.count = count
	q.measured = now
	q.current = true
	q.due = false
}

// updateLimits brings a tenant's limits in line with its settings.
func (p *pipeline) updateLimits(t *tenant) {
	set, err := p.reg.Limits(t.name)
	if err != nil {
		return // settings that cannot be read leave the limits as they were
	}
	l := &t.limits
	if perSecond := rate.Limit(set.EventsPerSecond); perSecond == 0 {
		l.rate = nil
	} else if l.rate == nil || l.rate.Limit() != perSecond {
		l.rate = rate.NewLimiter(perSecond, int(math.Ceil(rateBurst*set.EventsPerSecond)))
	}
	if set.QueuedBytes == 0 {
		l.quota = nil
		return
	}
	if l.quota == nil {
		l.quota = new(quota)
	}
	l.quota.limit = set.QueuedBytes
}

// withinLimits reports whether a tenant's first event may be routed now.
func (p *pipeline) withinLimits(t *tenant, now time.Time) bool {
	ev := t.events[0]
	// In a crowded share, waiting would hold up the tenants for which there is no space.
	if ev.Alert || p.tenants.crowded(t.share) {
		return true
	}
	if q := t.limits.quota; q != nil && (q.measured.IsZero() || q.bytes >= q.limit) {
		if q.meanSize == 0 {
			q.meanSize = float64(len(ev.Bytes))
		}
		q.due = !q.current || now.Sub(q.measured) >= remeasureEvery
		if q.current {
			t.cause = model.LagQueuedBytes
		}
		return false
	}
	if t.limits.rate != nil && !t.limits.rate.AllowN(now, 1) {
		t.cause = model.LagRate
		return false
	}
	return true
}

// measureQuotas has the backlogs of the tenants counted that wait for that. It is called once a round is stored.
func (p *pipeline) measureQuotas() {
	if p.measuring {
		return
	}
	due := map[string]*quota{}
	for _, t := range p.tenants.waiting {
		if q := t.limits.quota; q != nil && q.due {
			due[t.name] = q
		}
	}
	if len(due) == 0 {
		return
	}
	p.measuring = true
	p.spawn(func(ctx context.Context) error {
		counts := map[string]int64{}
		counted := map[string]bool{} // by region
		for name := range due {
			for _, ep := range p.reg.Endpoints(name) {
				if !counted[ep.Region] {
					counted[ep.Region] = true
					_, _ = p.takeCensus(ctx, ep.Region) // the last one serves if this fails
				}
				counts[name] += int64(p.censuses.backlog(ep.Region, ep.ID))
			}
		}
		err := p.do(ctx, func() {
			for name, q := range due {
				q.set(counts[name], time.Now())
			}
		})
		if err != nil {
			return err
		}
		retry.Sleep(ctx, measureEvery)
		return p.do(ctx, func() { p.measuring = false })
	})
}
