package storage

import (
	"fmt"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/outrider-webhooks/outrider/internal/e2e/rig"
	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/testenv"
)

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func writeConfig(t *testing.T, address, jetStream, rest string) string {
	dir := t.TempDir()
	path := filepath.Join(dir, "nats.conf")
	text := fmt.Sprintf("listen: %q\nmax_payload: 8MB\njetstream { store_dir: %q\n%s\n}\n%s", address, dir, jetStream, rest)
	check(t, os.WriteFile(path, []byte(text), 0o600))
	return path
}

// startServer runs a NATS server with settings for JetStream and for the one account, and returns its URL.
func startServer(t *testing.T, jetStream, account string) string {
	opts, err := server.ProcessConfigFile(writeConfig(t, "127.0.0.1:-1", jetStream,
		"accounts { A { jetstream {"+account+"}, users: [{user: a, password: a}] } }\nno_auth_user: a"))
	check(t, err)
	opts.NoSigs = true
	s, err := server.NewServer(opts)
	check(t, err)
	s.Start()
	t.Cleanup(func() {
		s.Shutdown()
		s.WaitForShutdown()
	})
	if !s.ReadyForConnections(testenv.Timeout) {
		t.Fatal("NATS did not start")
	}
	return s.ClientURL()
}

// startRelease runs an earlier release of the server, and returns its URL.
func startRelease(t *testing.T, version string) string {
	program := filepath.Join(rig.Root(), "bin", "nats-v"+version, "nats-server")
	if _, err := os.Stat(program); err != nil {
		testenv.Missing(t, "nats-server "+version, "make old-servers")
	}
	dir := t.TempDir()
	cmd := exec.Command(program, "--config", writeConfig(t, "127.0.0.1:-1", "", ""), "--ports_file_dir", dir)
	check(t, cmd.Start())
	t.Cleanup(func() {
		_ = cmd.Process.Kill()
		_ = cmd.Wait()
	})
	var address string
	testenv.Eventually(t, "NATS "+version, func() bool {
		ports, _ := os.ReadFile(filepath.Join(dir, fmt.Sprintf("nats-server_%d.ports", cmd.Process.Pid)))
		_, address, _ = strings.Cut(string(ports), "nats://")
		address, _, _ = strings.Cut(address, `"`)
		_, _, err := net.SplitHostPort(address)
		return err == nil
	})
	return "nats://" + address
}

func jetStreamAt(t *testing.T, url string) jetstream.JetStream {
	nc, err := nats.Connect(url, nats.Timeout(testenv.Timeout))
	check(t, err)
	t.Cleanup(nc.Close)
	js, err := jetstream.New(nc)
	check(t, err)
	return js
}

func status(hub *rig.Hub) rig.Object { return hub.Do(http.StatusOK, http.MethodGet, "/v1/status", nil) }

func awaitProblem(t *testing.T, hub *rig.Hub, text string) {
	t.Helper()
	testenv.Eventually(t, "the status to say "+text, func() bool { return strings.Contains(fmt.Sprint(status(hub)["problems"]), text) })
}

func awaitDamageAlert(t *testing.T, hub *rig.Hub) {
	t.Helper()
	testenv.Eventually(t, "an alert of damage", func() bool { return len(hub.List(rig.T("_system")+"/events?type="+model.AlertDamaged)) > 0 })
}

func pausedEndpoint(hub *rig.Hub, tenant, url string) rig.Endpoint {
	ep := hub.Endpoint(tenant, url, nil)
	hub.Do(http.StatusOK, http.MethodPost, ep.Path+"/pause", nil)
	return ep
}

// post sends events whose ids are the tenant and a number, from 0 on, and whose data holds that id.
func post(hub *rig.Hub, tenant string, n int) {
	for i := range n {
		id := fmt.Sprint(tenant, "-", i)
		hub.Send(tenant, rig.Object{"id": id, "data": "<" + id + ">"})
	}
}

func distinct(sub *rig.Subscriber) int {
	var ids []string
	for _, r := range sub.Requests() {
		ids = append(ids, r.EventID())
	}
	slices.Sort(ids)
	return len(slices.Compact(ids))
}
