package service

import (
	"cmp"
	"regexp"
	"slices"
	"strings"

	"github.com/outrider-webhooks/outrider/internal/api/wire"
	"github.com/outrider-webhooks/outrider/internal/model"
)

// This file has the settings by which a request can look like another sender's.

var (
	hmacHashes    = []string{"sha256", "sha1", "sha384", "sha512"}
	hmacEncodings = []string{"hex", "base64", "base64url"}

	headerPrefixPattern = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9_-]{0,63}$`)
	placeholderPattern  = regexp.MustCompile(`\{+[^{}]*\}+`)
)

func applyRequestForm(in wire.EndpointInput, ep *model.Endpoint) {
	in.UserAgent.Apply(&ep.UserAgent, "")
	in.HeaderPrefix.Apply(&ep.HeaderPrefix, "")
	ep.UserAgent = strings.TrimSpace(ep.UserAgent)
	ep.HeaderPrefix = strings.TrimSuffix(strings.TrimSpace(ep.HeaderPrefix), "-")
	if ep.Signature != model.SignatureHMAC {
		ep.HMAC = model.HMAC{} // it described the previous scheme
	}
	in.HMAC.Apply((*wire.HMAC)(&ep.HMAC), wire.HMAC{})
	if ep.Signature == model.SignatureHMAC {
		ep.HMAC.Hash = cmp.Or(strings.ReplaceAll(keyword(ep.HMAC.Hash), "-", ""), hmacHashes[0])
		ep.HMAC.Encoding = cmp.Or(keyword(ep.HMAC.Encoding), hmacEncodings[0])
		ep.HMAC.Signed = cmp.Or(ep.HMAC.Signed, model.PlaceBody)
	}
}

func checkRequestForm(ep *model.Endpoint) error {
	switch prefix := strings.ToLower(ep.HeaderPrefix) + "-"; {
	case ep.HeaderPrefix != "" && !headerPrefixPattern.MatchString(ep.HeaderPrefix):
		return invalid("header_prefix", "%.64q cannot start a header's name", ep.HeaderPrefix).
			WithHint("use up to 64 letters, digits and hyphens, such as X-Acme")
	case strings.HasPrefix(prefix, "ce-"), strings.HasPrefix(prefix, "proxy-"):
		return invalid("header_prefix", "%q has a meaning of its own in HTTP or CloudEvents", ep.HeaderPrefix).WithHint("choose another")
	case ep.Signature != model.SignatureHMAC && ep.HMAC != model.HMAC{}:
		return invalid("hmac", "is given, but the signature is %s", ep.Signature).WithHint(`add "signature": "hmac"`)
	case ep.Signature == model.SignatureHMAC:
		if err := checkHMAC(ep.HMAC); err != nil {
			return err
		}
	}
	return checkHeaderText("user_agent", ep.UserAgent)
}

// checkHeaderText refuses what would have to be escaped in a header.
func checkHeaderText(field, text string) error {
	if strings.ContainsFunc(text, func(r rune) bool { return r < ' ' || r > '~' }) {
		return invalid(field, "has a character that is not printable ASCII").WithHint("remove it")
	}
	return checkLength(field, text, maxName)
}

func checkHMAC(h model.HMAC) error {
	switch {
	case h.Header == "":
		return invalid("hmac.header", "is required").WithHint(`send "hmac": {"header": "X-Signature"}`)
	case !slices.Contains(hmacHashes, h.Hash):
		return invalid("hmac.hash", "%.32q is not a hash", h.Hash).WithHint("use %s", strings.Join(hmacHashes, ", "))
	case !slices.Contains(hmacEncodings, h.Encoding):
		return invalid("hmac.encoding", "%.32q is not an encoding", h.Encoding).WithHint("use %s", strings.Join(hmacEncodings, ", "))
	case strings.Count(h.Signed, model.PlaceBody) != 1:
		return invalid("hmac.signed", "must hold %s once", model.PlaceBody).WithHint("write it like v0:{timestamp}:{body}")
	}
	return firstError(
		checkLength("hmac.signed", h.Signed, maxName),
		checkPlaceholders("hmac.signed", h.Signed, model.PlaceID, model.PlaceTimestamp, model.PlaceURL, model.PlaceBody),
		checkHeaderText("hmac.prefix", h.Prefix),
		checkPlaceholders("hmac.prefix", h.Prefix, model.PlaceID, model.PlaceTimestamp),
	)
}

// checkPlaceholders refuses any other word in braces, which would otherwise be signed as it stands.
func checkPlaceholders(field, text string, known ...string) error {
	for _, found := range placeholderPattern.FindAllString(text, -1) {
		if !slices.Contains(known, found) {
			return invalid(field, "%.40q is not a placeholder here", found).WithHint("use %s", strings.Join(known, ", "))
		}
	}
	return nil
}
