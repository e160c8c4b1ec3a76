package history

import (
	"log/slog"
	"math/rand/v2"
	"os"
	"os/exec"
	"testing"
	"time"

	"github.com/outrider-webhooks/outrider/internal/broker"
)

// TestMain lets the test binary be an indexer for TestKilledIndexerReadsOn to kill.
func TestMain(m *testing.M) {
	if dir := os.Getenv("HISTORY_TEST_DIR"); dir != "" {
		log := slog.New(slog.DiscardHandler)
		r := &rig{b: must(broker.Connect(broker.Config{URL: os.Getenv("HISTORY_TEST_NATS"), Log: log})), dir: dir, stop: func() {}}
		r.start()
		r.syncing.Add(1) // write all the time, so that the kill tends to fall in a write
		_, _ = os.Stdout.WriteString("\n")
		_, _ = os.Stdin.Read(make([]byte, 1)) // returns if the test dies first
		return
	}
	m.Run()
}

func TestKilledIndexerReadsOn(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	r.start()
	r.sync()
	before, _ := r.current()
	r.stop()
	rng, n := rand.New(rand.NewPCG(1, 1)), 0
	for range 5 {
		child := exec.Command(must(os.Executable()))
		child.Env = append(os.Environ(), "HISTORY_TEST_DIR="+r.dir, "HISTORY_TEST_NATS="+r.server.URL())
		must(child.StdinPipe())
		out := must(child.StdoutPipe())
		r.ok(child.Start())
		must(out.Read(make([]byte, 1)))
		for range 10 + rng.IntN(20) {
			r.deliver(uint64(spanEvents-1000+n), 40, epoch)
			n += 40
			time.Sleep(2 * time.Millisecond)
		}
		r.ok(child.Process.Kill())
		if child.Wait() == nil {
			t.Fatal("the indexer ended by itself")
		}
	}
	r.start()
	r.sync()
	r.holds(n)
	if after, _ := r.current(); after.ID != before.ID {
		t.Fatal("the index was rebuilt")
	}
}
