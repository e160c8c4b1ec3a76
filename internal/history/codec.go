package history

import (
	"encoding/binary"
	"time"
)

// encoder builds a stored value.
type encoder struct {
	buf   []byte
	words map[string]uint64
}

func (e *encoder) reset() {
	e.buf = e.buf[:0]
	clear(e.words)
}

func (e *encoder) uint(v uint64)  { e.buf = binary.AppendUvarint(e.buf, v) }
func (e *encoder) int(v int64)    { e.buf = binary.AppendVarint(e.buf, v) }
func (e *encoder) fixed(v uint64) { e.buf = binary.BigEndian.AppendUint64(e.buf, v) }

func (e *encoder) string(s string) {
	e.uint(uint64(len(s)))
	e.buf = append(e.buf, s...)
}

// word writes a string that tends to recur: in full the first time, and then as a number.
func (e *encoder) word(s string) {
	n := e.words[s]
	e.uint(n)
	if n == 0 {
		if e.words == nil {
			e.words = map[string]uint64{}
		}
		e.words[s] = uint64(len(e.words) + 1)
		e.string(s)
	}
}

// decoder reads a value whose checksum was right. Its strings share the value's memory.
type decoder struct {
	rest  string
	words []string
}

func (d *decoder) more() bool { return d.rest != "" }

func (d *decoder) take(n int) string {
	s := d.rest[:n]
	d.rest = d.rest[n:]
	return s
}

func (d *decoder) uint() (v uint64) {
	for i := 0; ; i++ {
		c := d.rest[i]
		v |= uint64(c&0x7f) << (7 * i)
		if c < 0x80 {
			d.rest = d.rest[i+1:]
			return v
		}
	}
}

func (d *decoder) int() int64 {
	u := d.uint()
	return int64(u>>1) ^ -int64(u&1)
}

func (d *decoder) fixed() uint64  { return binary.BigEndian.Uint64([]byte(d.take(8))) }
func (d *decoder) string() string { return d.take(int(d.uint())) }

func (d *decoder) word() string {
	if n := d.uint(); n > 0 {
		return d.words[n-1]
	}
	s := d.string()
	d.words = append(d.words, s)
	return s
}

// micros is how the index keeps a time. The zero time is 0.
func micros(t time.Time) int64 {
	if t.IsZero() {
		return 0
	}
	return t.UnixMicro()
}

func timeOf(micros int64) time.Time {
	if micros == 0 {
		return time.Time{}
	}
	return time.UnixMicro(micros).UTC()
}

// period is a stretch of time that includes both its ends. The zero period is empty.
type period struct{ From, To int64 }

func (p *period) include(t int64) {
	if *p == (period{}) {
		*p = period{t, t}
	}
	p.From, p.To = min(p.From, t), max(p.To, t)
}

func (p period) contains(t int64) bool  { return p.From <= t && t <= p.To }
func (p period) overlaps(q period) bool { return max(p.From, q.From) <= min(p.To, q.To) }
