package cluster

import (
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/nats-io/nats-server/v2/server"

	"github.com/outrider-webhooks/outrider/internal/e2e/rig"
	"github.com/outrider-webhooks/outrider/internal/testenv"
)

const (
	domain   = "hub"
	password = "password-for-tests"
)

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func run(t testing.TB, args ...string) string {
	t.Helper()
	out, code := rig.Run(t, args...)
	if code != 0 {
		t.Fatalf("outrider %s: exit %d: %s", strings.Join(args, " "), code, out)
	}
	return out
}

var outputs sync.Map

// output is run for a command that always prints the same.
func output(t testing.TB, args ...string) string {
	t.Helper()
	key := strings.Join(args, " ")
	if out, ok := outputs.Load(key); ok {
		return out.(string)
	}
	out := run(t, args...)
	outputs.Store(key, out)
	return out
}

var takenPorts sync.Map

// routePort picks a port that the servers must know before it is opened. It lies below the range
// from which the system gives ports out.
func routePort() int {
	for {
		port := 20000 + rand.N(10000)
		if _, taken := takenPorts.LoadOrStore(port, true); taken {
			continue
		}
		if l, err := net.Listen("tcp", fmt.Sprint("127.0.0.1:", port)); err == nil {
			l.Close()
			return port
		}
	}
}

// serverLog keeps what a server complains of.
type serverLog struct {
	mu    sync.Mutex
	lines []string
}

func (l *serverLog) Warnf(format string, v ...any) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.lines = append(l.lines, fmt.Sprintf(format, v...))
}
func (l *serverLog) Errorf(format string, v ...any) { l.Warnf(format, v...) }
func (l *serverLog) Fatalf(format string, v ...any) { l.Warnf(format, v...) }
func (*serverLog) Noticef(string, ...any)           {}
func (*serverLog) Debugf(string, ...any)            {}
func (*serverLog) Tracef(string, ...any)            {}

func (l *serverLog) with(text string) []string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(l.lines), func(line string) bool { return !strings.Contains(line, text) })
}

// cluster is three NATS servers. Its users are hub, relay, shop (a producer), eu and us.
type cluster struct {
	t       testing.TB
	dir     string
	servers []*server.Server
	running map[string]*server.Server // the latest run of each server and leaf node, by name
	log     serverLog
	// refusalsWanted turns off the closing check that no server refused a subject.
	refusalsWanted bool
}

// newCluster has every user in one account.
func newCluster(t testing.TB) *cluster { return startCluster(t, (*cluster).writeOneAccount) }

// newClusterApart has an account for each region, one for relays and one for producers.
func newClusterApart(t testing.TB) *cluster { return startCluster(t, (*cluster).writeAccounts) }

func (c *cluster) user(name string, permissions ...string) string {
	include := ""
	if len(permissions) > 0 {
		include = c.include(name, permissions...)
	}
	return fmt.Sprintf("{user: %q, password: %q\n%s}\n", name, password, include)
}

func (c *cluster) include(name string, permissions ...string) string {
	c.write(name+".conf", output(c.t, append([]string{"permissions", "--nats-domain", domain}, permissions...)...))
	return "include " + name + ".conf\n"
}

func (c *cluster) writeOneAccount() {
	users := c.user("hub") + c.user("eu", "region", "eu") + c.user("us", "region", "us") + c.user("relay", "relay") + c.user("shop", "producer", "acme")
	c.write("accounts.conf", "accounts { OUTRIDER { jetstream: enabled, users: ["+users+"] } }")
}

// regionQuota is in MiB, over the three replicas.
const regionQuota = 96

func (c *cluster) writeAccounts() {
	text := "OUTRIDER { jetstream: enabled\n" + c.include("exports", "exports") + "users: [" + c.user("hub") + "] }\n" +
		"RELAY {\n" + c.include("relay-imports", "imports", "relay") + "users: [" + c.user("relay", "relay") + "] }\n" +
		"PRODUCER {\n" + c.include("shop-imports", "imports", "producer") + "users: [" + c.user("shop", "producer", "acme") + "] }\n"
	for _, region := range []string{"eu", "us"} {
		c.write("password.region-"+region, password+"\n")
		text += fmt.Sprintf("%s { jetstream { max_file: %dMB, max_mem: 1MB, max_consumers: 100000 }, users: [%s] }\n",
			strings.ToUpper(region), regionQuota, c.user(region, "region", region)+c.user("hub.region-"+region))
	}
	c.write("accounts.conf", "accounts {\n"+text+"}")
}

func (c *cluster) reload() {
	for i := range c.servers {
		check(c.t, c.running[fmt.Sprint("nats-", i)].Reload())
	}
}

// hubFlags give the hub's password in a file, beside which those for the regions' accounts are.
func (c *cluster) hubFlags() []string {
	return []string{"--nats-url", c.direct("hub").url, "--nats-user", "hub", "--nats-password-file", filepath.Join(c.dir, "password")}
}

