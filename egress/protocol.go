package egress

import (
	"strings"
	"time"
)

// The proxy speaks plain HTTP/1.1 CONNECT, with three additions that other clients may ignore.
//
// A caller whose deadline passes must know whose fault that is. So a client may send
// progressHeader, and the proxy then answers "102 Processing" as soon as it has taken the request
// and again every progressInterval until it has the final response. Silence is the proxy's fault; a
// wait filled with 102s is the subscriber's.
//
// Every final response but 200 explains itself in reasonHeader and messageHeader. A 200 says in
// lifetimeHeader how long the proxy will leave a busy tunnel alone.
//
// "OPTIONS *" asks whether the proxy is up and accepts the client, and dials nothing.
const (
	progressHeader = "Outrider-Egress-Progress"
	reasonHeader   = "Outrider-Egress-Reason"
	messageHeader  = "Outrider-Egress-Message"
	lifetimeHeader = "Outrider-Egress-Lifetime"

	progressInterval = 500 * time.Millisecond
)

func unprintable(r rune) bool { return r < ' ' || r > '~' }

func validToken(token string) bool {
	return !strings.ContainsFunc(token, unprintable) && !strings.Contains(token, " ")
}

// printable makes text from the other side fit for a header, a log or a terminal.
func printable(text string) string {
	const limit = 600
	return strings.Map(func(r rune) rune {
		if unprintable(r) {
			return '?'
		}
		return r
	}, text[:min(len(text), limit)])
}
