// Package cli_test drives the built binary as people and scripts do.
package cli_test

import (
	"bytes"
	"encoding/json"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/outrider-webhooks/outrider/internal/e2e/rig"
	"github.com/outrider-webhooks/outrider/internal/testenv"
)

// user runs client commands against one hub, with the variables that a person would export.
type user struct {
	t   *testing.T
	env []string
}

func newUser(t *testing.T, hub *rig.Hub, tenant string) user {
	return user{t, []string{"OUTRIDER_URL=" + hub.URL, "OUTRIDER_TOKEN=" + rig.AdminToken, "OUTRIDER_TENANT=" + tenant}}
}

type result struct {
	stdout, stderr string
	code           int
}

func (u user) command(args ...string) *exec.Cmd {
	cmd := rig.Command(u.t, args...)
	cmd.Env = append(cmd.Env, u.env...)
	return cmd
}

func (u user) pipe(stdin io.Reader, args ...string) result {
	u.t.Helper()
	var stdout, stderr bytes.Buffer
	cmd := u.command(args...)
	cmd.Stdin, cmd.Stdout, cmd.Stderr = stdin, &stdout, &stderr
	if err := cmd.Start(); err != nil {
		u.t.Fatal(err)
	}
	limit := time.AfterFunc(2*testenv.Timeout, func() { _ = cmd.Process.Kill() })
	defer limit.Stop()
	_ = cmd.Wait() // the exit code says the same
	return result{stdout.String(), stderr.String(), cmd.ProcessState.ExitCode()}
}

// run requires success, and returns standard output.
func (u user) run(args ...string) string {
	u.t.Helper()
	r := u.pipe(nil, args...)
	if r.code != 0 {
		u.t.Fatalf("outrider %q: exit %d\n%s%s", args, r.code, r.stdout, r.stderr)
	}
	return r.stdout
}

func (u user) json(args ...string) rig.Object {
	u.t.Helper()
	var object rig.Object
	out := u.run(append(args, "--json")...)
	if err := json.Unmarshal([]byte(out), &object); err != nil {
		u.t.Fatalf("outrider %q --json: %v in %q", args, err, out)
	}
	return object
}

// fails requires an exit code and a message, and returns standard output.
func (u user) fails(code int, says string, args ...string) string {
	u.t.Helper()
	r := u.pipe(nil, args...)
	if r.code != code || !strings.Contains(r.stderr, says) {
		u.t.Errorf("outrider %q: exit %d, want %d and %q in:\n%s", args, r.code, code, says, r.stderr)
	}
	return r.stdout
}

// until repeats a command until its output matches, and returns that output.
func (u user) until(pattern string, args ...string) (out string) {
	u.t.Helper()
	testenv.Eventually(u.t, "outrider "+strings.Join(args, " ")+" to show "+pattern, func() bool {
		out = u.run(args...)
		return regexp.MustCompile(pattern).MatchString(out)
	})
	return out
}

// suggested returns the arguments of the command that out offers beside a label.
func (u user) suggested(out, label string) []string {
	u.t.Helper()
	return strings.Fields(find(u.t, out, label+`:? +outrider (.*)`))
}

func find(t *testing.T, text, pattern string) string {
	t.Helper()
	found := regexp.MustCompile(pattern).FindStringSubmatch(text)
	if found == nil {
		t.Fatalf("no %s in:\n%s", pattern, text)
	}
	return found[len(found)-1]
}

func contains(t *testing.T, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Errorf("no %q in:\n%s", part, text)
		}
	}
}

func file(t *testing.T, content string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "input")
	if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

// running is a command that goes on until it is interrupted.
type running struct {
	t   *testing.T
	cmd *exec.Cmd
	out testenv.Buffer
}

func (u user) start(args ...string) *running {
	u.t.Helper()
	r := &running{t: u.t, cmd: u.command(args...)}
	r.cmd.Stdout, r.cmd.Stderr = &r.out, &r.out
	if err := r.cmd.Start(); err != nil {
		u.t.Fatal(err)
	}
	u.t.Cleanup(func() {
		_, _ = r.cmd.Process.Kill(), r.cmd.Wait() // both fail if it has been stopped
		if u.t.Failed() {
			u.t.Logf("outrider %q printed:\n%s", args, r.output())
		}
	})
	return r
}

func (r *running) output() string { return r.out.String() }

func (r *running) waitFor(text string) string {
	r.t.Helper()
	testenv.Eventually(r.t, "the output to have "+text, func() bool { return strings.Contains(r.output(), text) })
	return r.output()
}

func (r *running) interrupt() {
	r.t.Helper()
	if err := r.cmd.Process.Signal(os.Interrupt); err != nil {
		r.t.Fatal(err)
	}
	if err := r.cmd.Wait(); err != nil {
		r.t.Errorf("after an interrupt: %v", err)
	}
}
