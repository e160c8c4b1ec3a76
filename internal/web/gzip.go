package web

import (
	"compress/flate"
	"compress/gzip"
	"errors"
	"io"
	"net/http"
	"strings"
)

// bodyOf returns r's body and its size, which is -1 if it is not known. A gzipped body is inflated
// as it is read, and r loses its Content-Encoding. limit is the most that the caller will read.
func bodyOf(r *http.Request, limit int64) (body io.Reader, size int64, err error) {
	coding := r.Header.Get("Content-Encoding")
	if !strings.EqualFold(coding, "gzip") && !strings.EqualFold(coding, "x-gzip") {
		return r.Body, r.ContentLength, nil
	}
	r.Header.Del("Content-Encoding")
	// A stream of empty blocks inflates to nothing, so the compressed bytes need a bound of their own.
	inflated, err := gzip.NewReader(io.LimitReader(r.Body, 2*limit+freeBody))
	switch {
	case errors.Is(err, io.EOF):
		return http.NoBody, 0, nil
	case errors.Is(err, io.ErrUnexpectedEOF):
		return nil, 0, gzip.ErrHeader
	}
	return inflated, -1, err
}

func isBadGzip(err error) bool {
	var corrupt flate.CorruptInputError
	return errors.Is(err, gzip.ErrHeader) || errors.Is(err, gzip.ErrChecksum) || errors.As(err, &corrupt)
}
