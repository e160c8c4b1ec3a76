package dispatcher

import (
	"bufio"
	"io"
	"net"
	"strconv"
	"strings"
	"sync"
)

// frame is one operation of the NATS protocol, on its way to or from the server.
type frame struct {
	toServer       bool
	subject, reply string // of a message
	bytes          []byte
}

func readFrame(r *bufio.Reader, toServer bool) (frame, error) {
	line, err := r.ReadBytes('\n')
	if err != nil {
		return frame{}, err
	}
	f := frame{toServer: toServer, bytes: line}
	words := strings.Fields(string(line))
	switch words[0] {
	case "PUB", "HPUB", "MSG", "HMSG":
	default:
		return f, nil
	}
	f.subject = words[1]
	if words[0] == "PUB" && len(words) == 4 || words[0] == "HPUB" && len(words) == 5 {
		f.reply = words[2]
	}
	size, err := strconv.Atoi(words[len(words)-1])
	if err != nil {
		return frame{}, err
	}
	f.bytes = append(f.bytes, make([]byte, size+len("\r\n"))...)
	_, err = io.ReadFull(r, f.bytes[len(line):])
	return f, err
}

// commitsMove is true of the last message of a move's atomic batch.
func (f frame) commitsMove() bool {
	return f.toServer && strings.HasPrefix(f.subject, "outrider.") && strings.Contains(f.subject, ".moved.")
}

func (f frame) storesProgress() bool {
	return f.toServer && strings.HasPrefix(f.subject, "outrider.") && strings.Contains(f.subject, ".results.progress.")
}

func (f frame) removesFromQueue() bool {
	return strings.Contains(f.subject, ".MSG.DELETE.OUTRIDER_QUEUES") || strings.Contains(f.subject, ".PURGE.OUTRIDER_QUEUES")
}

// action is what a proxy does with a frame.
type action uint8

const (
	forward     action = iota
	drop               // the frame is lost, and the connection stays
	disconnect         // the frame is lost with the connection, and the client may connect again
	crashBefore        // nothing passes from this frame on
	crashAfter         // nothing passes after this frame
)

// rule chooses the action for each frame. A proxy calls it for one frame at a time.
type rule func(frame) action

// on applies an action to the frames that match.
func on(match func(frame) bool, then action) rule {
	return func(f frame) action {
		if match(f) {
			return then
		}
		return forward
	}
}

// confirmsMove returns a function that is true of the server's answer to the next move.
func confirmsMove() func(frame) bool {
	var reply string
	return func(f frame) bool {
		if reply == "" && f.commitsMove() {
			reply = f.reply
		}
		return !f.toServer && reply != "" && f.subject == reply
	}
}

// proxy stands between one dispatcher and NATS, on loopback.
type proxy struct {
	listener net.Listener
	crashed  chan struct{} // closed once nothing passes any more

	mu      sync.Mutex // guards the rest
	rule    rule
	applied int // frames that the current rule did not simply forward
	conns   []net.Conn
}

func (w *world) proxy() *proxy {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	check(w, err)
	p := &proxy{listener: listener, crashed: make(chan struct{})}
	address := w.nats.Addr()
	var running sync.WaitGroup
	running.Go(func() {
		for {
			client, err := listener.Accept()
			if err != nil {
				return
			}
			server, err := net.Dial("tcp", address)
			if err != nil {
				client.Close()
				continue
			}
			p.mu.Lock()
			p.conns = append(p.conns, client, server)
			p.mu.Unlock()
			running.Go(func() { p.copy(server, client, true) })
			running.Go(func() { p.copy(client, server, false) })
		}
	})
	w.Cleanup(func() {
		listener.Close()
		p.crash()
		running.Wait()
	})
	return p
}

func (p *proxy) url() string { return "nats://test:test@" + p.listener.Addr().String() }

func (p *proxy) copy(to, from net.Conn, toServer bool) {
	defer to.Close()
	defer from.Close()
	r := bufio.NewReader(from)
	for {
		f, err := readFrame(r, toServer)
		if err != nil {
			return
		}
		chosen := p.choose(f)
		if chosen == forward || chosen == crashAfter {
			_, err = to.Write(f.bytes)
		}
		if chosen == crashBefore || chosen == crashAfter {
			p.crash()
		}
		if err != nil || chosen != forward && chosen != drop {
			return
		}
	}
}

func (p *proxy) choose(f frame) action {
	p.mu.Lock()
	defer p.mu.Unlock()
	switch {
	case isClosed(p.crashed):
		return disconnect
	case p.rule == nil:
		return forward
	}
	chosen := p.rule(f)
	if chosen != forward {
		p.applied++
	}
	return chosen
}

// setRule replaces the rule. With nil, every frame is forwarded.
func (p *proxy) setRule(r rule) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.rule = r
	p.applied = 0
}

// ruleApplied reports whether the current rule has stopped a frame or cut a connection.
func (p *proxy) ruleApplied() bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.applied > 0
}

// disconnect closes the connections. The client may connect again.
func (p *proxy) disconnect() {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, c := range p.conns {
		c.Close()
	}
	p.conns = nil
}

// crash cuts the client off for good. To NATS that is the same as the death of its process.
func (p *proxy) crash() {
	p.mu.Lock()
	if !isClosed(p.crashed) {
		close(p.crashed)
	}
	p.mu.Unlock()
	p.disconnect()
}
