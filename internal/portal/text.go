package portal

import (
	"bytes"
	"cmp"
	"encoding/json"
	"fmt"
	"html/template"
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
	"response": responseBadge,
	"name":     endpointName,
	"health":   endpointHealth,
	"status":   deliveryStatus,
	"trouble":  troubleBadge,
	"yours":    yours,
	"why":      deliveryReason,
	"schedule": schedule[wire.Duration],
	"path":     url.PathEscape,
	"host":     host,
	"who":      who,
	"action":   action,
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
	d = d.Abs()
	switch {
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

var plainWord = regexp.MustCompile(`^[a-z]+[ ,]`)

// sentence gives a message of the service a capital letter and a full stop.
func sentence(text string) string {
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

// endpointName is the first line of the description, or else the URL, or what names an endpoint without one.
func endpointName(ep wire.Endpoint) string {
	line, _, _ := strings.Cut(strings.TrimSpace(ep.Description), "\n")
	name := []rune(cmp.Or(line, ep.URL, ep.UID, "Polled endpoint "+ep.ID))
	if len(name) > 120 {
		return string(name[:119]) + "…"
	}
	return string(name)
}

func counted(n int, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return grouped(n) + " " + noun
}

func host(address string) string {
	u, err := url.Parse(address)
	if err != nil {
		return address
	}
	return u.Host
}
