//go:build unix

package relay_test

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"log/slog"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"testing"

	"github.com/outrider-webhooks/outrider/internal/broker"
	e2e "github.com/outrider-webhooks/outrider/internal/e2e/rig"
	"github.com/outrider-webhooks/outrider/internal/stream/embedded"
	"github.com/outrider-webhooks/outrider/internal/testenv"
	"github.com/outrider-webhooks/outrider/relay"
)

const natsVariable = "RELAY_TEST_NATS"

// TestMain lets the test binary stand in for a NATS server, so that a test can kill one.
func TestMain(m *testing.M) {
	if os.Getenv(natsVariable) == "" {
		os.Exit(m.Run())
	}
	_, err := embedded.Start(embedded.Config{Dir: os.Args[1], Listen: os.Args[2],
		Users: []embedded.User{{Name: "test", Password: "test"}}, Log: slog.Default()})
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
	_, _ = io.Copy(io.Discard, os.Stdin) // which ends when the test does
}

type natsProcess struct {
	t         testing.TB
	dir, addr string
	log       testenv.Buffer
	cmd       *exec.Cmd
}

func (p *natsProcess) url() string { return "nats://test:test@" + p.addr }

func (p *natsProcess) Restart() {
	p.cmd = exec.Command(must(os.Executable())(p.t), p.dir, p.addr)
	p.cmd.Env = append(os.Environ(), natsVariable+"=1")
	p.cmd.Stderr = &p.log
	must(p.cmd.StdinPipe())(p.t)
	check(p.t, p.cmd.Start())
}

func (p *natsProcess) Kill() {
	if p.cmd.ProcessState != nil {
		return
	}
	check(p.t, p.cmd.Process.Kill())
	_ = p.cmd.Wait()
	if p.cmd.ProcessState.Exited() {
		p.t.Errorf("NATS had exited by itself:\n%s", &p.log)
	}
}

// spawnNATS gives the rig a NATS in a process of its own.
func (g *rig) spawnNATS() *natsProcess {
	p := &natsProcess{t: g.t, dir: g.t.TempDir()}
	testenv.Eventually(g.t, "a free port", func() bool {
		p.addr = fmt.Sprint("127.0.0.1:", 10000+rand.IntN(20000)) // no outgoing connection takes one of these
		l, err := net.Listen("tcp", p.addr)
		return err == nil && l.Close() == nil
	})
	p.Restart()
	g.t.Cleanup(p.Kill)
	g.broker = must(broker.Connect(broker.Config{URL: p.url(), Log: slog.New(slog.DiscardHandler)}))(g.t)
	g.t.Cleanup(g.broker.Close)
	testenv.Eventually(g.t, "NATS to start", func() bool { return g.broker.EnsureHub(context.Background(), broker.Retention{}) == nil })
	return p
}

// spawnRelay runs `outrider relay`.
func (g *rig) spawnRelay(nats *natsProcess, flags ...string) *e2e.Process {
	return e2e.Start(g.t, append([]string{"relay", "--nats-url", nats.url(), "--outbox", g.outbox.URL, "--outbox-mode", string(cmp.Or(g.mode, relay.Poll))}, flags...)...)
}
