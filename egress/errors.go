// Package egress decides where outbound requests may go, and takes them there.
//
// A [Policy] checks names, addresses and ports. A [Dialer] connects either directly, to the very
// addresses the policy checked, or through a [Proxy], which applies its own policy on another
// machine and sees nothing but CONNECT requests.
//
// A failed dial is one of three things: [ErrDenied], [ErrProxyDown], or, if it is neither, a
// subscriber that could not be reached.
package egress

import (
	"errors"
	"fmt"
	"net/netip"
)

var (
	// ErrDenied matches a destination that a policy refuses, here or at the proxy.
	ErrDenied = errors.New("denied by egress policy")

	// ErrProxyDown matches a dial that no proxy took: each was unreachable, too slow or full, or refused
	// our credentials. It also matches a tunnel that its proxy broke. It says nothing about the
	// subscriber.
	ErrProxyDown = errors.New("egress proxy unavailable")
)

// reason names the rule behind a decision. The set is closed, so it can label a metric.
type reason string

const (
	reasonBadTarget    reason = "bad_target"
	reasonScheme       reason = "scheme"
	reasonSpelling     reason = "address_spelling"
	reasonReservedName reason = "reserved_name"
	reasonNonGlobal    reason = "non_global_address"
	reasonEmbeddedIPv4 reason = "embedded_ipv4"
	reasonMetadata     reason = "metadata_address"
	reasonDenyCIDR     reason = "deny_cidr"
	reasonPort         reason = "port"

	// Only the proxy gives these.
	reasonOK           reason = "ok"
	reasonOwnListener  reason = "own_listener"
	reasonHostDenied   reason = "host_denied"
	reasonHostUnlisted reason = "host_not_allowed"
	reasonDNS          reason = "dns"
	reasonConnect      reason = "connect"
	reasonTLS          reason = "tls"
	reasonBadRequest   reason = "bad_request"
	reasonHeaderSize   reason = "header_size"
	reasonHeaderTime   reason = "header_time"
	reasonMethod       reason = "method"
	reasonCredentials  reason = "credentials"
	reasonTunnelLimit  reason = "tunnel_limit"
	reasonOverloaded   reason = "overloaded"
	reasonStopping     reason = "stopping"
)

// denial is a refusal by the policy. Tenants read its text, so the text never holds an address
// that a name resolved to: that would let them map the inside through our resolver.
type denial struct {
	reason reason
	text   string
	addr   netip.Addr // the address at fault, if any; for the operator's eyes
}

func deny(r reason, format string, args ...any) *denial {
	return &denial{reason: r, text: fmt.Sprintf(format, args...)}
}

func (d *denial) Error() string { return ErrDenied.Error() + ": " + d.text }
func (d *denial) Unwrap() error { return ErrDenied }

// unreachable is a failure to resolve or connect. As with denial, its text leaves out the
// addresses that the cause holds.
type unreachable struct {
	reason reason
	text   string
	cause  error
}

func (u *unreachable) Error() string { return u.text }
func (u *unreachable) Unwrap() error { return u.cause }
