package egress

import (
	"net"
	"net/netip"
	"strconv"
	"strings"
	"unicode/utf8"

	"golang.org/x/net/idna"
)

const (
	maxNameLength  = 253
	maxLabelLength = 63
)

// target is a destination in the one spelling that is checked, logged and dialled.
type target struct {
	host   string     // lower-case ASCII with no final dot, or an address in standard form
	addr   netip.Addr // valid if host is an address
	rooted bool       // the name was written with a final dot, so no search domain applies
	port   uint16
}

// query is the host as a resolver or a proxy should be asked for it.
func (t target) query() string {
	if t.rooted {
		return t.host + "."
	}
	return t.host
}

func (t target) String() string { return net.JoinHostPort(t.query(), strconv.Itoa(int(t.port))) }

// parseTarget reads host:port. It refuses whatever two parsers might read differently.
func parseTarget(hostport string) (target, *denial) {
	if strings.ContainsAny(hostport, "@/?#") {
		// Unlike the other errors, this one does not quote the input, which may be a URL with a secret in
		// it.
		return target{}, deny(reasonBadTarget, "the destination must be host:port, with no user or path")
	}
	host, portText, err := net.SplitHostPort(hostport)
	if err != nil {
		return target{}, deny(reasonBadTarget, "%.80q is not host:port", hostport)
	}
	t, d := parseHost(host)
	if d != nil {
		return target{}, d
	}
	if strings.HasPrefix(hostport, "[") && !t.addr.Is6() {
		return target{}, deny(reasonBadTarget, "only an IPv6 address goes in brackets, not %.80q", host)
	}
	var ok bool
	t.port, ok = parsePort(portText)
	if !ok {
		return target{}, deny(reasonBadTarget, "the port must be a number from 1 to 65535")
	}
	return t, nil
}

func parseHost(host string) (target, *denial) {
	if addr, err := netip.ParseAddr(host); err == nil {
		switch {
		case addr.Zone() != "":
			return target{}, deny(reasonSpelling, "%.80q names a network interface; leave out the zone", host)
		case addr.Is4In6():
			return target{}, deny(reasonEmbeddedIPv4, "%s is an IPv4 address written as IPv6; write it as %s", addr, addr.Unmap())
		}
		return target{host: addr.String(), addr: addr}, nil
	}
	name, ok := asciiName(host)
	name, rooted := strings.CutSuffix(name, ".")
	if !ok || !validName(name) {
		return target{}, deny(reasonBadTarget, "%.80q is not a valid host name", host)
	}
	// The C resolver reads 2130706433, 0x7f.1 and 0177.0.0.1 as addresses. No real name ends in a number.
	if isNumber(name[strings.LastIndexByte(name, '.')+1:]) {
		return target{}, deny(reasonSpelling, "%.80q is neither a name nor an address in standard form; write four decimal numbers with no leading zeros", host)
	}
	return target{host: name, rooted: rooted}, nil
}

// lookupProfile is idna.Lookup, but it lets through the underscores that real host names have.
var lookupProfile = idna.New(idna.MapForLookup(), idna.BidiRule(), idna.StrictDomainName(false))

func asciiName(host string) (string, bool) {
	if len(host) > utf8.UTFMax*maxNameLength || !utf8.ValidString(host) {
		return "", false
	}
	if utf8.RuneCountInString(host) == len(host) {
		return strings.ToLower(host), true
	}
	name, err := lookupProfile.ToASCII(host)
	return name, err == nil
}

func validName(name string) bool {
	for label := range strings.SplitSeq(name, ".") {
		if label == "" || len(label) > maxLabelLength || !madeOf(label, "abcdefghijklmnopqrstuvwxyz0123456789-_") {
			return false
		}
	}
	return len(name) <= maxNameLength
}

func isNumber(label string) bool {
	if digits, ok := strings.CutPrefix(label, "0x"); ok {
		return madeOf(digits, "0123456789abcdef")
	}
	return madeOf(label, "0123456789")
}

func madeOf(s, alphabet string) bool { return strings.TrimLeft(s, alphabet) == "" }

// under reports whether the host is domain or a name below it.
func (t target) under(domain string) bool {
	return t.host == domain || strings.HasSuffix(t.host, "."+domain)
}
