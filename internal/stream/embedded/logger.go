package embedded

import (
	"fmt"
	"log/slog"
	"strings"
	"sync/atomic"
)

// logger passes the server's log to ours. Its notices are routine, so they become debug lines.
type logger struct {
	log   *slog.Logger
	fatal chan string // holds the first fatal error
	// writeError is the first failure after which a stream takes no more writes. Only the log tells of it.
	writeError atomic.Pointer[string]
}

func (l *logger) Noticef(format string, v ...any) { l.log.Debug(fmt.Sprintf(format, v...)) }
func (l *logger) Debugf(string, ...any)           {}
func (l *logger) Tracef(string, ...any)           {}

func (l *logger) Errorf(format string, v ...any) {
	text := fmt.Sprintf(format, v...)
	if l.log.Error(text); strings.Contains(strings.ToLower(text), "critical write error") {
		l.writeError.CompareAndSwap(nil, &text)
	}
}

func (l *logger) Warnf(format string, v ...any) {
	// That warning is about passwords in a configuration file, and this server has none.
	if !strings.HasPrefix(format, "Plaintext passwords") {
		l.log.Warn(fmt.Sprintf(format, v...))
	}
}

func (l *logger) Fatalf(format string, v ...any) {
	select {
	case l.fatal <- fmt.Sprintf(format, v...):
	default:
		l.Errorf(format, v...)
	}
}
