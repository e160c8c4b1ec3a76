package history

import (
	"bytes"
	"encoding/binary"
	"iter"
	"slices"
)

// A mark is a summary of a block that lets a search skip it, and is rewritten with the block. There is one
// for each status that occurs in the block, and it lists the fingerprints (32-bit hashes) of the tenants
// and endpoints that have a delivery with that status. Every block also has a mark for noRank, which holds
// the period in which its events were accepted.

func blockKey(block int) []byte        { return []byte{byte(block >> 8), byte(block)} }
func markKey(r rank, block int) []byte { return []byte{byte(r), byte(block >> 8), byte(block)} }

// marker holds the memory that marking reuses.
type marker struct {
	fingerprints [ranks][]uint32
	out          encoder
}

func (m *marker) mark(t table, number int, b *block, gone cancels) {
	var accepted period
	for slot := range b {
		e := &b[slot]
		if e.at == 0 {
			continue
		}
		accepted.include(e.at)
		tenant := byTenant.of(e.tenant).fingerprint()
		var seen [ranks]bool
		for i := range e.deliveries {
			d := &e.deliveries[i]
			r := gone.apply(e.tenant, d).rank
			m.fingerprints[r] = append(m.fingerprints[r], byEndpoint.of(d.endpoint).fingerprint())
			if !seen[r] {
				m.fingerprints[r], seen[r] = append(m.fingerprints[r], tenant), true
			}
		}
	}
	for r := range ranks {
		m.out.reset()
		if r == noRank {
			m.out.int(accepted.From)
			m.out.int(accepted.To)
		}
		slices.Sort(m.fingerprints[r])
		for _, p := range slices.Compact(m.fingerprints[r]) {
			m.out.buf = binary.BigEndian.AppendUint32(m.out.buf, p)
		}
		m.fingerprints[r] = m.fingerprints[r][:0]
		switch key := markKey(r, number); {
		case bytes.Equal(t.get(key), m.out.buf):
		case len(m.out.buf) == 0:
			t.delete(key)
		default:
			t.put(key, m.out.buf)
		}
	}
}

// eachMark yields the blocks that have a mark of rank r, from last down.
func eachMark(t table, r rank, last int, among *blockSet) iter.Seq2[int, []byte] {
	return func(yield func(int, []byte) bool) {
		c := t.Cursor()
		var k, v []byte
		if beyond, _ := c.Seek(markKey(r, last+1)); beyond == nil {
			k, v = c.Last()
		} else {
			k, v = c.Prev()
		}
		for ; k != nil && k[0] == byte(r); k, v = c.Prev() {
			number := int(binary.BigEndian.Uint16(k[1:]))
			if (among == nil || among.has(number)) && !yield(number, checked(k, v)) {
				return
			}
		}
	}
}

func markedPeriod(mark []byte) period {
	in := decoder{rest: string(mark)}
	return period{in.int(), in.int()}
}

func eachPrint(mark []byte) iter.Seq[uint32] {
	return func(yield func(uint32) bool) {
		for ; len(mark) >= 4 && yield(binary.BigEndian.Uint32(mark)); mark = mark[4:] {
		}
	}
}

func marksAll(mark []byte, terms []term) bool {
	missing := len(terms)
	for p := range eachPrint(mark) {
		for _, t := range terms {
			if p == t.fingerprint() {
				missing--
			}
		}
	}
	return missing == 0
}
