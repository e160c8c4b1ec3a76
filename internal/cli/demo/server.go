package demo

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/outrider-webhooks/outrider/internal/cli/client"
	"github.com/outrider-webhooks/outrider/internal/config"
)

// server is `outrider serve` in a child process.
type server struct {
	url, token, tokenFile string
	api                   *client.Client

	cmd    *exec.Cmd
	log    *serverLog
	exited chan struct{}
}

func startServer(ctx context.Context, cfg Config, dataDir, outbox string) (*server, error) {
	s := &server{tokenFile: filepath.Join(dataDir, "admin-token"), log: &serverLog{ready: make(chan string, 1)}, exited: make(chan struct{})}
	s.cmd = exec.Command(cfg.Executable, "serve", "--data-dir", dataDir, "--listen", cfg.Listen, "--outbox", outbox,
		"--allow-cidr", "127.0.0.1", "--allow-http", "--min-free-disk", "16MiB", "--log-format", "json", "--log-successes", "0")
	// The user's settings are for their own server, and could point this one at real data.
	s.cmd.Env = slices.DeleteFunc(os.Environ(), func(v string) bool { return strings.HasPrefix(strings.ToUpper(v), "OUTRIDER_") })
	s.cmd.Stderr = s.log
	endWithParent(s.cmd)
	if err := s.cmd.Start(); err != nil {
		return nil, fmt.Errorf("start the server: %w", err)
	}
	go func() {
		_ = s.cmd.Wait() // its log says more than its exit code
		close(s.exited)
	}()

	var err error
	select {
	case s.url = <-s.log.ready:
		s.token, err = config.ReadText(s.tokenFile)
	case <-s.exited:
		err = s.failure(ctx)
	case <-time.After(waitTimeout):
		err = fmt.Errorf("the server was not ready after %s; its log ends:\n%s", waitTimeout, s.log.tail())
	case <-ctx.Done():
		err = ctx.Err()
	}
	if err != nil {
		s.stop()
		return nil, err
	}
	s.api = client.New(s.url, s.token, nil)
	return s, nil
}

// stop does not drain, since the server's data is about to be removed.
func (s *server) stop() {
	_ = s.cmd.Process.Kill() // it fails only if the process has ended
	<-s.exited
}

// failure explains an exit. A terminal's interrupt reaches the server too, and is no failure.
func (s *server) failure(ctx context.Context) error {
	if ctx.Err() != nil {
		return ctx.Err()
	}
	return fmt.Errorf("the server has stopped (%s); its log ends:\n%s", s.cmd.ProcessState, s.log.tail())
}

// serverLog keeps the server's last lines, and watches for the one that says where it is ready.
type serverLog struct {
	ready chan string

	mu      sync.Mutex // guards the rest
	partial []byte
	lines   []string
}

func (l *serverLog) Write(p []byte) (int, error) {
	const kept = 8
	l.mu.Lock()
	defer l.mu.Unlock()
	l.partial = append(l.partial, p...)
	for {
		line, rest, whole := bytes.Cut(l.partial, []byte("\n"))
		if !whole {
			return len(p), nil
		}
		l.partial, l.lines = rest, append(l.lines[max(len(l.lines)-kept+1, 0):], string(line))
		var entry struct{ Msg, URL string }
		if json.Unmarshal(line, &entry) == nil && entry.Msg == "ready" && len(l.ready) == 0 {
			l.ready <- entry.URL
		}
	}
}

func (l *serverLog) tail() string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return strings.Join(l.lines, "\n")
}
