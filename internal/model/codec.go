package model

import (
	"cmp"
	"encoding/binary"
	"errors"
	"time"
)

// binaryFormat is the first byte of every record on the hot path. Such a record is a length and
// then its fields. A release may add fields at the end without raising the version: an older
// reader skips them, and a newer reader finds zeros where they are missing.
const binaryFormat = 1

var errDamaged = errors.New("damaged record")

// codec walks a record's fields, to write them or to read them, so each layout is stated once.
type codec struct {
	buf     []byte
	reading bool
	err     error
}

type record interface{ fields(*codec) }

func (c *codec) uint(v *uint64) {
	switch {
	case !c.reading:
		c.buf = binary.AppendUvarint(c.buf, *v)
	case len(c.buf) > 0:
		var n int
		if *v, n = binary.Uvarint(c.buf); n <= 0 {
			c.buf, c.err = nil, errDamaged
			return
		}
		c.buf = c.buf[n:]
	}
}

func (c *codec) int(v *int) {
	u := uint64(*v)
	c.uint(&u)
	if c.reading {
		*v = int(u)
	}
}

func (c *codec) bool(v *bool) {
	var u uint64
	if *v {
		u = 1
	}
	c.uint(&u)
	if c.reading {
		*v = u != 0
	}
}

// time keeps microseconds.
func (c *codec) time(v *time.Time) {
	var u uint64
	if !v.IsZero() {
		u = uint64(v.UnixMicro())
	}
	c.uint(&u)
	if c.reading && u != 0 {
		*v = time.UnixMicro(int64(u)).UTC()
	}
}

func (c *codec) duration(v *time.Duration) {
	u := uint64(v.Microseconds())
	c.uint(&u)
	if c.reading {
		*v = time.Duration(u) * time.Microsecond
	}
}

// take returns the next length-prefixed bytes of a record being read, without copying them.
func (c *codec) take() []byte {
	var n uint64
	c.uint(&n)
	if n > uint64(len(c.buf)) {
		c.buf, c.err = nil, errDamaged
		return nil
	}
	out := c.buf[:n:n]
	c.buf = c.buf[n:]
	return out
}

func (c *codec) bytes(v *[]byte) {
	if !c.reading {
		c.buf = append(binary.AppendUvarint(c.buf, uint64(len(*v))), *v...)
	} else if b := c.take(); len(b) > 0 {
		*v = b
	}
}

func (c *codec) string(v *string) {
	if c.reading {
		*v = string(c.take())
	} else {
		c.buf = append(binary.AppendUvarint(c.buf, uint64(len(*v))), *v...)
	}
}

func (c *codec) digest(v *[32]byte) {
	b := v[:]
	c.bytes(&b)
	if c.reading {
		copy(v[:], b)
	}
}

func (c *codec) strings(v *[]string) { list(c, v, c.string) }

// list walks a count and then that many items. An item's fields are fixed for a format version.
func list[T any](c *codec, v *[]T, item func(*T)) { listOf(c, v, 1, item) }

// listOf is list for items that take at least minBytes each, which bounds what a false count can allocate.
func listOf[T any](c *codec, v *[]T, minBytes int, item func(*T)) {
	n := uint64(len(*v))
	c.uint(&n)
	if c.reading && n > 0 {
		if n > uint64(len(c.buf)/minBytes) {
			c.buf, c.err = nil, errDamaged
			return
		}
		*v = make([]T, n)
	}
	for i := range *v {
		item(&(*v)[i])
	}
}

// nested walks a record inside another. It has its own length, so it too can gain fields.
func (c *codec) nested(r record) {
	if !c.reading {
		c.buf = appendRecord(c.buf, r)
		return
	}
	rest, err := readRecord(c.buf, r)
	c.buf = rest
	c.err = cmp.Or(c.err, err)
}

const recordHeader = 5 // the version and a 32-bit length

func appendRecord(buf []byte, r record) []byte {
	start := len(buf)
	c := codec{buf: append(buf, binaryFormat, 0, 0, 0, 0)}
	r.fields(&c)
	binary.BigEndian.PutUint32(c.buf[start+1:], uint32(len(c.buf)-start-recordHeader))
	return c.buf
}

// CountRecords returns the number of whole records at the start of buf.
func CountRecords(buf []byte) (n int) {
	for ; len(buf) >= recordHeader && buf[0] == binaryFormat; n++ {
		size := recordHeader + uint64(binary.BigEndian.Uint32(buf[1:]))
		if size > uint64(len(buf)) {
			break
		}
		buf = buf[size:]
	}
	return n
}

// readRecord fills r from the start of buf and returns what follows it.
func readRecord(buf []byte, r record) ([]byte, error) {
	if len(buf) < recordHeader || buf[0] == 0 {
		return nil, errDamaged
	}
	n, body := uint64(binary.BigEndian.Uint32(buf[1:])), buf[recordHeader:]
	if n > uint64(len(body)) {
		return nil, errDamaged
	}
	// Every format has this header, so the length tells a later release's record from junk.
	if buf[0] > binaryFormat {
		return nil, ErrNewerFormat
	}
	c := codec{buf: body[:n], reading: true}
	r.fields(&c)
	return body[n:], c.err
}
