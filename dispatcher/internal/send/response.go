package send

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httputil"
	"os"
	"strconv"
	"strings"

	"golang.org/x/net/http/httpguts"
)

// This file reads an answer as RFC 9112 describes it. Where an answer breaks the rules, what can be
// understood is kept and the connection is not used again.

var (
	errLongHeader     = fmt.Errorf("the answer's header is over %d KiB", maxHeader>>10)
	errMalformedField = errors.New("malformed header line")
)

// statusLine is the first line of an answer.
type statusLine struct {
	code int
	// legacy is set for HTTP/1.0, which closes its connections unless it says otherwise.
	legacy bool
	// persistent is false if the connection cannot carry another request, whatever the header says.
	persistent bool
}

// keepsOpen reports whether the server will take another request on the connection.
func (s statusLine) keepsOpen(h http.Header) bool {
	options := h["Connection"]
	if !s.persistent || httpguts.HeaderValuesContainsToken(options, "close") {
		return false
	}
	return !s.legacy || httpguts.HeaderValuesContainsToken(options, "keep-alive") && h["Transfer-Encoding"] == nil
}

// readFinalStatus skips empty lines, and interim answers such as 100 Continue. The limit on the
// header bounds them too.
func readFinalStatus(r *bufio.Reader, a *Response) (statusLine, error) {
	for {
		line, err := readLine(r)
		if line == "" && err == nil {
			continue
		}
		a.begun = a.begun || beginsAsHTTP(line)
		status, ok := parseStatusLine(line)
		switch {
		case ok && (status.code >= 200 || status.code == http.StatusSwitchingProtocols):
			status.persistent = status.persistent && err == nil
			return status, nil
		case ok && err == nil:
			err = readFields(r, http.Header{})
		case err == nil, line != "" && !beginsAsHTTP(line):
			return status, fmt.Errorf("malformed answer, which begins with no HTTP status line: %q", shorten(line, 100))
		}
		if errors.Is(err, errOverLimit) {
			return status, errLongHeader
		}
		if err != nil && !errors.Is(err, errMalformedField) {
			return status, err
		}
	}
}

// readLine reads up to a line feed, with or without a carriage return. With an error it returns
// what there was of the line.
func readLine(r *bufio.Reader) (string, error) {
	line, err := r.ReadString('\n')
	return strings.TrimRight(line, "\r\n"), err
}

func beginsAsHTTP(line string) bool {
	const name = "HTTP/"
	n := min(len(line), len(name))
	return n > 0 && strings.EqualFold(line[:n], name[:n])
}

// parseStatusLine takes any version, any white space between the parts, and no reason phrase.
func parseStatusLine(line string) (statusLine, bool) {
	line = strings.TrimLeft(line, " \t")
	end := strings.IndexAny(line, " \t")
	if end < 0 || !beginsAsHTTP(line) {
		return statusLine{}, false
	}
	version, rest := line[:end], strings.TrimLeft(line[end:], " \t")
	digits := rest[:len(rest)-len(strings.TrimLeft(rest, "0123456789"))]
	code, err := strconv.Atoi(digits)
	if err != nil || len(digits) != 3 || code < 100 {
		return statusLine{}, false
	}
	legacy := version == "HTTP/1.0"
	// After a 101 the server speaks another protocol, and with a 408 it has given the connection up.
	ends := code == http.StatusSwitchingProtocols || code == http.StatusRequestTimeout
	return statusLine{code: code, legacy: legacy, persistent: !ends && (legacy || version == "HTTP/1.1")}, true
}

// readFields adds header lines to h, up to the empty one. It reads past a malformed line, and then
// returns errMalformedField.
func readFields(r *bufio.Reader, h http.Header) error {
	var (
		malformed error
		last      []string // the values of the previous line's field
	)
	for folds := 0; ; {
		line, err := readLine(r)
		if err != nil {
			return err
		}
		if line == "" {
			return malformed
		}
		// A line that begins with white space continues the one before. Each is joined by a copy,
		// so their number is bounded.
		const maxFolds = 100
		if (line[0] == ' ' || line[0] == '\t') && last != nil && folds < maxFolds {
			last[len(last)-1] = strings.TrimSpace(last[len(last)-1] + " " + strings.TrimSpace(line))
			folds++
			continue
		}
		written, value, found := strings.Cut(line, ":")
		name := strings.TrimRight(written, " \t")
		if !found || !httpguts.ValidHeaderFieldName(name) {
			malformed, last = errMalformedField, nil
			continue
		}
		if name != written {
			malformed = errMalformedField
		}
		name = http.CanonicalHeaderKey(name)
		last = append(h[name], strings.Trim(value, " \t"))
		h[name] = last
	}
}

// readBody keeps the start of the body in a, and reports whether the next byte would begin another answer.
func readBody(r *bufio.Reader, status statusLine, a *Response) bool {
	codings := listed(a.Header["Transfer-Encoding"])
	lengths := a.Header["Content-Length"]
	length, valid := contentLength(lengths)
	switch {
	case status.code == http.StatusSwitchingProtocols:
		return false
	case status.code == http.StatusNoContent, status.code == http.StatusNotModified:
		// These never have a body. A server that announces one may send it all the same.
		return codings == nil && (lengths == nil || valid && length == 0)
	case len(codings) > 0 && codings[len(codings)-1] == "chunked":
		return a.keep(httputil.NewChunkedReader(r)) && readFields(r, http.Header{}) == nil && lengths == nil
	case codings == nil && valid && length == 0:
		return true
	case codings == nil && valid:
		body := io.LimitedReader{R: r, N: length}
		if a.keep(&body) && body.N > 0 {
			a.partial = true
			a.note("the answer's body is shorter than its Content-Length")
		}
		return body.N == 0
	case codings == nil && lengths != nil:
		a.note("the answer's Content-Length is invalid")
	}
	a.keep(r) // the body ends when the connection does
	return false
}

// keep reads a body, keeps as much as is needed to show its start, and reports whether it reached the end.
func (a *Response) keep(body io.Reader) bool {
	start := body
	if len(contentCodings(a.Header)) == 0 {
		start = io.LimitReader(body, keptResponse)
	}
	var (
		skipped int64
		err     error
	)
	a.body, err = io.ReadAll(start)
	if err == nil {
		skipped, err = io.Copy(io.Discard, body)
	}
	a.partial = err != nil || skipped > 0
	switch {
	case errors.Is(err, os.ErrDeadlineExceeded):
		a.note("the answer's body did not end in time")
	case err != nil && !errors.Is(err, errOverLimit):
		a.note("the answer's body is cut short or malformed")
	}
	return err == nil
}

// contentLength reads the values of Content-Length, which may repeat one number.
func contentLength(values []string) (length int64, valid bool) {
	for _, value := range values {
		for item := range strings.SplitSeq(value, ",") {
			n, err := strconv.ParseUint(strings.TrimSpace(item), 10, 63)
			if err != nil || valid && int64(n) != length {
				return 0, false
			}
			length, valid = int64(n), true
		}
	}
	return length, valid
}

// listed returns the items of a comma-separated field, in lower case.
func listed(values []string) []string {
	var items []string
	for _, value := range values {
		for item := range strings.SplitSeq(value, ",") {
			if item = strings.TrimSpace(item); item != "" {
				items = append(items, strings.ToLower(item))
			}
		}
	}
	return items
}
