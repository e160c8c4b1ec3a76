package egress

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"net/http"
	"net/netip"
	"time"
)

// What became of a request, as logs and metrics name it.
const (
	decisionAllowed     = "allowed"
	decisionReported    = "reported"    // allowed only because the client is report-only
	decisionDenied      = "denied"      // the destination is against the rules
	decisionUnreachable = "unreachable" // allowed, but it did not resolve or answer
	decisionRefused     = "refused"     // the client or its request was not taken
)

type outcome struct {
	decision string
	reason   reason
	status   int
	message  string     // for the client
	addr     netip.Addr // for the log, as is cause
	cause    error
}

// outcomeOf is the one place where a failure becomes a response.
func outcomeOf(err error) outcome {
	if r, ok := errors.AsType[*refusal](err); ok {
		return outcome{decision: decisionRefused, reason: r.reason, status: r.status, message: r.text}
	}
	if d, ok := errors.AsType[*denial](err); ok {
		return outcome{decision: decisionDenied, reason: d.reason, status: http.StatusForbidden, message: d.text, addr: d.addr}
	}
	o := outcome{decision: decisionUnreachable, reason: reasonConnect, status: http.StatusBadGateway, message: err.Error()}
	if u, ok := errors.AsType[*unreachable](err); ok {
		o.reason, o.cause = u.reason, u.cause
	}
	if isTimeout(err) {
		o.status = http.StatusGatewayTimeout
	}
	return o
}

// record writes the one log line and counts the one decision of a request.
func (v *visit) record(o outcome) {
	if v.reported != nil && o.decision == decisionAllowed {
		o.decision, o.reason = decisionReported, v.reported.reason
	}
	level := slog.LevelWarn
	if o.decision == decisionAllowed || o.decision == decisionUnreachable {
		level = slog.LevelInfo
	}
	took := time.Since(v.started)
	attrs := []slog.Attr{slog.String("decision", o.decision), slog.String("reason", string(o.reason))}
	add := func(key, value string) {
		if value != "" {
			attrs = append(attrs, slog.String(key, value))
		}
	}
	add("client", v.who)
	add("remote", v.conn.RemoteAddr().String())
	add("target", v.target)
	if addr := cmp.Or(o.addr, v.addr); addr.IsValid() {
		add("address", addr.String())
	}
	add("detail", o.message)
	if o.cause != nil {
		add("error", o.cause.Error())
	}
	if v.reported != nil {
		add("would_deny", v.reported.text)
	}
	v.cfg.Log.LogAttrs(context.Background(), level, "egress decision", append(attrs, slog.Int64("duration_ms", took.Milliseconds()))...)

	// Labels come from the policy file, never from the client.
	client := "unknown"
	if v.client != nil {
		client = v.client.name
	}
	v.metrics.decisions.WithLabelValues(client, o.decision, string(o.reason)).Inc()
	v.metrics.decisionTime.Observe(took.Seconds())
}
