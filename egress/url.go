package egress

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/url"
	"strings"
	"time"
)

// registrationLookup bounds how long a registration waits for DNS.
const registrationLookup = 2 * time.Second

// CheckScheme refuses, with [ErrDenied], any scheme but https and, if allowed, http.
func (p *Policy) CheckScheme(scheme string) error {
	switch strings.ToLower(scheme) {
	case "https":
		return nil
	case "http":
		if p.cfg.AllowHTTP {
			return nil
		}
		return deny(reasonScheme, "http is not encrypted; use https, or have the operator set --allow-http")
	}
	return deny(reasonScheme, "the URL must start with https://")
}

// CheckURL checks a URL that is being registered. A name that does not resolve yet is accepted with a
// warning. A URL that passes may be denied later, because every dial is checked again. No error repeats
// the URL's user, password, path or query.
func (p *Policy) CheckURL(ctx context.Context, rawURL string) (warning string, err error) {
	u, err := url.Parse(rawURL)
	if err != nil {
		// The parser's message quotes the URL, and with it any password.
		return "", errors.New("the URL is not valid; write it like https://example.com:8443/hook, with no spaces, and percent-encode any of % / ? # in a user name or password")
	}
	if err := p.CheckScheme(u.Scheme); err != nil {
		return "", err
	}
	if u.Hostname() == "" {
		return "", errors.New("the URL has no host; write it like https://example.com/hook")
	}
	t, d := urlTarget(u)
	if d != nil {
		return "", d
	}
	lookupCtx, cancel := context.WithTimeout(ctx, registrationLookup)
	defer cancel()
	_, err = p.resolve(lookupCtx, t)
	switch {
	case err == nil, errors.Is(err, ErrDenied):
		return "", err
	case errors.Is(ctx.Err(), context.Canceled):
		return "", ctx.Err()
	}
	return fmt.Sprintf("%s does not resolve yet (%v); deliveries will be retried until it does", t.host, err), nil
}

func urlTarget(u *url.URL) (target, *denial) {
	port := u.Port()
	switch {
	case port != "":
	case u.Scheme == "http":
		port = "80"
	default:
		port = "443"
	}
	return parseTarget(net.JoinHostPort(u.Hostname(), port))
}
