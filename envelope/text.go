package envelope

import (
	"bytes"
	"encoding/binary"
	"unicode/utf16"
	"unicode/utf8"
)

const upperHex = "0123456789ABCDEF"

var (
	utf8BOM = []byte("\xef\xbb\xbf")

	// unescaped maps the letter after a backslash to the byte it stands for; escaped is the reverse.
	unescaped = [256]byte{'"': '"', '\\': '\\', '/': '/', 'b': '\b', 'f': '\f', 'n': '\n', 'r': '\r', 't': '\t'}
	escaped   = [256]byte{'"': '"', '\\': '\\', '\b': 'b', '\f': 'f', '\n': 'n', '\r': 'r', '\t': 't'}
)

func isDigit(c byte) bool { return '0' <= c && c <= '9' }

func isAlphanumeric(c byte) bool { return isDigit(c) || 'a' <= c|0x20 && c|0x20 <= 'z' }

func hexDigit(c byte) (byte, bool) {
	if isDigit(c) {
		return c - '0', true
	}
	c |= 0x20
	return c - 'a' + 10, 'a' <= c && c <= 'f'
}

func hex4(b []byte) (r rune, ok bool) {
	if len(b) < 4 {
		return 0, false
	}
	for _, c := range b[:4] {
		digit, ok := hexDigit(c)
		if !ok {
			return 0, false
		}
		r = r<<4 | rune(digit)
	}
	return r, true
}

// appendUnquoted appends the text of a JSON string that the scanner has passed. It fails on half a
// surrogate pair, which stands for no text.
func appendUnquoted(dst, quoted []byte) ([]byte, bool) {
	rest := quoted[1 : len(quoted)-1]
	for {
		i := bytes.IndexByte(rest, '\\')
		if i < 0 {
			return append(dst, rest...), true
		}
		dst, rest = append(dst, rest[:i]...), rest[i:]
		if rest[1] != 'u' {
			dst, rest = append(dst, unescaped[rest[1]]), rest[2:]
			continue
		}
		r, _ := hex4(rest[2:])
		rest = rest[6:]
		if utf16.IsSurrogate(r) {
			if !bytes.HasPrefix(rest, []byte(`\u`)) {
				return dst, false
			}
			low, _ := hex4(rest[2:])
			r, rest = utf16.DecodeRune(r, low), rest[6:]
			if r == utf8.RuneError {
				return dst, false
			}
		}
		dst = utf8.AppendRune(dst, r)
	}
}

// unquote is appendUnquoted without the copy when there is nothing to undo.
func unquote(quoted []byte) ([]byte, bool) {
	if bytes.IndexByte(quoted, '\\') < 0 {
		return quoted[1 : len(quoted)-1 : len(quoted)-1], true
	}
	return appendUnquoted(make([]byte, 0, len(quoted)), quoted)
}

// appendQuoted appends text as a JSON string, escaping only what JSON requires.
func appendQuoted(dst, text []byte) []byte {
	dst = append(dst, '"')
	for {
		i := nextSpecial(text, 0)
		dst = append(dst, text[:i]...)
		if i == len(text) {
			return append(dst, '"')
		}
		if c := text[i]; escaped[c] != 0 {
			dst = append(dst, '\\', escaped[c])
		} else {
			dst = append(dst, '\\', 'u', '0', '0', upperHex[c>>4], upperHex[c&15])
		}
		text = text[i+1:]
	}
}

// escapedLen is the length of what appendQuoted writes between the quotes.
func escapedLen(text []byte) int {
	n := len(text)
	for i := nextSpecial(text, 0); i < len(text); i = nextSpecial(text, i+1) {
		if escaped[text[i]] != 0 {
			n++
		} else {
			n += 5
		}
	}
	return n
}

func checkUTF8(field string, doc []byte) *Error {
	if utf8.Valid(doc) {
		return nil
	}
	offset := 0
	for {
		r, size := utf8.DecodeRune(doc[offset:])
		if r == utf8.RuneError && size == 1 {
			line, column := position(doc, offset)
			return refuse(field, "not valid UTF-8: byte 0x%02X at line %d, column %d; JSON must be saved as UTF-8", doc[offset], line, column)
		}
		offset += size
	}
}

// utf16Order returns the byte order of a JSON document in UTF-16, or nil if it is not one. JSON
// starts with an ASCII character, so without a byte order mark the zero byte gives it away.
func utf16Order(doc []byte) binary.ByteOrder {
	switch {
	case len(doc) < 2:
		return nil
	case doc[0] == 0xFF && doc[1] == 0xFE, doc[0] != 0 && doc[1] == 0:
		return binary.LittleEndian
	case doc[0] == 0xFE && doc[1] == 0xFF, doc[0] == 0 && doc[1] != 0:
		return binary.BigEndian
	}
	return nil
}

// toUTF8 returns a JSON document as valid UTF-8 with no byte order mark: the same slice, unless it
// was UTF-16.
func toUTF8(field string, doc []byte) ([]byte, *Error) {
	if order := utf16Order(doc); order != nil {
		var ok bool
		if doc, ok = fromUTF16(doc, order); !ok {
			return nil, refuse(field, "starts like UTF-16 but is not valid UTF-16; save the JSON as UTF-8")
		}
	}
	doc = bytes.TrimPrefix(doc, utf8BOM)
	return doc, checkUTF8(field, doc)
}

func fromUTF16(doc []byte, order binary.ByteOrder) ([]byte, bool) {
	out := make([]byte, 0, len(doc)/2)
	for len(doc) >= 2 {
		r := rune(order.Uint16(doc))
		doc = doc[2:]
		if utf16.IsSurrogate(r) {
			if len(doc) < 2 {
				return nil, false
			}
			r, doc = utf16.DecodeRune(r, rune(order.Uint16(doc))), doc[2:]
			if r == utf8.RuneError {
				return nil, false
			}
		}
		out = utf8.AppendRune(out, r)
	}
	return out, len(doc) == 0
}
