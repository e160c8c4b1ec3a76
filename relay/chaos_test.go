//go:build unix

package relay_test

import (
	"context"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	e2e "github.com/outrider-webhooks/outrider/internal/e2e/rig"
	"github.com/outrider-webhooks/outrider/internal/retry"
	"github.com/outrider-webhooks/outrider/internal/testenv"
	"github.com/outrider-webhooks/outrider/relay/outbox"
)

const (
	chaosWriters = 8
	chaosKeys    = 12
)

// TestKillsLoseAndReorderNothing has writers commit and roll back while the relays, NATS and the
// database are killed, and compares the stream and an ordered subscriber with what was committed. That
// is read from a ledger written in the same transactions, since a writer whose server dies cannot know.
func TestKillsLoseAndReorderNothing(t *testing.T) {
	t.Parallel()
	tests := map[string]func(*testing.T){}
	for _, tg := range append(slices.Clone(targets), notifyTarget) {
		tests[tg.name] = func(t *testing.T) {
			var settings []string
			if tg.dialect == outbox.MySQL {
				settings = []string{"log-bin=binlog"} // with which a commit is on disk before it can be seen
			}
			c := &chaos{rig: tg.start(t, settings...).database(t)}
			c.run()
		}
	}
	together(t, tests)
}

type chaos struct {
	*rig
	subscriber         *e2e.Subscriber
	commits, rollbacks atomic.Int64
}

type killable interface {
	Kill()
	Restart()
}

func (c *chaos) run() {
	c.init()
	c.exec("CREATE TABLE counters (k int PRIMARY KEY, n int NOT NULL)")
	c.exec("CREATE TABLE ledger (k int NOT NULL, n int NOT NULL, token varchar(40) NOT NULL)")
	for k := range chaosKeys {
		c.exec("INSERT INTO counters VALUES (?, 0)", k)
	}
	nats := c.spawnNATS()
	c.subscriber = e2e.NewSubscriber(c.t, nil)
	e2e.Serve(c.t, "--nats-url", nats.url()).Endpoint("acme", c.subscriber.URL, e2e.Object{"ordered": true})
	eager := []string{"--outbox-lease=400ms", "--outbox-poll-interval=20ms"}
	relays := []*e2e.Process{c.spawnRelay(nats, eager...), c.spawnRelay(nats, eager...)}

	ctx, cancel := context.WithCancel(context.Background())
	var writers sync.WaitGroup
	stop := func() { cancel(); writers.Wait() }
	defer stop()
	c.db.SetMaxIdleConns(2 * chaosWriters)
	for w := range chaosWriters {
		writers.Go(func() { c.write(ctx, w) })
	}

	bounce := func(p killable) func() { return func() { p.Kill(); c.written(); p.Restart() } }
	faults := []func(){bounce(relays[0]), bounce(relays[1]), bounce(relays[0]), bounce(nats), bounce(nats)}
	if c.server != nil {
		faults = append(faults, func() { check(c.t, c.server.Kill()); check(c.t, c.server.Start()) }, func() { c.freezeActive(relays) })
	}
	if c.pooler != nil {
		faults = append(faults, func() { check(c.t, c.pooler.Kill()); check(c.t, c.pooler.Start()) })
	}
	seed := rand.Uint64()
	c.t.Log("the order of faults has seed", seed)
	rand.New(rand.NewPCG(seed, 0)).Shuffle(len(faults), func(i, j int) { faults[i], faults[j] = faults[j], faults[i] })
	for _, fault := range faults {
		c.relayed() // so that each fault hits a relay at work
		fault()
	}
	c.relayed()
	stop()
	c.verify()
}

