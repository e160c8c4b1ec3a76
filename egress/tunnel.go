package egress

import (
	"context"
	"crypto/tls"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
)

const (
	// A direction owns a small buffer, which holds most webhooks whole, and borrows a large one
	// only while reads keep filling it, so an idle tunnel costs two sockets and little memory.
	// splice(2) is no faster for bodies of ordinary size, holds four more descriptors a tunnel,
	// and hides whose turn it is.
	smallBuffer = 4 << 10
	largeBuffer = 64 << 10

	// linger is how long one direction may outlive the other. It is short because a subscriber
	// that never hangs up would otherwise hold tunnels that its sender has given up on.
	linger = 2 * time.Second
	// restAfter is how long a tunnel must be quiet after a response to count as between requests.
	restAfter = time.Second
	// handshakeTurns is how often a TLS client may speak before its first request is complete.
	handshakeTurns = 3
	// longestNotice is how long before its time limit a tunnel starts waiting for a gap between requests
	// to close in.
	longestNotice = 2 * time.Minute
)

var largeBuffers = sync.Pool{New: func() any { return new([largeBuffer]byte) }}

// What closed a tunnel, as logs and metrics name it.
const (
	closedByClient     = "client"
	closedBySubscriber = "subscriber"
	closedIdle         = "idle"
	closedTooOld       = "max_time"
	closedStopping     = "stopping"
)

// tunnel carries bytes both ways.
//
// Cutting it in the middle of a request would fail a delivery through no fault of the subscriber.
// It cannot read the requests, but it knows whose turn it is. So a tunnel that must end is first
// retired: it closes when it has rested after a response, or just as the next request begins, of
// which it then forwards nothing. To an HTTP client both look like a kept-alive connection that
// the server has closed.
type tunnel struct {
	opened   time.Time
	lastUsed atomic.Int64 // a time.Duration since opened
	asking   atomic.Bool  // the client spoke last
	retired  atomic.Bool
	turns    int // how often the client has begun to speak; only its direction touches this
}

// carry runs the tunnel to its end, and leaves both connections closed.
func (v *visit) carry(ctx context.Context, subscriber net.Conn, early []byte) {
	if v.conn.SetDeadline(time.Time{}) != nil {
		return
	}
	name := v.client.name
	open := v.metrics.open.WithLabelValues(name)
	open.Inc()
	defer open.Dec()

	t := &tunnel{opened: time.Now()}
	ended := make(chan string, 2)
	var out, in int64
	var pumps sync.WaitGroup
	pumps.Go(func() {
		out = t.pump(subscriber, &earlyConn{v.conn, early}, t.clientSpeaks, v.metrics.bytes.WithLabelValues(name, "out"))
		ended <- closedByClient
		closeWrite(subscriber)
	})
	pumps.Go(func() {
		in = t.pump(v.conn, subscriber, t.subscriberSpeaks, v.metrics.bytes.WithLabelValues(name, "in"))
		ended <- closedBySubscriber
		closeWrite(v.conn)
	})
	cause := t.watch(ctx, ended, &v.cfg)
	subscriber.Close()
	if secure, ok := v.conn.(*tls.Conn); ok {
		secure.NetConn().Close() // its own Close would wait for a client that does not read
	}
	v.conn.Close()
	pumps.Wait()

	v.metrics.closed.WithLabelValues(name, cause).Inc()
	v.cfg.Log.Debug("tunnel closed", "cause", cause, "client", v.who, "remote", v.conn.RemoteAddr().String(), "target", v.target,
		"bytes_out", out, "bytes_in", in, "duration_ms", time.Since(t.opened).Milliseconds())
}

// pump copies until either side fails or ends, or until proceed says no.
func (t *tunnel) pump(to, from net.Conn, proceed func() bool, carried prometheus.Counter) (total int64) {
	small := make([]byte, smallBuffer)
	step := func(buf []byte) (filled, ok bool) {
		n, readErr := from.Read(buf)
		if n > 0 {
			t.lastUsed.Store(int64(time.Since(t.opened)))
			if !proceed() {
				return false, false
			}
			if _, err := to.Write(buf[:n]); err != nil {
				return false, false
			}
			total += int64(n)
			carried.Add(float64(n))
		}
		return n == len(buf) && readErr == nil, readErr == nil
	}
	for {
		filled, ok := step(small)
		if filled {
			large := largeBuffers.Get().(*[largeBuffer]byte)
			for filled {
				filled, ok = step(large[:])
			}
			largeBuffers.Put(large)
		}
		if !ok {
			return total
		}
	}
}

func (t *tunnel) clientSpeaks() bool {
	if t.asking.Load() {
		return true
	}
	t.turns++
	if t.turns > handshakeTurns && t.retired.Load() {
		return false
	}
	t.asking.Store(true)
	return true
}

func (t *tunnel) subscriberSpeaks() bool {
	t.asking.Store(false)
	return true
}

// watch returns when the tunnel should close, and says why. It sleeps until a limit could have been
// reached, so that copying bytes needs no timer reset and no extra system call.
func (t *tunnel) watch(ctx context.Context, ended <-chan string, cfg *ProxyConfig) (cause string) {
	limit := cfg.MaxTunnelTime
	retireAt := retirementAge(limit)
	cause = closedTooOld
	stopping := ctx.Done()
	timer := time.NewTimer(0)
	defer timer.Stop()
	for {
		age := time.Since(t.opened)
		quiet := age - time.Duration(t.lastUsed.Load())
		wait := retireAt - age
		if wait <= 0 {
			t.retired.Store(true)
			wait = min(limit-age, restAfter/4)
		}
		switch {
		case quiet >= cfg.IdleTimeout:
			return closedIdle
		case age >= limit, t.retired.Load() && !t.asking.Load() && quiet >= restAfter:
			return cause
		}
		timer.Reset(min(wait, cfg.IdleTimeout-quiet))
		select {
		case <-timer.C:
		case <-stopping:
			stopping, cause = nil, closedStopping
			retireAt, limit = 0, min(limit, time.Since(t.opened)+cfg.DrainTimeout)
		case side := <-ended:
			timer.Reset(min(linger, limit-time.Since(t.opened)))
			select {
			case <-ended:
			case <-timer.C:
			}
			if t.retired.Load() {
				return cause
			}
			return side
		}
	}
}

func retirementAge(limit time.Duration) time.Duration { return limit - min(limit/4, longestNotice) }

// closeWrite tells the peer that nothing more will come.
func closeWrite(conn net.Conn) {
	if half, ok := conn.(interface{ CloseWrite() error }); ok {
		_ = half.CloseWrite() // if it fails, the full close that follows says the same
	}
}
