// Package rig runs the built binary for end-to-end tests, with subscribers to receive from it.
package rig

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"fmt"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime/debug"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/gofrs/flock"

	"github.com/outrider-webhooks/outrider/internal/testenv"
)

// Root returns the directory of the module.
var Root = sync.OnceValue(func() string {
	out, _ := exec.Command("go", "env", "GOMOD").Output() // a failure shows in the build that follows
	return filepath.Dir(strings.TrimSpace(string(out)))
})

// build gives every test package of a checkout the same file, so that it is linked once.
var build = sync.OnceValues(func() (string, error) {
	args := []string{"build"}
	if info, ok := debug.ReadBuildInfo(); ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}) {
		args = append(args, "-race")
	}
	cache, err := os.UserCacheDir()
	if err != nil {
		return "", err
	}
	dir := filepath.Join(cache, "outrider-test", fmt.Sprintf("%.6x", sha256.Sum256(fmt.Append(nil, Root(), args))))
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return "", err
	}
	lock := flock.New(filepath.Join(dir, "lock"))
	if err := lock.Lock(); err != nil {
		return "", err
	}
	defer func() { _ = lock.Close() }()
	path := filepath.Join(dir, "outrider")
	cmd := exec.Command("go", append(args, "-ldflags=-w", "-o", path, "./cmd/outrider")...)
	cmd.Dir = Root()
	if out, err := cmd.CombinedOutput(); err != nil {
		return "", fmt.Errorf("build outrider: %w\n%s", err, out)
	}
	return path, nil
})

// Binary builds outrider, with the race detector if the test has it, and returns its path.
func Binary(t testing.TB) string {
	t.Helper()
	path, err := build()
	if err != nil {
		t.Fatal(err)
	}
	return path
}

// Command prepares a run of the binary in an empty directory, without the caller's OUTRIDER_* variables.
func Command(t testing.TB, args ...string) *exec.Cmd {
	t.Helper()
	cmd := exec.Command(Binary(t), args...)
	cmd.Dir = t.TempDir()
	cmd.Env = slices.DeleteFunc(os.Environ(), func(v string) bool { return strings.HasPrefix(v, "OUTRIDER_") })
	cmd.Env = append(cmd.Env, "GORACE=atexit_sleep_ms=0")
	return cmd
}

// Run runs a command to its end and returns its output, both streams together, and its exit code.
func Run(t testing.TB, args ...string) (string, int) {
	t.Helper()
	cmd := Command(t, args...)
	var out bytes.Buffer
	cmd.Stdout, cmd.Stderr = &out, &out
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
	limit := time.AfterFunc(testenv.Timeout, func() { _ = cmd.Process.Kill() })
	defer limit.Stop()
	_ = cmd.Wait() // the exit code says the same
	return out.String(), cmd.ProcessState.ExitCode()
}

// Process is a long-running command. It is stopped when the test ends, and must then exit 0.
// The test fails if the process exits without a signal, except in WaitFailure.
type Process struct {
	// URL is where it listens. It stays the same over restarts.
	URL string
	// Args and Env may be changed before a Restart.
	Args, Env []string
	// Program, if set, is run instead of the built binary. It too may be changed before a Restart.
	Program string

	t    testing.TB
	cmd  *exec.Cmd
	done chan struct{}
	log  testenv.Buffer
	// exitExpected is set once the current run has been sent a signal, or is expected to fail.
	exitExpected atomic.Bool
}

var listening = regexp.MustCompile(`listening.*?(https?://)?(127\.0\.0\.1:\d+)`)

// FreeAddr returns a loopback address on which nothing listens.
func FreeAddr(t testing.TB) string {
	t.Helper()
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer l.Close()
	return l.Addr().String()
}

// Start runs a command on a free port and returns once it listens.
func Start(t testing.TB, args ...string) *Process {
	t.Helper()
	return StartWithEnv(t, nil, args...)
}

// StartWithEnv is Start with more variables.
func StartWithEnv(t testing.TB, env []string, args ...string) *Process {
	t.Helper()
	return StartProgram(t, "", env, args...)
}

// StartProgram is StartWithEnv for another binary, such as an earlier release's.
func StartProgram(t testing.TB, program string, env []string, args ...string) *Process {
	t.Helper()
	p := &Process{t: t, Args: args, Env: env, Program: program}
	t.Cleanup(func() {
		p.Stop()
		if logs := p.Logs(); strings.Contains(logs, "DATA RACE") {
			t.Errorf("outrider %s had a data race:\n%s", args[0], logs[strings.Index(logs, "DATA RACE"):])
		} else if t.Failed() {
			t.Logf("end of the log of outrider %s:\n%s", args[0], logs[max(len(logs)-6000, 0):])
		}
	})
	p.Restart()
	return p
}

