package stream

import (
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/nats-io/nats.go"
)

// Fast batches came with NATS 2.14. Before 2.12, a server also takes an atomic batch for single messages.
const oldestMajor, oldestMinor = 2, 14

// ErrOldServer reports a NATS server that Outrider cannot run on. Waiting does not cure it.
var ErrOldServer = fmt.Errorf("Outrider needs NATS %d.%d or later", oldestMajor, oldestMinor) //nolint:staticcheck // it starts with a name

// Server describes one NATS server.
type Server struct {
	Name, Version string
	MaxPayload    int64
}

func describe(nc *nats.Conn) Server {
	return Server{Name: nc.ConnectedAddr(), Version: nc.ConnectedServerVersion(), MaxPayload: nc.MaxPayload()}
}

// Check returns ErrOldServer if the server is too old.
func (s Server) Check() error {
	var major, minor int
	if _, err := fmt.Sscanf(s.Version, "%d.%d", &major, &minor); err == nil && (major < oldestMajor || major == oldestMajor && minor < oldestMinor) {
		return fmt.Errorf("%w, and the server at %s runs %s", ErrOldServer, s.Name, s.Version)
	}
	return nil
}

// checkServer looks at the server that the connection has now, which may change with each reconnection.
func (c *Conn) checkServer(nc *nats.Conn) {
	if err := describe(nc).Check(); err != nil {
		c.cfg.Log.Error("refusing new events", "error", err)
		c.oldServer.Store(&err)
	} else {
		c.oldServer.Store(nil)
	}
}

// Servers connects to each server of the configuration in turn. It leaves out those that do not answer.
func (c *Conn) Servers() (servers []Server, err error) {
	if c.InProcess() {
		return []Server{describe(c.conn())}, nil
	}
	for address := range strings.SplitSeq(c.cfg.URL, ",") {
		options := append([]nats.Option{nats.Name(c.cfg.Name + " (check)"), nats.NoReconnect(), nats.Timeout(2 * time.Second)}, c.cfg.Auth...)
		if c.cfg.TLS != nil {
			options = append(options, nats.Secure(c.cfg.TLS))
		}
		if nc, err := nats.Connect(address, options...); err == nil {
			servers = append(servers, describe(nc))
			nc.Close()
		}
	}
	if len(servers) == 0 {
		return nil, ErrDisconnected
	}
	for _, s := range servers {
		err = errors.Join(err, s.Check())
	}
	return servers, err
}
