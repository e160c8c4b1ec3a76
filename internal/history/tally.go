package history

import (
	"cmp"
	"encoding/binary"
	"math/bits"
	"slices"
	"time"
)

// Tallies are the figures of charts, by minute and by hour, for everything, each tenant and each
// endpoint. They live in the span of the event concerned and are written in its transaction, which
// is what keeps a record that is read twice from being counted twice.

// everything is the scope of the tallies that count all tenants.
const everything term = 0

const (
	minute = int64(time.Minute / time.Microsecond)
	hour   = 60 * minute
)

// The counts of a tally. From countLatency on there is one for each of latencyBounds.
const (
	countEvents = iota
	countSuccesses
	countFailures
	countDead
	countLatency
)

// latencyBounds are upper bounds in microseconds. The last takes whatever is slower too.
var latencyBounds = [...]int64{300, 1e3, 2e3, 3e3, 5e3, 7e3, 10e3, 15e3, 20e3, 30e3, 50e3, 70e3, 100e3, 150e3, 200e3, 300e3,
	500e3, 700e3, 1e6, 1.5e6, 2e6, 3e6, 5e6, 7e6, 10.5e6, 15e6, 31e6, 61e6}

const tallyCounts = countLatency + len(latencyBounds)

type tally struct {
	counts [tallyCounts]uint32
	// took is the attempts' total duration.
	took uint64
}

func (t *tally) addAttempt(code int, took int64) {
	if code/100 == 2 {
		t.counts[countSuccesses]++
	} else {
		t.counts[countFailures]++
	}
	bin, _ := slices.BinarySearch(latencyBounds[:len(latencyBounds)-1], took)
	t.counts[countLatency+bin]++
	t.took += uint64(took)
}

func (t *tally) add(u *tally) {
	for i, n := range &u.counts {
		t.counts[i] += n
	}
	t.took += u.took
}

// encode writes a mask of the counts that are not zero, and then those.
func (t *tally) encode(out *encoder) {
	var mask uint64
	for i, n := range &t.counts {
		if n != 0 {
			mask |= 1 << i
		}
	}
	for out.uint(mask); mask != 0; mask &= mask - 1 {
		out.uint(uint64(t.counts[bits.TrailingZeros64(mask)]))
	}
	out.uint(t.took)
}

func decodeTally(value []byte) (t tally) {
	next := func() uint64 {
		v, n := binary.Uvarint(value)
		value = value[n:]
		return v
	}
	for mask := next(); mask != 0; mask &= mask - 1 {
		t.counts[bits.TrailingZeros64(mask)] = uint32(next())
	}
	t.took = next()
	return t
}

// row names a tally. It includes the tenant's fingerprint, so that a query by another tenant cannot read
// an endpoint's figures.
type row struct {
	// slot is the number of the minute or hour.
	slot   int64
	scope  term
	tenant uint32
}

func (r row) compare(s row) int {
	switch {
	case r.slot != s.slot:
		return cmp.Compare(r.slot, s.slot)
	case r.scope != s.scope:
		return cmp.Compare(r.scope, s.scope)
	}
	return cmp.Compare(r.tenant, s.tenant)
}

// A sheet is one stored value: in order, the rows of one slot whose scopes begin alike. With
// thousands of endpoints, a key for each row would cost more than all the rest of the index.
func (r row) sheet() byte { return byte(r.scope >> 59) }

func (r row) sheetKey(width int64) []byte {
	return append(binary.BigEndian.AppendUint64([]byte{byte(width / minute)}, uint64(r.slot)), r.sheet())
}

const rowHeader = 8 + 4 + 1 // scope, tenant and the tally's length

// firstRow splits a sheet after its first row.
func firstRow(sheet []byte, slot int64) (r row, whole, rest []byte) {
	n := rowHeader + int(sheet[rowHeader-1])
	return row{slot, term(binary.BigEndian.Uint64(sheet)), binary.BigEndian.Uint32(sheet[8:])}, sheet[:n], sheet[n:]
}

func appendRow(out *encoder, r row, t *tally) {
	out.fixed(uint64(r.scope))
	out.buf = append(binary.BigEndian.AppendUint32(out.buf, r.tenant), 0)
	start := len(out.buf)
	t.encode(out)
	out.buf[start-1] = byte(len(out.buf) - start)
}

// tallies collects the additions of one transaction, by minute.
type tallies struct {
	index  map[row]int
	values []tally
	adds   []addition
}

// of returns a tally that is valid until the next call.
func (ts *tallies) of(scope, tenant term, at int64) *tally {
	r := row{at / minute, scope, tenant.fingerprint()}
	i, found := ts.index[r]
	if !found {
		if ts.index == nil {
			ts.index = map[row]int{}
		}
		i, ts.values = len(ts.values), append(ts.values, tally{})
		ts.index[r] = i
	}
	return &ts.values[i]
}

type addition struct {
	row
	*tally
}

// store adds the tallies to those of s, and empties ts.
func (ts *tallies) store(s *spanTx) {
	for r, i := range ts.index {
		ts.adds = append(ts.adds, addition{r, &ts.values[i]})
		s.info.Active.include(r.slot * minute)
	}
	storeSheets(s.tallies, minute, ts.adds)
	for i := range ts.adds {
		ts.adds[i].slot /= hour / minute
	}
	storeSheets(s.tallies, hour, ts.adds)
	clear(ts.index)
	ts.values, ts.adds = ts.values[:0], ts.adds[:0]
}

func storeSheets(t table, width int64, adds []addition) {
	slices.SortFunc(adds, func(a, b addition) int { return a.compare(b.row) })
	var out encoder
	for len(adds) > 0 {
		first := adds[0].row
		key := first.sheetKey(width)
		old := t.get(key)
		for out.reset(); len(adds) > 0 && adds[0].slot == first.slot && adds[0].sheet() == first.sheet(); {
			r, sum := adds[0].row, tally{}
			for len(old) > 0 {
				stored, whole, rest := firstRow(old, r.slot)
				if stored.compare(r) > 0 {
					break
				}
				old = rest
				if stored == r {
					sum = decodeTally(whole[rowHeader:])
				} else {
					out.buf = append(out.buf, whole...)
				}
			}
			for ; len(adds) > 0 && adds[0].row == r; adds = adds[1:] {
				sum.add(adds[0].tally)
			}
			appendRow(&out, r, &sum)
		}
		t.put(key, out.buf, old)
	}
}