// Restart stops the process if it runs, and starts it again on the same port.
func (p *Process) Restart() {
	p.t.Helper()
	p.Stop()
	addr := "127.0.0.1:0"
	if p.URL != "" {
		_, addr, _ = strings.Cut(p.URL, "://")
	}
	testenv.Eventually(p.t, "outrider "+p.Args[0]+" to get its port", func() bool {
		seen := len(p.Logs())
		cmd, done := Command(p.t, append(slices.Clone(p.Args), "--listen", addr)...), make(chan struct{})
		cmd.Path = cmp.Or(p.Program, cmd.Path)
		cmd.Env, cmd.Stdout, cmd.Stderr = append(cmd.Env, p.Env...), &p.log, &p.log
		if err := cmd.Start(); err != nil {
			p.t.Fatal(err)
		}
		p.cmd, p.done = cmd, done
		p.exitExpected.Store(false)
		go func() {
			_ = cmd.Wait() // Stop reads the exit code
			close(done)
		}()
		var found []string
		testenv.Eventually(p.t, "outrider "+p.Args[0]+" to listen", func() bool {
			exited := p.Exited()
			found = listening.FindStringSubmatch(p.Logs()[seen:])
			return found != nil || exited
		})
		if found != nil {
			if p.URL == "" { // other goroutines read it during a restart
				p.URL = cmp.Or(found[1], "http://") + found[2]
			}
			return true
		}
		// Some outgoing connection may have the port for a moment.
		if logs := p.Logs()[seen:]; !strings.Contains(logs, "already in use") {
			p.t.Fatalf("outrider %s did not start:\n%s", p.Args[0], logs)
		}
		return false
	})
}

// WaitReady waits until /readyz says yes.
func (p *Process) WaitReady() {
	p.t.Helper()
	testenv.Eventually(p.t, "outrider "+p.Args[0]+" to be ready", func() bool {
		if p.Exited() {
			p.t.Fatalf("outrider %s has exited", p.Args[0])
		}
		status, _ := p.Get("/readyz")
		return status == http.StatusOK
	})
}

// Get fetches a path without a token. The status is 0 if there was no answer.
func (p *Process) Get(path string) (int, string) {
	r, err := fetch(http.MethodGet, p.URL+path, nil, nil)
	if err != nil {
		return 0, err.Error()
	}
	return r.Status, string(r.Body)
}

// Metric sums the samples whose name and labels begin with prefix.
func (p *Process) Metric(prefix string) float64 {
	_, text := p.Get("/metrics")
	sum := 0.0
	for line := range strings.Lines(text) {
		if rest, ok := strings.CutPrefix(line, prefix); ok && (strings.Contains(prefix, "{") || rest[0] == ' ' || rest[0] == '{') {
			var v float64
			if _, err := fmt.Sscan(line[strings.LastIndexByte(line, ' '):], &v); err == nil {
				sum += v
			}
		}
	}
	return sum
}

// Logs is all that the process has written, over all its runs.
func (p *Process) Logs() string {
	return p.log.String()
}

// Exited reports whether the process has ended.
func (p *Process) Exited() bool {
	select {
	case <-p.done:
		return true
	default:
		return p.cmd == nil
	}
}

// WaitFailure waits until the process exits by itself, and requires an exit code other than 0.
func (p *Process) WaitFailure() {
	p.t.Helper()
	p.exitExpected.Store(true)
	testenv.Eventually(p.t, "outrider "+p.Args[0]+" to exit", p.Exited)
	if p.cmd.ProcessState.Success() {
		p.t.Errorf("outrider %s exited 0, want a failure", p.Args[0])
	}
}

// PID is the id of the current run.
func (p *Process) PID() int { return p.cmd.Process.Pid }

// Signal sends a signal, if the process still runs.
func (p *Process) Signal(sig os.Signal) {
	if p.Exited() {
		return
	}
	p.exitExpected.Store(true)
	_ = p.cmd.Process.Signal(sig) // it fails only if the process has just ended
}

// Kill ends the process as kill -9 does.
func (p *Process) Kill() {
	p.Signal(os.Kill)
	<-p.done
}

// Stop sends SIGTERM and waits for exit code 0. It fails the test if the process had exited by itself.
func (p *Process) Stop() {
	p.t.Helper()
	if p.Exited() {
		if p.cmd != nil && !p.exitExpected.Swap(true) {
			p.t.Errorf("outrider %s exited by itself: %s", p.Args[0], p.cmd.ProcessState)
		}
		return
	}
	p.Signal(syscall.SIGTERM)
	select {
	case <-p.done:
		if code := p.cmd.ProcessState.ExitCode(); code != 0 {
			p.t.Errorf("outrider %s exited %d on SIGTERM", p.Args[0], code)
		}
	case <-time.After(testenv.Timeout):
		p.Signal(syscall.SIGQUIT)
		<-p.done
		p.t.Errorf("outrider %s did not stop on SIGTERM:\n%s", p.Args[0], p.Logs())
	}
}
