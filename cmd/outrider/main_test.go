package main

import (
	"strings"
	"testing"
)

func TestExitCodes(t *testing.T) {
	for _, c := range []struct {
		args string
		code int
		says string
	}{
		{"version", exitOK, "outrider "},
		{"--version", exitOK, "outrider "},
		{"verson", exitUsage, `did you mean "version"`},
		{"version --log-level loud", exitUsage, `Run "outrider version --help"`},
		{"egress --listen nowhere", exitUsage, "HOST:PORT"},
		{"egress --max-tunnels 0", exitUsage, "above 0"},
		{"egress --tls-cert proxy.pem", exitUsage, "go together"},
		{"egress --dns-server dns.example", exitUsage, "not an IP address"},
		{"egress check 10.0.0.1", exitFailure, "denied (non_global_address)"},
		{"egress check http://u:p@10.0.0.1:22/x --allow-cidr 10.0.0.0/8", exitOK, "opened by --allow-cidr 10.0.0.0/8"},
		{"egress check localhost:4750 --allow-cidr 127.0.0.1", exitFailure, "the proxy itself"},
		{"egress check ::1 --json", exitFailure, `"reason":"non_global_address"`},
		{"egress check 10.0.0.1 --client eu", exitUsage, "one of: default"},
	} {
		var output strings.Builder
		if code := run(t.Context(), strings.Fields(c.args), &output, &output); code != c.code || !strings.Contains(output.String(), c.says) {
			t.Errorf("outrider %s: exit %d, %q; want %d, %q", c.args, code, output.String(), c.code, c.says)
		}
	}
}
