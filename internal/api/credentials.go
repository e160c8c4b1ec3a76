package api

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"golang.org/x/net/http/httpguts"

	"github.com/outrider-webhooks/outrider/envelope/signature"
	"github.com/outrider-webhooks/outrider/internal/api/wire"
	"github.com/outrider-webhooks/outrider/internal/registry"
)

const (
	maxURL         = 4096
	maxHeaders     = 32
	maxHeaderBytes = 16 << 10
	maxCredential  = 8 << 10
	maxPEM         = 64 << 10
)

// editCredentials applies and checks the settings that are sealed. No refusal quotes their values.
func (s *Service) editCredentials(ctx context.Context, in wire.EndpointInput, ep *registry.Endpoint, secrets *registry.Secrets, change *edited) error {
	if in.URL.Given {
		var given string
		in.URL.Apply(&given, "")
		target, err := unmaskURL(strings.TrimSpace(given), secrets.URL)
		if err == nil && (target != secrets.URL || target == "") {
			err = s.checkURL(ctx, "url", target, change)
		}
		if secrets.URL = target; err != nil {
			return err
		}
	}
	if in.Headers.Given {
		var given map[string]string
		in.Headers.Apply(&given, nil)
		headers, err := unmaskHeaders(given, secrets.Headers)
		if secrets.Headers = headers; err != nil {
			return err
		}
	}
	if auth := in.Auth.Value; auth != nil {
		if err := firstError(s.editAuthorization(ctx, *auth, &secrets.Auth, change), editTLS(*auth, &secrets.Auth)); err != nil {
			return err
		}
	} else if in.Auth.Given {
		secrets.Auth = registry.Auth{}
	}
	return checkHeaders(ep, *secrets)
}

func (s *Service) checkURL(ctx context.Context, field, target string, change *edited) error {
	if target == "" {
		return invalid(field, "is required; write it like https://example.com/hook")
	}
	if err := checkLine(field, target, maxURL); err != nil {
		return err
	}
	warning, err := s.deps.Policy.CheckURL(ctx, target)
	if err != nil {
		return invalid(field, "%v", err)
	}
	if warning != "" {
		change.warn("%s", warning)
	}
	return nil
}

// unmaskURL puts the stored password back into a URL that was read from the API, provided that
// it still goes to the same server.
func unmaskURL(given, stored string) (string, error) {
	origin, rest := splitURL(given)
	storedOrigin, _ := splitURL(stored)
	if origin == registry.MaskURL(storedOrigin) {
		return storedOrigin + rest, nil
	}
	if strings.Contains(origin, ":"+wire.Masked+"@") || strings.Contains(origin, "//"+wire.Masked+"@") {
		return "", invalid("url", "has a masked password, which is kept only for the same scheme, user and host; write the password out")
	}
	return given, nil
}

// splitURL cuts a URL after its host and port.
func splitURL(raw string) (origin, rest string) {
	_, after, _ := strings.Cut(raw, "://")
	if end := strings.IndexAny(after, "/?#"); end >= 0 {
		rest = after[end:]
	}
	return strings.TrimSuffix(raw, rest), rest
}

func unmaskHeaders(given, stored map[string]string) (map[string]string, error) {
	headers, seen, kept := map[string]string{}, map[string]bool{}, http.Header{}
	for name, value := range stored {
		kept.Set(name, value)
	}
	for name, value := range given {
		if seen[strings.ToLower(name)] {
			return nil, invalid(member("headers", name), "is given twice, in different letter case; give it once")
		}
		if value == wire.Masked {
			if kept.Values(name) == nil {
				return nil, invalid(member("headers", name), "is masked, but has no stored value to keep; write the value out")
			}
			value = kept.Get(name)
		}
		headers[name], seen[strings.ToLower(name)] = strings.TrimSpace(value), true
	}
	return headers, nil
}

var (
	reservedHeaders = []string{"host", "content-length", "content-type", "content-encoding", "transfer-encoding", "connection",
		"keep-alive", "te", "trailer", "upgrade", "expect", "http2-settings", "traceparent", "tracestate"}
	reservedPrefixes = []string{"ce-", "webhook-", "outrider-", "proxy-"}
)

func checkHeaderName(field, name string) error {
	lower := strings.ToLower(name)
	if !httpguts.ValidHeaderFieldName(name) || len(name) > maxName {
		return invalid(field, "is not a header's name; use letters, digits and hyphens, such as X-Api-Key")
	}
	if slices.Contains(reservedHeaders, lower) || slices.ContainsFunc(reservedPrefixes, func(p string) bool { return strings.HasPrefix(lower, p) }) {
		return invalid(field, "%s is a header that Outrider sets itself; choose another name", name)
	}
	return nil
}

