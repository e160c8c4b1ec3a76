package send

import (
	"bytes"
	"cmp"
	"net/url"
	"slices"
	"strings"

	"github.com/outrider-webhooks/outrider/internal/model"
)

const (
	masked = "***"
	// minSecret is the length from which a secret is looked for in an answer. A shorter one would
	// be found in ordinary words and numbers.
	minSecret = 6
)

// mask keeps an endpoint's credentials out of the record of an attempt, even where the subscriber
// repeats them in its answer.
type mask struct {
	// headers has the names of the endpoint's own headers, whose values are secret.
	headers []string
	// secrets is longest first, so that one which holds another is masked whole.
	secrets []string
}

func newMask(u *url.URL, s model.Secrets) mask {
	var m mask
	password, hasPassword := u.User.Password()
	if !hasPassword {
		password = u.User.Username()
	}
	_, credentials, _ := strings.Cut(authorization(u, s.Auth), " ")
	secrets := []string{password, s.Auth.Password, credentials}
	if o := s.Auth.OAuth2; o != nil {
		secrets = append(secrets, o.ClientSecret)
	}
	for _, key := range s.Keys {
		secrets = append(secrets, strings.TrimPrefix(key, "whsec_"))
	}
	for name, value := range s.Headers {
		m.headers = append(m.headers, name)
		if lower := strings.ToLower(name); lower == "user-agent" || lower == "cache-control" || strings.HasPrefix(lower, "accept") {
			continue // values such as "application/json" are in many answers by right
		}
		secrets = append(secrets, value)
		if _, token, ok := strings.Cut(value, " "); ok && isCredential(name) {
			secrets = append(secrets, token)
		}
	}
	for name, values := range u.Query() {
		if isCredentialParameter(name) {
			secrets = append(secrets, values...)
		}
	}
	return m.with(secrets...)
}

// with returns a mask that also hides further secrets, as they are and as a URL or JSON may spell them.
func (m mask) with(secrets ...string) mask {
	all := slices.Clip(m.secrets)
	for _, secret := range secrets {
		if len(secret) >= minSecret {
			all = append(all, secret, url.QueryEscape(secret), strings.ReplaceAll(secret, "/", `\/`))
		}
	}
	if len(all) > len(m.secrets) {
		slices.SortFunc(all, func(a, b string) int { return cmp.Or(len(b)-len(a), strings.Compare(a, b)) })
		m.secrets = slices.Compact(all)
	}
	return m
}

func (m mask) text(text string) string {
	for _, secret := range m.secrets {
		text = strings.ReplaceAll(text, secret, masked)
	}
	return text
}

// body masks the start of a body. If there was more, it may end in the first part of a secret.
func (m mask) body(body []byte, partial bool) []byte {
	for _, secret := range m.secrets {
		if bytes.Contains(body, []byte(secret)) {
			body = bytes.ReplaceAll(body, []byte(secret), []byte(masked))
		}
	}
	if !partial {
		return body
	}
	for _, secret := range m.secrets {
		for at := max(len(body)-len(secret), 0); at <= len(body)-minSecret; at++ {
			if body[at] == secret[0] && bytes.HasPrefix([]byte(secret), body[at:]) {
				return append(body[:at], masked...)
			}
		}
	}
	return body
}

// requestField masks the value of a request's header. An Authorization of Outrider's making keeps its scheme.
func (m mask) requestField(name, value string) string {
	if slices.ContainsFunc(m.headers, func(own string) bool { return strings.EqualFold(own, name) }) {
		return masked
	}
	if scheme, _, _ := strings.Cut(value, " "); name == "Authorization" && (scheme == "Basic" || scheme == "Bearer") {
		return scheme + " " + masked
	}
	if isCredential(name) {
		return masked
	}
	return value
}

// responseField masks the value of an answer's header.
func (m mask) responseField(name, value string) string {
	switch {
	case isCredential(name):
		return masked
	case name == "Location", name == "Content-Location":
		value = maskURL(value)
	}
	return m.text(value)
}

// isCredential reports whether a header's name says that its value is a credential, as those of
// Set-Cookie, X-Api-Key and X-Amz-Security-Token do.
func isCredential(name string) bool {
	name = strings.ToLower(name)
	if strings.HasSuffix(name, "idempotency-key") || strings.HasSuffix(name, "partitionkey") {
		return false
	}
	return hasAnySuffix(name, "authorization", "auth", "cookie", "cookie2", "token", "key", "secret", "password", "passwd",
		"credential", "credentials", "jwt", "session", "sessionid", "session-id", "session_id")
}

// isCredentialParameter is isCredential for a URL's query, where a signature is a lasting credential too.
func isCredentialParameter(name string) bool {
	lower := strings.ToLower(name)
	return isCredential(lower) || hasAnySuffix(lower, "sig", "signature", "pass", "pwd") || lower == "code"
}

func hasAnySuffix(text string, suffixes ...string) bool {
	return slices.ContainsFunc(suffixes, func(suffix string) bool { return strings.HasSuffix(text, suffix) })
}

// maskURL hides a URL's password, and the query parameters that are named like credentials.
// It leaves out the fragment, which is never sent, and keeps the rest as written.
func maskURL(raw string) string {
	raw, _, _ = strings.Cut(raw, "#")
	address, query, hasQuery := strings.Cut(raw, "?")
	if scheme, rest, ok := strings.Cut(address, "//"); ok && !strings.Contains(scheme, "/") {
		authority, _, _ := strings.Cut(rest, "/")
		if at := strings.LastIndexByte(authority, '@'); at >= 0 {
			address = scheme + "//" + maskUserinfo(authority[:at]) + rest[at:]
		}
	}
	if !hasQuery {
		return address
	}
	params := strings.Split(query, "&")
	for i, param := range params {
		name, value, _ := strings.Cut(param, "=")
		if plain, _ := url.QueryUnescape(name); value != "" && isCredentialParameter(plain) {
			params[i] = name + "=" + masked
		}
	}
	return address + "?" + strings.Join(params, "&")
}

// maskUserinfo hides the password, or the user's name if it stands alone and so is the credential.
func maskUserinfo(userinfo string) string {
	if user, password, _ := strings.Cut(userinfo, ":"); password != "" {
		return user + ":" + masked
	}
	return masked
}