// write runs transactions that each lock a key, as a service locks the order it changes.
func (c *chaos) write(ctx context.Context, writer int) {
	random := rand.New(rand.NewPCG(uint64(writer), 0))
	pause := func(most int) time.Duration { return time.Duration(random.IntN(most)) * time.Millisecond }
	for turn := 0; retry.Sleep(ctx, pause(40)); turn++ {
		tx, err := c.db.Begin()
		if err != nil {
			continue // the database is down
		}
		k := random.IntN(chaosKeys)
		for i := range 1 + random.IntN(3) {
			token := fmt.Sprintf("%d-%d-%d", writer, turn, i)
			if err == nil {
				_, err = tx.Exec(fmt.Sprint("UPDATE counters SET n = n + 1 WHERE k = ", k))
			}
			if err == nil {
				_, err = tx.Exec(fmt.Sprintf("INSERT INTO ledger SELECT k, n, '%s' FROM counters WHERE k = %d", token, k))
			}
			if err == nil {
				err = outbox.Outbox{Dialect: c.dialect}.Add(context.Background(), tx, outbox.Event{Tenant: "acme", Type: "t", PartitionKey: fmt.Sprint(k), Subject: token})
			}
		}
		if c.server != nil {
			time.Sleep(pause(20)) // so that ids commit out of order
		}
		switch {
		case err != nil || random.IntN(4) == 0:
			if tx.Rollback() == nil {
				c.rollbacks.Add(1)
			}
		case tx.Commit() == nil:
			c.commits.Add(1)
		}
	}
}

func (c *chaos) written() {
	from := c.commits.Load()
	testenv.Eventually(c.t, "more commits", func() bool { return c.commits.Load() > from+20 })
}

func (c *chaos) relayed() {
	for range 2 { // the first may be all backlog
		c.events(len(c.events(0)) + 10)
	}
}

// freezeActive stops the active relay until the other has taken over, then lets it go on with
// whatever it had in hand.
func (c *chaos) freezeActive(relays []*e2e.Process) {
	var active int
	testenv.Eventually(c.t, "an active relay", func() bool {
		var holder string
		_ = c.db.QueryRow("SELECT holder FROM outrider_outbox_relay").Scan(&holder)
		active = slices.IndexFunc(relays, func(p *e2e.Process) bool { return strings.Contains(holder, fmt.Sprintf("/%d/", p.PID())) })
		return active >= 0
	})
	relays[active].Signal(syscall.SIGSTOP)
	defer relays[active].Signal(syscall.SIGCONT)
	c.relayed()
}

func (c *chaos) verify() {
	testenv.Drains(c.t, "the outbox to empty", func() (n int) {
		if c.db.QueryRow("SELECT count(*) FROM outrider_outbox").Scan(&n) != nil {
			return math.MaxInt // the database is still coming back
		}
		return n
	})
	committed, stored := map[string][]string{}, map[string][]string{}
	rows := must(c.db.Query("SELECT k, token FROM ledger ORDER BY k, n"))(c.t)
	for rows.Next() {
		var k, token string
		check(c.t, rows.Scan(&k, &token))
		committed[k] = append(committed[k], token)
	}
	check(c.t, rows.Err())
	for _, e := range c.events(0) {
		stored[e.Key] = append(stored[e.Key], e.Subject)
	}
	c.compare("stored", stored, committed)

	// A subscriber may be sent an event twice, and knows it by its webhook-id.
	delivered, known, read := map[string][]string{}, map[string]bool{}, 0
	testenv.Drains(c.t, "every event to be delivered", func() int {
		for _, r := range c.subscriber.Requests()[read:] {
			if id := r.Header.Get("webhook-id"); !known[id] {
				event := r.Event()
				key := event.String("partitionkey")
				known[id], delivered[key] = true, append(delivered[key], event.String("subject"))
			}
			read++
		}
		return len(c.seen) - len(known)
	})
	c.compare("delivered", delivered, committed)
	if c.rollbacks.Load() == 0 || len(c.seen) < 100 {
		c.t.Error("the load was too light to show anything")
	}
	c.t.Logf("%d events from %d commits; %d rollbacks", len(c.seen), c.commits.Load(), c.rollbacks.Load())
}

func (c *chaos) compare(what string, got, committed map[string][]string) {
	for k := range chaosKeys {
		if got, want := got[fmt.Sprint(k)], committed[fmt.Sprint(k)]; !slices.Equal(got, want) {
			c.t.Errorf("key %d:\n%-9s %v\ncommitted %v", k, what, got, want)
		}
	}
}
