//go:build unix

package send

import (
	"errors"
	"net"
	"syscall"
)

// silent reports whether an idle connection is open with nothing to read. It does not wait.
func silent(c net.Conn) bool {
	socket, ok := c.(syscall.Conn)
	if !ok {
		return false
	}
	raw, err := socket.SyscallConn()
	if err != nil {
		return false
	}
	var readErr error
	err = raw.Control(func(fd uintptr) {
		// The socket does not block, and a connection with anything to read is thrown away.
		var b [1]byte
		_, readErr = syscall.Read(int(fd), b[:])
	})
	return err == nil && errors.Is(readErr, syscall.EAGAIN)
}
