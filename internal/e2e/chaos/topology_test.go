//go:build chaos

package chaos

import (
	"bytes"
	"crypto/rand"
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"net/http"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/outrider-webhooks/outrider/internal/e2e/rig"
	"github.com/outrider-webhooks/outrider/internal/testenv"
)

var (
	natsServers = []string{"nats-1", "nats-2", "nats-3"}
	hubs        = []string{"hub-1", "hub-2"}
	dispatchers = []string{"dispatcher-eu-1", "dispatcher-eu-2", "dispatcher-us-1", "dispatcher-us-2"}
	proxies     = []string{"egress-eu", "egress-us"}
	// ours are the services that answer /readyz.
	ours = slices.Concat(hubs, dispatchers, proxies, []string{"relay"})
)

// topology is the running Compose project. The test reaches each container at its own address.
type topology struct {
	t *testing.T
	// name is that of the project, and the tag of its images.
	name       string
	env        []string
	compose    []string
	dir, token string
	ids        map[string]string // of the containers, by service

	mu        sync.Mutex // guards addresses
	addresses map[string]map[string]string
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func (top *topology) try(args ...string) (string, error) {
	cmd := exec.Command(args[0], args[1:]...)
	var stderr bytes.Buffer
	cmd.Dir, cmd.Env, cmd.Stderr = rig.Root(), top.env, &stderr
	out, err := cmd.Output()
	if err != nil {
		err = fmt.Errorf("%s: %w\n%s%s", strings.Join(args, " "), err, out, &stderr)
	}
	return strings.TrimSpace(string(out)), err
}

func (top *topology) run(args ...string) string {
	top.t.Helper()
	out, err := top.try(args...)
	check(top.t, err)
	return out
}

// docker runs a command on the containers of some services.
func (top *topology) docker(command string, services ...string) {
	top.t.Helper()
	args := append([]string{"docker"}, strings.Fields(command)...)
	for _, service := range services {
		args = append(args, top.ids[service])
	}
	top.run(args...)
	top.locate()
}

func newTopology(t *testing.T) *topology {
	top := &topology{t: t, name: "outriderchaos" + strings.ToLower(rand.Text()[:8]), dir: t.TempDir(), ids: map[string]string{}}
	top.env = slices.DeleteFunc(os.Environ(), func(v string) bool { return strings.HasPrefix(v, "OUTRIDER_") })
	if _, err := top.try("docker", "info"); err != nil {
		t.Fatalf("the chaos test needs a running Docker engine: %v", err)
	}
	top.compose = []string{"docker", "compose"}
	if _, err := top.try("docker", "compose", "version"); err != nil {
		top.compose = []string{"docker-compose"}
	}
	top.compose = append(top.compose, "--project-name", top.name, "--profile", "relay",
		"--file", "deployments/compose/compose.yaml", "--file", "internal/e2e/chaos/compose.chaos.yaml")
	secrets, outbox := filepath.Join(top.dir, "secrets"), filepath.Join(top.dir, "outbox")
	user := fmt.Sprintf("%d:%d", os.Getuid(), os.Getgid())
	top.env = append(top.env, "OUTRIDER_TAG="+top.name, "OUTRIDER_SECRETS="+secrets, "VERSION=chaos", "OUTRIDER_PORT_1=", "OUTRIDER_PORT_2=",
		"OUTRIDER_ALLOW_HTTP=true", "OUTRIDER_OUTBOX=sqlite:/outbox/shop.db", "CHAOS_OUTBOX="+outbox, "CHAOS_USER="+user,
		"OUTRIDER=docker run --rm --network none --env OUTRIDER_MASTER_KEY outrider:"+top.name, "COMPOSE_HTTP_TIMEOUT=300")
	t.Cleanup(top.remove)
	signals := make(chan os.Signal, 1)
	signal.Notify(signals, os.Interrupt, syscall.SIGTERM)
	go func() {
		<-signals
		top.remove()
		os.Exit(1)
	}()

	began := time.Now()
	top.build()
	t.Logf("built the images in %v", time.Since(began).Round(time.Second))
	top.run("deployments/setup.sh", secrets, "eu", "us")
	token, err := os.ReadFile(filepath.Join(secrets, "hub", "admin-token"))
	check(t, err)
	top.token = strings.TrimSpace(string(token))
	check(t, os.Mkdir(outbox, 0o700))
	top.run("docker", "run", "--rm", "--network", "none", "--user", user, "--volume", outbox+":/outbox", "outrider:"+top.name,
		"outbox", "init", "--outbox", "sqlite:/outbox/shop.db")

	// The policy opens one address, which is known once the subscriber runs.
	top.up("subscriber")
	top.env = append(top.env, "OUTRIDER_ALLOW_CIDR="+top.address("subscriber", "outside")+"/32")
	top.up()
	top.waitHealthy()
	t.Logf("%d containers are up after %v", len(top.ids), time.Since(began).Round(time.Second))
	return top
}

func (top *topology) build() {
	top.run("deployments/image/build.sh", top.name)
	context := top.t.TempDir()
	top.run("env", "CGO_ENABLED=0", "go", "build", "-ldflags=-s -w", "-o", context, "./internal/e2e/chaos/guest")
	check(top.t, os.WriteFile(filepath.Join(context, "Dockerfile"), []byte("FROM scratch\nCOPY guest /guest\nENTRYPOINT [\"/guest\"]\n"), 0o600))
	top.run("docker", "build", "--quiet", "--force-rm", "--tag", "outrider-guest:"+top.name, context)
}

func (top *topology) up(services ...string) {
	top.run(slices.Concat(top.compose, []string{"up", "--detach", "--no-recreate"}, services)...)
	list := top.run("docker", "ps", "--all", "--filter", "label=com.docker.compose.project="+top.name, "--format", `{{.Label "com.docker.compose.service"}} {{.ID}}`)
	for line := range strings.Lines(list) {
		service, id, _ := strings.Cut(strings.TrimSpace(line), " ")
		top.ids[service] = id
	}
	top.locate()
}

func (top *topology) remove() {
	if top.t.Failed() {
		for service, id := range top.ids {
			out, _ := exec.Command("docker", "logs", id).CombinedOutput() // whatever there is
			lines := slices.DeleteFunc(strings.Split(string(out), "\n"), func(line string) bool { return strings.Contains(line, "outcome=delivered") })
			top.t.Logf("end of the log of %s:\n%s", service, strings.Join(lines[max(len(lines)-25, 0):], "\n"))
		}
	}
	// This is the faster way, and ends a paused container too. The next step reports what is left.
	_, _ = top.try(slices.AppendSeq([]string{"docker", "rm", "--force"}, maps.Values(top.ids))...)
	if _, err := top.try(slices.Concat(top.compose, []string{"down", "--volumes", "--timeout", "0"})...); err != nil {
		top.t.Error(err)
	}
	// A failed build has left fewer.
	_, _ = top.try("docker", "rmi", "outrider:"+top.name, "outrider-nats:"+top.name, "outrider-guest:"+top.name)
}

// locate reads the addresses, which change when a container starts.
func (top *topology) locate() {
	args := []string{"docker", "inspect"}
	for _, id := range top.ids {
		args = append(args, id)
	}
	var containers []struct {
		Config          struct{ Labels map[string]string }
		NetworkSettings struct {
			Networks map[string]struct{ IPAddress string }
		}
	}
	check(top.t, json.Unmarshal([]byte(top.run(args...)), &containers))
	addresses := map[string]map[string]string{}
	for _, c := range containers {
		on := map[string]string{}
		for name, network := range c.NetworkSettings.Networks {
			if network.IPAddress != "" {
				on[strings.TrimPrefix(name, top.name+"_")], on[""] = network.IPAddress, network.IPAddress
			}
		}
		addresses[c.Config.Labels["com.docker.compose.service"]] = on
	}
	top.mu.Lock()
	defer top.mu.Unlock()
	top.addresses = addresses
}

// address is a service's on a network, or with "" on any. A stopped service has none.
func (top *topology) address(service, network string) string {
	top.mu.Lock()
	defer top.mu.Unlock()
	return top.addresses[service][network]
}

var client = &http.Client{Timeout: 6 * time.Second, Transport: &http.Transport{MaxIdleConnsPerHost: 32}}

// call makes a request of a service. The status is 0 if there was no answer.
func (top *topology) call(service, method, path, kind, body string) (int, string) {
	host, port := top.address(service, ""), "8080"
	if host == "" {
		return 0, service + " is not running"
	}
	if slices.Contains(natsServers, service) {
		port = "8222"
	}
	req, err := http.NewRequest(method, "http://"+host+":"+port+path, strings.NewReader(body))
	if err != nil {
		return 0, err.Error()
	}
	req.Header.Set("Authorization", "Bearer "+top.token)
	req.Header.Set("Content-Type", kind)
	resp, err := client.Do(req)
	if err != nil {
		return 0, err.Error()
	}
	defer resp.Body.Close()
	answer, err := io.ReadAll(resp.Body)
	if err != nil {
		return 0, err.Error()
	}
	return resp.StatusCode, string(answer)
}

func (top *topology) get(service, path string) (int, string) {
	return top.call(service, http.MethodGet, path, "", "")
}

func (top *topology) getJSON(service, path string, into any) bool {
	status, body := top.get(service, path)
	return status == http.StatusOK && json.Unmarshal([]byte(body), into) == nil
}

func (top *topology) metric(service, name string) (sum float64) {
	_, text := top.get(service, "/metrics")
	for line := range strings.Lines(text) {
		var v float64
		if strings.HasPrefix(line, name+" ") || strings.HasPrefix(line, name+"{") {
			if _, err := fmt.Sscan(line[strings.LastIndexByte(line, ' '):], &v); err == nil {
				sum += v
			}
		}
	}
	return sum
}

// busiest is the service with the highest value of a metric.
func (top *topology) busiest(metric string, services ...string) (best string) {
	testenv.Eventually(top.t, "a value of "+metric, func() bool {
		most := 0.0
		for _, service := range services {
			if v := top.metric(service, metric); v > most {
				best, most = service, v
			}
		}
		return most > 0
	})
	return best
}

func (top *topology) natsLeader() string {
	var info struct {
		Meta struct{ Leader string } `json:"meta_cluster"`
	}
	testenv.Eventually(top.t, "NATS to have a leader", func() bool { return top.getJSON("nats-1", "/jsz", &info) && info.Meta.Leader != "" })
	return info.Meta.Leader
}

// await is testenv.Eventually for a condition that can say what it lacks.
func (top *topology) await(lacking func() string) {
	top.t.Helper()
	for deadline := time.Now().Add(2 * testenv.Timeout); ; time.Sleep(200 * time.Millisecond) {
		what := lacking()
		if what == "" {
			return
		}
		if time.Now().After(deadline) {
			top.t.Fatalf("gave up waiting: %s", what)
		}
	}
}

// waitHealthy waits until every part is ready, and each dispatcher has its share of the shards.
func (top *topology) waitHealthy() {
	top.t.Helper()
	top.await(func() string {
		for _, service := range slices.Concat(natsServers, ours) {
			path := "/readyz"
			if slices.Contains(natsServers, service) {
				path = "/healthz"
			}
			if status, body := top.get(service, path); status != http.StatusOK {
				return service + " is not ready: " + body
			}
		}
		for pair := range slices.Chunk(dispatchers, 2) {
			// Shards are owned by the lane, four at a time, so one of a pair may have as few as four.
			a := top.metric(pair[0], "outrider_shards_owned")
			b := top.metric(pair[1], "outrider_shards_owned")
			if a == 0 || b == 0 || a+b != 64 {
				return fmt.Sprintf("%v own %v and %v shards", pair, a, b)
			}
		}
		return ""
	})
}

// canDial tries a connection from a service's own network namespace.
func (top *topology) canDial(service, addr string) bool {
	return top.run("docker", "run", "--rm", "--network", "container:"+top.ids[service], "outrider-guest:"+top.name, "dial", addr) == "connected"
}

// disks fills or frees the disks of NATS servers.
func (top *topology) disks(verb string, servers ...string) {
	args := []string{"docker", "exec", top.ids["subscriber"], "/guest", verb}
	for _, server := range servers {
		args = append(args, "/disks/"+server)
	}
	top.run(args...)
}
