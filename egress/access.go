package egress

import (
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"encoding/base64"
	"errors"
	"fmt"
	"strings"
)

// DefaultClient names the [Client] whose rules apply to a certificate that no other client is
// named after, and to everyone on a proxy that asks for no credentials.
const DefaultClient = "default"

// minExposedToken is the shortest token accepted by a proxy that other machines can reach.
const minExposedToken = 16

// Access says who may use a [Proxy], and for which hosts. It can be replaced while the proxy runs.
type Access struct {
	// Certificate makes the proxy speak TLS.
	Certificate *tls.Certificate
	// ClientCAs sign the certificates of clients. It needs Certificate.
	ClientCAs *x509.CertPool
	// Deny lists hosts that no client may reach, report-only or not. See [Client] for the patterns.
	Deny []string
	// Clients are the only ones admitted. Default: a [DefaultClient] with no rules of its own.
	Clients []Client
}

// Client is one user of the proxy. Its host lists only narrow what the [Policy] admits.
//
// A pattern is a name or an address, "*.example.com" for every name below example.com, or "*".
type Client struct {
	// Name matches a certificate's common name, or one of its DNS or URI names.
	Name string
	// Tokens also identify the client. Several may be live, for rotation.
	Tokens []string
	// Allow, unless nil, lists the only hosts the client may reach. Empty but not nil, it lists none.
	Allow []string
	// Deny lists hosts the client may not reach. It beats Allow.
	Deny []string
	// ReportOnly logs what Allow and Deny would refuse, and lets it through.
	ReportOnly bool
	// MaxTunnels overrides [ProxyConfig.MaxTunnels].
	MaxTunnels int
}

// rules is an Access made ready for use. It never changes.
type rules struct {
	tls           *tls.Config // nil for plain TCP
	deny          hostList
	byName        map[string]*clientRules
	byToken       map[[sha256.Size]byte]*clientRules // by hash, so that lookup time gives no token away
	mutualTLS     bool
	hasShortToken bool
}

type clientRules struct {
	name        string
	allow, deny hostList
	reportOnly  bool
	maxTunnels  int
}

func compile(a Access) (*rules, error) {
	r := &rules{byName: map[string]*clientRules{}, byToken: map[[sha256.Size]byte]*clientRules{}, mutualTLS: a.ClientCAs != nil}
	var err error
	r.deny, err = newHostList(a.Deny)
	if err != nil {
		return nil, fmt.Errorf("deny: %w", err)
	}
	if a.Clients == nil {
		a.Clients = []Client{{Name: DefaultClient}}
	}
	for _, c := range a.Clients {
		if err := r.add(c); err != nil {
			return nil, fmt.Errorf("client %q: %w", c.Name, err)
		}
	}
	if a.Certificate == nil {
		if r.mutualTLS {
			return nil, errors.New("--client-ca needs the proxy's own --tls-cert and --tls-key")
		}
		return r, nil
	}
	// Session resumption is off, so that every tunnel's certificate is checked against the current CAs.
	r.tls = &tls.Config{Certificates: []tls.Certificate{*a.Certificate}, ClientCAs: a.ClientCAs, SessionTicketsDisabled: true}
	if r.mutualTLS {
		r.tls.ClientAuth = tls.RequireAndVerifyClientCert
		if len(r.byToken) > 0 {
			r.tls.ClientAuth = tls.VerifyClientCertIfGiven
		}
	}
	return r, nil
}

func (r *rules) add(c Client) (err error) {
	key := strings.ToLower(c.Name)
	switch {
	case key == "":
		return errors.New("it needs a name")
	case r.byName[key] != nil:
		return errors.New("it is listed twice")
	case c.MaxTunnels < 0:
		return errors.New("its tunnel limit is negative")
	}
	client := &clientRules{name: c.Name, reportOnly: c.ReportOnly, maxTunnels: c.MaxTunnels}
	client.allow, err = newHostList(c.Allow)
	if err != nil {
		return fmt.Errorf("allow: %w", err)
	}
	client.deny, err = newHostList(c.Deny)
	if err != nil {
		return fmt.Errorf("deny: %w", err)
	}
	for _, token := range c.Tokens {
		if token == "" || !validToken(token) {
			return errors.New("a token must be printable ASCII with no spaces")
		}
		hash := sha256.Sum256([]byte(token))
		if other := r.byToken[hash]; other != nil && other != client {
			return fmt.Errorf("it shares a token with %q; give each its own", other.name)
		}
		r.byToken[hash] = client
		r.hasShortToken = r.hasShortToken || len(token) < minExposedToken
	}
	r.byName[key] = client
	return nil
}

func (r *rules) anonymous() bool { return !r.mutualTLS && len(r.byToken) == 0 }

// fitToServe refuses rules that would let anyone use an exposed listener, or that would let nobody in.
func (r *rules) fitToServe(exposed bool) error {
	switch {
	case exposed && r.anonymous():
		return errors.New("off loopback the proxy must know its clients: set --egress-token, or --client-ca with --tls-cert and --tls-key")
	case exposed && r.hasShortToken:
		return fmt.Errorf("off loopback a token needs at least %d characters; make one with `openssl rand -hex 32`", minExposedToken)
	case r.anonymous() && (len(r.byName) != 1 || r.byName[DefaultClient] == nil):
		return errors.New("clients are listed, but nothing tells them apart: give each a token_file, or set --client-ca")
	}
	return nil
}

// identify returns the client's name and its rules, which are nil if the proxy does not admit it. If the
// request has a token, the token must be valid, and it takes precedence over a certificate.
func (r *rules) identify(cert *x509.Certificate, authorization string) (who string, client *clientRules) {
	switch {
	case r.anonymous():
		return DefaultClient, r.byName[DefaultClient]
	case authorization != "" && len(r.byToken) > 0:
		client = r.byToken[sha256.Sum256([]byte(tokenIn(authorization)))]
		if client == nil {
			return "", nil
		}
		return client.name, client
	case cert == nil:
		return "", nil
	}
	names := append([]string{cert.Subject.CommonName}, cert.DNSNames...)
	for _, uri := range cert.URIs {
		names = append(names, uri.String())
	}
	for _, name := range names {
		client = r.byName[strings.ToLower(name)]
		if client != nil {
			return client.name, client
		}
		if who == "" {
			who = name
		}
	}
	return who, r.byName[DefaultClient]
}

// tokenIn reads a bearer token, or the password of Basic credentials, which is all that most
// tools can send to a proxy.
func tokenIn(authorization string) string {
	scheme, value, _ := strings.Cut(authorization, " ")
	value = strings.TrimSpace(value)
	switch strings.ToLower(scheme) {
	case "bearer":
		return value
	case "basic":
		if pair, err := base64.StdEncoding.DecodeString(value); err == nil {
			_, password, _ := strings.Cut(string(pair), ":")
			return password
		}
	}
	return ""
}
