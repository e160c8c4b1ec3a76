package wire

import (
	"fmt"
	"strings"
	"time"

	"github.com/outrider-webhooks/outrider/internal/config"
)

// Duration is written like "250ms", "2h" or "7d".
type Duration time.Duration

// String leaves out units that are zero, and uses days for two or more whole ones.
func (d Duration) String() string {
	const day = Duration(24 * time.Hour)
	if d > day && d%day == 0 {
		return fmt.Sprintf("%dd", int64(d/day))
	}
	text := time.Duration(d).String()
	if strings.HasSuffix(text, "m0s") {
		text = strings.TrimSuffix(text, "0s")
	}
	if strings.HasSuffix(text, "h0m") {
		text = strings.TrimSuffix(text, "0m")
	}
	return text
}

// MarshalText is String.
func (d Duration) MarshalText() ([]byte, error) { return []byte(d.String()), nil }

// UnmarshalText reads a duration.
func (d *Duration) UnmarshalText(text []byte) error {
	parsed, err := config.ParseDuration(string(text[:min(len(text), 64)]))
	*d = Duration(parsed)
	return err
}

// Moment is a time as people give it: RFC 3339, a date in UTC, or a duration before now.
type Moment time.Time

// IsZero reports whether no time was given.
func (m Moment) IsZero() bool { return time.Time(m).IsZero() }

// MarshalText writes RFC 3339.
func (m Moment) MarshalText() ([]byte, error) { return time.Time(m).MarshalText() }

// UnmarshalText reads any of the three forms.
func (m *Moment) UnmarshalText(raw []byte) error {
	text := strings.ToUpper(strings.TrimSpace(string(raw)))
	if len(text) > len(time.DateOnly) && text[len(time.DateOnly)] == ' ' {
		text = strings.Replace(text, " ", "T", 1)
	}
	text = strings.Replace(text, " ", "+", 1) // a query turns the + of an offset into a space
	for _, layout := range []string{time.RFC3339, time.DateOnly} {
		if t, err := time.Parse(layout, text); err == nil {
			if t.Year() < 1970 { // which is before every event, and may be more nanoseconds than fit
				t = time.Unix(0, 1)
			} else if t.Year() > 2200 {
				t = time.Date(2200, 1, 1, 0, 0, 0, 0, time.UTC)
			}
			*m = Moment(t.UTC())
			return nil
		}
	}
	ago, err := config.ParseDuration(text)
	if err != nil {
		return fmt.Errorf("%.64q is not a time; write it like 2026-01-31T09:30:00Z, 2026-01-31, or 2h for two hours ago", raw)
	}
	*m = Moment(time.Now().Add(-min(ago, time.Since(time.Unix(1, 0)))).UTC())
	return nil
}
