//go:build chaos

package chaos

import (
	"context"
	"database/sql"
	"fmt"
	"net/http"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	_ "modernc.org/sqlite"

	"github.com/outrider-webhooks/outrider/internal/api/wire"
	"github.com/outrider-webhooks/outrider/internal/e2e/rig"
)

const (
	// Each tenant has one ordered endpoint, so it has at most one request in flight for each key.
	tenants = 10
	keys    = 4
	// Each tenant sends an event this often, up to mostEvents.
	pace       = 200 * time.Millisecond
	mostEvents = 10_000
)

// load is the producers, and the account of what became of their events.
type load struct {
	top      *topology
	accepted [tenants]atomic.Int64 // a tenant's events are numbered from 0
	refused  atomic.Int64
	stop     func()
	wide     *wideLoad

	// What the subscriber has seen, as far as it has been read.
	read    int
	seen    map[string]bool
	awaited [tenants]int64
	highest [tenants][keys]int
	latest  [tenants]time.Time
	tally   tally
}

// tally covers the time since the last fault.
type tally struct {
	repeats    map[[2]int]int // by tenant and key
	duplicated int
	disordered int
	// stall is the longest that any endpoint went without a new event.
	stall time.Duration
}

func tenant(i int) string { return fmt.Sprint("tenant-", i) }

func startLoad(top *topology) *load {
	l := &load{top: top, seen: map[string]bool{}, tally: tally{repeats: map[[2]int]int{}}}
	for i := range tenants {
		body := fmt.Sprintf(`{"url": "http://%s:8080/hook", "region": %q, "ordered": true, "max_concurrency": %d, "retry_schedule": ["1s", "1s", "1s", "1s"]}`,
			top.address("subscriber", "outside"), []string{"eu", "us"}[i%2], keys)
		path := rig.T(tenant(i)) + "/endpoints"
		// A request that seems to fail may have made the endpoint.
		top.await(func() string {
			var page rig.Object
			if !top.getJSON(hubs[i%2], path, &page) {
				return "cannot list endpoints"
			}
			if len(page.List("items")) > 0 {
				return ""
			}
			if status, answer := top.call(hubs[i%2], http.MethodPost, path, "application/json", body); status != http.StatusCreated {
				return "cannot create an endpoint: " + answer
			}
			return ""
		})
	}
	l.wide = newWideLoad(top)
	db, err := sql.Open("sqlite", filepath.Join(top.dir, "outbox", "shop.db")+"?_pragma=busy_timeout(5000)&_pragma=synchronous(off)")
	check(top.t, err)
	db.SetMaxOpenConns(1)
	ctx, cancel := context.WithCancel(context.Background())
	var wg sync.WaitGroup
	for i := range tenants {
		wg.Go(func() { l.produce(ctx, db, i) })
	}
	for i := range wideTenants {
		wg.Go(func() { l.wide.produce(ctx, i) })
	}
	l.stop = sync.OnceFunc(func() {
		cancel()
		wg.Wait()
		check(top.t, db.Close())
	})
	top.t.Cleanup(l.stop)
	return l
}

// produce offers each event until it is accepted. A third of the tenants write to the outbox, and
// the others post to either hub.
func (l *load) produce(ctx context.Context, db *sql.DB, i int) {
	tick := time.NewTicker(pace)
	defer tick.Stop()
	for n, hub := 0, i/2; n < mostEvents; <-tick.C {
		id, key := fmt.Sprintf("%d-%d", i, n), fmt.Sprint("key-", n%keys)
		var ok bool
		if i%3 == 0 {
			_, err := db.Exec(`INSERT INTO outrider_outbox (tenant, type, event_id, partition_key, data) VALUES (?, 'order.paid', ?, ?, '{}')`, tenant(i), id, key)
			ok = err == nil
		} else {
			status, _ := l.top.call(hubs[hub%2], http.MethodPost, rig.T(tenant(i))+"/events", "application/cloudevents+json",
				fmt.Sprintf(`{"specversion": "1.0", "id": %q, "source": "/chaos", "type": "order.paid", "partitionkey": %q, "data": {}}`, id, key))
			ok = status == http.StatusOK || status == http.StatusAccepted
		}
		if ok {
			n = int(l.accepted[i].Add(1))
		} else {
			l.refused.Add(1)
			hub++
		}
		// An event without an answer may be stored, so it is seen through unless the test has failed.
		if ctx.Err() != nil && (ok || l.top.t.Failed()) {
			return
		}
	}
}

