// Package dbserver runs throwaway database servers from the programs installed on this machine.
// Each has its own temporary directory, loopback port and password. Started by root, a server runs
// as the user nobody.
package dbserver

import (
	"context"
	"crypto/rand"
	"database/sql"
	"errors"
	"fmt"
	mathrand "math/rand/v2"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strconv"
	"strings"
	"sync"
	"time"
)

const (
	user        = "outrider"
	waitTimeout = 90 * time.Second
)

// Server is one server with its data. It keeps its port and data across Stop, Kill and Start.
type Server struct {
	kind     kind
	dir      string
	port     int
	password string
	command  []string

	mu      sync.Mutex // guards the fields below, and is held while the process starts or ends
	process *os.Process
	exited  chan struct{}
}

// kind is what differs between the programs.
type kind struct {
	name   string
	scheme string
	query  string    // of its URLs
	admin  string    // a database that always exists
	stop   os.Signal // a clean shutdown that does not wait for clients
	abort  os.Signal // the quickest shutdown that leaves nothing outside the directory
	open   func(s *Server, database string) (*sql.DB, error)
}

// MissingError says that a server's program is not installed.
type MissingError struct {
	Program string
	Install string // a command that installs it
}

func (e *MissingError) Error() string {
	return fmt.Sprintf("%s is not installed; to get it: %s", e.Program, e.Install)
}

// launch makes a directory, lets prepare fill it and set the command, and starts the server.
func launch(k kind, prepare func(*Server) error) (*Server, error) {
	dir, err := tempDir("outrider-" + k.name + "-")
	if err != nil {
		return nil, fmt.Errorf("make a directory for %s: %w", k.name, err)
	}
	s := &Server{kind: k, dir: dir, password: rand.Text()}
	s.port, err = freePort()
	if err == nil {
		err = prepare(s)
	}
	if err == nil {
		err = s.Start()
	}
	if err != nil {
		return nil, errors.Join(err, s.Close())
	}
	return s, nil
}

// freePort picks below the ephemeral range, so that no outgoing connection takes the port while
// the server is down.
func freePort() (int, error) {
	var err error
	for range 100 {
		port := 10000 + mathrand.IntN(20000)
		var l net.Listener
		if l, err = net.Listen("tcp", "127.0.0.1:"+strconv.Itoa(port)); err == nil {
			return port, l.Close()
		}
	}
	return 0, fmt.Errorf("find a free port: %w", err)
}

// Addr is the server's host and port.
func (s *Server) Addr() string { return "127.0.0.1:" + strconv.Itoa(s.port) }

// URL is the outbox URL of a database, for a user with every privilege.
func (s *Server) URL(database string) string {
	return fmt.Sprintf("%s://%s:%s@%s/%s%s", s.kind.scheme, user, s.password, s.Addr(), database, s.kind.query)
}

// Open returns a pool of connections to a database. The caller closes it.
func (s *Server) Open(database string) (*sql.DB, error) { return s.kind.open(s, database) }

// CreateDatabase makes an empty database and returns its name.
func (s *Server) CreateDatabase() (string, error) {
	name := "db_" + strings.ToLower(rand.Text()[:10])
	if err := s.exec(waitTimeout, "CREATE DATABASE "+name); err != nil {
		return "", fmt.Errorf("create a database on %s: %w", s.kind.name, err)
	}
	return name, nil
}

func (s *Server) exec(limit time.Duration, statement string) error {
	db, err := s.Open(s.kind.admin)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(context.Background(), limit)
	defer cancel()
	_, err = db.ExecContext(ctx, statement)
	return errors.Join(err, db.Close())
}

// Start starts a server that was stopped or killed, and waits until it answers a query.
func (s *Server) Start() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	var err error
	for began := time.Now(); time.Since(began) < waitTimeout; time.Sleep(25 * time.Millisecond) {
		// PostgreSQL exits at once while a child of its killed predecessor is still alive.
		if !s.running() {
			if s.process != nil && time.Since(began) > waitTimeout/3 {
				break
			}
			if err := s.spawn(); err != nil {
				return fmt.Errorf("start %s: %w", s.kind.name, err)
			}
		}
		if err = s.exec(5*time.Second, "SELECT 1"); err == nil {
			return nil
		}
	}
	log, _ := os.ReadFile(s.path("log"))
	return fmt.Errorf("%s did not start: %w\n%s", s.kind.name, err, log[max(0, len(log)-2000):])
}

func (s *Server) spawn() error {
	log, err := os.OpenFile(s.path("log"), os.O_APPEND|os.O_CREATE|os.O_WRONLY, 0o600)
	if err != nil {
		return err
	}
	cmd := s.cmd(s.command...)
	cmd.Stdout, cmd.Stderr = log, log
	started, exited := make(chan error), make(chan struct{})
	go func() {
		// On Linux the server is told to die with the thread that started it, so keep that thread.
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		defer close(exited)
		err := cmd.Start()
		started <- err
		if err == nil {
			_ = cmd.Wait() // Start reports an early exit, with the log
		}
	}()
	err = <-started
	s.process, s.exited = cmd.Process, exited
	return errors.Join(err, log.Close())
}

func (s *Server) running() bool {
	if s.process == nil {
		return false
	}
	select {
	case <-s.exited:
		return false
	default:
		return true
	}
}

// Stop shuts the server down cleanly, dropping its clients.
func (s *Server) Stop() error { return s.end(s.kind.stop) }

// Kill ends the server with SIGKILL, so that the next Start has to recover from a crash.
func (s *Server) Kill() error { return s.end(os.Kill) }

// Close ends the server and removes its data.
func (s *Server) Close() error { return errors.Join(s.end(s.kind.abort), os.RemoveAll(s.dir)) }

func (s *Server) end(signal os.Signal) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.running() {
		return nil
	}
	if s.process.Signal(signal) == nil {
		select {
		case <-s.exited:
			return nil
		case <-time.After(waitTimeout):
		}
	}
	if err := s.process.Kill(); err != nil && !errors.Is(err, os.ErrProcessDone) {
		return fmt.Errorf("kill %s: %w", s.kind.name, err)
	}
	<-s.exited
	return nil
}

func (s *Server) path(name string) string { return filepath.Join(s.dir, name) }

func (s *Server) cmd(args ...string) *exec.Cmd {
	cmd := exec.Command(args[0], args[1:]...)
	cmd.Dir = s.dir
	cmd.Env = append(os.Environ(), "TMPDIR="+s.dir, "LC_ALL=C")
	confine(cmd)
	return cmd
}

// run runs a set-up program to its end.
func (s *Server) run(args ...string) error {
	if out, err := s.cmd(args...).CombinedOutput(); err != nil {
		return fmt.Errorf("%s: %w\n%s", filepath.Base(args[0]), err, out)
	}
	return nil
}

// write makes a file that the server can read. The directory keeps other users out.
func (s *Server) write(name, content string) error {
	if err := os.WriteFile(s.path(name), []byte(content), 0o600); err != nil {
		return err
	}
	return handOver(s.path(name))
}

// find looks for a program on PATH, then in directories given as glob patterns, last match first.
func find(program, install string, dirs ...string) (string, error) {
	if path, err := exec.LookPath(program); err == nil {
		return path, nil
	}
	for _, dir := range dirs {
		if found, _ := filepath.Glob(filepath.Join(dir, program)); len(found) > 0 {
			return found[len(found)-1], nil
		}
	}
	return "", &MissingError{Program: program, Install: install}
}
