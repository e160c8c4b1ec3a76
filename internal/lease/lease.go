// Package lease shares shards of work among processes, so that each shard has one owner at a time.
package lease

import (
	"cmp"
	"context"
	"errors"
	"math/rand/v2"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/stream"
)

const (
	// Time is how long a member must be silent before its shards are taken.
	Time = 8 * time.Second
	// leaseMargin ends a lease early in its holder's eyes, for the time from check to request.
	leaseMargin = time.Second
	beatEvery   = time.Second
	rosterKey   = "roster"
	// maxConflicts in a row are no race with other members: a server that cannot read the roster
	// from its disk calls it absent, and then refuses every write.
	maxConflicts = 100
)

// Lease is the right to work on one shard.
type Lease struct {
	Shard int
	// Draining lists the endpoints that the last owner may still be sending to.
	Draining []Draining

	group    *Group
	end      context.CancelFunc
	lost     atomic.Bool
	released sync.Once
}

// Held reports whether work may start now. It turns false while the roster cannot be written,
// and true again if nobody has taken the shard meanwhile.
func (l *Lease) Held() bool { return !l.lost.Load() && l.group.Live() }

// Lost reports whether the lease is over for good.
func (l *Lease) Lost() bool { return l.lost.Load() }

// Release lets the next owner have the shard, but for the endpoints that are still draining.
func (l *Lease) Release(draining ...Draining) {
	l.released.Do(func() {
		g := l.group
		l.lost.Store(true)
		for i := range draining {
			draining[i].Life = cmp.Or(draining[i].Life, g.me.Life) // an earlier owner may be the one that sends
		}
		g.mu.Lock()
		g.released[l.Shard] = draining
		g.mu.Unlock()
		g.nudge()
	})
}

// Resign releases the lease, and keeps its member from taking any for long enough that another can.
func (l *Lease) Resign() {
	g := l.group
	g.asideUntil.Store(int64(time.Since(g.start) + 3*beatEvery))
	l.Release()
}

// Group shares shards among the processes that run it, so that each shard has one owner.
type Group struct {
	conn    *stream.Conn
	table   stream.Table
	subject string // where members announce a change
	shards  int
	even    bool
	me      Member
	wake    chan struct{}
	start   time.Time
	until   atomic.Int64 // the end of this member's leases, on the monotonic clock from start
	// asideUntil, on the same clock, is when this member takes leases again after it has resigned one.
	asideUntil atomic.Int64

	// These belong to Run.
	heard  map[string]heard
	joined bool

	mu       sync.Mutex // guards the rest
	running  map[int]*Lease
	released map[int][]Draining
}

// heard is when this member first saw another's current beat.
type heard struct {
	life string
	beat uint64
	at   time.Time
}

// NewGroup returns the member named id of the group whose roster is in a table. Members announce
// changes to each other on subject.
func NewGroup(conn *stream.Conn, t stream.Table, subject string, shards int, id string) *Group {
	host, _ := os.Hostname() // for display only
	return &Group{
		conn: conn, table: t, subject: subject, shards: shards, me: Member{ID: id, Life: model.NewID(""), Host: host},
		wake: make(chan struct{}, 1), start: time.Now(),
		heard: map[string]heard{}, running: map[int]*Lease{}, released: map[int][]Draining{},
	}
}

// Evenly makes the members' numbers of shards as equal as they can be, and returns g. All members must call it.
func (g *Group) Evenly() *Group {
	g.even = true
	return g
}

// Roster reads the group's roster.
func (g *Group) Roster(ctx context.Context) (Roster, error) {
	r, _, err := g.read(ctx)
	return r, err
}

// Life names this run of the member.
func (g *Group) Life() string { return g.me.Life }

// Fence rewrites the roster in the current format, after which members of an earlier release
// cannot renew their leases. It returns the roster.
func (g *Group) Fence(ctx context.Context) (Roster, error) {
	for {
		r, revision, err := g.read(ctx)
		if err != nil {
			return r, err
		}
		value, err := model.MarshalVersion(r, model.RosterFormat)
		if err != nil {
			return r, err
		}
		_, err = g.table.Swap(ctx, stream.Entry{Key: rosterKey, Value: value, Revision: revision})
		if !errors.Is(err, stream.ErrConflict) {
			return r, err
		}
	}
}

// Forget empties the roster of the leases of processes that are known to be gone.
func (g *Group) Forget(ctx context.Context) error {
	value, err := model.MarshalVersion(Roster{}, model.RosterFormat)
	if err != nil {
		return err
	}
	return g.table.Put(ctx, stream.Put{Key: rosterKey, Value: value})
}

func (g *Group) read(ctx context.Context) (Roster, uint64, error) {
	e, err := g.table.Get(ctx, rosterKey)
	if err != nil || len(e.Value) == 0 {
		return Roster{}, e.Revision, err
	}
	r, err := model.UnmarshalVersion[Roster](e.Value, model.RosterFormat)
	return r, e.Revision, err
}

// Live reports whether this member has renewed its leases recently enough to use them.
func (g *Group) Live() bool { return time.Since(g.start) < time.Duration(g.until.Load()) }

func (g *Group) nudge() {
	select {
	case g.wake <- struct{}{}:
	default:
	}
}

