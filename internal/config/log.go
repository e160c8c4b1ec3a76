package config

import (
	"fmt"
	"io"
	"log/slog"
	"strings"
)

// LogFlags choose what is logged and how.
type LogFlags struct {
	LogLevel  logLevel  `default:"info" placeholder:"info" help:"Least severe messages to log: debug, info, warn or error."`
	LogFormat logFormat `default:"text" placeholder:"text" help:"Log format: text or json."`
}

// Logger returns a logger that writes to w.
func (f LogFlags) Logger(w io.Writer) *slog.Logger {
	options := &slog.HandlerOptions{Level: slog.Level(f.LogLevel)}
	if f.LogFormat == "json" {
		return slog.New(slog.NewJSONHandler(w, options))
	}
	return slog.New(slog.NewTextHandler(w, options))
}

type logLevel slog.Level

func (l *logLevel) UnmarshalText(text []byte) error {
	name := strings.Replace(strings.ToLower(string(text)), "warning", "warn", 1)
	if (*slog.Level)(l).UnmarshalText([]byte(name)) != nil {
		return fmt.Errorf("%q is not debug, info, warn or error", text)
	}
	return nil
}

type logFormat string

func (f *logFormat) UnmarshalText(text []byte) error {
	*f = logFormat(strings.ToLower(string(text)))
	if *f != "text" && *f != "json" {
		return fmt.Errorf("%q is not text or json", text)
	}
	return nil
}
