package envelope

import (
	"bytes"
	"encoding/binary"
	"math/bits"
	"unicode/utf8"
)

// scanner validates JSON syntax (RFC 8259) without building anything. It does not check UTF-8:
// callers do that for the whole input, which is far quicker. A method that returns false has left
// pos at the fault and set want, or tooDeep.
type scanner struct {
	buf     []byte
	pos     int
	want    string
	tooDeep bool
}

func (s *scanner) fail(want string) bool {
	s.want = want
	return false
}

// fault describes the failure of the last method called.
func (s *scanner) fault(field string, maxDepth int) *Error {
	if s.tooDeep {
		return refuse(field, "the JSON is nested deeper than the limit of %d levels", maxDepth)
	}
	found := "the end of the input"
	if s.pos < len(s.buf) {
		r, _ := utf8.DecodeRune(s.buf[s.pos:])
		found = show(string(r))
	}
	line, column := position(s.buf, s.pos)
	return refuse(field, "not valid JSON: expected %s but found %s at line %d, column %d", s.want, found, line, column)
}

func position(buf []byte, offset int) (line, column int) {
	before := buf[:offset]
	return 1 + bytes.Count(before, []byte{'\n'}), 1 + utf8.RuneCount(before[bytes.LastIndexByte(before, '\n')+1:])
}

func isSpace(c byte) bool { return c == ' ' || c == '\n' || c == '\r' || c == '\t' }

// peek skips whitespace and returns the next byte, or 0 at the end.
func (s *scanner) peek() byte {
	for ; s.pos < len(s.buf); s.pos++ {
		if c := s.buf[s.pos]; c > ' ' || !isSpace(c) {
			return c
		}
	}
	return 0
}

// take skips whitespace, and then c if it is next.
func (s *scanner) take(c byte) bool {
	if s.peek() != c {
		return false
	}
	s.pos++
	return true
}

// end checks that only whitespace remains.
func (s *scanner) end() bool {
	s.peek()
	return s.pos == len(s.buf) || s.fail("nothing more")
}

// value skips one value. It does not recurse, so no depth can exhaust the stack.
func (s *scanner) value(maxDepth int) bool {
	closers := make([]byte, 0, 64)
	for {
		if c := s.peek(); c == '{' || c == '[' {
			if len(closers) >= maxDepth {
				s.tooDeep = true
				return false
			}
			s.pos++
			closer := c + 2 // '{'+2 is '}' and '['+2 is ']'
			if !s.take(closer) {
				closers = append(closers, closer)
				if c == '{' && s.name() == nil {
					return false
				}
				continue
			}
		} else if !s.scalar(c) {
			return false
		}
		for ; ; closers = closers[:len(closers)-1] {
			if len(closers) == 0 {
				return true
			}
			closer := closers[len(closers)-1]
			if s.take(',') {
				if closer == '}' && s.name() == nil {
					return false
				}
				break
			}
			if !s.take(closer) {
				return s.fail("a comma or " + string(rune(closer)))
			}
		}
	}
}

// name skips a member's name and its colon. It returns the name with its quotes, or nil on failure.
func (s *scanner) name() []byte {
	if s.peek() != '"' {
		s.fail("a name in double quotes")
		return nil
	}
	start := s.pos
	if !s.text() {
		return nil
	}
	name := s.buf[start:s.pos]
	if !s.take(':') {
		s.fail("a colon")
		return nil
	}
	return name
}

func (s *scanner) scalar(first byte) bool {
	switch {
	case first == '"':
		return s.text()
	case first == '-' || isDigit(first):
		return s.number()
	case first == 't':
		return s.literal("true")
	case first == 'f':
		return s.literal("false")
	default:
		return s.literal("null")
	}
}

func (s *scanner) literal(word string) bool {
	end := s.pos + len(word)
	if end > len(s.buf) || string(s.buf[s.pos:end]) != word {
		return s.fail("a value")
	}
	s.pos = end
	return true
}

func (s *scanner) number() bool {
	s.accept('-')
	if !s.accept('0') && !s.digits() {
		return false
	}
	if s.accept('.') && !s.digits() {
		return false
	}
	if s.accept('e') || s.accept('E') {
		_ = s.accept('+') || s.accept('-')
		return s.digits()
	}
	return true
}

func (s *scanner) accept(c byte) bool {
	if s.pos < len(s.buf) && s.buf[s.pos] == c {
		s.pos++
		return true
	}
	return false
}

func (s *scanner) digits() bool {
	start := s.pos
	for s.pos < len(s.buf) && isDigit(s.buf[s.pos]) {
		s.pos++
	}
	return s.pos > start || s.fail("a digit")
}

// text skips the string whose opening quote is at pos.
func (s *scanner) text() bool {
	s.pos++
	for {
		s.pos = nextSpecial(s.buf, s.pos)
		switch {
		case s.accept('"'):
			return true
		case !s.accept('\\'):
			return s.fail("a closing quote or an escape")
		case s.accept('u'):
			if _, ok := hex4(s.buf[s.pos:]); !ok {
				return s.fail("four hex digits")
			}
			s.pos += 4
		case s.pos < len(s.buf) && unescaped[s.buf[s.pos]] != 0:
			s.pos++
		default:
			return s.fail(`one of "\/bfnrtu after the backslash`)
		}
	}
}

// nextSpecial returns the index of the first quote, backslash or control character at or after i,
// or len(buf). It tests eight bytes at a time: a subtraction sets the high bit of an ASCII byte
// only if that byte, or an earlier one, is special.
func nextSpecial(buf []byte, i int) int {
	const ones, highs = 0x0101010101010101, 0x8080808080808080
	for ; i+8 <= len(buf); i += 8 {
		x := binary.LittleEndian.Uint64(buf[i:])
		if found := ((x - ' '*ones) | ((x ^ '"'*ones) - ones) | ((x ^ '\\'*ones) - ones)) &^ x & highs; found != 0 {
			return i + bits.TrailingZeros64(found)/8
		}
	}
	for i < len(buf) && buf[i] >= ' ' && buf[i] != '"' && buf[i] != '\\' {
		i++
	}
	return i
}

// checkJSON validates a whole document.
func checkJSON(field string, doc []byte, maxDepth int) (err *Error, tooDeep bool) {
	if err := checkUTF8(field, doc); err != nil {
		return err, false
	}
	s := scanner{buf: doc}
	if !s.value(maxDepth) || !s.end() {
		return s.fault(field, maxDepth), s.tooDeep
	}
	return nil, false
}