// Run takes part until ctx ends, and calls own in a goroutine for each shard that this member
// gets. When own's context ends, it must stop starting work, and return once what it started is
// over; it may Release the lease sooner. Run returns when every own has.
func (g *Group) Run(ctx context.Context, own func(context.Context, *Lease)) error {
	stop, err := g.conn.Subscribe(g.subject, func(m stream.Signal) {
		if string(m.Data) != g.me.Life {
			g.nudge()
		}
	})
	if err != nil {
		return err
	}
	defer stop()
	defer context.AfterFunc(ctx, g.nudge)()
	var logged time.Time
	for conflicts := 0; ; {
		stopping := ctx.Err() != nil
		g.me.Leaving = stopping || time.Since(g.start) < time.Duration(g.asideUntil.Load())
		g.mu.Lock()
		gone := stopping && len(g.running) == 0
		g.mu.Unlock()
		pause := beatEvery
		err := g.takeTurn(ctx, gone, own)
		conflicts++
		if !errors.Is(err, stream.ErrConflict) {
			conflicts = 0
		}
		switch {
		case 0 < conflicts && conflicts < maxConflicts:
			pause = rand.N(20 * time.Millisecond)
		case gone: // if the write failed, the leases run out by themselves
			return nil
		case err != nil:
			// The others may have been just as unable to write, so their silence starts anew.
			clear(g.heard)
			pause = 250 * time.Millisecond
			if time.Since(logged) > time.Minute {
				g.conn.Log().Warn("cannot renew leases; still trying", "error", err)
				logged = time.Now()
			}
		}
		select {
		case <-g.wake:
		case <-time.After(pause):
		}
	}
}

func (g *Group) takeTurn(ctx context.Context, gone bool, own func(context.Context, *Lease)) error {
	io, cancel := context.WithTimeout(context.WithoutCancel(ctx), 2*time.Second)
	defer cancel()
	began := time.Now()
	before, revision, err := g.read(io)
	if err != nil {
		return err
	}
	t := turn{me: g.me, shards: g.shards, even: g.even, silent: g.silent(before), gone: gone, released: map[int][]Draining{}}
	t.me.Seen = began.UTC()
	g.endLost(before, &t)
	g.mu.Lock()
	for shard, draining := range g.released {
		t.released[shard] = draining
	}
	g.mu.Unlock()

	after := before.next(t)
	gained := g.gained(&after)
	value, err := model.MarshalVersion(after, model.RosterFormat)
	if err != nil {
		return err
	}
	if _, err := g.table.Swap(io, stream.Entry{Key: rosterKey, Value: value, Revision: revision}); err != nil {
		return err
	}
	g.joined = true
	g.until.Store(int64(began.Sub(g.start) + Time - leaseMargin))
	g.apply(ctx, after, t, gained, own)
	if len(before.Members) != len(after.Members) || !slices.Equal(before.Owners, after.Owners) {
		// The others see the change within a beat if this is lost.
		_ = g.conn.Publish(g.subject, []byte(g.me.Life))
	}
	return nil
}

// silent returns the members whose beat has stood still for a lease's time.
func (g *Group) silent(r Roster) []string {
	var silent []string
	now, current := time.Now(), make(map[string]heard, len(r.Members))
	for _, m := range r.Members {
		h := g.heard[m.ID]
		if h.life != m.Life || h.beat != m.Beat {
			h = heard{m.Life, m.Beat, now}
		} else if m.ID != g.me.ID && now.Sub(h.at) > Time {
			silent = append(silent, m.ID)
		}
		current[m.ID] = h
	}
	g.heard = current
	return silent
}

// endLost ends the leases that this member has lost while it was silent.
func (g *Group) endLost(r Roster, t *turn) {
	if g.joined && slices.ContainsFunc(r.Members, func(m Member) bool { return m.ID == g.me.ID && m.Life != g.me.Life }) {
		g.conn.Log().Error("another process runs with this one's id, so its data directory is a copy; taking a new id", "id", g.me.ID)
		g.me.ID = model.NewID("")
		t.me.ID = g.me.ID
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	for shard, l := range g.running {
		if shard >= len(r.Owners) || r.Owners[shard] != g.me.ID {
			l.lost.Store(true)
			l.end()
		}
	}
}

// gained makes a lease for each shard that is this member's and not yet worked on, and takes
// their draining endpoints off the roster.
func (g *Group) gained(r *Roster) []*Lease {
	g.mu.Lock()
	defer g.mu.Unlock()
	var leases []*Lease
	for shard, owner := range r.Owners {
		if owner != g.me.ID || g.running[shard] != nil {
			continue
		}
		l := &Lease{Shard: shard, group: g}
		r.Draining = slices.DeleteFunc(r.Draining, func(d Draining) bool {
			if d.Shard == shard && d.Life != g.me.Life {
				l.Draining = append(l.Draining, d)
			}
			return d.Shard == shard
		})
		leases = append(leases, l)
	}
	return leases
}

// apply starts and ends work to match a roster that has been written.
func (g *Group) apply(ctx context.Context, r Roster, t turn, gained []*Lease, own func(context.Context, *Lease)) {
	g.mu.Lock()
	defer g.mu.Unlock()
	for shard := range t.released {
		delete(g.released, shard)
	}
	for _, l := range gained {
		if _, late := g.released[l.Shard]; late {
			continue // the last lease's release is still to be written
		}
		work, end := context.WithCancel(ctx)
		l.end, g.running[l.Shard] = end, l
		go func() {
			defer end()
			own(work, l)
			l.Release()
			g.mu.Lock()
			delete(g.running, l.Shard)
			g.mu.Unlock()
			g.nudge()
		}()
	}
	preferred := r.preferred(g.shards, g.even)
	for shard, l := range g.running {
		// A lone shard stays where it is: moving it would balance nothing.
		if g.shards > 1 && preferred[shard] != g.me.ID {
			l.end()
		}
	}
}
