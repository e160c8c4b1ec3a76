package stream

import (
	"sync"
	"sync/atomic"
)

// Switch leads to one connection at a time, and can be set to another while its streams are in
// use. It serves streams that move to another NATS account, or whose credentials change.
type Switch struct {
	home   *Conn
	target atomic.Pointer[target]

	mu        sync.Mutex // guards listeners, and changes of target
	listeners map[*listener]struct{}
}

// listener is a subscription that follows its switch.
type listener struct {
	subject string
	handle  func(Signal)
	stop    func()
}

func (l *listener) moveTo(conn *Conn) {
	if l.stop != nil {
		l.stop()
		l.stop = nil
	}
	if conn != nil {
		l.stop, _ = conn.Subscribe(l.subject, l.handle) // it fails only on a connection that has been closed
	}
}

// target is a connection, or the reason why there is none.
type target struct {
	conn *Conn
	err  error
}

// NewSwitch returns a switch that leads to c.
func (c *Conn) NewSwitch() *Switch {
	w := &Switch{home: c, listeners: map[*listener]struct{}{}}
	w.Set(c, nil)
	return w
}

// Set leads later operations to conn. If err is not nil, they fail with it instead.
func (w *Switch) Set(conn *Conn, err error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if old := w.target.Swap(&target{conn, err}); old != nil && old.conn != conn {
		for l := range w.listeners {
			l.moveTo(conn)
		}
	}
}

// Subscribe is Conn.Subscribe on whichever connection the switch leads to, now and later.
func (w *Switch) Subscribe(subject string, handle func(Signal)) (stop func()) {
	l := &listener{subject: subject, handle: handle}
	w.mu.Lock()
	defer w.mu.Unlock()
	w.listeners[l] = struct{}{}
	l.moveTo(w.target.Load().conn)
	return func() {
		w.mu.Lock()
		defer w.mu.Unlock()
		delete(w.listeners, l)
		l.moveTo(nil)
	}
}

// Conn returns the connection to use now. For any but the one that made the switch, it fails
// while that connection is down, with the server's reason.
func (w *Switch) Conn() (*Conn, error) {
	t := w.target.Load()
	if t.err != nil || t.conn == w.home {
		return t.conn, t.err
	}
	return t.conn, t.conn.Connected()
}

// Stream returns a handle whose every operation goes where the switch then leads.
func (w *Switch) Stream(name Name) Stream { return Stream{c: w.home, name: name, via: w} }

// bound returns the stream on the connection that an operation is to use.
func (s Stream) bound() (Stream, error) {
	if s.via == nil {
		return s, nil
	}
	conn, err := s.via.Conn()
	if err != nil {
		return s, err
	}
	return conn.Stream(s.name), nil
}
