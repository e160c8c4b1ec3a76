package portal

import (
	"bytes"
	"cmp"
	"encoding/json"
	"fmt"
	"html/template"
	"net/http"
	"net/url"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/outrider-webhooks/outrider/internal/api/wire"
)

// functions are what templates may call. None of them returns markup.
var functions = template.FuncMap{
	"ago":      func(t time.Time) string { return relative(time.Until(t)) },
	"due":      func(t time.Time) string { return due(time.Until(t)) },
	"utc":      func(t time.Time) string { return t.UTC().Format("2 Jan 2006, 15:04:05 UTC") },
	"iso":      func(t time.Time) string { return t.UTC().Format(time.RFC3339) },
	"span":     func(d wire.Duration) string { return span(time.Duration(d)) },
	"count":    grouped[uint64],
	"signed":   grouped[int64],
	"number":   grouped[int],
	"millis":   func(ms int64) string { return millis(float64(ms)) },
	"sentence": sentence,
	"json":     indented,
	"answer":   answer,
	"name":     endpointName,
	"health":   endpointHealth,
	"status":   deliveryStatus,
	"trouble":  troubleBadge,
	"yours":    yours,
	"why":      deliveryReason,
	"schedule": schedule[wire.Duration],
	"path":     url.PathEscape,
}

func grouped[N int | int64 | uint64](n N) string {
	digits := fmt.Sprint(n)
	for i := len(digits) - 3; i > 0 && digits[i-1] != '-'; i -= 3 {
		digits = digits[:i] + "," + digits[i:]
	}
	return digits
}

// span gives a length of time in its largest whole unit.
func span(d time.Duration) string {
	switch d = d.Abs(); {
	case d < time.Minute:
		return fmt.Sprintf("%d s", d/time.Second)
	case d < time.Hour:
		return fmt.Sprintf("%d min", d/time.Minute)
	case d < 48*time.Hour:
		return fmt.Sprintf("%d h", d/time.Hour)
	}
	return fmt.Sprintf("%d days", d/(24*time.Hour))
}

func relative(ahead time.Duration) string {
	switch {
	case ahead >= time.Second:
		return "in " + span(ahead)
	case ahead > -5*time.Second:
		return "just now"
	}
	return span(ahead) + " ago"
}

func due(ahead time.Duration) string {
	if ahead < time.Second {
		return "shortly"
	}
	return relative(ahead)
}

func millis(ms float64) string {
	switch {
	case ms >= 1000:
		return strings.TrimSuffix(strconv.FormatFloat(ms/1000, 'f', 1, 64), ".0") + " s"
	case ms < 1:
		return "<1 ms"
	}
	return strconv.FormatFloat(ms, 'f', 0, 64) + " ms"
}

// percent rounds down, so that 100% means no failure.
func percent(part, whole int) string {
	return strconv.FormatFloat(float64(part*1000/whole)/10, 'f', -1, 64) + "%"
}

var (
	// routeHint is advice for callers of the API, which is no use in a browser.
	routeHint = regexp.MustCompile(`;? GET /v1/\S+ (lists them|says why)$`)
	plainWord = regexp.MustCompile(`^[a-z]+[ ,]`)
)

// sentence makes one of a message of the API.
func sentence(text string) string {
	text = routeHint.ReplaceAllString(text, "")
	if plainWord.MatchString(text) {
		text = strings.ToUpper(text[:1]) + text[1:]
	}
	if text != "" && !strings.ContainsAny(text[len(text)-1:], ".?!") {
		text += "."
	}
	return text
}

// shownJSON bounds what a page holds of a payload. Indenting can multiply a deep one's size.
const shownJSON = 64 << 10

// indented lays JSON out for reading. Only white space changes: numbers and escapes stay as written.
func indented(raw []byte) string {
	var out bytes.Buffer
	if len(raw) <= shownJSON && json.Indent(&out, raw, "", "  ") == nil && out.Len() <= 4*shownJSON {
		raw = out.Bytes()
	} else if len(raw) > shownJSON {
		return strings.ToValidUTF8(string(raw[:shownJSON]), "") + "\n… and " + grouped(len(raw)-shownJSON) + " more bytes"
	}
	return strings.ToValidUTF8(string(raw), "\ufffd")
}

