package deployments

import (
	"bytes"
	"crypto/tls"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/nats-io/nats-server/v2/server"

	"github.com/outrider-webhooks/outrider/internal/e2e/rig"
	"github.com/outrider-webhooks/outrider/internal/testenv"
)

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func read(t testing.TB, path ...string) string {
	t.Helper()
	text, err := os.ReadFile(filepath.Join(path...))
	check(t, err)
	return string(text)
}

func write(t testing.TB, dir, name, text string) string {
	t.Helper()
	path := filepath.Join(dir, name)
	check(t, os.WriteFile(path, []byte(text), 0o600))
	return path
}

func need(t testing.TB, program, install string) {
	t.Helper()
	if _, err := exec.LookPath(program); err != nil {
		testenv.Missing(t, program, install)
	}
}

func run(t testing.TB, args ...string) string {
	t.Helper()
	cmd := exec.Command(args[0], args[1:]...)
	var stderr bytes.Buffer
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("%s: %v\n%s%s", strings.Join(args, " "), err, out, &stderr)
	}
	return string(out)
}

// secrets runs setup.sh for region eu.
func secrets(t testing.TB) string {
	need(t, "openssl", "apt-get install openssl")
	dir := t.TempDir()
	run(t, "env", "OUTRIDER="+rig.Binary(t), "./setup.sh", dir, "eu")
	write(t, filepath.Join(dir, "relay"), "outbox", "sqlite:"+filepath.Join(dir, "shop.db"))
	return dir
}

// loadNATS reads a server's configuration as if it stood in /etc/nats, with its secrets beside it.
func loadNATS(t *testing.T, text, secrets string, env map[string]string) *server.Options {
	t.Helper()
	for name, value := range env {
		t.Setenv(name, value)
	}
	dir := t.TempDir()
	check(t, os.CopyFS(filepath.Join(dir, "secrets"), os.DirFS(secrets)))
	opts, err := server.ProcessConfigFile(write(t, dir, "nats.conf", strings.ReplaceAll(text, "/etc/nats", dir)))
	check(t, err)
	_, err = server.NewServer(opts) // it checks the options, and opens nothing
	check(t, err)
	return opts
}

var remoteHost = regexp.MustCompile(`://[\w.-]+:\d+`)

// startRole runs a role on its settings file until it is live. Only the secrets' place is
// changed, and the addresses: it listens on loopback, and its peers are a port there that is closed.
func startRole(t *testing.T, role, settings, mounted, secrets string) {
	t.Helper()
	part := map[string]string{"serve": "hub", "hub": "hub", "relay": "relay", "dispatcher": "dispatcher-eu", "egress": "egress-eu"}[role]
	settings = strings.ReplaceAll(settings, mounted, filepath.Join(secrets, part)+"/")
	settings = remoteHost.ReplaceAllString(settings, "://127.0.0.1:1")
	args := []string{role, "--config", write(t, t.TempDir(), role+".yaml", settings)}
	if role == "egress" {
		args = append(args, "--metrics-listen", "127.0.0.1:0")
	}
	p := rig.Start(t, args...)
	if role == "egress" {
		p.URL = opsURL(t, p)
	}
	// A hub, relay or dispatcher has read all its settings by the time it looks for NATS.
	testenv.Eventually(t, role+" to be live", func() bool {
		if p.Exited() {
			t.Fatalf("%s has exited", role)
		}
		status, _ := p.Get("/healthz")
		return status == http.StatusOK && (!strings.Contains(settings, "nats-url") || strings.Contains(p.Logs(), "waiting for NATS"))
	})
}

func opsURL(t testing.TB, proxy *rig.Process) string {
	var found []string
	testenv.Eventually(t, "the proxy's metrics address", func() bool {
		found = regexp.MustCompile(`metrics_listen=(127\.0\.0\.1:\d+)`).FindStringSubmatch(proxy.Logs())
		return found != nil
	})
	return "http://" + found[1]
}

