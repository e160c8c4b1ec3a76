package cluster

import (
	"net"
	"sync"
	"sync/atomic"
	"testing"
)

// link is a TCP proxy that can be cut as a cable is: nothing arrives, and neither end is told.
type link struct {
	listener net.Listener
	down     atomic.Bool

	mu    sync.Mutex // guards conns
	conns []net.Conn
}

func newLink(t testing.TB, target string) *link {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	check(t, err)
	l := &link{listener: listener}
	t.Cleanup(func() {
		listener.Close()
		l.reconnect()
	})
	go func() {
		for {
			near, err := listener.Accept()
			if err != nil {
				return
			}
			far, err := net.Dial("tcp", target)
			if err != nil {
				near.Close()
				continue
			}
			l.mu.Lock()
			l.conns = append(l.conns, near, far)
			l.mu.Unlock()
			go l.carry(near, far)
			go l.carry(far, near)
		}
	}()
	return l
}

func (l *link) carry(from, to net.Conn) {
	buf := make([]byte, 32<<10)
	for {
		n, err := from.Read(buf)
		if l.down.Load() {
			return
		}
		if _, writeErr := to.Write(buf[:n]); err != nil || writeErr != nil {
			from.Close()
			to.Close()
			return
		}
	}
}

func (l *link) addr() string { return l.listener.Addr().String() }

func (l *link) cut() { l.down.Store(true) }

// reconnect lets new connections through, and resets the old ones.
func (l *link) reconnect() {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, conn := range l.conns {
		conn.Close()
	}
	l.conns = nil
	l.down.Store(false)
}
