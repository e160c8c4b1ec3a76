package egress

import (
	"errors"
	"net/netip"
	"strings"
	"testing"
)

// verdict is "ok", "unresolved" or the reason for a denial.
func verdict(t *testing.T, p *Policy, rawURL string) string {
	t.Helper()
	warning, err := p.CheckURL(t.Context(), rawURL)
	if d, ok := errors.AsType[*denial](err); ok && errors.Is(err, ErrDenied) {
		return string(d.reason)
	}
	switch {
	case err != nil:
		return "invalid"
	case warning != "":
		return "unresolved"
	}
	return "ok"
}

func wantVerdicts(t *testing.T, cfg PolicyConfig, hostsByVerdict map[string]string) {
	t.Helper()
	p := newPolicy(cfg)
	for want, hosts := range hostsByVerdict {
		for host := range strings.FieldsSeq(hosts) {
			if got := verdict(t, p, "https://"+host+"/hook"); got != want {
				t.Errorf("%s: %s, want %s", host, got, want)
			}
		}
	}
}

func TestBothEdgesOfEveryRange(t *testing.T) {
	const ones = ":ffff:ffff:ffff:ffff:ffff:ffff"
	// Neighbouring ranges are merged, so that the address on either side is public.
	edges := [][2]string{
		{"0.0.0.0", "0.255.255.255"}, {"10.0.0.0", "10.255.255.255"}, {"100.64.0.0", "100.127.255.255"},
		{"127.0.0.0", "127.255.255.255"}, {"168.63.129.16", "168.63.129.16"}, {"169.254.0.0", "169.254.255.255"},
		{"172.16.0.0", "172.31.255.255"}, {"192.0.0.0", "192.0.0.255"}, {"192.0.2.0", "192.0.2.255"},
		{"192.88.99.0", "192.88.99.255"}, {"192.168.0.0", "192.168.255.255"}, {"198.18.0.0", "198.19.255.255"},
		{"198.51.100.0", "198.51.100.255"}, {"203.0.113.0", "203.0.113.255"}, {"224.0.0.0", "255.255.255.255"},
		{"::", "1fff:ffff" + ones}, {"2001::", "2001:1ff" + ones}, {"2001:db8::", "2001:db8" + ones},
		{"2002::", "2002:ffff" + ones}, {"3fff::", "3fff:fff" + ones}, {"4000::", "ffff:ffff" + ones},
	}
	p := newPolicy(PolicyConfig{})
	check := func(addr netip.Addr, wantAllowed bool) {
		if !addr.IsValid() {
			return
		}
		got := verdict(t, p, "https://"+netip.AddrPortFrom(addr, 443).String())
		viaName := verdict(t, newPolicy(PolicyConfig{Resolver: zone{"x.example": {addr.String()}}}), "https://x.example")
		if (got == "ok") != wantAllowed || viaName != got {
			t.Errorf("%s: %s as an address and %s behind a name; want allowed = %v", addr, got, viaName, wantAllowed)
		}
	}
	for _, edge := range edges {
		first, last := netip.MustParseAddr(edge[0]), netip.MustParseAddr(edge[1])
		check(first.Prev(), true)
		check(first, false)
		check(last, false)
		check(last.Next(), true)
	}
	for text := range strings.FieldsSeq("239.255.255.255/32 240.0.0.0/32 ::1/128 64:ff9b::/96 64:ff9b:1::/48 100::/63 5f00::/16 4000::/2 8000::/1 fc00::/7 fe80::/10 fec0::/10 ff00::/8") {
		prefix := netip.MustParsePrefix(text)
		last := prefix.Addr().AsSlice()
		for bit := prefix.Bits(); bit < 8*len(last); bit++ {
			last[bit/8] |= 0x80 >> (bit % 8)
		}
		lastAddr, _ := netip.AddrFromSlice(last)
		check(prefix.Addr(), false)
		check(lastAddr, false)
	}
}

func TestDefaultPolicy(t *testing.T) {
	wantVerdicts(t, PolicyConfig{}, map[string]string{
		"ok": `hook.example HOOK.Example. hook.example: hook.example:80 hook.example:1024 hook.example:3000 hook.example:8080
			hook.example:8443 hook.example:65535 u:p%40ss@hook.example bücher.de [2606:4700::1111]:8443`,
		"unresolved":         "new.example under_score.example 1password.example notlocal internal.example",
		"non_global_address": "inside.example mixed.example mapped.example zoned.example hook.example@127.0.0.1",
		"address_spelling":   "2130706433 0x7f000001 0X7F.1 0177.0.0.1 127.1 127.0.0.1. 1.2.3.4.5 0 0x １２７.０.０.１ 127。0。0。1 [fe80::1%25eth0]",
		"embedded_ipv4": `[::ffff:127.0.0.1] [::ffff:8.8.8.8] [::127.0.0.1] [::ffff:0:10.0.0.1] [64:ff9b::8.8.8.8] [64:ff9b:1::10.0.0.1]
			[2002:7f00:1::] [2001:0:808:808::80ff:fffe] [2606:4700::5efe:10.0.0.1] [2606:4700::200:5efe:8.8.8.8]`,
		"reserved_name":    "localhost LocalHost. a.localhost ｌocalhost printer.local svc.internal public.internal x.onion nas.home.arpa",
		"metadata_address": "169.254.169.254 168.63.129.16 [fd00:ec2::254] metadata.google.internal",
		"port":             "hook.example:22 hook.example:25 hook.example:79 hook.example:81 hook.example:1023 hook.example:5432 hook.example:6379 new.example:25",
		"bad_target":       "hook.example:0 hook.example:65536 a..example .example a*.example " + strings.Repeat("a", 64) + ".example " + strings.Repeat("a.", 126) + "aa",
	})
}

