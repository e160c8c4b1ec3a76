package service

import (
	"cmp"
	"maps"
	"net/textproto"
	"net/url"
	"slices"
	"strings"

	"golang.org/x/net/http/httpguts"

	"github.com/outrider-webhooks/outrider/envelope/signature"
	"github.com/outrider-webhooks/outrider/internal/api/wire"
	"github.com/outrider-webhooks/outrider/internal/model"
)

func unmaskHeaders(given, stored map[string]string) (map[string]string, error) {
	headers := map[string]string{}
	seen := map[string]bool{}
	kept := textproto.MIMEHeader{}
	for name, value := range stored {
		kept.Set(name, value)
	}
	for name, value := range given {
		if seen[strings.ToLower(name)] {
			return nil, invalid(MemberPath("headers", name), "is given twice, in different letter case").WithHint("give it once")
		}
		if value == wire.Masked {
			if kept.Values(name) == nil {
				return nil, invalid(MemberPath("headers", name), "is masked, but has no stored value to keep").WithHint("write the value out")
			}
			value = kept.Get(name)
		}
		headers[name] = strings.TrimSpace(value)
		seen[strings.ToLower(name)] = true
	}
	return headers, nil
}

var (
	reservedHeaders = []string{"host", "content-length", "content-type", "content-encoding", "transfer-encoding", "connection",
		"keep-alive", "te", "trailer", "upgrade", "expect", "http2-settings", "traceparent", "tracestate"}
	reservedPrefixes = []string{"ce-", "webhook-", "outrider-", "proxy-"}
	svixHeaders      = []string{signature.HeaderSvixID, signature.HeaderSvixTimestamp}
)

func checkHeaderName(field, name string) error {
	lower := strings.ToLower(name)
	if !httpguts.ValidHeaderFieldName(name) || len(name) > maxName {
		return invalid(field, "is not a header's name").WithHint("use letters, digits and hyphens, such as X-Api-Key")
	}
	if slices.Contains(reservedHeaders, lower) || slices.ContainsFunc(reservedPrefixes, func(p string) bool { return strings.HasPrefix(lower, p) }) {
		return invalid(field, "%s is a header that Outrider sets itself", name).WithHint("choose another name")
	}
	return nil
}

// checkHeaders makes sure that nothing the owner sets can displace another part of the request.
func checkHeaders(ep *model.Endpoint, s model.Secrets) error {
	var sources []string // of the Authorization header
	if u, err := url.Parse(s.URL); err == nil && u.User != nil {
		sources = append(sources, "url")
	}
	if s.Auth.Username != "" || s.Auth.Bearer != "" || s.Auth.OAuth2 != nil {
		sources = append(sources, "auth")
	}
	taken := ep.DeliveryHeaders().All()
	for _, named := range []struct{ field, name string }{
		{"signature_header", ep.SignatureHeader}, {"hmac.header", ep.HMAC.Header}, {"hmac.timestamp_header", ep.HMAC.TimestampHeader},
	} {
		if named.name == "" {
			continue
		}
		if err := checkHeaderName(named.field, named.name); err != nil {
			return err
		}
		if strings.EqualFold(named.name, "User-Agent") || containsFold(taken, named.name) {
			return invalid(named.field, "%s is a header that Outrider sets itself", named.name).WithHint("choose another name")
		}
		if strings.EqualFold(named.name, "Authorization") {
			sources = append(sources, named.field)
		}
		taken = append(taken, named.name)
	}
	signed := cmp.Or(ep.SignatureHeader, ep.HMAC.Header, ep.KeyScheme().Header())
	size := 0
	for _, name := range slices.Sorted(maps.Keys(s.Headers)) {
		field := MemberPath("headers", name)
		if err := firstError(checkHeaderName(field, name), checkLine(field, s.Headers[name], maxCredential)); err != nil {
			return err
		}
		if ep.Signature == string(signature.Svix) && slices.Contains(svixHeaders, strings.ToLower(name)) {
			return invalid(field, "is a header that the svix scheme sets").WithHint("choose another name")
		}
		if strings.EqualFold(name, signed) {
			return invalid(field, "is the header that carries the signature").WithHint("choose another name")
		}
		if containsFold(taken, name) {
			return invalid(field, "%s is a header that Outrider sets itself", name).WithHint("choose another name")
		}
		size += len(name) + len(s.Headers[name])
		if strings.EqualFold(name, "Authorization") {
			sources = append(sources, field)
		}
	}
	if len(s.Headers) > maxHeaders || size > maxHeaderBytes {
		return invalid("headers", "are too many or too long").
			WithHint("use at most %d, of %d bytes together", maxHeaders, maxHeaderBytes)
	}
	if len(sources) > 1 {
		return invalid(sources[1], "sets the Authorization header, and so does %s", sources[0]).WithHint("remove one of them")
	}
	return nil
}

func containsFold(names []string, name string) bool {
	return slices.ContainsFunc(names, func(other string) bool { return strings.EqualFold(other, name) })
}
