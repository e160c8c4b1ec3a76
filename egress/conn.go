package egress

import (
	"context"
	"errors"
	"fmt"
	"net"
	"time"
)

// tunnelConn is the client's end of a tunnel.
//
// A proxy that dies, freezes or retires the tunnel looks on the wire like a subscriber that hung
// up or is slow. So when the tunnel fails, tunnelConn asks the proxy whether it is still there,
// and if not the error is [ErrProxyDown]. No subscriber can bring that about.
type tunnelConn struct {
	net.Conn
	proxy   *proxyClient
	retires time.Time // from when the proxy may close it for its age; zero if it did not say
}

func (c *tunnelConn) NetConn() net.Conn { return c.Conn }

func (c *tunnelConn) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	return n, c.attribute(err)
}

func (c *tunnelConn) Write(p []byte) (int, error) {
	n, err := c.Conn.Write(p)
	return n, c.attribute(err)
}

func (c *tunnelConn) attribute(err error) error {
	if err == nil || errors.Is(err, net.ErrClosed) {
		return err
	}
	if !c.retires.IsZero() && time.Now().After(c.retires) && !isTimeout(err) {
		return c.proxy.down(errors.New("it closed a tunnel that had reached its --max-tunnel-time"))
	}
	ctx, cancel := context.WithTimeout(context.Background(), c.proxy.timeout)
	defer cancel()
	if down := c.proxy.ready(ctx); down != nil {
		c.proxy.record(true)
		return fmt.Errorf("the tunnel broke: %w", down)
	}
	return err
}

// earlyConn is a connection whose first bytes were read together with a request or a response.
type earlyConn struct {
	net.Conn
	early []byte
}

func (c *earlyConn) NetConn() net.Conn { return c.Conn }

func (c *earlyConn) Read(p []byte) (int, error) {
	if len(c.early) == 0 {
		return c.Conn.Read(p)
	}
	n := copy(p, c.early)
	c.early = c.early[n:]
	return n, nil
}
