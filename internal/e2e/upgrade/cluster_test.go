//go:build upgrade

package upgrade

import (
	"context"
	"database/sql"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/nats-io/nats-server/v2/server"
	_ "modernc.org/sqlite"

	"github.com/outrider-webhooks/outrider/internal/e2e/rig"
	"github.com/outrider-webhooks/outrider/internal/testenv"
)

const (
	region = "eu"
	// Each producer has an event type, and makes one event in each interval, up to mostEvents.
	producerInterval = 25 * time.Millisecond
	mostEvents       = 10_000
	// endpointsPerType are ordered endpoints that take each producer's events.
	endpointsPerType = 2
)

// The first producer writes to the outbox, and the others post to the hubs.
var eventTypes = []string{"row", "order", "refund"}

// installation is three NATS servers, two hubs, two dispatchers and a relay of the earlier release, under load.
type installation struct {
	t           *testing.T
	dir         string
	servers     []*server.Server
	hubs        []*rig.Hub
	dispatchers []*rig.Process
	relay       *rig.Process
	sub         receiver

	stopLoad func()
	accepted []int // by producer; each writes its own until stopLoad returns
}

// writePermissions writes the users' files with a release, as deployments/setup.sh does.
func (in *installation) writePermissions(run func(args ...string) string) {
	for user, args := range map[string][]string{region: {"region", region}, "relay": {"relay"}} {
		text := run(append([]string{"permissions", "--nats-domain", "hub"}, args...)...)
		check(in.t, os.WriteFile(filepath.Join(in.dir, user+".conf"), []byte(text), 0o600))
	}
}

func (in *installation) startNATS() {
	routes := []string{rig.FreeAddr(in.t), rig.FreeAddr(in.t), rig.FreeAddr(in.t)}
	for i, route := range routes {
		name := fmt.Sprint("nats-", i)
		path := filepath.Join(in.dir, name+".conf")
		check(in.t, os.WriteFile(path, fmt.Appendf(nil, `
			server_name: %s
			listen: %q
			max_payload: 8MB
			jetstream { store_dir: %q, domain: hub }
			cluster { name: outrider, listen: %q, routes: ["nats://%s"], no_advertise: true }
			accounts { OUTRIDER { jetstream: enabled, users: [
				{user: hub, password: %[6]q}
				{user: relay, password: %[6]q
					include relay.conf
				}
				{user: %[7]s, password: %[6]q
					include %[7]s.conf
				}
			] } }`, name, rig.FreeAddr(in.t), filepath.Join(in.dir, name), route, strings.Join(routes, `", "nats://`), password, region), 0o600))
		opts, err := server.ProcessConfigFile(path)
		check(in.t, err)
		opts.NoSigs = true
		opts.NoLog = true
		s, err := server.NewServer(opts)
		check(in.t, err)
		s.Start()
		in.t.Cleanup(func() {
			s.Shutdown()
			s.WaitForShutdown()
		})
		in.servers = append(in.servers, s)
	}
	testenv.Eventually(in.t, "the cluster to form", func() bool {
		return slices.ContainsFunc(in.servers, func(s *server.Server) bool { return len(s.JetStreamClusterPeers()) == len(in.servers) })
	})
}

func (in *installation) as(user string, args ...string) []string {
	var urls []string
	for _, s := range in.servers {
		urls = append(urls, s.ClientURL())
	}
	return append(args, "--nats-url", strings.Join(urls, ","), "--nats-user", user, "--nats-password", password)
}

func newInstallation(t *testing.T) *installation {
	in := &installation{t: t, dir: t.TempDir(), sub: newReceiver(t), accepted: make([]int, len(eventTypes))}
	in.writePermissions(func(args ...string) string { return mustRunOld(t, args...) })
	in.startNATS()
	key := strings.TrimSpace(mustRunOld(t, "region-key", region, "--master-key", rig.MasterKey))
	for range 2 {
		in.hubs = append(in.hubs, rig.StartHubProgram(t, *oldBinary, nil, "hub", slices.Concat(in.as("hub", "--replicas", "3"), rig.Loopback)...))
		args := in.as(region, "dispatcher", "--region", region, "--region-key", key, "--data-dir", t.TempDir(), "--direct-egress", "--log-successes", "0")
		in.dispatchers = append(in.dispatchers, rig.StartProgram(t, *oldBinary, nil, slices.Concat(args, rig.Loopback)...))
	}
	outbox := filepath.Join(in.dir, "shop.db")
	mustRunOld(t, "outbox", "init", "--outbox", "sqlite:"+outbox)
	in.relay = rig.StartProgram(t, *oldBinary, nil, in.as("relay", "relay", "--outbox", "sqlite:"+outbox)...)
	for _, kind := range eventTypes {
		for i := range endpointsPerType {
			in.hubs[0].Endpoint(tenant, fmt.Sprint(in.sub.URL, "/", kind, i), rig.Object{"ordered": true, "region": region, "event_types": []string{kind}})
		}
	}
	in.startLoad(outbox)
	in.flow()
	return in
}

func (in *installation) startLoad(outbox string) {
	db, err := sql.Open("sqlite", outbox+"?_pragma=busy_timeout(5000)&_pragma=synchronous(off)")
	check(in.t, err)
	ctx, cancel := context.WithCancel(context.Background())
	var producers sync.WaitGroup
	for i := range eventTypes {
		producers.Go(func() { in.produce(ctx, db, i) })
	}
	in.stopLoad = sync.OnceFunc(func() {
		cancel()
		producers.Wait()
		check(in.t, db.Close())
	})
	in.t.Cleanup(in.stopLoad)
}

