package send

import (
	"bufio"
	"errors"
	"io"
	"net"
	"net/http"
	"os"
	"time"
)

const (
	// The status line decides the outcome, so what follows it gets only a short time to arrive.
	// That of a failure gets longer, since it may say when to come back and what went wrong.
	successGrace = 250 * time.Millisecond
	failureGrace = time.Second
)

// conn is a connection to a subscriber, or a tunnel to one.
type conn struct {
	net.Conn
	socket net.Conn // beneath any TLS
	source boundedReader
	reader *bufio.Reader
	idle   time.Time
}

func newConn(c net.Conn) *conn {
	cn := &conn{Conn: c, socket: c, source: boundedReader{conn: c}}
	for {
		wrapper, ok := cn.socket.(interface{ NetConn() net.Conn })
		if !ok {
			break
		}
		cn.socket = wrapper.NetConn()
	}
	cn.reader = bufio.NewReaderSize(&cn.source, 1024)
	return cn
}

// drop closes the socket at once. A TLS farewell could wait on a subscriber that does not read.
func (cn *conn) drop() { cn.socket.Close() }

// converse writes a request and reads its answer. Once the status is known, nothing is an error.
func (cn *conn) converse(m message, maxBody int64, a *Response) (reusable bool, err error) {
	if err := cn.SetDeadline(m.deadline); err != nil {
		return false, err
	}
	var writeErr error
	if len(m.rest) == 0 {
		_, writeErr = cn.Write(m.head)
		reusable, err = cn.readResponse(m, maxBody, a)
	} else {
		// A subscriber may answer before it has read a large request, and then stop reading.
		up := startUpload(cn, m)
		reusable, err = cn.readResponse(m, maxBody, a)
		writeErr = up.finish(succeeded(a.StatusCode))
	}
	if writeErr == nil {
		return reusable, err
	}
	a.note("the subscriber did not read the whole request")
	// A failed read usually says more than a failed write, as a TLS alert does. These two say less.
	if !errors.Is(writeErr, errUploadStopped) && (errors.Is(err, io.EOF) || errors.Is(err, os.ErrDeadlineExceeded)) {
		err = writeErr
	}
	return false, err
}

func succeeded(status int) bool { return status/100 == 2 }

// readResponse reads an answer into a, and reports whether its end is certain and the connection stays open.
func (cn *conn) readResponse(m message, maxBody int64, a *Response) (reusable bool, err error) {
	cn.source.left, cn.source.grace, cn.source.deadline = maxHeader, 0, m.deadline
	status, err := readFinalStatus(cn.reader, a)
	if err != nil {
		return false, err
	}
	a.StatusCode = status.code
	switch {
	case !succeeded(status.code):
		cn.source.grace = failureGrace
	case !m.needsBody:
		cn.source.grace = successGrace
	}

	a.Header = http.Header{}
	switch err := readFields(cn.reader, a.Header); {
	case errors.Is(err, errMalformedField):
		a.note("the answer has a malformed header line")
		status.persistent = false
	case errors.Is(err, errOverLimit):
		a.note(errLongHeader.Error())
		return false, nil
	case err != nil:
		a.note("the answer's header did not end")
		return false, nil
	}

	cn.source.left = maxBody
	whole := readBody(cn.reader, status, a)
	return whole && status.keepsOpen(a.Header) && cn.reader.Buffered() == 0, nil
}

var errOverLimit = errors.New("over the limit")

// boundedReader limits how much of a connection is read, and for how long.
type boundedReader struct {
	conn net.Conn
	left int64
	// grace, if set, brings the deadline forward to that long after the next Read begins. An answer
	// that has arrived in one piece needs no further Read, and so does not pay for a new deadline.
	grace    time.Duration
	deadline time.Time
}

func (r *boundedReader) Read(p []byte) (int, error) {
	if r.left <= 0 {
		return 0, errOverLimit
	}
	if r.grace > 0 {
		if err := readWithin(r.conn, r.grace, r.deadline); err != nil {
			return 0, err
		}
		r.grace = 0
	}
	n, err := r.conn.Read(p[:min(int64(len(p)), r.left)])
	r.left -= int64(n)
	return n, err
}

// readWithin ends the reading of a connection after a wait, or at the deadline if that is sooner.
func readWithin(c net.Conn, wait time.Duration, deadline time.Time) error {
	return c.SetReadDeadline(time.Now().Add(min(wait, time.Until(deadline))))
}