// update reads the subscriber's news.
func (l *load) update() {
	var news []struct {
		At time.Time
		ID string
	}
	if !l.top.getJSON("subscriber", fmt.Sprint("/arrivals?from=", l.read), &news) {
		return
	}
	l.read += len(news)
	for _, a := range news {
		if strings.HasPrefix(a.ID, widePrefix) {
			if !l.wide.record(a.ID) {
				l.top.t.Logf("event %s arrived after a later one of its endpoint", a.ID)
				l.tally.disordered++
			}
			continue
		}
		var i, n int
		_, err := fmt.Sscanf(a.ID, "%d-%d", &i, &n)
		check(l.top.t, err)
		if l.seen[a.ID] {
			l.tally.duplicated++
			l.tally.repeats[[2]int{i, n % keys}]++
			continue
		}
		l.seen[a.ID] = true
		if n < l.highest[i][n%keys] {
			l.tally.disordered++
		}
		l.highest[i][n%keys] = max(l.highest[i][n%keys], n)
		if !l.latest[i].IsZero() {
			l.tally.stall = max(l.tally.stall, a.At.Sub(l.latest[i]))
		}
		l.latest[i] = a.At
	}
}

// flow waits until every tenant has had more events accepted, and those and all before have arrived.
func (l *load) flow(more int64) {
	l.top.t.Helper()
	for i := range tenants {
		l.awaited[i] = l.accepted[i].Load() + more
	}
	l.top.await(func() string {
		l.update()
		for i, count := range l.awaited {
			for n := range count {
				if id := fmt.Sprintf("%d-%d", i, n); !l.seen[id] {
					_, status := l.top.get(hubs[0], "/v1/status")
					return fmt.Sprintf("event %s has not arrived, of %d accepted; the status is %s", id, l.accepted[i].Load(), status)
				}
			}
		}
		return ""
	})
}

// take returns the tally and starts the next.
func (l *load) take() tally {
	taken := l.tally
	l.tally = tally{repeats: map[[2]int]int{}}
	return taken
}

// totals counts the events that the last flow waited for. Later ones may be on their way.
func (l *load) totals() (accepted, delivered int) {
	for i, count := range l.awaited {
		for n := range count {
			if accepted++; l.seen[fmt.Sprintf("%d-%d", i, n)] {
				delivered++
			}
		}
	}
	return accepted, delivered
}

// finish stops the producers, and waits until the hub agrees that everything is delivered.
func (l *load) finish() {
	l.stop()
	l.flow(0)
	l.top.await(func() string {
		l.update()
		if id := l.wide.missing(); id != "" {
			_, status := l.top.get(hubs[0], "/v1/status")
			return fmt.Sprintf("event %s has not arrived; the status is %s", id, status)
		}
		return ""
	})
	var names []string
	for i := range tenants {
		names = append(names, tenant(i))
	}
	for i := range wideTenants {
		names = append(names, wideTenant(i))
	}
	l.top.await(func() string {
		var status wire.Status
		if !l.top.getJSON(hubs[0], "/v1/status", &status) || status.Backlog+status.DeadLetters+status.Events.Unrouted > 0 {
			return fmt.Sprintf("work is left: %+v", status)
		}
		for i, name := range names {
			for _, open := range []string{"pending", "retrying"} {
				var page rig.Object
				if !l.top.getJSON(hubs[i%2], rig.T(name)+"/deliveries?limit=3&status="+open, &page) || len(page.List("items")) > 0 {
					return fmt.Sprintf("the history has deliveries %s: %v", open, page)
				}
			}
		}
		return ""
	})
	l.update()
}
