package websub

import (
	"errors"
	"net/http"
	"testing"
	"time"

	"github.com/outrider-webhooks/outrider/internal/service"
)

func TestParseTopic(t *testing.T) {
	for raw, want := range map[string]bool{
		"https://example.com/base/websub/a:b/news":       true,
		"HTTPS://Example.com:443/base/websub/a%3Ab/news": true,
		"https://example.com/base/websub/a:b/%6eews#top": true,
		"http://example.com/base/websub/a:b/news":        false,
		"https://example.com:444/base/websub/a:b/news":   false,
		"https://example.com/websub/a:b/news":            false,
		"https://example.com/base/websub/a:b/news/more":  false,
		"https://example.com/base/websub/a:b/news?x":     false,
		"https://example.com/base/websub//news":          false,
		"/base/websub/a:b/news":                          false,
	} {
		if ref, ok := parseTopic(raw, "https://example.com/base"); ok != want || ok && ref != (service.TopicRef{Tenant: "a:b", Name: "news"}) {
			t.Errorf("%s: %v, %t", raw, ref, ok)
		}
	}
}

func TestDecodeUnreserved(t *testing.T) {
	const reserved = "%2F%3f%20%2B%2541%C3%A9%zz%"
	if got := decodeUnreserved("%41%7a%30%2D%2e%5F%7E" + reserved); got != "Az0-._~"+reserved {
		t.Error(got)
	}
}

func TestClientOf(t *testing.T) {
	for _, c := range []struct{ peer, trusted, forwarded, want string }{
		{"192.0.2.1:5", "", "192.0.2.9", "192.0.2.1"},
		{"192.0.2.1:5", "X-Forwarded-For", "", "192.0.2.1"},
		{"192.0.2.1:5", "X-Forwarded-For", "192.0.2.8, 192.0.2.9:77", "192.0.2.9"},
		{"[::ffff:192.0.2.1]:5", "", "", "192.0.2.1"},
		{"[2001:db8:1:2:3::4]:5", "", "", "2001:db8:1:2::/64"},
	} {
		r := &http.Request{RemoteAddr: c.peer, Header: http.Header{"X-Forwarded-For": {c.forwarded}}}
		if got := clientOf(r, c.trusted); got != c.want {
			t.Errorf("%+v: %s", c, got)
		}
	}
}

func TestLimiterRefillsAndForgets(t *testing.T) {
	l, start := newLimiter(2), time.Now()
	for i, c := range []struct {
		key    string
		second time.Duration
		want   bool
	}{{"a", 0, true}, {"a", 0, true}, {"a", 29, false}, {"b", 29, true}, {"a", 31, true}, {"a", 31, false}, {"c", 200, true}} {
		if l.allow(c.key, start.Add(c.second*time.Second)) != c.want {
			t.Errorf("request %d: want %t", i, c.want)
		}
	}
	if len(l.buckets) != 1 {
		t.Errorf("%d buckets are kept", len(l.buckets))
	}
}

func TestOneSenderCannotFillTheBacklog(t *testing.T) {
	b, entered := newPendingRequests(100), 0
	for range 100 {
		if b.enter("a") == nil {
			entered++
		}
	}
	b.leave("a")
	if err := errors.Join(b.enter("a"), b.enter("b")); err != nil || entered != 25 {
		t.Errorf("%d entered, and then: %v", entered, err)
	}
}
