package stream

import "sync/atomic"

// Switch leads to one connection at a time, and can be set to another while its streams are in
// use. It serves streams that move to another NATS account, or whose credentials change.
type Switch struct {
	home   *Conn
	target atomic.Pointer[target]
}

// target is a connection, or the reason why there is none.
type target struct {
	conn *Conn
	err  error
}

// NewSwitch returns a switch that leads to c.
func (c *Conn) NewSwitch() *Switch {
	w := &Switch{home: c}
	w.Set(c, nil)
	return w
}

// Set leads later operations to conn. If err is not nil, they fail with it instead.
func (w *Switch) Set(conn *Conn, err error) { w.target.Store(&target{conn, err}) }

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
