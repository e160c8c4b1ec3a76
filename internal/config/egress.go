package config

import (
	"context"
	"crypto/tls"
	"net"
	"net/netip"
	"slices"
	"strings"

	"github.com/outrider-webhooks/outrider/egress"
)

// PolicyFlags are embedded by every command that checks or dials a subscriber's address.
type PolicyFlags struct {
	AllowCIDR   []netip.Prefix     `name:"allow-cidr" group:"Egress policy" placeholder:"CIDR" help:"Open a range of addresses, on any port. Repeatable."`
	DenyCIDR    []netip.Prefix     `name:"deny-cidr" group:"Egress policy" placeholder:"CIDR" help:"Close a range of addresses; beats --allow-cidr. Repeatable."`
	AllowHTTP   bool               `name:"allow-http" group:"Egress policy" help:"Accept http:// URLs beside https:// ones."`
	AllowPort   []egress.PortRange `group:"Egress policy" placeholder:"PORT" help:"The only ports, or ranges like 8000-8999, open on public addresses. Default: 80, 443 and those above 1023, less well-known services."`
	DenyPort    []egress.PortRange `group:"Egress policy" placeholder:"PORT" help:"Close a port or range of ports on public addresses. Repeatable."`
	NAT64Prefix []netip.Prefix     `name:"nat64-prefix" group:"Egress policy" placeholder:"CIDR" help:"The network's NAT64 prefix; its addresses are judged as the IPv4 ones they stand for."`
	DNSServer   string             `name:"dns-server" group:"Egress policy" placeholder:"IP[:PORT]" help:"Resolve subscribers' names with this server instead of the system's."`
}

// Policy builds the policy that the flags describe.
func (f PolicyFlags) Policy() (*egress.Policy, error) {
	cfg := egress.PolicyConfig{
		Allow: f.AllowCIDR, Deny: f.DenyCIDR, AllowHTTP: f.AllowHTTP,
		AllowPorts: f.AllowPort, DenyPorts: f.DenyPort, NAT64: f.NAT64Prefix,
	}
	if f.DNSServer != "" {
		server, err := netip.ParseAddrPort(f.DNSServer)
		if addr, addrErr := netip.ParseAddr(f.DNSServer); addrErr == nil {
			server, err = netip.AddrPortFrom(addr, 53), nil
		}
		if err != nil {
			return nil, Usagef("--dns-server: %q is not an IP address; write it like 10.0.0.2 or 10.0.0.2:53", f.DNSServer)
		}
		cfg.Resolver = &net.Resolver{PreferGo: true, Dial: func(ctx context.Context, network, _ string) (net.Conn, error) {
			return new(net.Dialer).DialContext(ctx, network, server.String())
		}}
	}
	policy, err := egress.NewPolicy(cfg)
	if err != nil {
		return nil, UsageError{err}
	}
	return policy, nil
}

// EgressFlags are embedded by every command that can send through the egress proxy.
type EgressFlags struct {
	EgressURL   []string `name:"egress-url" group:"Egress proxy" placeholder:"URL" help:"Send every outbound request through this proxy. Repeat it to fail over."`
	EgressToken string   `secret:"" group:"Egress proxy" placeholder:"TOKEN" help:"Token to show the proxy."`
	EgressCert  string   `group:"Egress proxy" placeholder:"FILE" help:"Client certificate (PEM) to show an https proxy. A renewed file is picked up."`
	EgressKey   string   `group:"Egress proxy" placeholder:"FILE" help:"Private key (PEM) of --egress-cert."`
	EgressCA    string   `name:"egress-ca" group:"Egress proxy" placeholder:"FILE" help:"CA certificates (PEM) that sign the proxy's. Default: the system's."`
}

// Dialer builds the dialer that the flags describe: a direct one if there is no --egress-url.
func (f EgressFlags) Dialer(policy *egress.Policy) (*egress.Dialer, error) {
	tlsConfig, err := f.tlsConfig()
	if err != nil {
		return nil, err
	}
	dialer, err := egress.NewDialer(policy, egress.DialerConfig{Proxies: f.EgressURL, Token: f.EgressToken, TLS: tlsConfig})
	if err != nil {
		return nil, UsageError{err}
	}
	return dialer, nil
}

func (f EgressFlags) tlsConfig() (*tls.Config, error) {
	if f.EgressCert == "" && f.EgressKey == "" && f.EgressCA == "" {
		return nil, nil
	}
	if !slices.ContainsFunc(f.EgressURL, func(u string) bool { return strings.HasPrefix(strings.ToLower(u), "https:") }) {
		return nil, Usagef("--egress-cert, --egress-key and --egress-ca need an --egress-url that starts with https://")
	}
	if (f.EgressCert == "") != (f.EgressKey == "") {
		return nil, Usagef("--egress-cert and --egress-key go together; give both")
	}
	cfg := &tls.Config{}
	if f.EgressCA != "" {
		var err error
		cfg.RootCAs, err = ReadCertPool(f.EgressCA)
		if err != nil {
			return nil, Usagef("--egress-ca: %w", err)
		}
	}
	if f.EgressCert != "" {
		current, err := RenewedKeyPair(f.EgressCert, f.EgressKey)
		if err != nil {
			return nil, Usagef("--egress-cert: %w", err)
		}
		cfg.GetClientCertificate = func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return current(), nil }
	}
	return cfg, nil
}
