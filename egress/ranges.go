package egress

import (
	"net/netip"
	"slices"
)

// specialRange is a block that the public internet does not route.
type specialRange struct {
	prefix netip.Prefix
	kind   string // completes "127.0.0.1 is …"
}

func special(prefix, kind string) specialRange {
	return specialRange{netip.MustParsePrefix(prefix), kind}
}

// nonGlobal follows the IANA special-purpose registries, plus multicast. The first match names an
// address, so the three blocks that cover all IPv6 outside 2000::/3 come last.
var nonGlobal = []specialRange{
	special("0.0.0.0/8", `a "this network" address`),
	special("10.0.0.0/8", "a private address"),
	special("100.64.0.0/10", "a carrier NAT address"),
	special("127.0.0.0/8", "a loopback address"),
	special("169.254.0.0/16", "a link-local address"),
	special("172.16.0.0/12", "a private address"),
	special("192.0.0.0/24", "an IETF protocol address"),
	special("192.0.2.0/24", "a documentation address"),
	special("192.88.99.0/24", "a 6to4 relay address"),
	special("192.168.0.0/16", "a private address"),
	special("198.18.0.0/15", "a benchmarking address"),
	special("198.51.100.0/24", "a documentation address"),
	special("203.0.113.0/24", "a documentation address"),
	special("224.0.0.0/4", "a multicast address"),
	special("240.0.0.0/4", "a reserved address"),

	special("::1/128", "a loopback address"),
	special("2001::/23", "an IETF protocol address"),
	special("2001:db8::/32", "a documentation address"),
	special("2002::/16", "a 6to4 address"),
	special("3fff::/20", "a documentation address"),
	special("fc00::/7", "a private address"),
	special("fe80::/10", "a link-local address"),
	special("ff00::/8", "a multicast address"),
	special("::/3", "a reserved address"),
	special("4000::/2", "a reserved address"),
	special("8000::/1", "a reserved address"),
}

// metadata lists where clouds hand out credentials to whoever asks.
var metadata = []netip.Addr{
	netip.MustParseAddr("169.254.169.254"), // nearly every cloud
	netip.MustParseAddr("169.254.170.2"),   // AWS ECS
	netip.MustParseAddr("169.254.170.23"),  // AWS EKS
	netip.MustParseAddr("169.254.42.42"),   // Scaleway
	netip.MustParseAddr("100.100.100.200"), // Alibaba
	netip.MustParseAddr("168.63.129.16"),   // Azure; in public space
	netip.MustParseAddr("192.0.0.192"),     // Oracle
	netip.MustParseAddr("fd00:ec2::254"),
	netip.MustParseAddr("fd00:ec2::23"),
	netip.MustParseAddr("fd20:ce::254"),
	netip.MustParseAddr("fd00:c1::a9fe:a9fe"),
	netip.MustParseAddr("fd00:42::42"),
	netip.MustParseAddr("fd00:a9fe:a9fe::1"),
	netip.MustParseAddr("fe80::a9fe:a9fe"),
}

var (
	compatiblePrefix = netip.MustParsePrefix("::/96")
	translatedPrefix = netip.MustParsePrefix("::ffff:0:0:0/96")
	nat64Prefix      = netip.MustParsePrefix("64:ff9b::/96")
	localNAT64Prefix = netip.MustParsePrefix("64:ff9b:1::/48")
	sixToFourPrefix  = netip.MustParsePrefix("2002::/16")
	teredoPrefix     = netip.MustParsePrefix("2001::/32")
)

// embeddedIPv4 returns the IPv4 address that a tunnel or translator would forward addr to.
func embeddedIPv4(addr netip.Addr) (netip.Addr, bool) {
	if !addr.Is6() || addr.IsLoopback() {
		return netip.Addr{}, false
	}
	b := addr.As16()
	isatap := b[8]&^0x03 == 0 && b[9] == 0 && b[10] == 0x5e && b[11] == 0xfe
	switch {
	case sixToFourPrefix.Contains(addr):
		return ipv4After(addr, 16), true
	case teredoPrefix.Contains(addr):
		return netip.AddrFrom4([4]byte{^b[12], ^b[13], ^b[14], ^b[15]}), true
	case isatap, compatiblePrefix.Contains(addr), translatedPrefix.Contains(addr),
		nat64Prefix.Contains(addr), localNAT64Prefix.Contains(addr):
		return ipv4After(addr, 96), true
	}
	return netip.Addr{}, false
}

// ipv4After returns the IPv4 address that follows a prefix of the given length. As RFC 6052 lays
// down, bits 64 to 71 are never part of it.
func ipv4After(addr netip.Addr, bits int) netip.Addr {
	b := addr.As16()
	rest := b[bits/8:]
	if bits <= 64 {
		rest = slices.Delete(b[:], 8, 9)[bits/8:]
	}
	return netip.AddrFrom4([4]byte(rest))
}

func firstContaining(prefixes []netip.Prefix, addr netip.Addr) (netip.Prefix, bool) {
	for _, p := range prefixes {
		if p.Contains(addr) {
			return p, true
		}
	}
	return netip.Prefix{}, false
}
