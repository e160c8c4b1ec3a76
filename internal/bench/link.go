package bench

import (
	"bytes"
	"context"
	"net"
	"sync"
	"time"

	"github.com/outrider-webhooks/outrider/internal/retry"
)

// startLink runs a TCP proxy that adds a round trip to the way to an address, and returns its own
// address. It models distance alone: it loses nothing, and its bandwidth is that of the loopback.
func (t *trial) startLink(upstream string, roundTrip time.Duration) (string, error) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return "", err
	}
	ctx, cancel := context.WithCancel(t.ctx)
	var running sync.WaitGroup
	running.Go(func() {
		for {
			conn, err := listener.Accept()
			if err != nil {
				return
			}
			running.Go(func() { proxyDelayed(ctx, conn, upstream, roundTrip/2) })
		}
	})
	t.onClose(func() error {
		cancel()
		err := listener.Close()
		running.Wait()
		return err
	})
	return listener.Addr().String(), nil
}

// proxyDelayed joins a connection to upstream, until either side closes or ctx ends.
func proxyDelayed(ctx context.Context, client net.Conn, upstream string, delay time.Duration) {
	defer client.Close()
	server, err := net.Dial("tcp", upstream)
	if err != nil {
		return // The client sees its connection close, and reports that.
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	context.AfterFunc(ctx, func() {
		client.Close()
		server.Close()
	})
	var copying sync.WaitGroup
	copying.Go(func() {
		copyDelayed(ctx, server, client, delay)
		cancel()
	})
	copyDelayed(ctx, client, server, delay)
	cancel()
	copying.Wait()
}

// chunk is bytes on their way through a link.
type chunk struct {
	data []byte
	due  time.Time
}

// maxChunks is the most reads that can be on their way in one direction. It is far more than a
// process can write during one delay, so the reader never waits for the writer.
const maxChunks = 1 << 16

// copyDelayed writes what it reads, each chunk a delay after it was read.
func copyDelayed(ctx context.Context, dst, src net.Conn, delay time.Duration) {
	chunks := make(chan chunk, maxChunks)
	go readChunks(ctx, src, delay, chunks)
	for c := range chunks {
		if wait := time.Until(c.due); wait > 0 {
			retry.Sleep(ctx, wait)
		}
		if _, err := dst.Write(c.data); err != nil {
			return
		}
	}
}

func readChunks(ctx context.Context, src net.Conn, delay time.Duration, chunks chan<- chunk) {
	defer close(chunks)
	buf := make([]byte, 64<<10)
	for {
		n, err := src.Read(buf)
		if err != nil {
			return
		}
		select {
		case chunks <- chunk{data: bytes.Clone(buf[:n]), due: time.Now().Add(delay)}:
		case <-ctx.Done():
			return
		}
	}
}
