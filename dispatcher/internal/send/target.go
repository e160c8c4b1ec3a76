package send

import (
	"cmp"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"encoding/base64"
	"errors"
	"fmt"
	"maps"
	"net"
	"net/url"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"golang.org/x/net/idna"

	"github.com/outrider-webhooks/outrider/envelope/signature"
	"github.com/outrider-webhooks/outrider/internal/model"
)

// Target is one version of an endpoint, made ready for sending. It is safe for concurrent use.
type Target struct {
	c      *Client
	ep     *model.Endpoint
	origin origin
	// head is the request from after the method to the end of the headers that never change.
	head    []byte
	names   *model.DeliveryHeaders
	url     string
	secrets map[string]string
	oauth   *tokenSource
	signing atomic.Pointer[signing]
	reuse   reuse
	// shownURL and mask are for the record of an attempt.
	shownURL string
	mask     mask
}

// signing is the keys that are live until a time.
type signing struct {
	// One of signer and custom is set, unless there is no key.
	signer *signature.Signer
	custom *customSigner
	ids    string
	until  time.Time
}

// NewTarget prepares an endpoint. No error repeats a secret.
func (c *Client) NewTarget(ep *model.Endpoint, s model.Secrets) (*Target, error) {
	u, err := url.Parse(s.URL)
	if err != nil {
		return nil, errors.New("the URL is malformed")
	}
	host := u.Hostname()
	if ascii, err := idna.Lookup.ToASCII(host); err == nil {
		host = ascii
	}
	t := &Target{c: c, ep: ep, names: ep.DeliveryHeaders(), url: s.URL, secrets: s.Keys, origin: origin{scheme: u.Scheme}}
	t.shownURL, t.mask = shorten(maskURL(ep.URL), keptURL), newMask(u, s)
	port, identity := "80", ""
	if u.Scheme == "https" {
		if t.origin.tls, identity, err = c.tlsConfig(s.Auth); err != nil {
			return nil, err
		}
		t.origin.tls.ServerName, port = host, "443"
		insistOnCertificate(t.origin.tls)
	}
	t.origin.address = net.JoinHostPort(host, cmp.Or(u.Port(), port))
	t.origin.key = u.Scheme + "://" + t.origin.address + identity
	if s.Auth.OAuth2 != nil {
		if t.oauth, err = c.newTokenSource(s.Auth); err != nil {
			return nil, err
		}
	}

	authority := t.origin.address
	if u.Port() == "" {
		authority = strings.TrimSuffix(authority, ":"+port)
	}
	t.head = append(appendEscaped([]byte{' '}, requestURI(*u), '!'), " HTTP/1.1\r\n"...)
	t.head = appendHeader(t.head, "Host", authority)
	headers := map[string]string{"User-Agent": cmp.Or(ep.UserAgent, c.cfg.UserAgent)}
	for name, value := range s.Headers {
		maps.DeleteFunc(headers, func(ours, _ string) bool { return strings.EqualFold(ours, name) })
		headers[name] = value
	}
	if credentials := authorization(u, s.Auth); credentials != "" || t.oauth != nil {
		maps.DeleteFunc(headers, func(name, _ string) bool { return strings.EqualFold(name, "Authorization") })
		if t.oauth == nil {
			headers["Authorization"] = credentials
		}
	}
	for _, name := range slices.Sorted(maps.Keys(headers)) {
		t.head = appendHeader(t.head, name, headers[name])
	}
	return t, nil
}

// requestURI keeps the escapes of a path as they were written. Left to itself, net/url encodes the
// whole path afresh if one character in it needs escaping, which turns %2F into a slash.
func requestURI(u url.URL) string {
	var path []byte
	for _, c := range []byte(u.RawPath) {
		if c <= ' ' || c > '~' || strings.IndexByte("\"<>\\^`{|}", c) >= 0 {
			path = fmt.Appendf(path, "%%%02X", c)
		} else {
			path = append(path, c)
		}
	}
	u.RawPath = string(path)
	return u.RequestURI()
}

