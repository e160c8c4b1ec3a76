package api

import (
	"bufio"
	"encoding/json"
	"iter"
	"net/http"
	"time"
)

const (
	linesType     = "application/x-ndjson"
	exportTimeout = 6 * time.Hour
	// lineTimeout is how long a reader may stall before its export is dropped.
	lineTimeout = time.Minute
)

// jsonLines streams items. A failure after the first line breaks the connection, so that a short
// export cannot pass for a whole one.
func jsonLines[T any](s *Server, items iter.Seq2[T, error]) download {
	return func(w http.ResponseWriter) {
		out := bufio.NewWriterSize(w, 32<<10)
		control := http.NewResponseController(w)
		enc := json.NewEncoder(out)
		enc.SetEscapeHTML(false)
		w.Header().Set("Content-Type", linesType)
		var renewed time.Time // zero until the first line
		for item, err := range items {
			switch {
			case err != nil && renewed.IsZero():
				s.fail(w, err)
				return
			case err != nil:
				s.cfg.Log.Warn("an export was cut short", "error", err)
				panic(http.ErrAbortHandler)
			case renewed.IsZero():
				w.WriteHeader(http.StatusOK)
			}
			if now := time.Now(); now.Sub(renewed) > time.Second {
				renewed = now
				_ = control.SetWriteDeadline(now.Add(lineTimeout)) // a writer that does not support deadlines has none to extend
			}
			if enc.Encode(item) != nil {
				return // the reader has gone
			}
		}
		if renewed.IsZero() {
			w.WriteHeader(http.StatusOK)
		}
		_ = out.Flush() // it fails only if the reader has gone
	}
}

// rawBody responds with bytes as they are.
func rawBody(contentType string, body []byte) download {
	return func(w http.ResponseWriter) {
		w.Header().Set("Content-Type", contentType)
		w.WriteHeader(http.StatusOK)
		_, _ = w.Write(body) // it fails only if the reader has gone
	}
}
