package send

import (
	"bytes"
	"compress/flate"
	"compress/gzip"
	"compress/zlib"
	"errors"
	"fmt"
	"io"
	"mime"
	"net/http"
	"slices"
	"strings"
	"sync"
	"time"
	"unicode/utf8"

	"github.com/andybalholm/brotli"
	"github.com/klauspost/compress/zstd"
	"golang.org/x/net/html/charset"
	"golang.org/x/time/rate"
)

const (
	// maxCodings bounds the layers of compression that are undone.
	maxCodings = 2
	// maxZstdWindow is the most that RFC 9659 lets an HTTP message ask for.
	maxZstdWindow = 8 << 20
	// costlyShare is the share of one processor's time that Brotli and Zstandard may take.
	costlyShare = 0.05
)

var (
	gzipMagic      = []byte{0x1f, 0x8b, 8}
	errDecoderBusy = errors.New("too many answers use it")
)

// decoder turns the bodies of answers into text.
//
// A few bytes of Brotli or Zstandard can make a decoder fill a window of many megabytes before it
// yields anything. So these run one at a time and within a budget, and no endpoint can take the
// memory or the processors from the others.
type decoder struct {
	mu     sync.Mutex
	budget *rate.Limiter // in microseconds
}

func newDecoder() *decoder { return &decoder{budget: rate.NewLimiter(costlyShare*1e6, 1e6)} }

// text returns the start of an answer's body, decompressed and in UTF-8. What is not text stays as it is.
func (d *decoder) text(a *Response) []byte {
	body := a.body
	if len(body) == 0 {
		return nil
	}
	codings := contentCodings(a.Header)
	if len(codings) == 0 && bytes.HasPrefix(body, gzipMagic) {
		codings = []string{"gzip"}
	}
	codings = codings[max(len(codings)-maxCodings, 0):]
	for i, coding := range slices.Backward(codings) {
		limit := keptResponse
		if i > 0 {
			limit *= 2 // this layer holds another, which may be longer than its own content
		}
		plain, err := d.decompress(coding, body, int64(limit))
		if len(plain) == 0 && err != nil {
			a.note(fmt.Sprintf("the answer's body was not decoded as %.20q: %v", coding, err))
			break
		}
		body = plain
		a.partial = a.partial || err != nil || len(plain) == limit
	}
	return toUTF8(body, a.Header.Get("Content-Type"), a.partial)
}

// contentCodings lists the compression that an answer declares, in the order in which it was applied.
func contentCodings(h http.Header) []string {
	codings := append(listed(h["Content-Encoding"]), listed(h["Transfer-Encoding"])...)
	return slices.DeleteFunc(codings, func(coding string) bool { return coding == "identity" || coding == "chunked" })
}

// decompress returns up to limit bytes. With an error it returns what came before the damage.
func (d *decoder) decompress(coding string, data []byte, limit int64) ([]byte, error) {
	if coding == "br" || coding == "zstd" {
		d.mu.Lock()
		defer d.mu.Unlock()
		if d.budget.Tokens() <= 0 {
			return nil, errDecoderBusy
		}
		defer d.spend(time.Now())
	}
	r, err := decompressor(coding, data)
	if err != nil {
		return nil, err
	}
	defer r.Close()
	return io.ReadAll(io.LimitReader(r, limit))
}

func (d *decoder) spend(since time.Time) {
	d.budget.ReserveN(time.Now(), min(int(time.Since(since).Microseconds()), d.budget.Burst()))
}

func decompressor(coding string, data []byte) (io.ReadCloser, error) {
	switch coding {
	case "gzip", "x-gzip":
		return gzip.NewReader(bytes.NewReader(data))
	case "deflate":
		if r, err := zlib.NewReader(bytes.NewReader(data)); err == nil {
			return r, nil
		}
		return flate.NewReader(bytes.NewReader(data)), nil // some servers leave the zlib wrapper out
	case "br":
		return io.NopCloser(brotli.NewReader(bytes.NewReader(data))), nil
	case "zstd":
		r, err := zstd.NewReader(bytes.NewReader(data),
			zstd.WithDecoderConcurrency(1), zstd.WithDecoderLowmem(true), zstd.WithDecoderMaxWindow(maxZstdWindow))
		if err != nil {
			return nil, err
		}
		return r.IOReadCloser(), nil
	}
	return nil, errors.New("it is not a known coding")
}

// toUTF8 converts text from the character set that its byte order mark, its content type or an HTML
// meta element names, or else from Windows-1252. partial says that its last character may be cut.
func toUTF8(body []byte, contentType string, partial bool) []byte {
	const byteOrderMark = "\ufeff"
	whole := body
	if partial {
		whole = trimCutRune(body)
	}
	// Servers often mislabel UTF-8, and other text is hardly ever valid as that. The exceptions are
	// UTF-16 and ISO-2022, which a zero or an escape gives away.
	if utf8.Valid(whole) && bytes.IndexByte(whole, 0) < 0 && bytes.IndexByte(whole, 0x1b) < 0 {
		return bytes.TrimPrefix(whole, []byte(byteOrderMark))
	}
	encoding, name, certain := charset.DetermineEncoding(body, contentType)
	if name == "utf-8" || !certain && (utf8.Valid(whole) || !mayBeLegacyText(body, contentType)) {
		return whole
	}
	text, err := encoding.NewDecoder().Bytes(body)
	if err != nil {
		return body
	}
	return bytes.TrimPrefix(text, []byte(byteOrderMark))
}

// mayBeLegacyText is false for binary data, and for JSON, which is UTF-8 however damaged.
func mayBeLegacyText(body []byte, contentType string) bool {
	mediaType, _, _ := mime.ParseMediaType(contentType)
	return !strings.HasSuffix(mediaType, "json") && strings.HasPrefix(http.DetectContentType(body), "text/")
}

// trimCutRune removes the first bytes of a UTF-8 character from the end of text.
func trimCutRune(text []byte) []byte {
	for i := len(text) - 1; i >= max(len(text)-utf8.UTFMax, 0); i-- {
		if utf8.RuneStart(text[i]) {
			if utf8.FullRune(text[i:]) {
				break
			}
			return text[:i]
		}
	}
	return text
}

// shorten cuts text to at most limit bytes, and marks the cut.
func shorten(text string, limit int) string {
	const mark = "…"
	if len(text) <= limit {
		return text
	}
	return string(trimCutRune([]byte(text[:limit-len(mark)]))) + mark
}
