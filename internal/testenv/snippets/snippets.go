// Package snippets runs the programs in docs/subscribers.md, exactly as the page has them.
package snippets

import (
	"bufio"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/outrider-webhooks/outrider/internal/testenv"
)

// A program is a fenced block whose first line is a comment that names its file.
var programPattern = regexp.MustCompile("(?s)```\\w+\n((?://|#) (\\w+\\.\\w+): .*?\n)```")

// Program is one subscriber on the page.
type Program struct {
	// File is the name that the page gives it.
	File         string
	source, root string
}

// Programs returns every program on the page.
func Programs(t testing.TB) []Program {
	t.Helper()
	goMod, err := exec.Command("go", "env", "GOMOD").Output()
	if err != nil {
		t.Fatalf("find the module: %v", err)
	}
	root := filepath.Dir(strings.TrimSpace(string(goMod)))
	page, err := os.ReadFile(filepath.Join(root, "docs", "subscribers.md"))
	if err != nil {
		t.Fatal(err)
	}
	var programs []Program
	for _, match := range programPattern.FindAllStringSubmatch(strings.ReplaceAll(string(page), "\r\n", "\n"), -1) {
		programs = append(programs, Program{File: match[2], source: match[1], root: root})
	}
	if len(programs) == 0 {
		t.Fatal("the page has no programs")
	}
	return programs
}

// Subscriber is a running program.
type Subscriber struct {
	// URL is where it listens, on loopback.
	URL string

	mu    sync.Mutex // guards lines and ended
	lines []string
	ended bool
}

// Got returns the webhook ids that the program has printed as received.
func (s *Subscriber) Got() []string { return s.printed("got ") }

func (s *Subscriber) printed(prefix string) (values []string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, line := range s.lines {
		if value, ok := strings.CutPrefix(line, prefix); ok {
			values = append(values, value)
		}
	}
	return values
}

// Start runs the program with a secret of the standard scheme until the test ends.
func (p Program) Start(t testing.TB, secret string) *Subscriber {
	t.Helper()
	dir := t.TempDir()
	command := p.prepare(t, dir)
	cmd := exec.CommandContext(t.Context(), command[0], command[1:]...)
	cmd.Dir, cmd.Stderr = dir, t.Output()
	cmd.Env = slices.Concat(os.Environ(), []string{"WEBHOOK_SECRET=" + secret, "PORT=0"})
	stdout, err := cmd.StdoutPipe()
	if err == nil {
		err = cmd.Start()
	}
	if err != nil {
		t.Fatal(err)
	}

	s := &Subscriber{}
	var reading sync.WaitGroup
	t.Cleanup(reading.Wait)
	reading.Go(func() {
		for lines := bufio.NewScanner(stdout); lines.Scan(); {
			s.mu.Lock()
			s.lines = append(s.lines, lines.Text())
			s.mu.Unlock()
		}
		_ = cmd.Wait() // it only ends by being killed, or by a failure that it has printed
		s.mu.Lock()
		s.ended = true
		s.mu.Unlock()
	})
	testenv.Eventually(t, p.File+" to listen", func() bool {
		s.mu.Lock()
		defer s.mu.Unlock()
		return len(s.lines) > 0 || s.ended
	})
	address := s.printed("listening on ")
	if len(address) == 0 {
		t.Fatalf("%s did not say where it listens", p.File)
	}
	s.URL = "http://" + address[0] + "/"
	return s
}

// prepare writes the program into dir and returns the command that runs it.
func (p Program) prepare(t testing.TB, dir string) []string {
	t.Helper()
	file := filepath.Join(dir, p.File)
	if err := os.WriteFile(file, []byte(p.source), 0o600); err != nil {
		t.Fatal(err)
	}
	interpreted := func(program, install string) []string {
		if _, err := exec.LookPath(program); err != nil {
			testenv.Missing(t, program, install)
		}
		return []string{program, file}
	}
	switch filepath.Ext(p.File) {
	case ".mjs":
		return interpreted("node", "apt-get install nodejs, or brew install node")
	case ".py":
		return interpreted("python3", "apt-get install python3, or brew install python")
	}
	// Built from the module's root, the program's imports resolve to this checkout.
	binary := filepath.Join(dir, "subscriber.exe")
	build := exec.Command("go", "build", "-o", binary, file)
	build.Dir = p.root
	if out, err := build.CombinedOutput(); err != nil {
		t.Fatalf("build %s: %v\n%s", p.File, err, out)
	}
	return []string{binary}
}