func authorization(u *url.URL, auth model.Auth) string {
	if auth.Bearer != "" {
		return "Bearer " + auth.Bearer
	}
	if auth.Username == "" && auth.Password == "" {
		if u.User == nil {
			return ""
		}
		auth.Username = u.User.Username()
		auth.Password, _ = u.User.Password()
	}
	return "Basic " + base64.StdEncoding.EncodeToString([]byte(auth.Username+":"+auth.Password))
}

// tlsConfig also returns an identity, which differs between settings that must not share a
// connection or a TLS session.
func (c *Client) tlsConfig(auth model.Auth) (*tls.Config, string, error) {
	cfg := &tls.Config{MinVersion: tls.VersionTLS12, NextProtos: []string{"http/1.1"}, ClientSessionCache: c.sessions}
	// IIS and Apache ask for a client certificate by renegotiating TLS 1.2, once they have seen the
	// path. Once is enough: a second request for it ends a reused connection, and the request goes
	// again on a new one. Without a bound, a server could keep a processor busy with handshakes.
	cfg.Renegotiation = tls.RenegotiateOnceAsClient
	if auth.CA == "" && auth.ClientCert == "" {
		return cfg, "", nil
	}
	cfg.ClientSessionCache = tls.NewLRUClientSessionCache(2)
	if auth.CA != "" {
		cfg.RootCAs = x509.NewCertPool()
		if !cfg.RootCAs.AppendCertsFromPEM([]byte(auth.CA)) {
			return nil, "", errors.New("the CA holds no certificate")
		}
	}
	if auth.ClientCert != "" {
		pair, err := tls.X509KeyPair([]byte(auth.ClientCert), []byte(auth.ClientKey))
		if err != nil {
			return nil, "", fmt.Errorf("the client certificate: %w", err)
		}
		cfg.Certificates = []tls.Certificate{pair}
	}
	return cfg, fmt.Sprintf("#%x", sha256.Sum256([]byte(auth.CA+"\x00"+auth.ClientCert))), nil
}

// insistOnCertificate has the client certificate shown to a server that asks for one, even if the
// server's list of authorities lacks its issuer. Such lists are often cut short, or name only roots.
func insistOnCertificate(cfg *tls.Config) {
	if len(cfg.Certificates) > 0 {
		cfg.GetClientCertificate = func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return &cfg.Certificates[0], nil }
	}
}

func (t *Target) keys(now time.Time) (*signing, error) {
	if s := t.signing.Load(); s != nil && now.Before(s.until) {
		return s, nil
	}
	scheme, live := t.ep.KeyScheme(), t.ep.LiveKeys(now)
	if scheme == signature.GitHub || t.ep.WebSub != nil {
		scheme, live = signature.GitHub, live[:min(len(live), 1)]
	}
	s := &signing{until: now.Add(time.Hour)}
	var ids, secrets []string
	for _, k := range live {
		ids, secrets = append(ids, k.ID), append(secrets, t.secrets[k.ID])
		if k.ExpiresAt.After(now) && k.ExpiresAt.Before(s.until) {
			s.until = k.ExpiresAt
		}
	}
	s.ids = strings.Join(ids, ",")
	var err error
	switch {
	case len(live) > 0 && t.ep.Signature == model.SignatureHMAC:
		s.custom, err = newCustomSigner(t.ep.HMAC, secrets[0], t.url)
	case len(live) > 0 || t.ep.WebSub == nil:
		s.signer, err = signature.NewSigner(scheme, secrets...)
	}
	if err != nil {
		return nil, fmt.Errorf("the signing keys of %s: %w", t.ep.ID, err)
	}
	t.signing.Store(s)
	return s, nil
}

// appendHeader adds a header line. No text can end the line early.
func appendHeader(dst []byte, name, value string) []byte {
	dst = append(appendEscaped(dst, name, '!'), ": "...)
	return append(appendEscaped(dst, value, ' '), "\r\n"...)
}

// appendEscaped percent-encodes the bytes below lowest and above ASCII's printable ones.
func appendEscaped(dst []byte, s string, lowest byte) []byte {
	const digits = "0123456789ABCDEF"
	start := 0
	for i := range len(s) {
		if b := s[i]; b < lowest || b > '~' {
			dst, start = append(append(dst, s[start:i]...), '%', digits[b>>4], digits[b&15]), i+1
		}
	}
	return append(dst, s[start:]...)
}
