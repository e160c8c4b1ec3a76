// Package httpserver opens listeners, with errors that name the flag to change, and serves HTTP on
// them until a stop has drained.
package httpserver

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"time"
)

// drainTime is how long requests in flight may go on after a stop.
const drainTime = 10 * time.Second

// Serve answers HTTP on listener until ctx ends, lets the requests in flight finish for a bounded
// time, and returns nil. A handler that streams for over two minutes must move its own write
// deadline with [http.ResponseController].
func Serve(ctx context.Context, listener net.Listener, handler http.Handler, log *slog.Logger) error {
	server := &http.Server{
		Handler:           handler,
		ReadHeaderTimeout: 10 * time.Second,
		ReadTimeout:       time.Minute,
		WriteTimeout:      2 * time.Minute,
		IdleTimeout:       2 * time.Minute,
		MaxHeaderBytes:    64 << 10,
		ErrorLog:          slog.NewLogLogger(log.Handler(), slog.LevelWarn),
	}
	failed := make(chan error, 1)
	go func() { failed <- server.Serve(listener) }()
	select {
	case err := <-failed:
		return errors.Join(fmt.Errorf("serve on %s: %w", listener.Addr(), err), server.Close())
	case <-ctx.Done():
	}
	drainCtx, cancel := context.WithTimeout(context.WithoutCancel(ctx), drainTime)
	defer cancel()
	if server.Shutdown(drainCtx) != nil {
		log.Warn("closing requests that outlasted the drain", "listen", listener.Addr().String(), "after", drainTime)
		_ = server.Close() // can only fail to close the listener, which Shutdown has closed
	}
	if err := <-failed; !errors.Is(err, http.ErrServerClosed) {
		return fmt.Errorf("serve on %s: %w", listener.Addr(), err)
	}
	return nil
}