func TestSetupKeepsWhatExistsAndTheServersLoadIt(t *testing.T) {
	dir := secrets(t)
	key, password := read(t, dir, "hub/master-key"), read(t, dir, "dispatcher-eu/nats-password")
	run(t, "env", "OUTRIDER="+rig.Binary(t), "./setup.sh", dir, "us")
	if read(t, dir, "hub/master-key") != key || read(t, dir, "dispatcher-eu/nats-password") != password {
		t.Error("a second run replaced a secret")
	}
	env := map[string]string{"NATS_NAME": "nats-1", "NATS_STORE": t.TempDir()}
	for line := range strings.Lines(read(t, "systemd/nats.env")) {
		name, value, _ := strings.Cut(strings.TrimSpace(line), "=")
		env[name] = strings.Trim(value, "'")
	}
	opts := loadNATS(t, read(t, "nats/cluster.conf"), filepath.Join(dir, "nats"), env)
	limited := map[string]bool{}
	for _, user := range opts.Users {
		limited[user.Username] = user.Permissions != nil
	}
	for _, name := range []string{"region-eu", "region-us", "relay", "producer"} {
		if !limited[name] {
			t.Errorf("user %s is absent or has no permissions", name)
		}
	}
	leaf := loadNATS(t, read(t, "nats/leaf.conf"), filepath.Join(dir, "leaf-eu"), nil)
	if len(opts.Routes) != 3 || len(leaf.LeafNode.Remotes[0].URLs) != 3 {
		t.Errorf("the routes are %v, and the leaf node has %d servers", opts.Routes, len(leaf.LeafNode.Remotes[0].URLs))
	}
}

// The chaos test runs the Compose file. This only reads it, with no engine.
func TestARenewedCertificateKeepsItsNames(t *testing.T) {
	t.Parallel()
	need(t, "openssl", "apt-get install openssl")
	dir := t.TempDir()
	run(t, "env", "OUTRIDER="+rig.Binary(t), "NATS_HOSTS=nats-0.nats", "./setup.sh", dir, "eu")
	check(t, os.Remove(filepath.Join(dir, "nats/server.crt")))
	run(t, "env", "OUTRIDER="+rig.Binary(t), "NATS_HOSTS=", "./setup.sh", dir, "eu")
	pair, err := tls.LoadX509KeyPair(filepath.Join(dir, "nats/server.crt"), filepath.Join(dir, "nats/server.key"))
	check(t, err)
	check(t, pair.Leaf.VerifyHostname("nats-0.nats"))
}

func TestComposeFileLoads(t *testing.T) {
	t.Parallel()
	compose := []string{"docker", "compose"}
	if exec.Command("docker", "compose", "version").Run() != nil {
		compose = []string{"docker-compose"}
		need(t, "docker-compose", "apt-get install docker-compose")
	}
	if out := run(t, append(compose, "--file", "compose/compose.yaml", "config", "--services")...); !strings.Contains(out, "dispatcher-us-2") {
		t.Errorf("the services are:\n%s", out)
	}
}

func TestSystemdUnitsAndTheirSettingsLoad(t *testing.T) {
	t.Parallel()
	need(t, "systemd-analyze", "apt-get install systemd")
	dir, keys := t.TempDir(), secrets(t)
	// systemd wants the programs to exist.
	installed := strings.NewReplacer("/usr/local/bin/outrider", rig.Binary(t), "/usr/local/bin/nats-server", rig.Binary(t), "/bin/kill", rig.Binary(t))
	args := []string{"verify", "--man=no", write(t, dir, "outrider-nats.service", installed.Replace(read(t, "systemd/outrider-nats.service")))}
	for _, role := range []string{"serve", "hub", "relay", "dispatcher", "egress"} {
		unit := "outrider@" + role + ".service"
		args = append(args, write(t, dir, unit, installed.Replace(read(t, "systemd/outrider@.service"))))
		startRole(t, role, read(t, "systemd", role+".yaml"), "/run/credentials/"+unit+"/secrets_", keys)
	}
	// It exits 0 after most mistakes.
	if out, err := exec.Command("systemd-analyze", args...).CombinedOutput(); err != nil || bytes.Contains(out, []byte("outrider")) {
		t.Errorf("systemd-analyze: %v\n%s", err, out)
	}
}
