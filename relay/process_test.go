//go:build unix

package relay_test

import (
	"context"
	"fmt"
	"io"
	"log/slog"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"testing"
	"time"

	"github.com/outrider-webhooks/outrider/internal/broker"
	"github.com/outrider-webhooks/outrider/internal/broker/embedded"
	"github.com/outrider-webhooks/outrider/internal/testenv"
	"github.com/outrider-webhooks/outrider/relay"
)

const roleVariable = "RELAY_TEST_ROLE"

// TestMain lets the test binary stand in for a relay or a NATS server, so that tests can kill one.
func TestMain(m *testing.M) {
	role := os.Getenv(roleVariable)
	if role == "" {
		os.Exit(m.Run())
	}
	go func() {
		_, _ = io.Copy(io.Discard, os.Stdin) // which ends when the test does
		os.Exit(0)
	}()
	fmt.Fprintln(os.Stderr, play(role, os.Args[1:]))
	os.Exit(1)
}

func play(role string, args []string) error {
	if role == "nats" {
		_, err := embedded.Start(embedded.Config{Dir: args[0], Listen: args[1], SyncEvery: time.Minute,
			Users: []embedded.User{{Name: "test", Password: "test"}}, Log: slog.Default()})
		if err != nil {
			return err
		}
		select {}
	}
	b, err := broker.Connect(broker.Config{URL: args[0]})
	if err != nil {
		return err
	}
	lease, err := time.ParseDuration(args[3])
	if err != nil {
		return err
	}
	r, err := relay.New(b, relay.Config{Outbox: relay.Outbox{URL: args[1], Mode: relay.Mode(args[2])}, Lease: lease, PollInterval: 20 * time.Millisecond})
	if err != nil {
		return err
	}
	return r.Run(context.Background())
}

type process struct {
	t    testing.TB
	role string
	args []string
	log  logBuffer
	cmd  *exec.Cmd
}

func spawn(t testing.TB, role string, args ...string) *process {
	p := &process{t: t, role: role, args: args}
	p.start()
	t.Cleanup(func() {
		if p.kill(); t.Failed() {
			t.Logf("%s:\n%s", role, &p.log)
		}
	})
	return p
}

func (p *process) start() {
	p.cmd = exec.Command(must(os.Executable())(p.t), p.args...)
	p.cmd.Env = append(os.Environ(), roleVariable+"="+p.role)
	p.cmd.Stderr = &p.log
	must(p.cmd.StdinPipe())(p.t)
	check(p.t, p.cmd.Start())
}

func (p *process) kill() {
	if p.cmd.ProcessState != nil {
		return
	}
	check(p.t, p.cmd.Process.Kill())
	if _ = p.cmd.Wait(); p.cmd.ProcessState.Exited() {
		p.t.Errorf("the %s had exited by itself:\n%s", p.role, &p.log)
	}
}

// spawnNATS gives the rig a NATS in a process of its own, and returns its URL too.
func (g *rig) spawnNATS() (*process, string) {
	var addr string
	testenv.Eventually(g.t, "a free port", func() bool {
		addr = fmt.Sprint("127.0.0.1:", 10000+rand.IntN(20000)) // no outgoing connection takes one of these
		l, err := net.Listen("tcp", addr)
		return err == nil && l.Close() == nil
	})
	p, url := spawn(g.t, "nats", g.t.TempDir(), addr), "nats://test:test@"+addr
	g.broker = must(broker.Connect(broker.Config{URL: url, Log: slog.New(slog.DiscardHandler)}))(g.t)
	g.t.Cleanup(g.broker.Close)
	testenv.Eventually(g.t, "NATS to start", func() bool { return g.broker.EnsureHub(context.Background(), broker.Retention{}) == nil })
	return p, url
}

func (g *rig) spawnRelay(natsURL string, lease time.Duration) *process {
	return spawn(g.t, "relay", natsURL, g.outbox.URL, string(g.mode), lease.String())
}
