package egress

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"os"
	"slices"
	"time"
)

const (
	// headStart is how long one address is tried alone before the next is tried beside it.
	headStart = 300 * time.Millisecond
	// maxAddresses bounds the sockets that one name can make us open.
	maxAddresses = 8
)

type dialFunc = func(ctx context.Context, network, address string) (net.Conn, error)

// connect returns a connection to the first of addrs that answers. It hands dial only literal
// addresses, so nothing is resolved a second time.
func connect(ctx context.Context, dial dialFunc, t target, addrs []netip.Addr) (net.Conn, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	type result struct {
		conn net.Conn
		err  error
	}
	results := make(chan result)
	try := func(addr netip.Addr) {
		conn, err := dial(ctx, "tcp", netip.AddrPortFrom(addr, t.port).String())
		select {
		case results <- result{conn, err}:
		case <-ctx.Done():
			if err == nil {
				conn.Close()
			}
		}
	}

	var firstErr error
	waiting := alternateFamilies(addrs)
	for running := 0; running > 0 || len(waiting) > 0; {
		var next <-chan time.Time
		if len(waiting) > 0 {
			go try(waiting[0])
			waiting, next = waiting[1:], time.After(headStart)
			running++
		}
		select {
		case r := <-results:
			if r.err == nil {
				return r.conn, nil
			}
			running--
			if firstErr == nil {
				firstErr = r.err
			}
		case <-next:
		case <-ctx.Done():
			return nil, connectFailure(t, ctx.Err())
		}
	}
	return nil, connectFailure(t, firstErr)
}

// alternateFamilies picks the addresses to try, so that a broken IPv6 route cannot hide IPv4.
func alternateFamilies(addrs []netip.Addr) []netip.Addr {
	rest := slices.Clone(addrs)
	var picked []netip.Addr
	for want4 := addrs[0].Is4(); len(rest) > 0 && len(picked) < maxAddresses; want4 = !want4 {
		i := max(0, slices.IndexFunc(rest, func(a netip.Addr) bool { return a.Is4() == want4 }))
		picked = append(picked, rest[i])
		rest = slices.Delete(rest, i, i+1)
	}
	return picked
}

func connectFailure(t target, cause error) error {
	why := "failed"
	if isTimeout(cause) {
		why = "timeout"
	} else if sysErr, ok := errors.AsType[*os.SyscallError](cause); ok {
		why = sysErr.Err.Error()
	} else if errors.Is(cause, context.Canceled) {
		why = "cancelled"
	}
	return &unreachable{reason: reasonConnect, text: "connect to " + t.String() + ": " + why, cause: cause}
}
