package model

import (
	"math/bits"
	"slices"
	"time"

	"github.com/cespare/xxhash/v2"
)

// Shares is the number of parts into which the tenants are divided. One hub at a time routes each.
const Shares = 64

// ShareOf is the share that a tenant belongs to. Stored positions depend on it, so it never changes.
func ShareOf(tenant string) int { return int(xxhash.Sum64String(tenant) % Shares) }

// ShareSet has a bit for each share.
type ShareSet uint64

// AllShares is the set of every share.
const AllShares = ^ShareSet(0)

// Has reports whether a share is in the set.
func (s ShareSet) Has(share int) bool { return s&(1<<share) != 0 }

// HasTenant reports whether a tenant's share is in the set.
func (s ShareSet) HasTenant(tenant string) bool { return s == AllShares || s.Has(ShareOf(tenant)) }

// Len is the number of shares in the set.
func (s ShareSet) Len() int { return bits.OnesCount64(uint64(s)) }

// Routing is the one record of how far the events have been routed. An event counts as routed once
// its deliveries and its route are stored.
type Routing struct {
	Shares [Shares]Share
	// Behind lists the tenants that are not as far as their shares.
	Behind []Lag
	// Writers lists the routers whose last pages may hold deliveries of events that do not count as routed.
	Writers []Writer
	// Upgraded is the last event that the router of format 1 may have begun.
	Upgraded uint64
}

// Share is the position of one share.
type Share struct {
	// Router names the only run of a router that may advance it.
	Router string
	// Through is the sequence up to which the share's events are routed, but for those in Routing.Behind.
	Through uint64
}

// Lag is a tenant that has fallen behind.
type Lag struct {
	Tenant string
	// From is the sequence from which its events wait.
	From uint64
	// Events is how many wait, and Since when the first was accepted.
	Events uint64
	Since  time.Time
	Cause  LagCause
}

// LagCause says why a tenant is behind.
type LagCause string

// The causes of a lag.
const (
	// LagVolume and LagFilters mean that the tenant's work is more than its share of the router.
	LagVolume  LagCause = "volume"
	LagFilters LagCause = "filters"
	// LagDispatchers means that it has more deliveries than the dispatchers take.
	LagDispatchers LagCause = "dispatchers"
	// LagRate and LagQueuedBytes mean that it is at one of its limits.
	LagRate        LagCause = "events_per_second"
	LagQueuedBytes LagCause = "queued_bytes"
	// LagMove means that one of its endpoints is changing region.
	LagMove LagCause = "move"
	// LagRegion means that a region has yet to get the latest settings of one of its endpoints.
	LagRegion LagCause = "region"
	// LagStorage means that the store has no room for more of its deliveries.
	LagStorage LagCause = "storage"
)

// LagCauses lists them all.
var LagCauses = []LagCause{LagVolume, LagFilters, LagDispatchers, LagRate, LagQueuedBytes, LagMove, LagRegion, LagStorage}

// Writer is one run of a router, as a writer of one region's lanes.
type Writer struct {
	Router, Region string
	// Shares are those whose next owners have yet to read its pages after the sequence After.
	Shares ShareSet
	After  uint64
}

// noticeableLag is how long a tenant's event waits before the tenant is shown as behind.
const noticeableLag = time.Second

// Noticeable reports whether the lag is more than the ordinary wait for a turn.
func (l Lag) Noticeable(now time.Time) bool { return l.AtLimit() || now.Sub(l.Since) >= noticeableLag }

// AtLimit reports whether one of the tenant's own limits is the cause.
func (l Lag) AtLimit() bool { return l.Cause == LagRate || l.Cause == LagQueuedBytes }

func (r *Routing) fields(c *codec) {
	for i := range r.Shares {
		c.string(&r.Shares[i].Router)
		c.uint(&r.Shares[i].Through)
	}
	list(c, &r.Behind, func(l *Lag) {
		c.string(&l.Tenant)
		c.uint(&l.From)
		c.uint(&l.Events)
		c.time(&l.Since)
		c.string((*string)(&l.Cause))
	})
	list(c, &r.Writers, func(w *Writer) {
		c.string(&w.Router)
		c.string(&w.Region)
		c.uint((*uint64)(&w.Shares))
		c.uint(&w.After)
	})
	c.uint(&r.Upgraded)
}

// NewRouting returns the record that has every event up to a sequence routed.
func NewRouting(through uint64) Routing {
	var r Routing
	for i := range r.Shares {
		r.Shares[i].Through = through
	}
	return r
}

// Clone returns a copy that shares no memory with r.
func (r Routing) Clone() Routing {
	r.Behind = slices.Clone(r.Behind)
	r.Writers = slices.Clone(r.Writers)
	return r
}

// Through is the sequence up to which the events of some shares are routed, but for the tenants that are behind.
func (r *Routing) Through(shares ShareSet) uint64 {
	through := ^uint64(0)
	for i, s := range r.Shares {
		if shares.Has(i) {
			through = min(through, s.Through)
		}
	}
	return through
}

// Floor is the sequence up to which every event of some shares is routed.
func (r *Routing) Floor(shares ShareSet) uint64 {
	floor := r.Through(shares)
	for _, lag := range r.Behind {
		if shares.HasTenant(lag.Tenant) {
			floor = min(floor, lag.From-1)
		}
	}
	return floor
}

// Highest is the highest sequence that any share has reached.
func (r *Routing) Highest() uint64 {
	var highest uint64
	for _, s := range r.Shares {
		highest = max(highest, s.Through)
	}
	return highest
}

// Routed returns a function that reports whether a tenant's event counts as routed.
func (r *Routing) Routed() func(tenant string, seq uint64) bool {
	shares := r.Shares
	from := make(map[string]uint64, len(r.Behind))
	for _, lag := range r.Behind {
		from[lag.Tenant] = lag.From
	}
	return func(tenant string, seq uint64) bool {
		return seq <= shares[ShareOf(tenant)].Through && (from[tenant] == 0 || seq < from[tenant])
	}
}

// Unrouted is the number of events that wait, given the sequence of the last that was accepted.
func (r *Routing) Unrouted(last uint64) uint64 {
	unrouted := last - min(last, r.Through(AllShares))
	for _, lag := range r.Behind {
		unrouted += lag.Events
	}
	return unrouted
}
