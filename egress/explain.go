package egress

import (
	"context"
	"fmt"
	"net/netip"
	"strings"
)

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

// Explain checks hostport as if the named client had asked for it. It may look the name up, but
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
	d, enforced := rules.checkHost(client, t)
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
