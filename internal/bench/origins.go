package bench

import (
	"net"
	"net/netip"
)

// originAddr returns the address of a numbered origin, counting up from 127.0.0.1.
func originAddr(origin int) netip.Addr {
	n := origin + 1
	return netip.AddrFrom4([4]byte{127, byte(n >> 16), byte(n >> 8), byte(n)})
}

// listenOnOrigins listens on a number of loopback addresses, and returns how many it got. Where the
// system offers only 127.0.0.1, the result's note says so.
//
// An address for each endpoint models subscribers that cannot share connections: each costs its own
// socket, its own TLS handshake and its own place in the pool. It does not model DNS, the round trips
// of a handshake, packet loss, HTTP/2, or subscribers that close idle connections.
func (t *trial) listenOnOrigins(origins int) (net.Listener, int, error) {
	if origins > 1 {
		listener, err := listenOnLoopbackRange(t.ctx)
		if err == nil {
			return listener, origins, nil
		}
		t.addNote("the endpoints share one address, and so their connections: " + err.Error())
	}
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	return listener, 1, err
}
