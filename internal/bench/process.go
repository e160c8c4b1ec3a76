package bench

import (
	"context"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"time"
)

// loopbackRange is the only range that the egress policy of a benchmarked process opens.
const loopbackRange = "127.0.0.0/8"

// process is a run of the outrider binary. The caller sets args and env.
type process struct {
	args []string
	env  []string
	// companions are the processes whose CPU and memory are counted with this one's.
	companions []*process

	t *trial
	// url is that of the health and metrics routes, and for serve that of the API.
	url string
	// dir holds the log and the data directory.
	dir  string
	cmd  *exec.Cmd
	done chan struct{}
}

// freeAddr returns a loopback address on which nothing listens.
func freeAddr() (string, error) {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return "", err
	}
	return l.Addr().String(), l.Close()
}

// newProcess gives a process its directory and its address, and kills it when the trial ends.
func (t *trial) newProcess() (*process, error) {
	dir, err := t.tempDir()
	if err != nil {
		return nil, err
	}
	addr, err := freeAddr()
	if err != nil {
		return nil, err
	}
	p := &process{t: t, url: "http://" + addr, dir: dir}
	t.onClose(func() error {
		p.stop(os.Kill)
		return nil
	})
	return p, nil
}

func (p *process) addr() string    { return strings.TrimPrefix(p.url, "http://") }
func (p *process) dataDir() string { return filepath.Join(p.dir, "data") }
func (p *process) logFile() string { return filepath.Join(p.dir, "log") }

// command runs the binary without the OUTRIDER_ variables of the user, which would change its settings.
func (t *trial) command(args ...string) *exec.Cmd {
	cmd := exec.CommandContext(t.ctx, t.cfg.Binary, args...)
	cmd.Env = slices.DeleteFunc(os.Environ(), func(v string) bool { return strings.HasPrefix(v, "OUTRIDER_") })
	return cmd
}

// start starts the process, or starts it again, and waits until it is ready.
func (p *process) start() error {
	log, err := os.OpenFile(p.logFile(), os.O_CREATE|os.O_APPEND|os.O_WRONLY, 0o600)
	if err != nil {
		return err
	}
	defer func() { _ = log.Close() }() // The process has its own handle.
	cmd := p.t.command(p.args...)
	cmd.Env = append(cmd.Env, p.env...)
	cmd.Stderr = log
	if err := cmd.Start(); err != nil {
		return err
	}
	done := make(chan struct{})
	go func() {
		_ = cmd.Wait() // The log says why it ended.
		close(done)
	}()
	p.cmd = cmd
	p.done = done
	return p.awaitReady()
}

func (p *process) awaitReady() error {
	ctx, cancel := context.WithTimeout(p.t.ctx, stallTime)
	defer cancel()
	for {
		_, err := get(ctx, p.url+"/readyz")
		if err == nil {
			return nil
		}
		select {
		case <-time.After(10 * time.Millisecond):
			continue
		case <-p.done:
		case <-ctx.Done():
		}
		log, _ := os.ReadFile(p.logFile()) // The error is worth reporting without the log.
		return fmt.Errorf("outrider %s did not become ready: %w\n%s", p.args[0], err, log[max(len(log)-2000, 0):])
	}
}

// stop signals the process and waits for it to end.
func (p *process) stop(sig os.Signal) {
	if p.cmd == nil {
		return
	}
	if err := p.cmd.Process.Signal(sig); err != nil {
		// Either it has ended already, or the system has no such signal.
		_ = p.cmd.Process.Kill()
	}
	<-p.done
}
