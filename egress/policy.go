package egress

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
)

// Resolver turns a name into addresses. [net.Resolver] is one.
type Resolver interface {
	LookupNetIP(ctx context.Context, network, host string) ([]netip.Addr, error)
}

// PolicyConfig configures a [Policy]. The zero value admits https to public addresses.
type PolicyConfig struct {
	// Allow opens ranges, on any port. A cloud metadata address is opened only by a prefix that
	// holds nothing else.
	Allow []netip.Prefix
	// Deny closes ranges. It beats Allow.
	Deny []netip.Prefix
	// AllowHTTP admits http URLs beside https ones.
	AllowHTTP bool
	// AllowPorts are the ports open on public addresses. Default: 80, 443 and those above 1023,
	// less those of well-known databases, brokers and remote shells.
	AllowPorts []PortRange
	// DenyPorts closes ports on public addresses. It beats AllowPorts.
	DenyPorts []PortRange
	// NAT64 lists the network's translation prefixes. An address in one is checked as the IPv4
	// address it stands for.
	NAT64 []netip.Prefix
	// Resolver looks names up. Default: [net.DefaultResolver].
	Resolver Resolver
}

// Policy says which destinations may be reached. It never changes and is safe for concurrent use.
type Policy struct {
	cfg PolicyConfig
}

// NewPolicy validates cfg.
func NewPolicy(cfg PolicyConfig) (*Policy, error) {
	for _, list := range []*[]netip.Prefix{&cfg.Allow, &cfg.Deny, &cfg.NAT64} {
		*list = slices.Clone(*list)
		for i, p := range *list {
			if !p.IsValid() {
				return nil, errors.New("an address range is not valid; write it like 10.0.0.0/8")
			}
			// Addresses are unmapped before they are checked, so a mapped range would match none.
			p = p.Masked()
			if p.Addr().Is4In6() {
				p = netip.PrefixFrom(p.Addr().Unmap(), p.Bits()-96)
			}
			(*list)[i] = p
		}
	}
	for _, p := range cfg.NAT64 {
		if !p.Addr().Is6() || !slices.Contains([]int{32, 40, 48, 56, 64, 96}, p.Bits()) {
			return nil, fmt.Errorf("%s cannot be a NAT64 prefix: it must be IPv6, of length 32, 40, 48, 56, 64 or 96", p)
		}
	}
	for _, list := range []*[]PortRange{&cfg.AllowPorts, &cfg.DenyPorts} {
		*list = slices.Clone(*list)
		for _, r := range *list {
			if r.First == 0 || r.First > r.Last {
				return nil, fmt.Errorf("%d-%d is not a range of ports", r.First, r.Last)
			}
		}
	}
	if cfg.Resolver == nil {
		cfg.Resolver = net.DefaultResolver
	}
	return &Policy{cfg: cfg}, nil
}

// checkAddress reports whether Allow opened addr, or why addr is denied. A denial's text
// completes the sentence "HOST is …".
func (p *Policy) checkAddress(addr netip.Addr) (opened bool, d *denial) {
	if closed, ok := firstContaining(p.cfg.Deny, addr); ok {
		return false, deny(reasonDenyCIDR, "an address closed by --deny-cidr %s", closed)
	}
	if prefix, ok := firstContaining(p.cfg.NAT64, addr); ok {
		return p.checkAddress(ipv4After(addr, prefix.Bits()))
	}
	if slices.Contains(metadata, addr) && !slices.Contains(p.cfg.Allow, netip.PrefixFrom(addr, addr.BitLen())) {
		return false, deny(reasonMetadata, "a cloud metadata address, which stays closed even inside a range opened by --allow-cidr")
	}
	if addr.IsUnspecified() {
		return false, deny(reasonNonGlobal, "the unspecified address; use the subscriber's own, such as 127.0.0.1 with --allow-cidr 127.0.0.0/8")
	}
	_, opened = firstContaining(p.cfg.Allow, addr)
	if inner, ok := embeddedIPv4(addr); ok {
		// An IPv6 address can embed an IPv4 one, so allowing an IPv6 range must not allow every IPv4
		// address with it.
		if innerOpened, innerDenial := p.checkAddress(inner); opened && innerDenial == nil {
			return innerOpened, nil
		}
		return false, deny(reasonEmbeddedIPv4, "an IPv6 address that stands for an IPv4 one; use the IPv4 address, or on a NAT64 network set --nat64-prefix")
	}
	if opened {
		return true, nil
	}
	for _, r := range nonGlobal {
		if r.prefix.Contains(addr) {
			return false, deny(reasonNonGlobal, "%s (%s); use a public one, or have the operator open its range with --allow-cidr", r.kind, r.prefix)
		}
	}
	return false, nil
}

