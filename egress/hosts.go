package egress

import (
	"fmt"
	"strings"
)

// hostList is a set of patterns, each in the spelling of [target.host]. Nil means "no list".
type hostList map[string]bool

func newHostList(patterns []string) (hostList, error) {
	if patterns == nil {
		return nil, nil
	}
	list := hostList{}
	for _, pattern := range patterns {
		if pattern == "*" {
			list[pattern] = true
			continue
		}
		host, wild := strings.CutPrefix(pattern, "*.")
		t, d := parseHost(host)
		if d != nil || wild && t.addr.IsValid() {
			return nil, fmt.Errorf("%q is not a host pattern; write it like example.com or *.example.com, with no scheme, port or path (address ranges go in --allow-cidr and --deny-cidr)", pattern)
		}
		if wild {
			t.host = "*." + t.host
		}
		list[t.host] = true
	}
	return list, nil
}

// match returns the most specific pattern that covers t.
func (l hostList) match(t target) (pattern string, ok bool) {
	if l[t.host] {
		return t.host, true
	}
	for i, c := range t.host {
		if c == '.' && l["*"+t.host[i:]] {
			return "*" + t.host[i:], true
		}
	}
	return "*", l["*"]
}

// checkHost applies the host lists. It runs before any lookup, so a refused name cannot carry
// data out in a DNS query. enforced is false for a denial that is only to be reported.
func (r *rules) checkHost(client *clientRules, t target) (d *denial, enforced bool) {
	if pattern, ok := r.deny.match(t); ok {
		return deny(reasonHostDenied, "%s matches %s in the proxy's deny list", t.host, pattern), true
	}
	if pattern, ok := client.deny.match(t); ok {
		return deny(reasonHostDenied, "%s matches %s in the proxy's deny list for client %s", t.host, pattern, client.name), !client.reportOnly
	}
	if _, ok := client.allow.match(t); client.allow != nil && !ok {
		return deny(reasonHostUnlisted, "%s is not in the proxy's allow list for client %s; ask the proxy's owner to add it", t.host, client.name), !client.reportOnly
	}
	return nil, false
}
