package egress

import (
	"bufio"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"io"
	"net"
	"net/http"
	"net/textproto"
	"strings"
	"time"
)

// request is what the proxy keeps of a client's request.
type request struct {
	method        string
	resource      string
	authorization string
	wantsProgress bool
	cert          *x509.Certificate // verified; nil if none was shown
	early         []byte            // sent behind the request without waiting for the response
}

// errSilent is a connection that ended before it asked anything, as a TCP health check's does.
var errSilent = errors.New("no request")

// receive reads the request on raw. It returns the connection to answer on, which is raw or TLS
// over it. Its error is errSilent or a *refusal.
func (p *Proxy) receive(ctx context.Context, raw net.Conn, tlsConfig *tls.Config) (net.Conn, request, error) {
	if raw.SetDeadline(time.Now().Add(p.cfg.HeaderTimeout)) != nil {
		return raw, request{}, errSilent
	}
	defer context.AfterFunc(ctx, func() { raw.Close() })()

	conn := raw
	var cert *x509.Certificate
	if tlsConfig != nil {
		secure := tls.Server(raw, tlsConfig)
		if err := secure.Handshake(); errors.Is(err, io.EOF) || ctx.Err() != nil {
			return raw, request{}, errSilent
		} else if header, ok := errors.AsType[tls.RecordHeaderError](err); ok && header.Conn != nil {
			return raw, request{}, refuse(http.StatusUpgradeRequired, reasonTLS, "this proxy speaks TLS; start --egress-url with https://")
		} else if err != nil {
			return raw, request{}, refuse(noResponse, reasonTLS, "TLS handshake: %v", err)
		}
		if chains := secure.ConnectionState().VerifiedChains; len(chains) > 0 {
			cert = chains[0][0]
		}
		conn = secure
	}
	req, err := readRequest(conn, p.cfg.MaxHeaderBytes)
	if ctx.Err() != nil {
		return conn, request{}, errSilent
	}
	req.cert = cert
	return conn, req, err
}

// readRequest reads one request head of at most limit bytes. Its errors never quote the request,
// which may hold credentials.
func readRequest(from io.Reader, limit int) (request, error) {
	source := &headReader{from: from, left: limit}
	buffered := bufio.NewReaderSize(source, 1024)
	const tlsHandshakeRecord = 0x16
	if first, err := buffered.Peek(1); err != nil {
		return request{}, errSilent
	} else if first[0] == tlsHandshakeRecord {
		return request{}, refuse(http.StatusBadRequest, reasonTLS, "this proxy does not speak TLS; start --egress-url with http://")
	}

	text := textproto.NewReader(buffered)
	line, err := text.ReadLine()
	words := strings.Split(line, " ")
	wellFormed := err == nil && len(words) == 3 && (words[2] == "HTTP/1.1" || words[2] == "HTTP/1.0")
	var header textproto.MIMEHeader
	if wellFormed {
		header, err = text.ReadMIMEHeader()
	}
	switch {
	case wellFormed && err == nil:
	case errors.Is(source.err, errHeadTooLarge):
		return request{}, refuse(http.StatusRequestHeaderFieldsTooLarge, reasonHeaderSize, "the request is over the proxy's --max-header-size of %d bytes", limit)
	case isTimeout(source.err):
		return request{}, refuse(http.StatusRequestTimeout, reasonHeaderTime, "the request took longer than the proxy's --header-timeout")
	default:
		return request{}, refuse(http.StatusBadRequest, reasonBadRequest, "the request is not HTTP/1.1; send CONNECT host:port HTTP/1.1")
	}
	early, _ := buffered.Peek(buffered.Buffered())
	return request{
		method:        words[0],
		resource:      words[1],
		authorization: header.Get("Proxy-Authorization"),
		wantsProgress: header.Get(progressHeader) != "" && words[2] == "HTTP/1.1",
		early:         early,
	}, nil
}

var errHeadTooLarge = errors.New("request too large")

// headReader is a limited reader that remembers why it stopped, which bufio and textproto hide.
type headReader struct {
	from io.Reader
	left int
	err  error
}

func (r *headReader) Read(p []byte) (n int, err error) {
	if r.err == nil && r.left == 0 {
		r.err = errHeadTooLarge
	}
	if r.err == nil {
		n, r.err = r.from.Read(p[:min(len(p), r.left)])
		r.left -= n
	}
	return n, r.err
}
