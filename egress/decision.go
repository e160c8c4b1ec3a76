package egress

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"net/netip"
	"strings"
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

// outcomeOf is the one place where a failure becomes an answer.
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

// Explanation is what a [Proxy] would decide, and why.
type Explanation struct {
	// Decision is "allowed", "reported", "denied" or "unreachable", as in the log.
	Decision string `json:"decision"`
	// Reason names the rule, as in the log.
	Reason string `json:"reason"`
	// Detail is a sentence for people.
	Detail string `json:"detail"`
	// Addresses would be dialled, or holds the one that was denied.
	Addresses []netip.Addr `json:"addresses"`
}

// Allowed reports whether the proxy would try to connect.
func (e Explanation) Allowed() bool {
	return e.Decision == decisionAllowed || e.Decision == decisionReported
}

// Explain judges hostport as if the named client had asked for it. It may look the name up, but
// dials nothing. It fails only if the rules have no such client.
func (p *Proxy) Explain(ctx context.Context, clientName, hostport string) (Explanation, error) {
	rules := p.currentRules()
	client := rules.byName[strings.ToLower(clientName)]
	if client == nil {
		return Explanation{}, fmt.Errorf("the policy has no client named %q", clientName)
	}
	t, d := parseTarget(hostport)
	if d != nil {
		return explainFailure(d), nil
	}
	d, enforced := rules.judgeHost(client, t)
	if enforced {
		return explainFailure(d), nil
	}
	ctx, cancel := context.WithTimeout(ctx, p.cfg.ConnectTimeout)
	defer cancel()
	addrs, err := p.resolve(ctx, t)
	if err != nil {
		return explainFailure(err), nil
	}
	if d != nil {
		return Explanation{decisionReported, string(d.reason), "let through in report-only mode: " + d.text, addrs}, nil
	}
	detail := fmt.Sprintf("%s is public, and port %d is open", t.host, t.port)
	for _, addr := range addrs {
		if prefix, ok := firstContaining(p.policy.cfg.Allow, addr); ok {
			detail = fmt.Sprintf("%s is opened by --allow-cidr %s", addr, prefix)
		}
	}
	if pattern, ok := client.allow.match(t); ok {
		detail += fmt.Sprintf("; it matches %s in the allow list for client %s", pattern, client.name)
	}
	return Explanation{decisionAllowed, string(reasonOK), detail, addrs}, nil
}

func explainFailure(err error) Explanation {
	o := outcomeOf(err)
	e := Explanation{o.decision, string(o.reason), o.message, []netip.Addr{}}
	if o.addr.IsValid() {
		e.Addresses = append(e.Addresses, o.addr)
	}
	return e
}