func schedule[D ~int64](waits []D) string {
	words := make([]string, len(waits))
	for i, wait := range waits {
		words[i] = wire.Duration(wait).String()
	}
	return cmp.Or(strings.Join(words, " "), "none")
}

// badge is a word and the tone in which it is shown: good, warn, bad, busy or calm.
type badge struct{ Text, Tone string }

func answer(a wire.Attempt) badge {
	b := badge{strings.TrimSpace(strconv.Itoa(a.StatusCode) + " " + http.StatusText(a.StatusCode)), "bad"}
	if a.StatusCode == 0 {
		b.Text = "No answer"
	} else if a.StatusCode/100 == 2 {
		b.Tone = "good"
	}
	return b
}

func deliveryStatus(status string) badge {
	switch status {
	case "delivered":
		return badge{"Delivered", "good"}
	case "retrying":
		return badge{"Retrying", "warn"}
	case "dead":
		return badge{"Dead", "bad"}
	case "pending":
		return badge{"Pending", "busy"}
	}
	return badge{"Cancelled", "calm"}
}

func deliveryReason(reason string) string {
	switch reason {
	case "expired":
		return "It waited too long for the endpoint to come back."
	case "overflow":
		return "The endpoint's queue was full."
	case "endpoint_deleted":
		return "Its endpoint was deleted."
	case "discarded":
		return "It was discarded."
	}
	return sentence(reason)
}

func stateBadge(state string) badge {
	switch state {
	case "paused":
		return badge{"Paused", "calm"}
	case "suspended":
		return badge{"Suspended", "bad"}
	case "disabled":
		return badge{"Disabled", "bad"}
	case "unverified":
		return badge{"Unverified", "warn"}
	}
	return badge{"Active", "good"}
}

// troubleBadge does not call an endpoint that is in trouble active.
func troubleBadge(t wire.Trouble) badge {
	switch {
	case t.State != "active":
		return stateBadge(t.State)
	case t.Backlog > 0:
		return badge{"Behind", "warn"}
	case t.DeadLetters > 0:
		return badge{"Dead letters", "warn"}
	}
	return badge{"Held", "warn"}
}

// yours addresses the reason for an endpoint's state to its owner.
func yours(reason string) string {
	if rest, ok := strings.CutPrefix(reason, "the subscriber "); ok {
		reason = "your server " + rest
	}
	return sentence(reason)
}

// health says how an endpoint stands. Headline is empty when its deliveries flow.
type health struct {
	badge
	Headline, Advice string
	Resumable        bool
}

func endpointHealth(ep wire.Endpoint) health {
	switch b := stateBadge(ep.State); {
	case ep.State == "paused":
		return health{b, "This endpoint is paused", "Its events queue up, and are sent when you resume it.", true}
	case ep.State == "suspended":
		return health{b, "This endpoint is suspended", "Its events queue up meanwhile. Fix your server or edit the endpoint, send a ping to check, then resume. It also resumes by itself when a probe succeeds.", true}
	case ep.State == "disabled":
		return health{b, "This endpoint is disabled", "Its events queue up, and nothing is tried until you resume it. Edit the URL first if it has moved.", true}
	case ep.State == "unverified":
		return health{b, "This endpoint is waiting for consent", "Have your server answer the OPTIONS request with a WebHook-Allowed-Origin header and resume, or turn the handshake off.", true}
	case ep.BreakerState == "open":
		return health{badge{"Failing", "bad"}, "This endpoint keeps failing", "Its events queue up to give your server a rest, and flow again when a probe succeeds. Resume to try at once.", true}
	case !ep.HeldUntil.IsZero():
		return health{badge{"Waiting", "warn"}, "Your server asked for a break", "It answered with Retry-After. Its events queue up until then.", false}
	default:
		return health{badge: b}
	}
}

// endpointName is the first line of the description, or else the URL.
func endpointName(ep wire.Endpoint) string {
	line, _, _ := strings.Cut(strings.TrimSpace(ep.Description), "\n")
	name := []rune(cmp.Or(line, ep.URL))
	if len(name) > 120 {
		return string(name[:119]) + "…"
	}
	return string(name)
}