// checkName refuses names that resolve only on a private network.
func checkName(t target) *denial {
	for _, domain := range []string{"localhost", "local", "internal", "localdomain", "home.arpa"} {
		if t.under(domain) {
			return deny(reasonReservedName, "%s is a local name; use a public one, or have the operator open the range it resolves to with --allow-cidr", t.host)
		}
	}
	return nil
}

// resolve looks t up once and returns the addresses that may be dialled. If any address is denied, all are
// refused, because a real subscriber's name has no private address.
func (p *Policy) resolve(ctx context.Context, t target) ([]netip.Addr, error) {
	switch {
	case t.under("onion"):
		return nil, deny(reasonReservedName, "%s is a Tor name, which cannot be reached; use a public name", t.host)
	case t.host == "metadata.google.internal":
		return nil, deny(reasonMetadata, "%s is a cloud metadata service", t.host)
	case t.under("localhost"):
		return p.openLoopback(t)
	}
	// A local name or an odd port is refused unless every answer proves to be in an opened range.
	unlessOpened := checkName(t)
	if unlessOpened == nil {
		unlessOpened = p.checkPort(t.port)
	}
	addrs, verb := []netip.Addr{t.addr}, "is"
	if !t.addr.IsValid() {
		if unlessOpened != nil && len(p.cfg.Allow) == 0 {
			return nil, unlessOpened
		}
		var err error
		if addrs, err = p.lookup(ctx, t); err != nil {
			if unlessOpened != nil {
				return nil, unlessOpened
			}
			return nil, err
		}
		verb = "resolves to"
	}
	for _, addr := range addrs {
		opened, d := p.checkAddress(addr)
		if d != nil {
			return nil, &denial{reason: d.reason, text: t.host + " " + verb + " " + d.text, addr: addr}
		}
		if !opened && unlessOpened != nil {
			return nil, unlessOpened
		}
	}
	return addrs, nil
}

// openLoopback resolves localhost without a DNS query (RFC 6761). It is enough for one of the two loopback
// addresses to be allowed, and only that one is dialled.
func (p *Policy) openLoopback(t target) ([]netip.Addr, error) {
	addrs := slices.DeleteFunc([]netip.Addr{netip.AddrFrom4([4]byte{127, 0, 0, 1}), netip.IPv6Loopback()},
		func(addr netip.Addr) bool {
			opened, _ := p.checkAddress(addr)
			return !opened
		})
	if len(addrs) == 0 {
		return nil, deny(reasonReservedName, "%s is a loopback name; use a public one, or have the operator open loopback with --allow-cidr 127.0.0.0/8", t.host)
	}
	return addrs, nil
}

func (p *Policy) lookup(ctx context.Context, t target) ([]netip.Addr, error) {
	answers, err := p.cfg.Resolver.LookupNetIP(ctx, "ip", t.query())
	var addrs []netip.Addr
	for _, addr := range answers {
		// No prefix contains a mapped, zoned or zero address, so one would pass every rule.
		addr = addr.Unmap().WithZone("")
		if addr.IsValid() && !slices.Contains(addrs, addr) {
			addrs = append(addrs, addr)
		}
	}
	if err == nil && len(addrs) > 0 {
		return addrs, nil
	}
	if err == nil {
		err = &net.DNSError{Err: "no such host", Name: t.host, IsNotFound: true}
	}
	why := "the DNS server failed"
	if dnsErr, ok := errors.AsType[*net.DNSError](err); ok && dnsErr.IsNotFound {
		why = "no such host"
	} else if isTimeout(err) {
		why = "DNS timeout"
	} else if errors.Is(err, context.Canceled) {
		why = "cancelled"
	}
	return nil, &unreachable{reason: reasonDNS, text: "look up " + t.host + ": " + why, cause: err}
}

func isTimeout(err error) bool {
	netErr, ok := errors.AsType[net.Error](err)
	return ok && netErr.Timeout()
}
