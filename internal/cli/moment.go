package cli

import (
	"strings"
	"time"

	"github.com/outrider-webhooks/outrider/internal/api/wire"
	"github.com/outrider-webhooks/outrider/internal/config"
)

// moment is a time on the command line. Without a zone it is local, like those that are printed.
type moment struct{ time.Time }

func (m *moment) UnmarshalText(raw []byte) error {
	text := strings.Replace(strings.ToUpper(strings.TrimSpace(string(raw))), "T", " ", 1)
	for _, layout := range []string{time.DateTime, "2006-01-02 15:04", time.DateOnly} {
		if t, err := time.ParseInLocation(layout, text, time.Local); err == nil {
			m.Time = t
			return nil
		}
	}
	return (*wire.Moment)(&m.Time).UnmarshalText(raw)
}

// futureMoment is a moment whose duration counts forward.
type futureMoment struct{ moment }

func (m *futureMoment) UnmarshalText(raw []byte) error {
	if wait, err := config.ParseDuration(string(raw)); err == nil {
		m.Time = time.Now().Add(wait)
		return nil
	}
	return m.moment.UnmarshalText(raw)
}
