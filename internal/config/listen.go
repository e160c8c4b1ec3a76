package config

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"net/netip"
	"os"
	"strconv"
	"strings"
	"syscall"
	"time"
)

// Listen opens the address given as --listen. See [ListenFlag].
func Listen(addr string) (net.Listener, error) { return ListenFlag("--listen", addr) }

// ListenFlag opens a TCP listener, and on failure says what to do about the flag that named it.
// A bare port means that port on loopback.
func ListenFlag(flag, addr string) (net.Listener, error) {
	addr = withHost(addr)
	_, port, err := net.SplitHostPort(addr)
	if err == nil {
		_, err = strconv.ParseUint(port, 10, 16)
	}
	if err != nil {
		return nil, Usagef("%s: %q is not HOST:PORT; write it like 127.0.0.1:8080, or :8080 for every interface", flag, addr)
	}
	const windowsAddrInUse = syscall.Errno(10048)
	listener, err := net.Listen("tcp", addr)
	switch {
	case err == nil:
		return listener, nil
	case errors.Is(err, syscall.EADDRINUSE), errors.Is(err, windowsAddrInUse):
		return nil, fmt.Errorf("%s is already in use; stop the program that has it, or choose another port with %s", addr, flag)
	case errors.Is(err, os.ErrPermission):
		return nil, fmt.Errorf("this user may not listen on %s; choose a port above 1023 with %s", addr, flag)
	}
	return nil, fmt.Errorf("%w; give %s an address of this machine", err, flag)
}

// ListenAddr returns where [Listen] would listen, if that can be told without a lookup.
func ListenAddr(addr string) (netip.AddrPort, bool) {
	if addr = withHost(addr); strings.HasPrefix(addr, ":") {
		addr = "[::]" + addr
	}
	parsed, err := netip.ParseAddrPort(strings.Replace(addr, "localhost:", "127.0.0.1:", 1))
	return parsed, err == nil
}

func withHost(addr string) string {
	if _, err := strconv.ParseUint(addr, 10, 16); err == nil {
		return "127.0.0.1:" + addr
	}
	return addr
}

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