// checkHeaders makes sure that nothing the owner sets can displace another part of the request.
func checkHeaders(ep *registry.Endpoint, s registry.Secrets) error {
	var sources []string // of the Authorization header
	if u, err := url.Parse(s.URL); err == nil && u.User != nil {
		sources = append(sources, "url")
	}
	if s.Auth.Username != "" || s.Auth.Bearer != "" || s.Auth.OAuth2 != nil {
		sources = append(sources, "auth")
	}
	signed := signature.Scheme(ep.Signature).Header()
	if ep.SignatureHeader != "" {
		if signed = ep.SignatureHeader; strings.EqualFold(signed, "Authorization") {
			sources = append(sources, "signature_header")
		}
		if err := checkHeaderName("signature_header", signed); err != nil {
			return err
		}
		if strings.EqualFold(signed, "User-Agent") {
			return invalid("signature_header", "User-Agent is a header that Outrider sets itself; choose another name")
		}
	}
	size := 0
	for _, name := range slices.Sorted(maps.Keys(s.Headers)) {
		field := member("headers", name)
		if err := firstError(checkHeaderName(field, name), checkLine(field, s.Headers[name], maxCredential)); err != nil {
			return err
		}
		if strings.EqualFold(name, signed) {
			return invalid(field, "is the header that carries the signature; choose another name")
		}
		if size += len(name) + len(s.Headers[name]); strings.EqualFold(name, "Authorization") {
			sources = append(sources, field)
		}
	}
	if len(s.Headers) > maxHeaders || size > maxHeaderBytes {
		return invalid("headers", "are too many or too long; use at most %d, of %d bytes together", maxHeaders, maxHeaderBytes)
	}
	if len(sources) > 1 {
		return invalid(sources[1], "sets the Authorization header, and so does %s; remove one of them", sources[0])
	}
	return nil
}

func (s *Service) editAuthorization(ctx context.Context, in wire.AuthInput, auth *registry.Auth, change *edited) error {
	basic, bearer, oauth := in.Basic.Value, in.Bearer.Value, in.OAuth2.Value
	if basic != nil && bearer != nil || oauth != nil && (basic != nil || bearer != nil) {
		return invalid("auth", "basic, bearer and oauth2 all set the Authorization header; give one of them")
	}
	replaced := basic != nil || bearer != nil || oauth != nil
	if replaced || in.Basic.Given {
		auth.Username, auth.Password = "", ""
	}
	if replaced || in.Bearer.Given {
		auth.Bearer = ""
	}
	if replaced || in.OAuth2.Given {
		auth.OAuth2 = nil
	}
	switch {
	case basic != nil:
		if strings.Contains(basic.Username, ":") {
			return invalid("auth.basic.username", "has a colon, which Basic authentication cannot carry; remove it")
		}
		auth.Username, auth.Password = basic.Username, basic.Password
		return firstError(checkCredential("auth.basic.username", basic.Username), checkLine("auth.basic.password", basic.Password, maxCredential))
	case bearer != nil:
		auth.Bearer = strings.TrimPrefix(strings.TrimSpace(*bearer), "Bearer ")
		return checkCredential("auth.bearer", auth.Bearer)
	case oauth != nil:
		auth.OAuth2 = (*registry.OAuth2)(oauth)
		return firstError(checkCredential("auth.oauth2.client_id", oauth.ClientID), checkCredential("auth.oauth2.client_secret", oauth.ClientSecret),
			checkLine("auth.oauth2.scopes", strings.Join(oauth.Scopes, " "), maxCredential), checkLine("auth.oauth2.audience", oauth.Audience, maxCredential),
			s.checkURL(ctx, "auth.oauth2.token_url", oauth.TokenURL, change))
	}
	return nil
}

func checkCredential(field, value string) error {
	if value == "" {
		return invalid(field, "is required; give it a value")
	}
	return checkLine(field, value, maxCredential)
}

func editTLS(in wire.AuthInput, auth *registry.Auth) error {
	in.ClientCert.Apply(&auth.ClientCert, "")
	if auth.ClientCert == "" {
		auth.ClientKey = ""
	}
	in.ClientKey.Apply(&auth.ClientKey, "")
	in.CA.Apply(&auth.CA, "")
	for field, pem := range map[string]*string{"auth.client_cert": &auth.ClientCert, "auth.client_key": &auth.ClientKey, "auth.ca": &auth.CA} {
		*pem = strings.TrimPrefix(*pem, "\ufeff")
		if err := checkLength(field, *pem, maxPEM); err != nil {
			return err
		}
	}
	if auth.ClientCert != "" || auth.ClientKey != "" {
		if _, err := tls.X509KeyPair([]byte(auth.ClientCert), []byte(auth.ClientKey)); err != nil {
			return invalid("auth.client_cert", "is not a pair with auth.client_key (%v); give the text of both PEM files, with the key unencrypted", err)
		}
	}
	if auth.CA != "" && !x509.NewCertPool().AppendCertsFromPEM([]byte(auth.CA)) {
		return invalid("auth.ca", "holds no certificate; give the text of a PEM file, from -----BEGIN CERTIFICATE-----")
	}
	return nil
}
