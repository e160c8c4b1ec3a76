package broker_test

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"strconv"
	"strings"
	"sync"
	"testing"

	"github.com/outrider-webhooks/outrider/internal/broker"
	"github.com/outrider-webhooks/outrider/internal/broker/brokertest"
	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/testenv"
)

// A NATS server that is shutting down answers each open pull with "409 Server Shutdown", but keeps
// the pull and goes on filling it for at least 50 ms. Then the consumer is gone without another
// word. A client of a different server in the cluster stays connected through all of this.
func TestFollowResumesWhenAMessageFollowsTheShutdownStatus(t *testing.T) {
	t.Parallel()
	server := brokertest.Start(t)
	producer := server.Connect()
	_, err := producer.Events.Accept(t.Context(), incoming(t, 1, 2))
	check(t, err)
	proxy := newShutdownProxy(t, server.Addr())
	reader, err := broker.Connect(broker.Config{URL: "nats://test:test@" + proxy.addr(), Log: quiet})
	check(t, err)
	defer reader.Close()

	ctx, cancel := context.WithTimeout(t.Context(), testenv.Timeout)
	var following sync.WaitGroup
	defer following.Wait()
	defer cancel()
	handled := make(chan uint64, 10)
	resume := make(chan struct{})
	following.Go(func() {
		err := reader.Events.Follow(ctx, 1, func(events []*model.Event, _ []broker.Rejection) error {
			for _, event := range events {
				handled <- event.Seq
			}
			select {
			case <-resume:
			case <-ctx.Done():
			}
			return nil
		})
		if ctx.Err() == nil {
			t.Errorf("the follower returned: %v", err)
		}
	})
	expect := func(want uint64) {
		t.Helper()
		select {
		case got := <-handled:
			if got != want {
				t.Fatalf("the follower handed over event %d, want %d", got, want)
			}
		case <-ctx.Done():
			t.Fatalf("the follower stalled before event %d", want)
		}
	}

	// The status and event 2 arrive while the handler is still busy with event 1.
	expect(1)
	proxy.shutDown()
	_, err = producer.Events.Accept(ctx, incoming(t, 3))
	check(t, err)

	// Event 3 reaches a second follower behind them on the same connection, so by then the client has read both.
	errSeen := errors.New("seen")
	err = reader.Events.Follow(ctx, 3, func([]*model.Event, []broker.Rejection) error { return errSeen })
	if !errors.Is(err, errSeen) {
		t.Fatalf("the second follower returned: %v", err)
	}

	close(resume)
	expect(2)
	expect(3)
}

// shutdownProxy stands between a client and a real server, and makes the first consumer that is
// pulled from behave as if it lived on another server, which shuts down. It passes that consumer's
// first message, holds its second until shutDown, and drops all that it sends later. Other traffic
// passes unchanged.
type shutdownProxy struct {
	t        testing.TB
	listener net.Listener

	mu       sync.Mutex      // guards the rest, and writes to the client
	consumer string          // name of the consumer that shuts down
	inboxes  map[string]bool // reply subjects of all its pulls
	pull     openPull        // its latest pull before the held message
	passed   bool            // its first message has been passed
	held     *frame          // its second message
	heldFor  net.Conn        // the connection that held was meant for
}

// openPull is what a pull request may still bring.
type openPull struct {
	inbox    string
	Messages int `json:"batch"`
	Bytes    int `json:"max_bytes"`
}

func newShutdownProxy(t testing.TB, target string) *shutdownProxy {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	check(t, err)
	t.Cleanup(func() { listener.Close() })
	p := &shutdownProxy{t: t, listener: listener, inboxes: map[string]bool{}}
	go func() {
		for {
			client, err := listener.Accept()
			if err != nil {
				return
			}
			server, err := net.Dial("tcp", target)
			if err != nil {
				client.Close()
				continue
			}
			go eachFrame(client, server, p.toServer)
			go eachFrame(server, client, p.toClient)
		}
	}()
	return p
}

func (p *shutdownProxy) addr() string { return p.listener.Addr().String() }

