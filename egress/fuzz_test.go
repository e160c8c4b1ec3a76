package egress

import (
	"bytes"
	"errors"
	"net/netip"
	"strings"
	"testing"
)

func FuzzConnectTarget(f *testing.F) {
	for _, seed := range []string{
		"hook.example:443", "HOOK.example.:0443", "[::1]:80", "[::ffff:1.2.3.4]:1", "0x7f.1:80", "bücher.de:443", "１.１.１.１:443",
		"a\r\nb:1", "[a]:1", "u:p@h:1", ":", "[fe80::1%lo]:1", "xn--:1", "\u00ad:1", "1.1.1.1:443",
	} {
		f.Add(seed)
	}
	policy := newPolicy(PolicyConfig{Resolver: zone{}})
	f.Fuzz(func(t *testing.T, text string) {
		parsed, d := parseTarget(text)
		if d != nil {
			return
		}
		// The dispatcher sends what it parsed, and the proxy must read the same from it.
		wire := parsed.String()
		if again, d := parseTarget(wire); d != nil || again != parsed {
			t.Fatalf("%q became %q, which reads as %+v (%v)", text, wire, again, d)
		}
		if !validToken(wire) {
			t.Fatalf("%q became %q, which is not one word of a request line", text, wire)
		}
		if addr, err := netip.ParseAddr(parsed.host); err == nil && addr != parsed.addr {
			t.Fatalf("%q is an address but would be judged as a name", text)
		}
		if addr := parsed.addr; addr.IsValid() {
			_, err := policy.resolve(t.Context(), parsed)
			if err == nil && (!addr.IsGlobalUnicast() || addr.IsPrivate()) {
				t.Fatalf("%q was allowed", text)
			}
		}
	})
}

func FuzzRequest(f *testing.F) {
	for _, seed := range []string{"CONNECT a:1 HTTP/1.1\r\nHost: a\r\n\r\nearly", "GET / HTTP/1.0\n\n", "\x16\x03\x01", "CONNECT a:1 HTTP/1.1\r\n x\r\n"} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		const limit = 128
		from := bytes.NewReader(data)
		req, err := readRequest(from, limit)
		read := data[:len(data)-from.Len()]
		_, refused := errors.AsType[*refusal](err)
		switch {
		case len(read) > limit:
			t.Fatalf("read %d bytes", len(read))
		case err != nil && !refused && !errors.Is(err, errSilent):
			t.Fatalf("an error that is no answer: %v", err)
		case err == nil && (!bytes.HasSuffix(read, req.early) || !strings.HasPrefix(string(data), req.method+" "+req.resource+" ")):
			t.Fatalf("%q was read as %+v", data, req)
		}
	})
}
