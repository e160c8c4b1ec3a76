package send

import (
	"errors"
	"slices"
	"sync/atomic"
	"time"
)

const (
	// uploadPiece is how much of a large body is written at a time, so that its progress shows.
	uploadPiece = 64 << 10
	// uploadStall is how long a subscriber that has already answered 2xx may take none of the body.
	uploadStall = time.Second
)

var errUploadStopped = errors.New("the request was not written to its end")

// upload writes a large request while its answer is being read.
type upload struct {
	cn     *conn
	pieces atomic.Int64 // written so far
	done   chan error
}

func startUpload(cn *conn, m message) *upload {
	u := &upload{cn: cn, done: make(chan error, 1)}
	go func() {
		err := u.write(m)
		if err != nil {
			// An answer may be on its way, but none will come of waiting for the rest of the request.
			_ = readWithin(cn, failureGrace, m.deadline) // it fails only on a closed connection, whose reads fail too
		}
		u.done <- err
	}()
	return u
}

func (u *upload) write(m message) error {
	if _, err := u.cn.Write(m.head); err != nil {
		return err
	}
	for piece := range slices.Chunk(m.rest, uploadPiece) {
		if _, err := u.cn.Write(piece); err != nil {
			return err
		}
		u.pieces.Add(1)
	}
	return nil
}

// finish returns once the request's bytes are no longer in use, and says if they were not all written.
// A subscriber that has accepted the request may be going to read it afterwards, so it gets the
// rest for as long as it keeps reading.
func (u *upload) finish(accepted bool) error {
	for accepted {
		before := u.pieces.Load()
		select {
		case err := <-u.done:
			return err
		case <-time.After(uploadStall):
			accepted = u.pieces.Load() > before
		}
	}
	select {
	case err := <-u.done:
		return err
	default:
	}
	// A deadline in the past stops the write, and leaves the connection usable if it has just ended.
	if u.cn.SetWriteDeadline(time.Unix(1, 0)) != nil {
		u.cn.drop()
	}
	if <-u.done != nil {
		return errUploadStopped
	}
	return nil
}
