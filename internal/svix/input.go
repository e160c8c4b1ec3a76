package svix

import (
	"bytes"
	"encoding/json"
	"errors"
	"math"
	"net/url"
	"strconv"
	"strings"
	"time"

	"github.com/outrider-webhooks/outrider/internal/api/wire"
)

// importHeader gives the id that an application or endpoint had on another server. It is not part of Svix's API.
const importHeader = "Outrider-Import-Id"

// decode reads a JSON body. As with Svix, an unknown field is ignored. No body is an empty object.
func decode[T any](body []byte) (T, error) {
	var v T
	body = bytes.TrimPrefix(body, []byte("\ufeff"))
	if len(bytes.TrimSpace(body)) == 0 {
		return v, nil
	}
	err := json.Unmarshal(body, &v)
	if wrong, ok := errors.AsType[*json.UnmarshalTypeError](err); ok {
		// The value itself is left out, because it may be a secret.
		found, _, _ := strings.Cut(wrong.Value, " ")
		return v, invalid(wrong.Field, "cannot be this JSON %s", found)
	}
	if err != nil {
		return v, invalid("", "the body is not valid: %v", err)
	}
	return v, nil
}

// required refuses a field that is absent or null.
func required[T any](field string, value wire.Opt[T]) error {
	if value.Value == nil {
		return invalid(field, "is required")
	}
	return nil
}

// orNull makes an absent field null, for a request that replaces the whole record.
func orNull[T any](value *wire.Opt[T]) { value.Given = true }

// either returns the field of whichever dialect has a value for it.
func either[T any](current, older wire.Opt[T]) wire.Opt[T] {
	if current.Value != nil || !older.Given {
		return current
	}
	return older
}

// wholeRate is a rate as Svix gives it. A fraction is rounded up, since 0 would mean no limit.
func wholeRate(rate float64) int { return int(math.Ceil(rate)) }

// query reads the parameters of a request, and keeps the first fault.
type query struct {
	values url.Values
	err    error
}

func queryOf(u *url.URL) *query { return &query{values: u.Query()} }

func (q *query) text(name string) string { return q.values.Get(name) }

func (q *query) refuse(name, want string) {
	if q.err == nil {
		q.err = invalid(name, "%.64q is not %s", q.text(name), want)
	}
}

func (q *query) flag(name string, fallback bool) bool {
	if q.text(name) == "" {
		return fallback
	}
	value, err := strconv.ParseBool(q.text(name))
	if err != nil {
		q.refuse(name, "true or false")
	}
	return value
}

func (q *query) number(name string, fallback, least, most int) int {
	if q.text(name) == "" {
		return fallback
	}
	value, err := strconv.Atoi(q.text(name))
	if err != nil || value < least || value > most {
		q.refuse(name, "a whole number from "+strconv.Itoa(least)+" to "+strconv.Itoa(most))
		return fallback
	}
	return value
}

// timeLayouts are RFC 3339 and the variants that SDKs write. A time without an offset is in UTC.
var timeLayouts = []string{time.RFC3339Nano, "2006-01-02T15:04:05.999999999Z0700", "2006-01-02T15:04:05.999999999"}

func parseTime(text string) (time.Time, bool) {
	const dateLength = len("2006-01-02")
	if len(text) > dateLength {
		// A plus sign that was not escaped in a query arrives as a space.
		text = text[:dateLength] + "T" + strings.ReplaceAll(text[dateLength+1:], " ", "+")
	}
	for _, layout := range timeLayouts {
		if at, err := time.Parse(layout, text); err == nil {
			return at, true
		}
	}
	return time.Time{}, false
}

const wantTime = "a time such as 2026-01-31T09:30:00Z"

func (q *query) time(name string) time.Time {
	at, ok := parseTime(q.text(name))
	if !ok && q.text(name) != "" {
		q.refuse(name, wantTime)
	}
	return at
}

// list reads a parameter that is repeated, separated by commas, or written with brackets.
func (q *query) list(name string) []string {
	var items []string
	for key, values := range q.values {
		if key != name && !strings.HasPrefix(key, name+"[") {
			continue
		}
		for _, value := range values {
			items = append(items, strings.FieldsFunc(value, func(r rune) bool { return strings.ContainsRune(`, []"`, r) })...)
		}
	}
	return items
}
