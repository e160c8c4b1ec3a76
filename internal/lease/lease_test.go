package lease_test

import (
	"context"
	"sync"
	"testing"
	"time"

	"github.com/outrider-webhooks/outrider/internal/broker/brokertest"
	"github.com/outrider-webhooks/outrider/internal/lease"
	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/testenv"
)

// ledger sees every lease of a group, and fails the test if two for one shard are held at once.
type ledger struct {
	*testing.T
	server *brokertest.Server

	mu     sync.Mutex
	leases map[int]*lease.Lease
	owners map[int]string
}

func newLedger(t *testing.T) *ledger {
	t.Parallel()
	l := &ledger{T: t, server: brokertest.Start(t), leases: map[int]*lease.Lease{}, owners: map[int]string{}}
	check(t, l.server.Connect().EnsureRegion(t.Context(), "default"))
	return l
}

// join runs a member. ending, if set, is called as each of its leases ends.
func (l *ledger) join(group *lease.Group, name string, ending func(*lease.Lease)) (leave func()) {
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan error, 1)
	go func() {
		done <- group.Run(ctx, func(ctx context.Context, held *lease.Lease) {
			l.mu.Lock()
			if last := l.leases[held.Shard]; last != nil && last.Held() {
				l.Errorf("%s got shard %d while %s held it", name, held.Shard, l.owners[held.Shard])
			}
			l.leases[held.Shard], l.owners[held.Shard] = held, name
			l.mu.Unlock()
			if <-ctx.Done(); ending != nil {
				ending(held)
			}
		})
	}()
	leave = sync.OnceFunc(func() {
		cancel()
		if err := <-done; err != nil {
			l.Error(err)
		}
	})
	l.Cleanup(leave)
	return leave
}

func (l *ledger) dispatcher(id string) *lease.Group {
	return l.server.Connect().Dispatchers("default", id)
}

func (l *ledger) held(name string) (n int) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for shard, held := range l.leases {
		if held.Held() && l.owners[shard] == name {
			n++
		}
	}
	return n
}

// shared waits until the named members, and no others, hold every shard.
func (l *ledger) shared(shards int, names ...string) {
	l.Helper()
	testenv.Eventually(l, "the shards to be shared", func() bool {
		sum := 0
		for _, name := range names {
			n := l.held(name)
			if sum += n; n == 0 {
				return false
			}
		}
		return sum == shards
	})
}

func TestShardsAreHandedOverAsMembersComeAndGo(t *testing.T) {
	l := newLedger(t)
	linger := func(*lease.Lease) { time.Sleep(50 * time.Millisecond) }
	leaveA := l.join(l.dispatcher("a"), "a", linger)
	l.shared(model.Lanes, "a")
	leaveB := l.join(l.dispatcher("b"), "b", linger)
	l.join(l.dispatcher("c"), "c", linger)
	l.shared(model.Lanes, "a", "b", "c")
	l.server.Restart()
	leaveA()
	l.shared(model.Lanes, "b", "c")
	leaveB()
	roster, err := l.dispatcher("").Roster(t.Context())
	if check(t, err); len(roster.Members) != 1 {
		t.Errorf("a clean stop leaves its lease to run out: %+v", roster.Members)
	}
	l.shared(model.Lanes, "c")
}

func TestSilentMemberStopsBeforeItsShardsAreTaken(t *testing.T) {
	l := newLedger(t)
	cutOff := l.server.Connect()
	l.join(cutOff.Dispatchers("default", "a"), "a", nil)
	l.join(l.dispatcher("b"), "b", nil)
	l.shared(model.Lanes, "a", "b")
	cutOff.Close()
	l.shared(model.Lanes, "b")
}

func TestNextOwnerLearnsWhatStillDrains(t *testing.T) {
	l := newLedger(t)
	drained := make(chan struct{})
	leave := l.join(l.dispatcher("a"), "a", func(held *lease.Lease) {
		if held.Shard == 7 {
			held.Release(lease.Draining{ID: "handover", Shard: 7, Endpoint: "slow", For: time.Minute})
			<-drained
		}
	})
	defer close(drained)
	l.shared(model.Lanes, "a")
	go leave()
	l.join(l.dispatcher("b"), "b", nil)
	l.shared(model.Lanes, "b")
	l.mu.Lock()
	defer l.mu.Unlock()
	for shard, held := range l.leases {
		if d := held.Draining; (len(d) == 1) != (shard == 7) || shard == 7 && (d[0].Endpoint != "slow" || d[0].ID != "handover" || d[0].For != time.Minute) {
			t.Errorf("shard %d drains %+v", shard, d)
		}
	}
}

func TestOneRouterIsActiveAndStaysSo(t *testing.T) {
	l := newLedger(t)
	leave := l.join(l.server.Connect().Routers("a"), "a", nil)
	l.shared(1, "a")
	standby := l.server.Connect().Routers("b")
	l.join(standby, "b", nil)
	testenv.Eventually(t, "the second to join", standby.Live)
	l.shared(1, "a")
	leave()
	l.shared(1, "b")
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