// shutDown sends the status for the open pull, as nats-server words it, and then the held message.
func (p *shutdownProxy) shutDown() {
	p.t.Helper()
	testenv.Eventually(p.t, "the consumer's second message", func() bool {
		p.mu.Lock()
		defer p.mu.Unlock()
		return p.held != nil
	})
	p.mu.Lock()
	defer p.mu.Unlock()
	status := fmt.Sprintf("NATS/1.0 409 Server Shutdown\r\nNats-Pending-Messages: %d\r\nNats-Pending-Bytes: %d\r\n\r\n",
		p.pull.Messages, p.pull.Bytes)
	_, err := fmt.Fprintf(p.heldFor, "HMSG %s %s %d %d\r\n%s\r\n%s",
		p.pull.inbox, p.held.sid, len(status), len(status), status, p.held.raw)
	check(p.t, err)
}

func (p *shutdownProxy) toServer(server net.Conn, f frame) error {
	p.notePull(f)
	_, err := server.Write(f.raw)
	return err
}

// notePull records a pull request for the consumer that shuts down, and ignores any other frame.
func (p *shutdownProxy) notePull(f frame) {
	_, streamAndConsumer, isPull := strings.Cut(f.subject, ".CONSUMER.MSG.NEXT.")
	if !isPull {
		return
	}
	pull := openPull{inbox: f.reply}
	if err := json.Unmarshal(f.body, &pull); err != nil {
		return // the server refuses it, so it opens no pull
	}
	_, consumer, _ := strings.Cut(streamAndConsumer, ".")
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.consumer == "" {
		p.consumer = consumer
	}
	if consumer != p.consumer {
		return
	}
	p.inboxes[pull.inbox] = true
	if p.held == nil {
		p.pull = pull
	}
}

func (p *shutdownProxy) toClient(client net.Conn, f frame) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	// A message keeps its stored subject, and names its consumer in the subject that acknowledges it.
	isMessage := p.consumer != "" && strings.Contains(f.reply, "."+p.consumer+".")
	isStatus := p.inboxes[f.subject]
	switch {
	case p.held != nil && (isMessage || isStatus):
		return nil
	case isMessage && p.passed:
		p.held = &f
		p.heldFor = client
		return nil
	case isMessage:
		p.passed = true
		p.pull.Messages--
		p.pull.Bytes = max(p.pull.Bytes-len(f.subject)-len(f.reply)-len(f.body), 0)
	}
	_, err := client.Write(f.raw)
	return err
}

// frame is one operation of the NATS protocol. Only raw is set unless it carries a message.
type frame struct {
	raw                 []byte
	subject, sid, reply string
	body                []byte // headers and payload
}

// eachFrame calls forward for each frame that it reads, and closes both connections when either fails.
func eachFrame(from, to net.Conn, forward func(to net.Conn, f frame) error) {
	defer from.Close()
	defer to.Close()
	r := bufio.NewReader(from)
	for {
		f, err := readFrame(r)
		if err != nil {
			return
		}
		if err := forward(to, f); err != nil {
			return
		}
	}
}

// readFrame reads one operation. The four that carry a message begin with these lines:
//
//	PUB  subject     [reply] size
//	HPUB subject     [reply] header-size size
//	MSG  subject sid [reply] size
//	HMSG subject sid [reply] header-size size
func readFrame(r *bufio.Reader) (frame, error) {
	line, err := r.ReadString('\n')
	if err != nil {
		return frame{}, err
	}
	f := frame{raw: []byte(line)}
	op, rest, _ := strings.Cut(line, " ")
	kind, hasHeaders := strings.CutPrefix(op, "H")
	if kind != "PUB" && kind != "MSG" {
		return f, nil
	}
	args := strings.Fields(rest)
	size, err := strconv.Atoi(args[len(args)-1])
	if err != nil {
		return frame{}, err
	}
	f.subject = args[0]
	args = args[1 : len(args)-1]
	if hasHeaders {
		args = args[:len(args)-1]
	}
	if kind == "MSG" {
		f.sid = args[0]
		args = args[1:]
	}
	if len(args) > 0 {
		f.reply = args[0]
	}
	body := make([]byte, size+len("\r\n"))
	if _, err := io.ReadFull(r, body); err != nil {
		return frame{}, err
	}
	f.body = body[:size]
	f.raw = append(f.raw, body...)
	return f, nil
}
