package portal

import (
	"errors"
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/outrider-webhooks/outrider/internal/api/wire"
	"github.com/outrider-webhooks/outrider/internal/web"
)

// field is one control of a form. Its name is that of the API's member, which refusals name too.
type field struct {
	Name, Label, Hint, Placeholder string
	// Type is that of an input, or textarea. With Options the control is a select.
	Type           string
	Options        []option
	Required, Code bool
	Value, Error   string
	// When names another field and the values with which this one applies, as in "auth=basic". A script hides it otherwise.
	When string
}

type option struct {
	Value, Label, Title, Hint string
	Chosen                    bool
}

// form holds what was typed, and what was wrong with it.
type form struct {
	values url.Values
	// errors are by field. General is one that belongs to none.
	errors  map[string]string
	General string
}

func newForm(values url.Values) *form { return &form{values: values, errors: map[string]string{}} }

func (f *form) get(name string) string {
	return strings.TrimSpace(strings.ReplaceAll(f.values.Get(name), "\r\n", "\n"))
}

// Failed reports whether the form is shown again because of an error.
func (f *form) Failed() bool { return len(f.errors) > 0 || f.General != "" }

// fill gives fields their values and errors.
func (f *form) fill(fields ...field) []field {
	fields = slices.Clone(fields)
	for i := range fields {
		c := &fields[i]
		c.Value = f.values.Get(c.Name)
		c.Error = f.errors[c.Name]
		c.Options = slices.Clone(c.Options)
		for j := range c.Options {
			c.Options[j].Chosen = c.Options[j].Value == c.Value
		}
	}
	return fields
}

// predicate matches a message that continues the name of its field, such as "is required".
var predicate = regexp.MustCompile(`^(is|has|holds|sets) `)

func (f *form) reject(name, text string) {
	text = strings.TrimPrefix(text, "denied by egress policy: ") // tenants do not know what that is
	if predicate.MatchString(text) {
		text = "this " + text
	} else if strings.HasPrefix(text, "are ") {
		text = "these " + text
	}
	f.errors[name] = sentence(text)
}

// refuse shows a refusal at its field, if that is one of names, and above the form otherwise.
func (v *visit) refuse(f *form, err error, names ...string) {
	refusal := v.p.service.Explain(err)
	v.status = web.Status(refusal.Kind)
	indexed, _, _ := strings.Cut(refusal.Field, "[")
	name, member, _ := strings.Cut(indexed, ".")
	if slices.Contains(names, indexed) {
		name, member = indexed, ""
	}
	if !slices.Contains(names, name) {
		f.General = sentence(refusal.Error())
		return
	}
	f.reject(name, strings.TrimSpace(member+" "+refusal.Text()))
}

// unreadable reports whether a field's text could not be parsed.
func (v *visit) unreadable(f *form) bool {
	if f.Failed() {
		v.status = http.StatusUnprocessableEntity
	}
	return f.Failed()
}

// parsed reads a field. An empty one means the default, and one that the form lacks no change.
func parsed[T any](f *form, name string, parse func(string) (T, error)) wire.Opt[T] {
	if !f.values.Has(name) {
		return wire.Opt[T]{}
	}
	text := f.get(name)
	if text == "" {
		return wire.Null[T]()
	}
	value, err := parse(text)
	if err != nil {
		f.reject(name, err.Error())
	}
	return wire.Set(value)
}

func (f *form) text(name string) wire.Opt[string] {
	return parsed(f, name, func(text string) (string, error) { return text, nil })
}

func (f *form) ticked(name string) wire.Opt[bool] { return wire.Set(f.get(name) != "") }

// minute is how a datetime-local input writes a time.
const minute = "2006-01-02T15:04"

// localMoment reads a datetime-local input, and leaves its value in UTC. The page's script shows that in
// the viewer's time zone, and sends it with its offset. Without the script it is in UTC both ways.
func (f *form) localMoment(name string) wire.Moment {
	if at, err := time.Parse(minute, f.get(name)); err == nil {
		return wire.Moment(at)
	}
	m := f.moment(name)
	if !m.IsZero() {
		f.values.Set(name, time.Time(m).UTC().Format(minute))
	}
	return m
}

func (f *form) moment(name string) (m wire.Moment) {
	if text := f.get(name); text != "" {
		if err := m.UnmarshalText([]byte(text)); err != nil {
			f.reject(name, err.Error())
		}
	}
	return m
}

func words(text string) []string { return strings.Fields(strings.ReplaceAll(text, ",", " ")) }

func parseDuration(text string) (d wire.Duration, err error) {
	err = d.UnmarshalText([]byte(text))
	return d, err
}

func parseSchedule(text string) ([]wire.Duration, error) {
	waits := []wire.Duration{}
	if strings.EqualFold(text, "none") {
		return waits, nil
	}
	for _, word := range words(text) {
		wait, err := parseDuration(word)
		if err != nil {
			return nil, err
		}
		waits = append(waits, wait)
	}
	return waits, nil
}

func parseHeaders(text string) (map[string]string, error) {
	headers := map[string]string{}
	for line := range strings.Lines(text) {
		name, value, ok := strings.Cut(line, ":")
		name = strings.TrimSpace(name)
		switch _, twice := headers[name]; {
		case name == "" && !ok:
		case !ok:
			return nil, errors.New("a line has no colon; write each header like X-Api-Key: value")
		case twice:
			return nil, errors.New("a header is given twice; give it once")
		default:
			headers[name] = strings.TrimSpace(value)
		}
	}
	return headers, nil
}
