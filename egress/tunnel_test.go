package egress

import (
	"bytes"
	"context"
	"crypto/rand"
	"io"
	"net"
	"testing"
	"testing/synctest"
	"time"

	"github.com/prometheus/client_golang/prometheus/testutil"
)

func TestTunnelKeepsBytes(t *testing.T) {
	t.Parallel()
	ca := newAuthority()
	plain := startProxy(t, PolicyConfig{}, ProxyConfig{})
	secure := startProxy(t, PolicyConfig{}, ProxyConfig{Access: Access{Certificate: ca.issue("proxy"), ClientCAs: ca.pool}})
	for p, cfg := range map[*testProxy]DialerConfig{plain: {}, secure: ca.client(ca.issue("eu"))} {
		conn := open(t, p.dialer(cfg), "hook.example:443")
		total := 0
		for _, size := range []int{1, smallBuffer - 1, smallBuffer, smallBuffer + 1, smallBuffer + largeBuffer, 2 << 20, 7} {
			sent, got := make([]byte, size), make([]byte, size)
			must(rand.Read(sent))
			go func() { _, _ = conn.Write(sent) }()
			must(io.ReadFull(conn, got))
			if !bytes.Equal(got, sent) {
				t.Fatalf("%d bytes came back changed", size)
			}
			total += size
		}
		conn.Close()
		p.awaitLog(t, "cause=client")
		if got := testutil.ToFloat64(p.metrics.bytes.WithLabelValues(DefaultClient, "out")); got != float64(total) {
			t.Errorf("counted %v bytes, want %d", got, total)
		}
	}
}

func TestSubscribersLastWordsAndCloseArrive(t *testing.T) {
	server := startServer(t, func(conn net.Conn) { _, _ = io.WriteString(conn, "goodbye") })
	p := startProxy(t, PolicyConfig{Allow: prefixes("127.0.0.0/8")}, ProxyConfig{Dial: new(net.Dialer).DialContext})
	if got := must(io.ReadAll(open(t, p.dialer(DialerConfig{}), server))); string(got) != "goodbye" {
		t.Errorf("read %q", got)
	}
}

func TestStopEndsRunWithConnectionsOpen(t *testing.T) {
	t.Parallel()
	p := startProxy(t, PolicyConfig{}, ProxyConfig{})
	silent := must(net.Dial("tcp", p.address))
	defer silent.Close()
	d := p.dialer(DialerConfig{})
	wantEcho(t, open(t, d, "hook.example:443"))
	p.stop()
	<-p.stopped
	p.awaitLog(t, "cause=stopping")
}

func TestBrokenTunnelBlamesWhoeverBrokeIt(t *testing.T) {
	t.Parallel()
	untilBroken := func(conn net.Conn) (err error) {
		for err == nil {
			err = roundTrip(conn)
		}
		return err
	}
	p := startProxy(t, PolicyConfig{Allow: prefixes("127.0.0.0/8")}, ProxyConfig{Dial: new(net.Dialer).DialContext})
	d := p.dialer(DialerConfig{})
	wantBlame(t, untilBroken(open(t, d, startServer(t, func(net.Conn) {}))), "subscriber")

	slow := open(t, d, startServer(t, func(conn net.Conn) { _, _ = io.Copy(io.Discard, conn) }))
	_ = slow.SetReadDeadline(time.Now())
	wantBlame(t, roundTrip(slow), "subscriber", "timeout")
	slow.Close()

	busy := open(t, d, startServer(t, echo))
	p.stop()
	wantBlame(t, untilBroken(busy), "proxy")

	shortLived := startProxy(t, PolicyConfig{}, ProxyConfig{MaxTunnelTime: 40 * time.Millisecond})
	wantBlame(t, untilBroken(open(t, shortLived.dialer(DialerConfig{}), "hook.example:443")), "proxy", "--max-tunnel-time")
}

// timedTunnel is a tunnel over pipes, for tests on a fake clock.
type timedTunnel struct {
	t                  *testing.T
	client, subscriber net.Conn
	stop               context.CancelFunc
	opened             time.Time
	closed             chan time.Duration
	metrics            *proxyMetrics
}

func onFakeClock(t *testing.T, name string, test func(*timedTunnel)) {
	t.Run(name, func(t *testing.T) {
		synctest.Test(t, func(t *testing.T) {
			p := must(NewProxy(newPolicy(PolicyConfig{}), ProxyConfig{}))
			client, near := net.Pipe()
			far, subscriber := net.Pipe()
			ctx, stop := context.WithCancel(t.Context())
			defer stop()
			tt := &timedTunnel{t, client, subscriber, stop, time.Now(), make(chan time.Duration, 1), p.metrics}
			go func() {
				(&visit{Proxy: p, conn: near, client: &clientRules{name: "eu"}}).carry(ctx, far, nil)
				tt.closed <- time.Since(tt.opened)
			}()
			synctest.Wait()
			test(tt)
		})
	})
}

func pass(from, to net.Conn) bool {
	go func() { _, _ = from.Write([]byte{1}) }()
	_, err := to.Read(make([]byte, 1))
	return err == nil
}

func (tt *timedTunnel) ask() bool    { return pass(tt.client, tt.subscriber) }
func (tt *timedTunnel) answer() bool { return pass(tt.subscriber, tt.client) }

func (tt *timedTunnel) wantClosed(cause string, earliest, latest time.Duration) {
	tt.t.Helper()
	if at := <-tt.closed; at < earliest || at > latest || testutil.ToFloat64(tt.metrics.closed.WithLabelValues("eu", cause)) != 1 {
		tt.t.Errorf("closed after %v, want cause %s between %v and %v", at, cause, earliest, latest)
	}
}

func TestTunnelTimes(t *testing.T) {
	onFakeClock(t, "bytes in one direction keep it open", func(tt *timedTunnel) {
		for range 3 {
			time.Sleep(time.Minute)
			tt.answer()
		}
		tt.wantClosed(closedIdle, 5*time.Minute, 5*time.Minute)
	})
	onFakeClock(t, "a subscriber that does not read is idle", func(tt *timedTunnel) {
		must(tt.client.Write([]byte{1}))
		tt.wantClosed(closedIdle, 2*time.Minute, 2*time.Minute)
	})
	onFakeClock(t, "a subscriber cannot keep a tunnel that the client left", func(tt *timedTunnel) {
		tt.client.Close()
		tt.wantClosed(closedByClient, 0, linger)
	})
	onFakeClock(t, "an endless request meets the time limit", func(tt *timedTunnel) {
		for tt.ask() {
			time.Sleep(7 * time.Second)
		}
		tt.wantClosed(closedTooOld, time.Hour, time.Hour)
	})
	onFakeClock(t, "a busy tunnel ends between requests", func(tt *timedTunnel) {
		for tt.ask() {
			time.Sleep(7 * time.Second)
			if !tt.answer() {
				tt.t.Fatal("a request was cut")
			}
		}
		tt.wantClosed(closedTooOld, 58*time.Minute, 59*time.Minute)
	})
	onFakeClock(t, "a stop waits for the answer", func(tt *timedTunnel) {
		tt.ask()
		tt.stop()
		time.Sleep(5 * time.Second)
		if !tt.answer() {
			tt.t.Fatal("the request was cut")
		}
		tt.wantClosed(closedStopping, 5*time.Second, 7*time.Second)
	})
	onFakeClock(t, "a stop does not wait for ever", func(tt *timedTunnel) {
		tt.ask()
		tt.stop()
		tt.wantClosed(closedStopping, 10*time.Second, 10*time.Second)
	})
}