func TestOpenedRanges(t *testing.T) {
	wantVerdicts(t, PolicyConfig{Allow: prefixes("10.1.0.0/16", "::ffff:127.0.0.0/104"), Deny: prefixes("10.1.9.0/24", publicB+"/32")}, map[string]string{
		"ok":                 "10.1.0.0 10.1.255.255 10.1.8.255 10.1.10.0 10.1.2.3:22 inside.example:5432 mixed.example svc.internal localhost:25 127.0.0.1",
		"non_global_address": "10.0.255.255 10.2.0.0 [::1]",
		"deny_cidr":          "10.1.9.0 10.1.9.255 two.example",
		"reserved_name":      "public.internal absent.internal x.onion",
		"port":               "mixed.example:22 hook.example:22",
	})
}

func TestOpeningEverythingLeavesMetadataClosed(t *testing.T) {
	wantVerdicts(t, PolicyConfig{Allow: prefixes("0.0.0.0/0", "::/0", "169.254.170.2/32")}, map[string]string{
		"ok":                 "10.0.0.1 169.254.169.253 169.254.170.2 [fd00::1] [::1] [64:ff9b::8.8.8.8]",
		"metadata_address":   "169.254.169.254 100.100.100.200 168.63.129.16 192.0.0.192 [fd00:ec2::254] [fe80::a9fe:a9fe]",
		"embedded_ipv4":      "[::ffff:169.254.169.254] [64:ff9b::169.254.169.254] [2002:a9fe:a9fe::] [2001::5601:5601]",
		"non_global_address": "0.0.0.0 [::]",
	})
}

func TestNAT64(t *testing.T) {
	wantVerdicts(t, PolicyConfig{NAT64: prefixes("64:ff9b::/96", "2606:1:100::/40", "2606:2:0:1::/64", "2606:3::/32")}, map[string]string{
		"ok":                 "[64:ff9b::8.8.8.8] [2606:1:108:808:8::] [2606:2:0:1:8:808:800:0] [2606:3:808:808::]",
		"non_global_address": "[64:ff9b::10.0.0.1] [2606:3:a00:1::]",
		"metadata_address":   "[2606:1:1a9:fea9:fe::] [2606:2:0:1:a9:fea9:fe00:0]",
		"port":               "[64:ff9b::8.8.8.8]:25",
	})
}

func TestPortSettings(t *testing.T) {
	wantVerdicts(t, PolicyConfig{AllowPorts: []PortRange{{25, 25}, {5000, 6000}}, DenyPorts: []PortRange{{5500, 5501}}}, map[string]string{
		"ok":   "hook.example:25 hook.example:5000 hook.example:5432 hook.example:5499 hook.example:5502 hook.example:6000",
		"port": "hook.example hook.example:4999 hook.example:5500 hook.example:5501 hook.example:6001",
	})
	for _, text := range []string{"", "0", "65536", "9-8", "1-", "-1", "https"} {
		if new(PortRange).UnmarshalText([]byte(text)) == nil {
			t.Errorf("%q was read as a port range", text)
		}
	}
}

func TestBadPolicyConfig(t *testing.T) {
	for _, cfg := range []PolicyConfig{{Allow: []netip.Prefix{{}}}, {NAT64: prefixes("64:ff9b::/97")}, {NAT64: prefixes("10.0.0.1/32")}, {DenyPorts: []PortRange{{9, 8}}}} {
		if _, err := NewPolicy(cfg); err == nil {
			t.Errorf("%+v was accepted", cfg)
		}
	}
}

func TestRefusalsGiveAHintAndNoSecret(t *testing.T) {
	p := newPolicy(PolicyConfig{})
	for rawURL, hint := range map[string]string{
		"http://u:hunter2@hook.example":          "--allow-http",
		"ftp://u:hunter2@hook.example":           "https://",
		"u:hunter2@hook.example":                 "https://",
		"https://u:hunter2@inside.example":       "--allow-cidr",
		"https://u:hunter2@localhost":            "--allow-cidr 127.0.0.0/8",
		"https://u:hunter2@hook.example:25":      "--allow-port",
		"https://u:hunter2/x@hook.example":       "percent-encode",
		"https://u:hunter2@hook.example/\n":      "not valid",
		"https:///hook?token=hunter2":            "no host",
		"https://10.0.0.1/hunter2?token=hunter2": "private",
	} {
		_, err := p.CheckURL(t.Context(), rawURL)
		if err == nil || !strings.Contains(err.Error(), hint) || strings.Contains(err.Error(), "hunter2") || strings.Contains(err.Error(), "10.1.2.3") {
			t.Errorf("%q: %v; want %q, and no password or inside address", rawURL, err, hint)
		}
	}
	if got := verdict(t, newPolicy(PolicyConfig{AllowHTTP: true}), "HTTP://hook.example"); got != "ok" {
		t.Errorf("http with AllowHTTP: %s", got)
	}
}

func TestRegistrationDoesNotWaitForDNS(t *testing.T) {
	t.Parallel()
	for _, host := range []string{"hangs.example", "new.example"} {
		warning, err := newPolicy(PolicyConfig{}).CheckURL(t.Context(), "https://"+host)
		if err != nil || !strings.Contains(warning, host+" does not resolve") || strings.Contains(warning, "10.9.9.9") {
			t.Errorf("%s: warning %q, error %v", host, warning, err)
		}
	}
}
