//go:build !linux

package bench

import (
	"context"
	"errors"
	"net"
)

func listenOnLoopbackRange(context.Context) (net.Listener, error) {
	return nil, errors.New("listening on all of 127.0.0.0/8 needs Linux")
}