// produce offers each event until it is accepted, since one without an answer may be stored.
func (in *installation) produce(ctx context.Context, db *sql.DB, producer int) {
	tick := time.NewTicker(producerInterval)
	defer tick.Stop()
	for try := 0; try < mostEvents; try++ {
		<-tick.C
		ev := event(eventTypes[producer], in.accepted[producer])
		var ok bool
		if producer == 0 {
			_, err := db.Exec(`INSERT INTO outrider_outbox (tenant, type, event_id, partition_key, data) VALUES (?, ?, ?, ?, '{}')`,
				tenant, ev["type"], ev["id"], ev["partitionkey"])
			ok = err == nil
		} else {
			r, _ := in.hubs[try%2].TryPost(tenant, ev) // an error leaves the status 0
			ok = r.Status == http.StatusOK || r.Status == http.StatusAccepted
		}
		if ok {
			in.accepted[producer]++
		}
		if ctx.Err() != nil && (ok || in.t.Failed()) {
			return
		}
	}
}

// flow waits for more deliveries.
func (in *installation) flow() { in.sub.Wait(in.sub.Count() + 300) }

func (in *installation) upgradePermissions() {
	in.writePermissions(func(args ...string) string { return run(in.t, args...) })
	for _, s := range in.servers {
		check(in.t, s.Reload())
	}
}

func (in *installation) upgradeHubs() {
	for _, hub := range in.hubs {
		upgrade(hub.Process)
		hub.WaitReady()
	}
}

func (in *installation) waitForUpgradedQueues() {
	testenv.Eventually(in.t, "a hub to upgrade the queues", func() bool {
		return strings.Contains(in.hubs[0].Logs()+in.hubs[1].Logs(), logEnded)
	})
}

// requireWaiting waits until a process is not ready, and both its /readyz and its log give a reason.
func (in *installation) requireWaiting(p *rig.Process, ready, log string) {
	in.t.Helper()
	waitForLog(in.t, p, log)
	testenv.Eventually(in.t, "/readyz to say: "+ready, func() bool {
		status, text := p.Get("/readyz")
		return status == http.StatusServiceUnavailable && strings.Contains(text, ready)
	})
}

// finish upgrades the relay, ends the load, and requires every event to have arrived in order.
func (in *installation) finish(mostRepeats int) {
	upgrade(in.relay)
	for _, p := range append(slices.Clone(in.dispatchers), in.relay) {
		p.WaitReady()
	}
	in.flow()
	in.stopLoad()
	counts := map[string]int{}
	total := 0
	for producer, kind := range eventTypes {
		for i := range endpointsPerType {
			counts[fmt.Sprint(kind, i)] = in.accepted[producer]
			total += in.accepted[producer]
		}
	}
	in.hubs[0].Expect(tenant, fmt.Sprint("row-", in.accepted[0]-1))
	in.sub.Wait(total)
	testenv.Eventually(in.t, "the last row to be relayed", func() bool {
		return len(in.hubs[0].List(fmt.Sprint(rig.T(tenant), "/events?id=row-", in.accepted[0]-1))) > 0
	})
	waitUntilEmpty(in.t, in.hubs[0])
	repeats := in.sub.verify(counts)
	if repeats > mostRepeats {
		in.t.Errorf("%d requests were repeats, want at most %d", repeats, mostRepeats)
	}
	var pause time.Duration
	requests := in.sub.Requests()
	for i := 1; i < len(requests); i++ {
		pause = max(pause, requests[i].At.Sub(requests[i-1].At))
	}
	in.t.Logf("%d deliveries, %d repeats, longest pause %v", total, repeats, pause.Round(100*time.Millisecond))
}

// inFlight is the most requests that can be under way: one for each key of each endpoint.
var inFlight = len(eventTypes) * endpointsPerType * keys

// This is the order in the manual.
func TestClusterDispatchersFirst(t *testing.T) {
	in := newInstallation(t)
	backup := filepath.Join(t.TempDir(), "backup")
	run(t, in.as("hub", "backup", backup)...)
	for _, d := range in.dispatchers {
		upgrade(d)
		in.requireWaiting(d, "waiting for a hub", "no hub of this release")
	}
	in.upgradePermissions()
	in.upgradeHubs()
	in.finish(0)
}

func TestClusterPermissionsFirst(t *testing.T) {
	in := newInstallation(t)
	in.upgradePermissions()
	waitForLog(t, in.dispatchers[0], "Permissions Violation")
	in.upgradeHubs()
	for _, d := range in.dispatchers {
		upgrade(d)
		d.WaitReady()
	}
	in.finish(inFlight)
}

func TestClusterHubsFirstAndPermissionsLast(t *testing.T) {
	in := newInstallation(t)
	// The hub that stands by goes first, and so stops the earlier router in the middle of its work.
	if in.hubs[0].Metric("outrider_router_active") == 1 {
		upgrade(in.hubs[1].Process)
	} else {
		upgrade(in.hubs[0].Process)
	}
	in.waitForUpgradedQueues()
	in.upgradeHubs()
	for _, d := range in.dispatchers {
		in.requireWaiting(d, "leases", newerRelease)
		upgrade(d)
	}
	for _, d := range in.dispatchers {
		in.requireWaiting(d, "outrider permissions region eu", "outrider permissions region eu")
	}
	in.upgradePermissions()
	in.finish(inFlight)
}
