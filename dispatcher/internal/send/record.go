package send

import (
	"cmp"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"unicode"

	"github.com/outrider-webhooks/outrider/internal/model"
)

// The bounds of an attempt's record, in bytes.
const (
	keptHeader = 4 << 10
	keptValue  = 1 << 10
	keptURL    = 2 << 10
	// keptOfSuccess bounds the URL of a stored success, and also its answer's header.
	keptOfSuccess = 256
)

// describe fills in what is needed to debug an attempt. head is the request up to its last header
// line, and token its OAuth token. Nearly all that the history stores are successes, so those keep little.
func (t *Target) describe(a *Response, head []byte, token string, stored bool) {
	if stored && succeeded(a.StatusCode) {
		a.URL = shorten(a.URL, keptOfSuccess)
		a.ResponseHeader, _ = fit(t.mask.responseLines(a.Header, isRequestID), keptOfSuccess)
		if len(a.body) > 0 {
			a.Response = t.c.decoder.keptBody(a, t.mask.with(token))
		}
		return
	}
	m := t.mask.with(token)
	a.Error = m.text(a.Error)
	a.Response = t.c.decoder.keptBody(a, m)
	var omitted int
	a.RequestHeader, omitted = fit(m.requestLines(head), keptHeader)
	if omitted > 0 {
		a.note(fmt.Sprintf("the record leaves out %d of the request's headers", omitted))
	}
	a.ResponseHeader, omitted = fit(m.responseLines(a.Header, func(string) bool { return true }), keptHeader)
	if omitted > 0 {
		a.note(fmt.Sprintf("the record leaves out %d of the answer's headers", omitted))
	}
	if a.StatusCode/100 == 3 {
		// The error goes into logs and alerts, so it does not repeat the target, whose path may be secret.
		a.Error = fmt.Sprintf("HTTP %d: a redirect is never followed; register the final URL", a.StatusCode)
		a.RedirectTo = shorten(printable(m.text(redirectTarget(t.shownURL, a.Header.Get("Location")))), keptURL)
	}
}

// keptBody returns what is stored of an answer's body.
func (d *decoder) keptBody(a *Response, m mask) []byte {
	text := d.text(a)
	text = m.body(text, a.partial)
	if len(text) > keptResponse {
		// The copy lets the rest be garbage collected while the result waits to be stored.
		return slices.Clone(trimCutRune(text[:keptResponse]))
	}
	return text
}

// redirectTarget resolves a Location against the request's URL, and masks it.
func redirectTarget(from, location string) string {
	if location == "" {
		return ""
	}
	base, err := url.Parse(from)
	if err != nil {
		return maskURL(location)
	}
	base.User = nil
	target, err := base.Parse(location)
	if err != nil {
		return maskURL(location)
	}
	return maskURL(target.String())
}

// isRequestID reports whether a header names the request in the subscriber's own logs. name is canonical.
func isRequestID(name string) bool {
	return hasAnySuffix(name, "Request-Id", "Requestid", "Correlation-Id", "Trace-Id", "Cf-Ray")
}

func (m mask) requestLines(head []byte) []string {
	_, fields, _ := strings.Cut(string(head), "\r\n")
	var lines []string
	for line := range strings.Lines(fields) {
		name, value, _ := strings.Cut(strings.TrimSuffix(line, "\r\n"), ": ")
		lines = append(lines, headerLine(name, m.requestField(name, value)))
	}
	return lines
}

// responseLines has one line for each wanted field, with its values joined.
func (m mask) responseLines(h http.Header, wanted func(name string) bool) []string {
	var lines []string
	for name, values := range h {
		if wanted(name) {
			lines = append(lines, headerLine(name, m.responseField(name, strings.Join(values, ", "))))
		}
	}
	return lines
}

func headerLine(name, value string) string {
	return name + ": " + shorten(printable(value), keptValue) + "\n"
}

// printable replaces control characters with spaces, and what is not UTF-8 with U+FFFD.
func printable(text string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsControl(r) {
			return ' '
		}
		return r
	}, text)
}

// fit joins as many lines as limit has room for, and says how many it left out. The longest go first,
// so that a few huge fields do not crowd out the rest.
func fit(lines []string, limit int) (kept model.HeaderLines, omitted int) {
	slices.SortFunc(lines, func(a, b string) int { return cmp.Or(len(a)-len(b), strings.Compare(a, b)) })
	n := 0
	for ; n < len(lines) && len(lines[n]) <= limit; n++ {
		limit -= len(lines[n])
	}
	return model.HeaderLines(strings.Join(lines[:n], "")), len(lines) - n
}
