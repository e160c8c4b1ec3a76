package egress

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/netip"
	"syscall"
	"time"
)

// refusal is a request that the proxy will not take, whatever its destination.
type refusal struct {
	status int
	reason reason
	text   string
}

// noResponse is the status of a refusal that cannot be sent.
const noResponse = 0

func refuse(status int, r reason, format string, args ...any) *refusal {
	return &refusal{status, r, fmt.Sprintf(format, args...)}
}

func (r *refusal) Error() string { return r.text }

// visit is one client connection, from its request to the end of its tunnel.
type visit struct {
	*Proxy
	conn    net.Conn
	started time.Time

	// What is known so far, for the log.
	who      string
	client   *clientRules
	target   string
	addr     netip.Addr
	reported *denial // what report-only mode let through
}

// serve handles one connection. It calls received once it has read the request, or has failed to.
func (p *Proxy) serve(ctx context.Context, raw net.Conn, received func()) {
	defer raw.Close()
	v := &visit{Proxy: p, started: time.Now()}
	var req request
	var err error
	v.conn, req, err = p.receive(ctx, raw, p.currentRules().tls)
	received()
	if err == nil {
		err = v.handle(ctx, req)
	}
	if err != nil && !errors.Is(err, errSilent) {
		o := outcomeOf(err)
		v.record(o)
		v.respondWithError(o)
	}
}

// handle answers req and carries its tunnel, or returns why not.
func (v *visit) handle(ctx context.Context, req request) error {
	rules := v.currentRules()
	v.who, v.client = rules.identify(req.cert, req.authorization)
	switch {
	case v.client == nil && v.who != "":
		return refuse(http.StatusProxyAuthRequired, reasonCredentials, "the proxy's policy file has no client named %.80q", v.who)
	case v.client == nil:
		return refuse(http.StatusProxyAuthRequired, reasonCredentials, "the proxy does not accept these credentials; check --egress-token or --egress-cert")
	case req.method == http.MethodOptions && req.resource == "*":
		_ = v.write("HTTP/1.1 200 OK\r\nAllow: CONNECT\r\nContent-Length: 0\r\nConnection: close\r\n\r\n") // nothing follows
		return nil
	case req.method != http.MethodConnect:
		return refuse(http.StatusMethodNotAllowed, reasonMethod, "this proxy takes only CONNECT; its health and metrics are on --metrics-listen")
	}

	t, d := parseTarget(req.resource)
	if d != nil {
		return d
	}
	v.target = t.String()
	d, enforced := rules.checkHost(v.client, t)
	if enforced {
		return d
	}
	v.reported = d

	limit := cmp.Or(v.client.maxTunnels, v.cfg.MaxTunnels)
	if !v.reserve(v.who, limit) {
		return refuse(http.StatusTooManyRequests, reasonTunnelLimit, "this client has all its %d tunnels open; raise the proxy's --max-tunnels or the client's max_tunnels", limit)
	}
	defer v.release(v.who)
	subscriber, err := v.open(ctx, t, req.wantsProgress)
	if err != nil {
		return err
	}
	defer subscriber.Close()
	v.record(outcome{decision: decisionAllowed, reason: reasonOK})
	lifetime := retirementAge(v.cfg.MaxTunnelTime).Milliseconds()
	if v.write(fmt.Sprintf("HTTP/1.1 200 Connection established\r\n%s: %dms\r\n\r\n", lifetimeHeader, lifetime)) == nil {
		v.carry(ctx, subscriber, req.early)
	}
	return nil
}

// open resolves and connects, telling the client meanwhile that the proxy is at work.
func (v *visit) open(ctx context.Context, t target, wantsProgress bool) (net.Conn, error) {
	dialCtx, cancel := context.WithTimeout(ctx, v.cfg.ConnectTimeout)
	defer cancel()
	if wantsProgress {
		defer v.reportProgress(cancel)()
	}
	addrs, err := v.resolve(dialCtx, t)
	var conn net.Conn
	if err == nil {
		conn, err = connect(dialCtx, v.cfg.Dial, t, addrs)
	}
	switch {
	case err == nil:
		if remote, err := netip.ParseAddrPort(conn.RemoteAddr().String()); err == nil {
			v.addr = remote.Addr()
		}
	case ctx.Err() != nil:
		err = refuse(http.StatusServiceUnavailable, reasonStopping, "the proxy is stopping")
	case errors.Is(err, syscall.EMFILE), errors.Is(err, syscall.ENFILE), errors.Is(err, syscall.ENOBUFS):
		err = refuse(http.StatusServiceUnavailable, reasonOverloaded, "the proxy is out of sockets; raise its limit on open files")
	}
	return conn, err
}

// reportProgress sends 102s until stop is called, and calls gone if the client no longer listens.
// Nothing is being written once stop has returned.
func (v *visit) reportProgress(gone func()) (stop func()) {
	const processing = "HTTP/1.1 102 Processing\r\n\r\n"
	quit, done := make(chan struct{}), make(chan struct{})
	go func() {
		defer close(done)
		for v.write(processing) == nil {
			select {
			case <-quit:
				return
			case <-time.After(progressInterval):
			}
		}
		gone()
	}()
	return func() {
		close(quit)
		<-done
	}
}

func (v *visit) write(text string) error {
	if err := v.conn.SetWriteDeadline(time.Now().Add(v.cfg.HeaderTimeout)); err != nil {
		return err
	}
	_, err := io.WriteString(v.conn, text)
	return err
}

// respondWithError sends a final response other than 200.
func (v *visit) respondWithError(o outcome) {
	if o.status != noResponse {
		var extra string
		switch o.status {
		case http.StatusProxyAuthRequired:
			extra = "Proxy-Authenticate: Basic realm=\"outrider\"\r\n"
		case http.StatusMethodNotAllowed:
			extra = "Allow: CONNECT\r\n"
		case http.StatusTooManyRequests, http.StatusServiceUnavailable:
			extra = "Retry-After: 1\r\n"
		}
		message := printable(o.message)
		if v.write(fmt.Sprintf("HTTP/1.1 %d %s\r\n%s: %s\r\n%s: %s\r\n%sContent-Type: text/plain\r\nContent-Length: %d\r\nConnection: close\r\n\r\n%s\n",
			o.status, http.StatusText(o.status), reasonHeader, o.reason, messageHeader, message, extra, len(message)+1, message)) != nil {
			return
		}
	}
	// Closing with bytes unread resets the connection, and the client may lose the response.
	closeWrite(v.conn)
	if v.conn.SetReadDeadline(time.Now().Add(500*time.Millisecond)) == nil {
		_, _ = io.CopyN(io.Discard, v.conn, 256<<10)
	}
}
