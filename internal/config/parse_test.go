package config

import (
	"net/netip"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/alecthomas/kong"

	"github.com/outrider-webhooks/outrider/egress"
)

type serveFlags struct {
	Listen     string        `default:"default"`
	AdminToken string        `secret:""`
	Outbox     []string      `secret:"" sep:"none"`
	Retention  time.Duration `default:"30d"`
	MaxEvent   ByteSize      `default:"1MiB"`
	Replicas   *int
	Force      bool `env:"-"`
	PolicyFlags
	EgressFlags
}

type testRoot struct {
	Common
	Serve serveFlags `cmd:""`
	Relay struct {
		Listen    string
		BatchSize int
		Key       string `secret:"" required:""`
	} `cmd:""`
}

func writeFile(t *testing.T, content string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "file")
	if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func parse(t *testing.T, args ...string) (*testRoot, error) {
	t.Helper()
	var root testRoot
	parser, err := NewParser(&root, kong.Exit(func(int) { t.Fatal("the parser tried to exit") }))
	if err != nil {
		t.Fatal(err)
	}
	_, err = parser.Parse(args)
	return &root, err
}

func mustParse(t *testing.T, args ...string) *testRoot {
	t.Helper()
	root, err := parse(t, args...)
	if err != nil {
		t.Fatal(err)
	}
	return root
}

func wantError(t *testing.T, err error, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if err == nil || !strings.Contains(err.Error(), part) {
			t.Errorf("error = %v, want one that says %q", err, part)
		}
	}
}

func TestFlagBeatsVariableBeatsFile(t *testing.T) {
	check := func(want string, args ...string) {
		t.Helper()
		if got := mustParse(t, append([]string{"serve"}, args...)...).Serve.Listen; got != want {
			t.Errorf("listen = %q, want %q", got, want)
		}
	}
	check("default")
	check("default", "--config", writeFile(t, "# nothing yet\n"))
	check("top", "--config", writeFile(t, "listen: top\nrelay:\n  listen: other\n"))
	t.Setenv("OUTRIDER_CONFIG", writeFile(t, "serve:\n  listen: section\nlisten: top\n"))
	check("section")
	t.Setenv("OUTRIDER_LISTEN", "")
	check("section")
	t.Setenv("OUTRIDER_LISTEN", "variable")
	check("variable")
	check("flag", "--listen", "flag")
}

func TestFileValues(t *testing.T) {
	file := writeFile(t, "\ufeff---\r\n"+strings.ReplaceAll(`Admin_Token: 00123
allow-cidr: [10.0.0.0/8, "::1"]
deny_cidr: 10.1.0.0/16,10.2.0.0/16
allow_port: [443, 8000-8999]
allow_http: Yes
outbox:
  - postgres://a,b/db
  - sqlite:x
retention: 1d12h
max_event: 64KiB
replicas: 3
batch_size: 7
egress_url:
log_format: JSON
`, "\n", "\r\n"))
	root := mustParse(t, "--config", file, "serve")
	want := serveFlags{
		Listen: "default", AdminToken: "00123", Outbox: []string{"postgres://a,b/db", "sqlite:x"},
		Retention: 36 * time.Hour, MaxEvent: 64 << 10, Replicas: new(3),
		PolicyFlags: PolicyFlags{
			AllowCIDR: []netip.Prefix{netip.MustParsePrefix("10.0.0.0/8"), netip.MustParsePrefix("::1/128")},
			DenyCIDR:  []netip.Prefix{netip.MustParsePrefix("10.1.0.0/16"), netip.MustParsePrefix("10.2.0.0/16")},
			AllowPort: []egress.PortRange{{First: 443, Last: 443}, {First: 8000, Last: 8999}},
			AllowHTTP: true,
		},
	}
	if !reflect.DeepEqual(root.Serve, want) || root.LogFormat != "json" {
		t.Errorf("got %+v, format %s\nwant %+v", root.Serve, root.LogFormat, want)
	}
}

func TestBadFiles(t *testing.T) {
	for content, want := range map[string]string{
		"listen: a\nadmin_tokn: x":      `:2: unknown key "admin_tokn"; the nearest known one is "admin-token"`,
		"serve:\n  batch-size: 1":       `:2: unknown key "batch-size"`,
		"relai:\n  listen: a":           `nearest known one is "relay"`,
		"force: true":                   `unknown key "force"`,
		"serve: yes":                    "is a command",
		"max-event: 1\nmax_event: 2":    "set twice",
		"listen: [a, b]":                "not a list",
		"listen: {a: b}":                "expected a value",
		"retention: 5":                  "file:1)",
		"allow-cidr: [10.0.0.0/33]":     "not an address range",
		"listen=a":                      `"key: value"`,
		"listen: a\n---\nretention: 1h": "second YAML document",
		"listen: 'a":                    "yaml:",
	} {
		_, err := parse(t, "serve", "--config", writeFile(t, content))
		wantError(t, err, want)
	}
	_, err := parse(t, "serve", "--config", filepath.Join(t.TempDir(), "absent.yaml"))
	wantError(t, err, "--config", "absent.yaml")
}

func TestBadVariableIsNamed(t *testing.T) {
	t.Setenv("OUTRIDER_NAT64_PREFIX", "nonsense")
	_, err := parse(t, "serve")
	wantError(t, err, "--nat64-prefix", "from OUTRIDER_NAT64_PREFIX")
	mustParse(t, "relay", "--key", "k")
}

func TestSecretTwins(t *testing.T) {
	secret := writeFile(t, "\ufefffrom-file\r\n")
	check := func(want string, args ...string) {
		t.Helper()
		if got := mustParse(t, append([]string{"relay"}, args...)...).Relay.Key; got != want {
			t.Errorf("key = %q, want %q", got, want)
		}
	}
	check("from-file", "--key-file", secret)
	check("from-file", "--config", writeFile(t, "key_file: "+secret))
	t.Setenv("OUTRIDER_KEY", "variable")
	check("variable", "--config", writeFile(t, "key_file: "+secret))
	check("from-file", "--key-file", secret)

	_, err := parse(t, "relay", "--key", "k", "--key-file", secret)
	wantError(t, err, "both --key and --key-file")
	_, err = parse(t, "relay", "--key-file", writeFile(t, "\n"))
	wantError(t, err, "is empty")
	t.Setenv("OUTRIDER_KEY_FILE", secret)
	_, err = parse(t, "relay")
	wantError(t, err, "both OUTRIDER_KEY and OUTRIDER_KEY_FILE")
	check("flag", "--key", "flag")

	got := mustParse(t, "serve", "--outbox-file", writeFile(t, "a,b\r\n\r\nc\r\n")).Serve.Outbox
	if !reflect.DeepEqual(got, []string{"a,b", "c"}) {
		t.Errorf("outboxes = %q", got)
	}
}
