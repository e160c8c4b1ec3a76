package egress

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
)

// PortRange is a run of TCP ports, both ends included.
type PortRange struct{ First, Last uint16 }

// UnmarshalText reads "443" or "8000-8999".
func (r *PortRange) UnmarshalText(text []byte) error {
	from, to, isRange := strings.Cut(string(text), "-")
	if !isRange {
		to = from
	}
	first, okFirst := parsePort(strings.TrimSpace(from))
	last, okLast := parsePort(strings.TrimSpace(to))
	if !okFirst || !okLast || first > last {
		return fmt.Errorf("%q is not a port from 1 to 65535 or a range such as 8000-8999", text)
	}
	*r = PortRange{first, last}
	return nil
}

func parsePort(s string) (uint16, bool) {
	n, err := strconv.ParseUint(s, 10, 16)
	return uint16(n), err == nil && n > 0
}

func inRanges(ranges []PortRange, port uint16) bool {
	return slices.ContainsFunc(ranges, func(r PortRange) bool { return r.First <= port && port <= r.Last })
}

// services are the unprivileged ports of well-known servers that take no webhooks, and that a
// crafted request body could talk to.
var services = map[uint16]string{
	1080: "SOCKS", 1433: "SQL Server", 1521: "Oracle", 1723: "PPTP", 1883: "MQTT", 2049: "NFS",
	2181: "ZooKeeper", 2375: "Docker", 2376: "Docker", 2379: "etcd", 2380: "etcd", 2525: "SMTP",
	3306: "MySQL", 3389: "RDP", 4222: "NATS", 4369: "Erlang", 5060: "SIP", 5061: "SIP",
	5432: "PostgreSQL", 5671: "AMQP", 5672: "AMQP", 5900: "VNC", 5985: "WinRM", 5986: "WinRM",
	6000: "X11", 6379: "Redis", 6667: "IRC", 6697: "IRC", 9042: "Cassandra", 9092: "Kafka",
	10250: "kubelet", 11211: "memcached", 27017: "MongoDB",
}

// checkPort applies the rules for a public address.
func (p *Policy) checkPort(port uint16) *denial {
	switch {
	case inRanges(p.cfg.DenyPorts, port):
		return deny(reasonPort, "port %d is closed by --deny-port", port)
	case len(p.cfg.AllowPorts) > 0:
		if !inRanges(p.cfg.AllowPorts, port) {
			return deny(reasonPort, "port %d is not among those opened by --allow-port", port)
		}
	case services[port] != "":
		return deny(reasonPort, "port %d belongs to %s; use another, or have the operator open it with --allow-port", port, services[port])
	case port < 1024 && port != 80 && port != 443:
		return deny(reasonPort, "port %d is a system port; use 443 or one above 1023, or have the operator open it with --allow-port", port)
	}
	return nil
}
