//go:build !unix

package send

import (
	"errors"
	"net"
	"os"
	"time"
)

// silent reports whether an idle connection is open with nothing to read.
func silent(c net.Conn) bool {
	if c.SetReadDeadline(time.Now().Add(100*time.Microsecond)) != nil {
		return false
	}
	_, err := c.Read(make([]byte, 1))
	return errors.Is(err, os.ErrDeadlineExceeded)
}
