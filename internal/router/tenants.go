package router

import (
	"slices"
	"strings"
	"time"

	"github.com/outrider-webhooks/outrider/internal/model"
)

const (
	// maxWaiting is the most tenants of one share that can be behind. It keeps the routing record
	// within the size of a message.
	maxWaiting = 80
	// The waiting tenants divide sharedMemory for their events, and each gets between minMemory and
	// maxMemory. Each may also hold one event of any size, so totalMemory bounds the sum.
	sharedMemory = 32 << 20
	minMemory    = 64 << 10
	maxMemory    = 8 << 20
	totalMemory  = 256 << 20
)

// tenants holds the queues of a pipeline's tenants.
type tenants struct {
	shares model.ShareSet
	// start has each share's position when the pipeline took it.
	start [model.Shares]uint64
	// cursor is the last event that has been looked at, and queued counts those that joined a queue.
	cursor, queued uint64

	// known has the tenants that wait, or have worked in the last seconds.
	known     map[string]*tenant
	waiting   []*tenant
	waitingIn [model.Shares]int
	memory    int
	decayed   time.Time
}

// resumeTenants returns the queues of some shares as a routing record describes them.
func resumeTenants(routing *model.Routing, shares model.ShareSet) tenants {
	ts := tenants{shares: shares, cursor: routing.Through(shares), known: map[string]*tenant{}, decayed: time.Now()}
	for i, share := range routing.Shares {
		ts.start[i] = share.Through
	}
	for _, lag := range routing.Behind {
		if shares.HasTenant(lag.Tenant) {
			t := ts.get(lag.Tenant)
			ts.list(t)
			t.cause = lag.Cause
			t.stored = []eventRange{{first: lag.From, last: ts.start[t.share], since: lag.Since}}
			t.storedCount = lag.Events
		}
	}
	return ts
}

func (ts *tenants) get(name string) *tenant {
	t := ts.known[name]
	if t == nil {
		t = &tenant{name: name, share: model.ShareOf(name)}
		ts.known[name] = t
	}
	return t
}

func (ts *tenants) list(t *tenant) {
	t.cause = model.LagVolume
	ts.waiting = append(ts.waiting, t)
	ts.waitingIn[t.share]++
}

// unlistDone takes the tenants that have no more events off the list of those that wait.
func (ts *tenants) unlistDone() {
	ts.waiting = slices.DeleteFunc(ts.waiting, func(t *tenant) bool {
		if t.waits() {
			return false
		}
		ts.waitingIn[t.share]--
		return true
	})
}

// crowded reports whether no other tenant of a share can wait until one has caught up.
func (ts *tenants) crowded(share int) bool {
	return ts.waitingIn[share] >= maxWaiting || ts.memory >= totalMemory
}

// allowance is how many bytes of events one tenant may hold in memory.
func (ts *tenants) allowance() int {
	return min(max(sharedMemory/(1+len(ts.waiting)), minMemory), maxMemory)
}

// add takes the next event of the stream, or reports that there is no space for its tenant.
func (ts *tenants) add(ev *model.Event) bool {
	share := model.ShareOf(ev.Tenant)
	if ev.Tenant != "" && ts.shares.Has(share) && ev.Seq > ts.start[share] {
		t := ts.get(ev.Tenant)
		if !t.waits() {
			if ts.crowded(share) {
				return false
			}
			ts.list(t)
		}
		if len(t.stored) == 0 && t.memory < ts.allowance() {
			ts.push(t, ev)
		} else {
			t.leaveInStream(ev)
		}
		ts.queued++
	}
	ts.cursor = ev.Seq
	return true
}

func (ts *tenants) push(t *tenant, ev *model.Event) {
	t.events = append(t.events, ev)
	t.memory += memoryOf(ev)
	ts.memory += memoryOf(ev)
}

// pop drops a tenant's first event.
func (ts *tenants) pop(t *tenant) {
	t.memory -= memoryOf(t.events[0])
	ts.memory -= memoryOf(t.events[0])
	t.events[0] = nil
	t.events = t.events[1:]
}

// through is the sequence up to which a tenant's events have been queued for their endpoints.
func (ts *tenants) through(name string) uint64 {
	if t := ts.known[name]; t != nil && t.waits() {
		return t.lag().From - 1
	}
	return max(ts.cursor, ts.start[model.ShareOf(name)])
}

// lags describes the tenants that wait.
func (ts *tenants) lags() []model.Lag {
	lags := make([]model.Lag, len(ts.waiting))
	for i, t := range ts.waiting {
		lags[i] = t.lag()
	}
	slices.SortFunc(lags, func(a, b model.Lag) int { return strings.Compare(a.Tenant, b.Tenant) })
	return lags
}

// decay halves each tenant's usage once a second, and forgets the tenants that are at rest.
func (ts *tenants) decay(now time.Time) {
	seconds := now.Sub(ts.decayed) / time.Second
	if seconds == 0 {
		return
	}
	ts.decayed = now
	for name, t := range ts.known {
		t.usage.time >>= seconds
		t.usage.filtering >>= seconds
		t.usage.weight >>= seconds
		if t.atRest(now) {
			delete(ts.known, name)
		}
	}
}