func startCluster(t testing.TB, writeAccounts func(*cluster)) *cluster {
	c := &cluster{t: t, dir: t.TempDir(), running: map[string]*server.Server{}}
	c.write("password", password)
	writeAccounts(c)
	t.Cleanup(func() {
		if refusals := c.log.with("Violation"); len(refusals) > 0 && !c.refusalsWanted {
			t.Errorf("the permissions refused something: %q", refusals[:min(len(refusals), 5)])
		} else if lines := c.log.with(""); t.Failed() {
			lines = slices.DeleteFunc(lines, func(line string) bool { return strings.Contains(line, "snapshot") })
			t.Logf("the servers' last complaints:\n%s", strings.Join(lines[max(len(lines)-8, 0):], "\n"))
		}
	})
	ports := []any{routePort(), routePort(), routePort()}
	routes := fmt.Sprintf(`"nats://127.0.0.1:%d", "nats://127.0.0.1:%d", "nats://127.0.0.1:%d"`, ports...)
	for i, port := range ports {
		name := fmt.Sprint("nats-", i)
		c.servers = append(c.servers, c.start(name, fmt.Sprintf(`
			jetstream { store_dir: %q, domain: %s, sync_interval: always }
			cluster { name: outrider, listen: "127.0.0.1:%d", routes: [%s], no_advertise: true }
			leafnodes { listen: "127.0.0.1:-1", no_advertise: true }
			include accounts.conf`, filepath.Join(c.dir, name), domain, port, routes)))
	}
	testenv.Eventually(t, "the cluster to form", func() bool {
		return slices.ContainsFunc(c.servers, func(s *server.Server) bool { return len(s.JetStreamClusterPeers()) == len(c.servers) })
	})
	return c
}

func (c *cluster) write(name, text string) string {
	path := filepath.Join(c.dir, name)
	check(c.t, os.WriteFile(path, []byte(text), 0o600))
	return path
}

func (c *cluster) start(name, config string) *server.Server {
	c.write(name+".conf", fmt.Sprintf("server_name: %s\nlisten: \"127.0.0.1:%d\"\nmax_payload: 8MB\n%s", name, routePort(), config))
	// Registered once, so that a server that was restarted still outlives the processes that use it.
	c.t.Cleanup(func() { c.stop(name) })
	return c.launch(name)
}

// launch runs a server from the configuration that start wrote, so on the same ports and data each time.
func (c *cluster) launch(name string) *server.Server {
	opts, err := server.ProcessConfigFile(filepath.Join(c.dir, name+".conf"))
	check(c.t, err)
	opts.NoSigs = true
	s, err := server.NewServer(opts)
	check(c.t, err)
	s.SetLogger(&c.log, false, false)
	s.Start()
	c.running[name] = s
	if !s.ReadyForConnections(testenv.Timeout) {
		c.t.Fatalf("%s did not start", name)
	}
	return s
}

// stop does to a server what SIGTERM would.
func (c *cluster) stop(name string) {
	if s := c.running[name]; s != nil {
		s.Shutdown()
		s.WaitForShutdown()
	}
}

// access is a way for a process to reach the cluster.
type access struct {
	url, user, domain string
	// link carries all of its traffic to the cluster. It is nil if there are several ways.
	link *link
}

func (a access) flags() []string {
	flags := []string{"--nats-url", a.url}
	if a.user != "" {
		flags = append(flags, "--nats-user", a.user, "--nats-password", password)
	}
	if a.domain != "" {
		flags = append(flags, "--nats-domain", a.domain)
	}
	return flags
}

func (c *cluster) direct(user string) access {
	var urls []string
	for _, s := range c.servers {
		urls = append(urls, s.ClientURL())
	}
	return access{url: strings.Join(urls, ","), user: user}
}

// overLink is direct access over one line that can be cut.
func (c *cluster) overLink(user string) access {
	l := newLink(c.t, c.servers[0].Addr().String())
	return access{url: "nats://" + l.addr(), user: user, link: l}
}

// leaf starts a leaf node that joins the cluster as user, and admits any local client.
func (c *cluster) leaf(user string) access {
	varz, err := c.servers[1].Varz(nil)
	check(c.t, err)
	l := newLink(c.t, fmt.Sprint("127.0.0.1:", varz.LeafNode.Port))
	s := c.start("leaf-"+user, fmt.Sprintf(`leafnodes { remotes: [{url: "nats-leaf://%s:%s@%s"}] }`, user, password, l.addr()))
	testenv.Eventually(c.t, "the leaf node to join", func() bool { return s.NumLeafNodes() == 1 })
	return access{url: s.ClientURL(), domain: domain, link: l}
}

func (c *cluster) hub(args ...string) *rig.Hub {
	c.t.Helper()
	return rig.StartHub(c.t, nil, "hub", slices.Concat([]string{"--replicas", "3"}, c.hubFlags(), rig.Loopback, args)...)
}

func (c *cluster) dispatcher(region string, via access, args ...string) *rig.Process {
	c.t.Helper()
	key := strings.TrimSpace(output(c.t, "region-key", region, "--master-key", rig.MasterKey))
	p := rig.Start(c.t, slices.Concat([]string{
		"dispatcher", "--region", region, "--region-key", key, "--data-dir", c.t.TempDir(), "--direct-egress", "--log-successes", "0",
	}, via.flags(), rig.Loopback, args)...)
	p.WaitReady()
	return p
}

// streams describes the streams of which a server has a replica.
func (c *cluster) streams(i int) (all []server.StreamDetail) {
	info, err := c.servers[i].Jsz(&server.JSzOptions{Accounts: true, Streams: true})
	check(c.t, err)
	for _, account := range info.AccountDetails {
		all = append(all, account.Streams...)
	}
	return all
}

// consumers counts the consumers of the queues.
func (c *cluster) consumers() (n int) {
	for _, stream := range c.streams(0) {
		if strings.HasPrefix(stream.Name, "OUTRIDER_QUEUES_") {
			n += stream.State.Consumers
		}
	}
	return n
}
