package bench

import (
	"context"
	"errors"
	"net"
	"syscall"
)

// listenOnLoopbackRange listens on one port of every address in 127.0.0.0/8. The socket has the
// wildcard address but is bound to the loopback device first, so no other machine can reach it.
func listenOnLoopbackRange(ctx context.Context) (net.Listener, error) {
	config := net.ListenConfig{Control: func(_, _ string, socket syscall.RawConn) error {
		var bindErr error
		err := socket.Control(func(fd uintptr) { bindErr = syscall.BindToDevice(int(fd), "lo") })
		return errors.Join(err, bindErr)
	}}
	config.SetMultipathTCP(false)
	return config.Listen(ctx, "tcp4", "0.0.0.0:0")
}
