package httpserver

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"strconv"
	"strings"
	"syscall"

	"github.com/outrider-webhooks/outrider/internal/config"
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
		return nil, config.Usagef("%s: %q is not HOST:PORT; write it like 127.0.0.1:8080, or :8080 for every interface", flag, addr)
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
	addr = withHost(addr)
	if strings.HasPrefix(addr, ":") {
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
