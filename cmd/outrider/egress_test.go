//go:build unix

package main

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"errors"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/outrider-webhooks/outrider/egress"
	"github.com/outrider-webhooks/outrider/internal/config"
	"github.com/outrider-webhooks/outrider/internal/testenv"
)

// TestEgressChild is the process that egressRig starts, so that signals reach the real main.
func TestEgressChild(*testing.T) {
	if args := os.Getenv("EGRESS_TEST_ARGS"); args != "" {
		os.Args = append([]string{"outrider"}, strings.Split(args, "\n")...)
		main()
	}
}

type egressRig struct {
	t   *testing.T
	dir string
	cmd *exec.Cmd
}

func (r *egressRig) ok(err error) {
	r.t.Helper()
	if err != nil {
		r.t.Fatal(err)
	}
}

func (r *egressRig) path(name string) string { return filepath.Join(r.dir, name) }

func (r *egressRig) write(name, content string) string {
	r.ok(os.WriteFile(r.path(name+".new"), []byte(content), 0o600))
	r.ok(os.Rename(r.path(name+".new"), r.path(name)))
	return r.path(name)
}

// identity writes a self-signed certificate and its key to one file, which is thus its own CA too.
func (r *egressRig) identity(name string) string {
	public, private, err := ed25519.GenerateKey(nil)
	r.ok(err)
	template := &x509.Certificate{Subject: pkix.Name{CommonName: name}, IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)}, NotAfter: time.Now().Add(time.Hour)}
	cert, err := x509.CreateCertificate(rand.Reader, template, template, public, private)
	r.ok(err)
	key, err := x509.MarshalPKCS8PrivateKey(private)
	r.ok(err)
	return r.write(name+".pem", string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: cert}))+string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key})))
}

// loopbackDNS answers 127.0.0.1 for every name.
func (r *egressRig) loopbackDNS() string {
	socket, err := net.ListenPacket("udp", "127.0.0.1:0")
	r.ok(err)
	r.t.Cleanup(func() { _ = socket.Close() })
	go func() {
		_ = dns.ActivateAndServe(nil, socket, dns.HandlerFunc(func(w dns.ResponseWriter, query *dns.Msg) {
			reply := new(dns.Msg).SetReply(query)
			reply.Authoritative = true
			if q := query.Question[0]; q.Qtype == dns.TypeA {
				reply.Answer = []dns.RR{&dns.A{Hdr: dns.RR_Header{Name: q.Name, Rrtype: dns.TypeA, Class: dns.ClassINET}, A: net.IPv4(127, 0, 0, 1)}}
			}
			_ = w.WriteMsg(reply)
		}))
	}()
	return socket.LocalAddr().String()
}

func (r *egressRig) start(args ...string) {
	self, err := os.Executable()
	r.ok(err)
	log, err := os.Create(r.path("log"))
	r.ok(err)
	r.cmd = exec.CommandContext(r.t.Context(), self, "-test.run=^TestEgressChild$")
	r.cmd.Env = append(os.Environ(), "EGRESS_TEST_ARGS="+strings.Join(args, "\n"))
	r.cmd.Stderr = log
	r.ok(errors.Join(r.cmd.Start(), log.Close()))
}

// awaitLog returns the last group of pattern once the log matches it.
func (r *egressRig) awaitLog(pattern string) string {
	r.t.Helper()
	var match []string
	testenv.Eventually(r.t, "the log to match "+pattern, func() bool {
		log, err := os.ReadFile(r.path("log"))
		r.ok(err)
		match = regexp.MustCompile(pattern).FindStringSubmatch(string(log))
		return match != nil
	})
	return match[len(match)-1]
}

func (r *egressRig) get(url string) string {
	res, err := http.Get(url)
	r.ok(err)
	defer res.Body.Close()
	body, err := io.ReadAll(res.Body)
	r.ok(err)
	return string(body)
}

func TestEgressCommand(t *testing.T) {
	t.Parallel()
	r := &egressRig{t: t, dir: t.TempDir()}
	subscriber := httptest.NewServer(http.NotFoundHandler())
	defer subscriber.Close()
	_, port, _ := net.SplitHostPort(subscriber.Listener.Addr().String())

	const policy = "\ufeffversion: 1\r\nclients:\r\n  us: {token_file: us.token}\r\n  eu:\r\n    allow: "
	r.write("us.token", "first\r\n")
	server, client := r.identity("proxy"), r.identity("eu")
	r.start("egress", "--listen=127.0.0.1:0", "--metrics-listen=127.0.0.1:0", "--allow-cidr=127.0.0.0/8", "--dns-server", r.loopbackDNS(),
		"--tls-cert", server, "--tls-key", server, "--client-ca", client, "--policy-file", r.write("policy.yaml", policy+"[a.example]"))
	proxy, metrics := "https://"+r.awaitLog(` listen=(\S+) `), r.awaitLog(`metrics_listen=(\S+)\n`)

	dialer := func(flags config.EgressFlags) *egress.Dialer {
		flags.EgressURL, flags.EgressCA = []string{proxy}, server
		policy, err := config.PolicyFlags{}.Policy()
		r.ok(err)
		d, err := flags.Dialer(policy)
		r.ok(err)
		return d
	}
	await := func(d *egress.Dialer, hostport string, want error) (conn net.Conn) {
		t.Helper()
		testenv.Eventually(t, "the expected answer for "+hostport, func() bool {
			c, err := d.DialContext(t.Context(), "tcp", hostport)
			conn = c
			if err == nil && want != nil {
				c.Close()
			}
			return errors.Is(err, want)
		})
		return conn
	}
	eu := dialer(config.EgressFlags{EgressCert: client, EgressKey: client})
	tunnel := await(eu, "a.example:"+port, nil)
	defer tunnel.Close()
	await(eu, "b.example:"+port, egress.ErrDenied)
	await(dialer(config.EgressFlags{EgressToken: "first"}), metrics, egress.ErrDenied)

	// A bad file keeps the old policy, and says so.
	r.write("policy.yaml", policy+"[b.example")
	r.awaitLog("reload failed.*policy.yaml")
	await(eu, "a.example:"+port, nil).Close()
	if text := r.get("http://" + metrics + "/metrics"); !strings.Contains(text, "outrider_egress_reload_failed 1") || !strings.Contains(text, `reason="own_listener"`) {
		t.Errorf("metrics:\n%s", text)
	}

	// Lists, tokens and the certificates of both sides change with no restart.
	r.write("policy.yaml", policy+"[b.example]")
	r.write("us.token", "second\n")
	r.identity("eu")
	await(eu, "b.example:"+port, nil).Close()
	r.identity("proxy")
	await(dialer(config.EgressFlags{EgressToken: "second"}), "c.example:"+port, nil).Close()
	await(dialer(config.EgressFlags{EgressToken: "first"}), "c.example:"+port, egress.ErrProxyDown)

	r.ok(r.cmd.Process.Signal(syscall.SIGHUP))
	r.awaitLog(`(?s)(reloaded.*){3}`)

	_, err := io.WriteString(tunnel, "GET / HTTP/1.0\r\n\r\n")
	r.ok(err)
	if answer, _ := io.ReadAll(tunnel); !strings.Contains(string(answer), "404") {
		t.Errorf("the first tunnel did not survive: %q", answer)
	}
	r.ok(r.cmd.Process.Signal(syscall.SIGTERM))
	r.ok(r.cmd.Wait())
}
