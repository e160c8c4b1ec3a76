// Package web holds what the HTTP layers over the service have in common.
package web

import (
	"net/http"
	"strings"
	"time"

	"github.com/outrider-webhooks/outrider/internal/service"
)

// Status is the HTTP status for a kind of refusal.
func Status(kind service.Kind) int {
	switch kind {
	case service.Malformed:
		return http.StatusBadRequest
	case service.Unauthenticated:
		return http.StatusUnauthorized
	case service.Forbidden:
		return http.StatusForbidden
	case service.NotFound:
		return http.StatusNotFound
	case service.Gone:
		return http.StatusGone
	case service.Conflict:
		return http.StatusConflict
	case service.TooLarge:
		return http.StatusRequestEntityTooLarge
	case service.RateLimited:
		return http.StatusTooManyRequests
	case service.Invalid:
		return http.StatusUnprocessableEntity
	default:
		return http.StatusServiceUnavailable
	}
}

// RetryAfter is the value of the Retry-After header for a refusal, in seconds, or 0 for none.
func RetryAfter(e *service.Error) int { return int(e.RetryAfter / time.Second) }

// BaseURL is the address at which the sender of r knows this hub: publicURL, or the address that r
// came to if that is empty.
func BaseURL(r *http.Request, publicURL string) string {
	switch {
	case publicURL != "":
		return publicURL
	case r.TLS != nil || strings.EqualFold(r.Header.Get("X-Forwarded-Proto"), "https"):
		return "https://" + r.Host
	}
	return "http://" + r.Host
}

// BearerToken returns the token in r's Authorization header, if it has one.
func BearerToken(r *http.Request) (token string, ok bool) {
	scheme, token, _ := strings.Cut(r.Header.Get("Authorization"), " ")
	token = strings.TrimSpace(token)
	return token, strings.EqualFold(scheme, "Bearer") && token != ""
}

// Authenticate returns the principal of r's bearer token. It refuses one that may only read, unless
// the method does only that.
func Authenticate(r *http.Request, auth *service.Auth) (service.Principal, error) {
	p, err := Identify(r, auth)
	if err == nil && r.Method != http.MethodGet && r.Method != http.MethodHead {
		err = p.MayWrite()
	}
	return p, err
}

// Identify is Authenticate for a request that any principal may make, whatever its method.
func Identify(r *http.Request, auth *service.Auth) (service.Principal, error) {
	token, ok := BearerToken(r)
	if !ok {
		return service.Principal{}, service.Errorf(service.Unauthenticated, "", "there is no bearer token").
			WithHint("add -H 'Authorization: Bearer TOKEN'")
	}
	return auth.Authenticate(r.Context(), token)
}

// PortalURL is the address that opens a portal link.
func PortalURL(r *http.Request, publicURL string, link service.Link) string {
	return BaseURL(r, publicURL) + "/portal/enter?link=" + link.Secret
}
