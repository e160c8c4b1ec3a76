// Package embedded runs a NATS server inside the process. It is apart from package stream so
// that only programs which start a server link one.
package embedded

import (
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	"math"
	"net"
	"os"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nats.go"

	"github.com/outrider-webhooks/outrider/internal/stream"
)

// Config describes the server.
type Config struct {
	// Dir holds the streams.
	Dir string
	// SyncEvery is the most time between a write and its sync. Zero syncs before each acknowledgement.
	SyncEvery time.Duration
	// Listen is a host and port for clients in other processes. Default: none.
	Listen string
	// Users may connect on Listen.
	Users []User
	// MinFree is the free disk space below which new events are refused, so that deliveries
	// can still be recorded and the queues drain.
	MinFree uint64
	Log     *slog.Logger
}

// User is a client of the server. Without Permissions it may do anything.
type User struct {
	Name, Password string
	Permissions    *stream.Permissions
}

// Server is a running NATS server.
type Server struct {
	cfg      Config
	srv      *server.Server
	password string // of the connections from this process
	log      *logger

	mu      sync.Mutex // guards the rest
	checked time.Time
	space   stream.Space
}

const ownUser = "outrider-embedded"

// Start returns once the server has recovered its streams.
func Start(cfg Config) (*Server, error) {
	if cfg.Log == nil {
		cfg.Log = slog.Default()
	}
	if err := os.MkdirAll(cfg.Dir, 0o700); err != nil {
		return nil, err
	}
	if err := repairChecksums(cfg.Dir, cfg.Log); err != nil {
		return nil, err
	}
	s := &Server{cfg: cfg, password: rand.Text(), log: &logger{log: cfg.Log.With("part", "nats"), fatal: make(chan string, 1)}}
	opts, err := s.options()
	if err != nil {
		return nil, err
	}
	if s.srv, err = server.NewServer(opts); err != nil {
		return nil, fmt.Errorf("configure the embedded NATS server: %w", err)
	}
	s.srv.SetLogger(s.log, false, false)
	s.srv.Start()
	for {
		select {
		case cause := <-s.log.fatal:
			s.Stop()
			return nil, fmt.Errorf("the embedded NATS server cannot start: %s", cause)
		default:
		}
		if s.srv.ReadyForConnections(100 * time.Millisecond) {
			break
		}
	}
	return s, nil
}

func (s *Server) options() (*server.Options, error) {
	opts := &server.Options{
		ServerName: "outrider", NoSigs: true, DontListen: s.cfg.Listen == "",
		JetStream: true, StoreDir: s.cfg.Dir, DisableJetStreamBanner: true,
		SyncAlways: true,
		// The server's own limit would also refuse the records that let queues drain; MinFree does not.
		JetStreamMaxStore: math.MaxInt64 / 4, JetStreamMaxMemory: 1 << 30,
		// This is more than the API and the relays can have on their way, so a stream never turns one
		// of their events away for being busy and then takes the next of its batch.
		StreamMaxBufferedMsgs: 1 << 20, StreamMaxBufferedSize: 512 << 20,
		MaxPayload: 8 << 20, MaxPending: 512 << 20, WriteDeadline: time.Minute,
		Users: []*server.User{{Username: ownUser, Password: s.password}},
	}
	if s.cfg.SyncEvery > 0 {
		opts.SyncAlways, opts.SyncInterval = false, s.cfg.SyncEvery
	}
	if s.cfg.Listen != "" {
		host, port, err := net.SplitHostPort(s.cfg.Listen)
		if err == nil {
			opts.Port, err = strconv.Atoi(port)
		}
		if err != nil {
			return nil, fmt.Errorf("%q is no address to listen on; write it as 127.0.0.1:4222", s.cfg.Listen)
		}
		opts.Host = host
		if opts.Port == 0 {
			opts.Port = server.RANDOM_PORT
		}
	}
	for _, u := range s.cfg.Users {
		user := &server.User{Username: u.Name, Password: u.Password}
		if p := u.Permissions; p != nil {
			user.Permissions = &server.Permissions{
				Publish: &server.SubjectPermission{Allow: p.Publish}, Subscribe: &server.SubjectPermission{Allow: p.Subscribe},
			}
		}
		opts.Users = append(opts.Users, user)
	}
	return opts, nil
}

// ClientConfig connects a part of this process to the server.
func (s *Server) ClientConfig(name string) stream.Config {
	return stream.Config{
		Name: name, InProcess: s.srv, Exclusive: s.cfg.Listen == "", Auth: []nats.Option{nats.UserInfo(ownUser, s.password)},
		SyncedWrites: s.cfg.SyncEvery == 0, Space: s.measure, Log: s.cfg.Log,
	}
}

// Addr is the address of the listener, or "" if there is none.
func (s *Server) Addr() string {
	if addr := s.srv.Addr(); addr != nil {
		return addr.String()
	}
	return ""
}

// measure looks at the disk at most fifty times a second.
func (s *Server) measure() stream.Space {
	s.mu.Lock()
	defer s.mu.Unlock()
	if now := time.Now(); now.Sub(s.checked) > 20*time.Millisecond {
		s.checked, s.space = now, stream.Space{}
		if free, err := freeSpace(s.cfg.Dir); err == nil {
			s.space = stream.Space{Free: free, Reserve: s.cfg.MinFree, Limit: "that is --min-free-disk, so free some space on the disk"}
		}
	}
	return s.space
}

// Failed returns an error once the server has stopped storing, which it does for good when a
// write or a sync fails. Only a restart cures that.
func (s *Server) Failed() error {
	if !s.srv.JetStreamEnabled() {
		return errors.New("the embedded NATS server has stopped storing, most likely because the disk is full; free some space and start again")
	}
	if cause := s.log.writeError.Load(); cause != nil {
		if strings.Contains(*cause, "corrupt") {
			return fmt.Errorf("a stored file is damaged; check the disk, and run \"outrider doctor --repair\": %s", *cause)
		}
		return fmt.Errorf("the disk failed a write; see to it and start again: %s", *cause)
	}
	return nil
}

// Stop flushes the streams and stops the server.
func (s *Server) Stop() {
	s.srv.Shutdown()
	s.srv.WaitForShutdown()
}
